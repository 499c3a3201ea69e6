// Tokens that the cluster signs itself.
import { createPrivateKey, type KeyObject } from "node:crypto";
import { SignJWT } from "jose";
import { uuidv7 } from "uuidv7";
import { checkedName } from "../../../net/ids.ts";

/** The `kid` that tells the cluster's tokens from those of the user's own issuer. */
export const CLUSTER_KEY_ID = "tigerchat-cluster";

/** What precedes an Ed25519 seed in PKCS #8 (RFC 8410). */
const PKCS8_PREFIX = Buffer.from("302e020100300506032b657004220420", "hex");

export interface TokenRequest {
  readonly user: string;
  /** Room names; a trailing `*` matches a prefix. */
  readonly rooms?: readonly string[] | undefined;
  readonly admin?: boolean | undefined;
  readonly ttlSeconds: number;
}

/** The private key that the cluster's 32-byte Ed25519 seed stands for. */
export function clusterSigningKey(tokenKey: Uint8Array): KeyObject {
  const key = Buffer.concat([PKCS8_PREFIX, tokenKey]);
  return createPrivateKey({ key, format: "der", type: "pkcs8" });
}

/** A JWT that every node accepts. Rejects with a `ChatError` if a name is not a valid one. */
export async function issueToken(tokenKey: Uint8Array, request: TokenRequest): Promise<string> {
  const rooms = request.rooms?.map((pattern) => {
    const name = pattern.replace(/\*$/, "");
    if (pattern !== "*") checkedName(name, "the room name");
    return pattern;
  });
  const nowSeconds = Math.floor(Date.now() / 1000);
  return await new SignJWT({ tigerchat: { rooms, admin: request.admin || undefined } })
    .setProtectedHeader({ alg: "EdDSA", typ: "JWT", kid: CLUSTER_KEY_ID })
    .setSubject(checkedName(request.user, "the user id"))
    .setIssuedAt(nowSeconds)
    .setExpirationTime(nowSeconds + request.ttlSeconds)
    .setJti(uuidv7())
    .sign(clusterSigningKey(tokenKey));
}
