import { expect, test } from "bun:test";
import { generateKeyPairSync } from "node:crypto";
import { createAuthority } from "../../net/peer/certificates.ts";
import { generateSigningSeed, signerFromSeed } from "../../net/signing.ts";
import { formatCode, newCode, parseCode, pinOf } from "./invite-code.ts";
import { isAuthentic, joinRequest, openWelcome, sealWelcome } from "./join-protocol.ts";

const [authority, impostor] = [await createAuthority("one"), await createAuthority("one")];
const code = newCode(pinOf(authority.certificatePem), ["http://a:7400", "https://[::1]:7400"]);

const WELCOME = {
  clusterId: crypto.randomUUID(),
  nodeId: 4,
  roster: { revision: 1, founders: [1], nodes: [], groups: [] },
  addresses: [],
  certificatePem: "",
  authorityPem: authority.certificatePem,
  tokenKey: "7".repeat(64),
  settings: {},
};

function newcomer(signer = signerFromSeed(generateSigningSeed())) {
  const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const request = joinRequest(code, "d=d:7400", { signer, tls: publicKey, reply: publicKey });
  return { request, open: (sealed) => openWelcome(sealed, request, privateKey, code.pin) };
}

test("a code survives a line break, and not the loss of a character", () => {
  const text = formatCode(code);
  expect(parseCode(`${text.slice(0, 40)}\n${text.slice(40)}\n`)).toEqual(code);
  expect(() => parseCode(text.slice(0, -1))).toThrow("cut short");
});

test("no part of a request can be changed, and it is for one cluster", () => {
  const [{ request }, { request: other }] = [newcomer(), newcomer()];
  expect(isAuthentic(request, code.pin)).toBe(true);
  expect(isAuthentic(request, pinOf(impostor.certificatePem))).toBe(false);
  const changes = { ...other, node: "a=d:7400", invite_key: other.signing_key };
  for (const [field, value] of Object.entries(changes)) {
    expect([field, isAuthentic({ ...request, [field]: value }, code.pin)]).toEqual([field, false]);
  }
});

test("the code alone does not repeat another host's join", () => {
  const publicKey = Uint8Array.fromHex(newcomer().request.signing_key);
  const { request } = newcomer({ ...signerFromSeed(generateSigningSeed()), publicKey });
  expect(isAuthentic(request, code.pin)).toBe(false);
});

test("a welcome opens only for who asked, and only if the pinned authority signed it", async () => {
  const { request, open } = newcomer();
  const sealed = await sealWelcome(WELCOME, request, authority);
  expect(await open(sealed)).toEqual(WELCOME);
  expect(await newcomer().open(sealed)).toBeUndefined();

  const forOther = { ...newcomer().request, reply_key: request.reply_key };
  for (const forged of [
    sealWelcome(WELCOME, request, impostor),
    sealWelcome({ ...WELCOME, authorityPem: impostor.certificatePem }, request, impostor),
    sealWelcome(WELCOME, forOther, authority),
  ]) {
    expect(await open(await forged)).toBeUndefined();
  }
});
