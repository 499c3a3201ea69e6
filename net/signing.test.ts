import { expect, test } from "bun:test";
import { getPublicKeyAsync, signAsync, verifyAsync } from "@noble/ed25519";
import fc from "fast-check";
import { hex } from "../tests/golden.ts";
import { generateSigningSeed, signerFromSeed, verifierFor } from "./signing.ts";

test.each([
  {
    number: 1,
    seed: "9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60",
    publicKey: "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a",
    message: "",
    r: "e5564300c360ac729086e2cc806e828a84877f1eb8e5d974d873e06522490155",
    s: "5fb8821590a33bacc61e39701cf9b46bd25bf5f0595bbe24655141438e7a100b",
  },
  {
    number: 2,
    seed: "4ccd089b28ff96da9db6c346ec114e0f5b8a319f35aba624da8cf6ed4fb8a6fb",
    publicKey: "3d4017c3e843895a92b70aa74d1b7ebc9c982ccf2ec4968cc0cd55f12af4660c",
    message: "72",
    r: "92a009a9f0d4cab8720e820b5f642540a2b27b5416503f8fb3762223ebdb69da",
    s: "085ac1e43e15996e458f3613d0f11d8c387b2eaeb4302aeeb00d291612bb0c00",
  },
  {
    number: 3,
    seed: "c5aa8df43f9f837bedb7442f31dcb7b166d38535076f094b85ce3a2e0b4458f7",
    publicKey: "fc51cd8e6218a1a38da47ed00230f0580816ed13ba3303ac5deb911548908025",
    message: "af82",
    r: "6291d657deec24024827e69c3abe01a30ce548a284743a445e3680d7db5ac3ac",
    s: "18ff9b538d16f290ae67f760984dc6594a7c15e9716ed28dc027beceea1ec40a",
  },
])("RFC 8032's test $number", ({ seed, publicKey, message, r, s }) => {
  const signer = signerFromSeed(hex(seed));
  expect(signer.publicKey.toHex()).toBe(publicKey);
  expect(signer.sign(hex(message)).toHex()).toBe(r + s);
  expect(verifierFor(hex(publicKey)).verify(hex(message), hex(r + s))).toBe(true);
});

test("keys and signatures agree with noble's", async () => {
  const seeds = fc.uint8Array({ minLength: 32, maxLength: 32 });
  const property = fc.asyncProperty(seeds, fc.uint8Array(), async (seed, message) => {
    const signer = signerFromSeed(seed);
    expect(signer.publicKey).toEqual(await getPublicKeyAsync(seed));
    expect(await verifyAsync(signer.sign(message), message, signer.publicKey)).toBe(true);
    expect(verifierFor(signer.publicKey).verify(message, await signAsync(message, seed))).toBe(
      true,
    );
  });
  await fc.assert(property, { numRuns: 10 });
});

test("another message, another key or a cut signature fails", () => {
  const [alice, bob] = [0, 1].map(() => signerFromSeed(generateSigningSeed()));
  const verifier = verifierFor(alice.publicKey);
  expect(verifier.verify(hex("02"), alice.sign(hex("01")))).toBe(false);
  expect(verifier.verify(hex("01"), bob.sign(hex("01")))).toBe(false);
  expect(verifier.verify(hex("01"), alice.sign(hex("01")).subarray(1))).toBe(false);
});

test("a key of the wrong size is named", () => {
  expect(() => signerFromSeed(new Uint8Array(31))).toThrow("seed must be 32 bytes, got 31");
  expect(() => verifierFor(new Uint8Array(33))).toThrow("key must be 32 bytes, got 33");
});
