// Shows, with no roster at hand, that the key which signed a manifest is a node's of the cluster:
// the cluster's authority certified the node's TLS key, and that key signed this one.
import { sign, verify, X509Certificate } from "node:crypto";
import { z } from "zod";
import { toUtf8 } from "../../net/bytes.ts";
import type { Credential } from "../../net/peer/certificates.ts";

export const certificationSchema = z.strictObject({
  /** Both in PEM. */
  authority: z.string(),
  certificate: z.string(),
  endorsement: z.base64(),
});

export type Certification = z.output<typeof certificationSchema>;

function statementOf(publicKey: string): Uint8Array {
  return toUtf8(`tigerchat backup signer\n${publicKey}`);
}

/** `publicKey` is the node's signing key, in hexadecimal. */
export function certify(publicKey: string, tls: Credential, authority: string): Certification {
  const endorsement = sign("sha256", statementOf(publicKey), tls.keyPem).toBase64();
  return { authority, certificate: tls.certificatePem, endorsement };
}

/** Dates are not looked at: a backup outlasts a certificate. */
export function isCertified(publicKey: string, certification: Certification): boolean {
  try {
    const node = new X509Certificate(certification.certificate);
    const endorsement = Uint8Array.fromBase64(certification.endorsement);
    return (
      node.verify(new X509Certificate(certification.authority).publicKey) &&
      verify("sha256", statementOf(publicKey), node.publicKey, endorsement)
    );
  } catch {
    // They are not certificates, or not for a key that signs in this way.
    return false;
  }
}

export function authorityKeyOf(authority: string): string {
  return new X509Certificate(authority).publicKey.export({ type: "spki", format: "der" }).toHex();
}
