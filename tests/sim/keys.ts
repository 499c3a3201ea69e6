// Stand-ins for Ed25519, which would take most of a run's time. Real signatures have their own tests.
import { equalBytes, writeU32 } from "../../net/bytes.ts";
import type { Signer, Verifier } from "../../net/signing.ts";

export const CLUSTER_ID = new Uint8Array(16).fill(7);

export function signerOf(node: number): Signer & Verifier {
  function sign(bytes: Uint8Array): Uint8Array {
    const signature = new Uint8Array(64);
    writeU32(signature, 0, Bun.hash.xxHash32(bytes, node));
    return signature;
  }
  return {
    publicKey: new Uint8Array(32).fill(node),
    sign,
    verify: (bytes, signature) => equalBytes(sign(bytes), signature),
  };
}
