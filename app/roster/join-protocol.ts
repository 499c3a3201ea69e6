// One request and one answer, which are safe over plain HTTP.
//
// The request holds nothing secret. It is signed by the code and by the new node, and so is bound to
// that node's keys. The answer is signed by the authority that the code pins, and encrypted to a key
// that the request named.
import { createPrivateKey, createPublicKey, type KeyObject, X509Certificate } from "node:crypto";
import { CompactEncrypt, CompactSign, compactDecrypt, compactVerify, decodeJwt } from "jose";
import { z } from "zod";
import { equalBytes, toUtf8 } from "../../net/bytes.ts";
import type { Credential } from "../../net/peer/certificates.ts";
import { type Signer, verifierFor } from "../../net/signing.ts";
import { type InviteCode, pinOf, signerOf } from "./invite-code.ts";
import { hexKey, nodeId, rosterSchema } from "./roster.ts";

const SEALING = { alg: "ECDH-ES", enc: "A256GCM" } as const;
const SIGNING = { alg: "ES256" } as const;

/** A P-256 public key, from its SPKI in base64. */
export function curveKeyOf(text: string): KeyObject {
  return createPublicKey({ key: Buffer.from(text, "base64"), format: "der", type: "spki" });
}

function isCurveKey(text: string): boolean {
  try {
    return curveKeyOf(text).asymmetricKeyDetails?.namedCurve === "prime256v1";
  } catch {
    return false;
  }
}

const curveKey = z.string().max(200).refine(isCurveKey, "must be a P-256 public key");
const signature = z.string().regex(/^[0-9a-f]{128}$/, "must be 128 hexadecimal digits");

export const joinRequestSchema = z.object({
  invite_key: hexKey,
  node: z.string().max(400).describe("NAME=HOST:PORT"),
  signing_key: hexKey,
  tls_key: curveKey,
  reply_key: curveKey,
  invite_signature: signature,
  node_signature: signature,
});

export type JoinRequest = z.infer<typeof joinRequestSchema>;
type Statement = Omit<JoinRequest, "invite_signature" | "node_signature">;

const welcomeSchema = z.object({
  clusterId: z.uuid(),
  nodeId,
  roster: rosterSchema,
  /** NAME=HOST:PORT of the nodes that the roster gives no place. */
  addresses: z.array(z.string()),
  certificatePem: z.string(),
  authorityPem: z.string(),
  authorityKeyPem: z.string().optional(),
  tokenKey: hexKey,
  /** The text of the key file of an encrypted cluster. */
  keyFile: z.string().optional(),
  /** Tables for the settings file. */
  settings: z.record(z.string(), z.record(z.string(), z.unknown())),
});

/** All that a new node's folder needs but its own private keys. */
export type Welcome = z.infer<typeof welcomeSchema>;

function statementOf(pin: Uint8Array, request: Statement): Uint8Array {
  const { invite_key, node, signing_key, tls_key, reply_key } = request;
  const fields = [pin.toHex(), invite_key, node, signing_key, tls_key, reply_key];
  return toUtf8(`tigerchat join\n${JSON.stringify(fields)}`);
}

export function joinRequest(
  code: InviteCode,
  node: string,
  keys: { signer: Signer; tls: KeyObject; reply: KeyObject },
): JoinRequest {
  const invite = signerOf(code);
  const spki = (key: KeyObject): string => key.export({ format: "der", type: "spki" }).toBase64();
  const fields = {
    invite_key: invite.publicKey.toHex(),
    node,
    signing_key: keys.signer.publicKey.toHex(),
    tls_key: spki(keys.tls),
    reply_key: spki(keys.reply),
  };
  const statement = statementOf(code.pin, fields);
  return {
    ...fields,
    invite_signature: invite.sign(statement).toHex(),
    node_signature: keys.signer.sign(statement).toHex(),
  };
}

/** Without the node's own signature, a used code would do to repeat another's join. */
export function isAuthentic(request: JoinRequest, pin: Uint8Array): boolean {
  const statement = statementOf(pin, request);
  const isSigned = (key: string, signed: string): boolean =>
    verifierFor(Uint8Array.fromHex(key)).verify(statement, Uint8Array.fromHex(signed));
  return (
    isSigned(request.invite_key, request.invite_signature) &&
    isSigned(request.signing_key, request.node_signature)
  );
}

export async function sealWelcome(
  welcome: Welcome,
  request: JoinRequest,
  authority: Credential,
): Promise<string> {
  const payload = toUtf8(JSON.stringify({ ...welcome, answers: request.node_signature }));
  const signed = await new CompactSign(payload)
    .setProtectedHeader(SIGNING)
    .sign(createPrivateKey(authority.keyPem));
  return await new CompactEncrypt(toUtf8(signed))
    .setProtectedHeader(SEALING)
    .encrypt(curveKeyOf(request.reply_key));
}

/** Undefined unless the pinned cluster made it, in answer to this very request. */
export async function openWelcome(
  sealed: string,
  request: JoinRequest,
  replyKey: KeyObject,
  pin: Uint8Array,
): Promise<Welcome | undefined> {
  try {
    const { plaintext } = await compactDecrypt(sealed, replyKey, {
      keyManagementAlgorithms: [SEALING.alg],
      contentEncryptionAlgorithms: [SEALING.enc],
    });
    const signed = new TextDecoder().decode(plaintext);
    const payload = decodeJwt(signed);
    const welcome = welcomeSchema.parse(payload);
    const { publicKey } = new X509Certificate(welcome.authorityPem);
    await compactVerify(signed, publicKey, { algorithms: [SIGNING.alg] });
    const isPinned = equalBytes(pinOf(welcome.authorityPem), pin);
    return isPinned && payload.answers === request.node_signature ? welcome : undefined;
  } catch {
    return undefined;
  }
}
