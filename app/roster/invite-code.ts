// The code that `invite` prints: a secret, the cluster's pin, and where the cluster is reached.
import { randomBytes, X509Certificate } from "node:crypto";
import { concatBytes, equalBytes, toUtf8 } from "../../net/bytes.ts";
import { OperatorError } from "../../net/errors.ts";
import { type Signer, signerFromSeed } from "../../net/signing.ts";

const PREFIX = "tiger1-";
const SECRET_BYTES = 16;
const PIN_BYTES = 20;
const CHECK_BYTES = 4;

export interface InviteCode {
  readonly secret: Uint8Array;
  readonly pin: Uint8Array;
  readonly urls: readonly string[];
}

function sha256(bytes: Uint8Array): Uint8Array {
  return new Uint8Array(Bun.CryptoHasher.hash("sha256", bytes));
}

/** Stands for a cluster: the certificate of its authority, which names its id. */
export function pinOf(authorityPem: string): Uint8Array {
  return sha256(new X509Certificate(authorityPem).raw).subarray(0, PIN_BYTES);
}

export function newCode(pin: Uint8Array, urls: readonly string[]): InviteCode {
  return { secret: new Uint8Array(randomBytes(SECRET_BYTES)), pin, urls };
}

/** The cluster keeps only the public key, so neither a backup nor a node holds a code that works. */
export function signerOf({ secret }: InviteCode): Signer {
  return signerFromSeed(sha256(concatBytes([toUtf8("tigerchat invite\n"), secret])));
}

export function formatCode({ secret, pin, urls }: InviteCode): string {
  const body = concatBytes([secret, pin, toUtf8(urls.join(" "))]);
  const bytes = concatBytes([sha256(body).subarray(0, CHECK_BYTES), body]);
  return PREFIX + bytes.toBase64({ alphabet: "base64url", omitPadding: true });
}

/** Throws an `OperatorError`. */
export function parseCode(text: string): InviteCode {
  const code = text.replace(/\s/g, "");
  const bytes = Buffer.from(code.slice(PREFIX.length), "base64url");
  const body = bytes.subarray(CHECK_BYTES);
  const isWhole = equalBytes(bytes.subarray(0, CHECK_BYTES), sha256(body).subarray(0, CHECK_BYTES));
  if (!code.startsWith(PREFIX) || !isWhole) {
    throw new OperatorError(
      "this is not an invite code, or it is cut short",
      `Copy the whole line that \`tigerchat invite\` printed. It starts with ${PREFIX}.`,
    );
  }
  const urlsAt = SECRET_BYTES + PIN_BYTES;
  return {
    secret: new Uint8Array(body.subarray(0, SECRET_BYTES)),
    pin: new Uint8Array(body.subarray(SECRET_BYTES, urlsAt)),
    urls: body.toString("utf8", urlsAt).split(" "),
  };
}
