// Signing as the Standard Webhooks specification lays down.
import { createHmac } from "node:crypto";

const PREFIX = "whsec_";
const BASE64 = /^(?:[A-Za-z0-9+/]{4})*(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?$/;

export const SECRET_RULE = `expected "${PREFIX}" and 24 to 64 bytes in base64`;

export function isSecret(text: string): boolean {
  if (!text.startsWith(PREFIX) || !BASE64.test(text.slice(PREFIX.length))) return false;
  const { length } = keyOf(text);
  return length >= 24 && length <= 64;
}

export function secretOf(key: Uint8Array): string {
  return PREFIX + key.toBase64();
}

export function signedHeaders(
  secret: string,
  id: string,
  timeSeconds: number,
  body: string,
): Record<string, string> {
  const hmac = createHmac("sha256", keyOf(secret)).update(`${id}.${timeSeconds}.${body}`);
  return {
    "webhook-id": id,
    "webhook-timestamp": String(timeSeconds),
    "webhook-signature": `v1,${hmac.digest("base64")}`,
  };
}

function keyOf(secret: string): Uint8Array {
  return Buffer.from(secret.slice(PREFIX.length), "base64");
}
