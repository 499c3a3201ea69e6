import { expect, test } from "bun:test";
import { createPrivateKey, X509Certificate } from "node:crypto";
import { certificateName, createAuthority, issueCertificate } from "./certificates.ts";

test("a node's certificate names its number, and only its own authority vouches for it", async () => {
  const [ours, theirs] = await Promise.all([createAuthority("one"), createAuthority("two")]);
  const issued = await issueCertificate(ours, { clusterId: "one", nodeId: 2, name: "#é" });
  const [node, authority, stranger] = [issued, ours, theirs].map(
    ({ certificatePem }) => new X509Certificate(certificatePem),
  );

  expect(node.subjectAltName).toBe(`DNS:${certificateName(2)}`);
  expect(node.toLegacyObject().subject.CN).toBe("#é");
  expect(node.publicKey.asymmetricKeyDetails.namedCurve).toBe("prime256v1");
  expect(node.checkPrivateKey(createPrivateKey(issued.keyPem))).toBe(true);
  expect([node.ca, authority.ca]).toEqual([false, true]);
  expect([node.verify(authority.publicKey), node.verify(stranger.publicKey)]).toEqual([
    true,
    false,
  ]);
});
