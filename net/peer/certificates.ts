// The cluster's own certificate authority, and the certificates that it gives to nodes.
import { createPrivateKey, KeyObject } from "node:crypto";

export interface Credential {
  certificatePem: string;
  keyPem: string;
}

export interface CertifiedNode {
  clusterId: string;
  nodeId: number;
  name: string;
}

const ALGORITHM = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" } as const;
const DAY_MS = 24 * 60 * 60 * 1000;
const AUTHORITY_LIFETIME_DAYS = 30 * 365;
const NODE_LIFETIME_DAYS = 10 * 365;

/** The name in a node's certificate. It is never resolved: hosts move, node numbers don't. */
export function certificateName(nodeId: number): string {
  return `node-${nodeId}.tigerchat.invalid`;
}

/** A new self-signed authority: the only one that the cluster's peer links trust. */
export async function createAuthority(clusterId: string): Promise<Credential> {
  const x509 = await loadX509();
  const keys = await generateKeys();
  const certificate = await x509.X509CertificateGenerator.createSelfSigned({
    name: [{ O: ["TigerChat"] }, { CN: [clusterId] }],
    ...validity(AUTHORITY_LIFETIME_DAYS),
    keys,
    signingAlgorithm: ALGORITHM,
    extensions: [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
      await x509.SubjectKeyIdentifierExtension.create(keys.publicKey),
    ],
  });
  return { certificatePem: `${certificate.toString("pem")}\n`, keyPem: await toPem(keys) };
}

/** A new key and certificate with which one node both listens and dials. */
export async function issueCertificate(
  authority: Credential,
  node: CertifiedNode,
): Promise<Credential> {
  const keys = await generateKeys();
  const certificatePem = await certifyKey(authority, node, KeyObject.from(keys.publicKey));
  return { certificatePem, keyPem: await toPem(keys) };
}

/** The certificate, as PEM, for a P-256 key that a node has made itself. */
export async function certifyKey(
  authority: Credential,
  node: CertifiedNode,
  publicKey: KeyObject,
): Promise<string> {
  const x509 = await loadX509();
  const issuer = new x509.X509Certificate(authority.certificatePem);
  const issuerKey = createPrivateKey(authority.keyPem).export({ format: "der", type: "pkcs8" });
  const { serverAuth, clientAuth } = x509.ExtendedKeyUsage;
  const certificate = await x509.X509CertificateGenerator.create({
    // As a typed value, so that a name with a quote or a leading "#" stays text.
    subject: new x509.Name([{ OU: [node.clusterId] }, { CN: [{ utf8String: node.name }] }]),
    issuer: issuer.subjectName,
    ...validity(NODE_LIFETIME_DAYS),
    publicKey: new Uint8Array(publicKey.export({ format: "der", type: "spki" })),
    signingKey: await crypto.subtle.importKey("pkcs8", issuerKey, ALGORITHM, false, ["sign"]),
    signingAlgorithm: ALGORITHM,
    extensions: [
      new x509.BasicConstraintsExtension(false, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
      new x509.ExtendedKeyUsageExtension([serverAuth, clientAuth]),
      new x509.SubjectAlternativeNameExtension([
        { type: "dns", value: certificateName(node.nodeId) },
      ]),
      await x509.AuthorityKeyIdentifierExtension.create(issuer.publicKey),
    ],
  });
  return `${certificate.toString("pem")}\n`;
}

/** Loaded on first use, because a running node needs it only to admit another. */
async function loadX509(): Promise<typeof import("@peculiar/x509")> {
  await import("reflect-metadata");
  return import("@peculiar/x509");
}

function generateKeys(): Promise<CryptoKeyPair> {
  return crypto.subtle.generateKey(ALGORITHM, true, ["sign", "verify"]);
}

async function toPem(keys: CryptoKeyPair): Promise<string> {
  const der = Buffer.from(await crypto.subtle.exportKey("pkcs8", keys.privateKey));
  const key = createPrivateKey({ key: der, format: "der", type: "pkcs8" });
  return key.export({ format: "pem", type: "pkcs8" }).toString();
}

/** Starts a day early, so that a host whose clock is behind accepts a fresh certificate. */
function validity(days: number): { notBefore: Date; notAfter: Date } {
  const nowMs = Date.now();
  return { notBefore: new Date(nowMs - DAY_MS), notAfter: new Date(nowMs + days * DAY_MS) };
}
