import { X509Certificate } from "node:crypto";
import { join, resolve } from "node:path";
import { present } from "../../net/assert.ts";
import { OperatorError } from "../../net/errors.ts";
import { issueCertificate } from "../../net/peer/certificates.ts";
import { nodeNumbered } from "../roster/roster.ts";
import { replacePrivateFile } from "./durable-file.ts";
import { IDENTITY_FOLDER } from "./folder.ts";
import { IDENTITY_FILES, readIssuer } from "./identity.ts";

/**
 * Gives a node a new key and certificate for its peer links. The old ones are not read, so running
 * it again mends a pair that a crash left half replaced. Throws an `OperatorError`.
 */
export async function renewCertificate(
  folderPath: string,
): Promise<{ node: string; expiresAt: Date }> {
  const path = resolve(folderPath, IDENTITY_FOLDER);
  const { clusterId, nodeId, roster, authority } = readIssuer(path);
  const { name, role } = present(nodeNumbered(roster, nodeId));
  if (authority.keyPem === undefined) {
    throw new OperatorError(
      `node ${name}'s role is ${role}, so it does not hold the authority's key`,
      `Stop it, and join it afresh with a code from \`tigerchat invite --replace ${name}\`.`,
    );
  }
  const issuer = { ...authority, keyPem: authority.keyPem };
  const { certificatePem, keyPem } = await issueCertificate(issuer, { clusterId, nodeId, name });
  replacePrivateFile(join(path, IDENTITY_FILES.tlsKey), keyPem);
  replacePrivateFile(join(path, IDENTITY_FILES.tlsCertificate), certificatePem);
  // A certificate is good for no longer than its authority's.
  const endsMs = [certificatePem, authority.certificatePem].map((pem) =>
    Date.parse(new X509Certificate(pem).validTo),
  );
  return { node: name, expiresAt: new Date(Math.min(...endsMs)) };
}
