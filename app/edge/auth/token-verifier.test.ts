import { afterEach, expect, setSystemTime, test } from "bun:test";
import { generateKeyPairSync } from "node:crypto";
import { CompactSign, UnsecuredJWT } from "jose";
import { toUtf8 } from "../../../net/bytes.ts";
import { OperatorError } from "../../../net/errors.ts";
import { roomNamed } from "../../../net/ids.ts";
import { isClaimed } from "./access.ts";
import { issueToken } from "./issue-token.ts";
import { TokenVerifier } from "./token-verifier.ts";

const tokenKey = new Uint8Array(32).fill(7);
const secret = "a secret that only the back end knows";
const auth = { hmac_secret: secret, issuer: "https://id.example", audience: "chat" };
const now = Math.floor(Date.now() / 1000);
const claims = { sub: "alice", exp: now + 600, iss: auth.issuer, aud: "chat" };
const pairs = {
  RS256: generateKeyPairSync("rsa", { modulusLength: 2048 }),
  ES256: generateKeyPairSync("ec", { namedCurve: "P-256" }),
  EdDSA: generateKeyPairSync("ed25519"),
};

const pem = ({ publicKey }) => publicKey.export({ type: "spki", format: "pem" });
const verify = (token, settings = auth) => new TokenVerifier(tokenKey, settings).verify(token);

function sign(changes, alg = "HS256", key = toUtf8(secret)) {
  const json = typeof changes === "string" ? changes : JSON.stringify({ ...claims, ...changes });
  return new CompactSign(toUtf8(json)).setProtectedHeader({ alg }).sign(key);
}

afterEach(() => setSystemTime());

test.each(Object.keys(pairs))("%s tokens verify against a PEM or a JWK", async (alg) => {
  const token = await sign({}, alg, pairs[alg].privateKey);
  const jwk = JSON.stringify(pairs[alg].publicKey.export({ format: "jwk" }));
  for (const public_key of [pem(pairs[alg]), pem(pairs[alg]).replaceAll("\n", "\\n"), jwk]) {
    expect((await verify(token, { public_key })).user.name).toBe("alice");
  }
});

test("the cluster's tokens need no issuer or audience, but do need its key", async () => {
  const request = { user: "root", admin: true, ttlSeconds: 60 };
  const settings = { ...auth, public_key: pem(pairs.EdDSA) };
  expect((await verify(await issueToken(tokenKey, request), settings)).isAdmin).toBe(true);
  const foreign = await issueToken(new Uint8Array(32), request);
  await expect(verify(foreign, settings)).rejects.toThrow("wrong signature");
});

test.each([
  ["a numeric sub", { sub: 42 }, "42"],
  ["several audiences", { aud: ["mail", "chat"] }, "alice"],
  ["a clock that runs ahead", { iat: now + 20, nbf: now + 20 }, "alice"],
  ["a fractional exp", { exp: now + 600.5 }, "alice"],
  ["an empty list for its claim", { tigerchat: [] }, "alice"],
  ["a null claim", { tigerchat: null }, "alice"],
  [
    "a 64-bit sub",
    JSON.stringify(claims).replace('"alice"', "9007199254740993"),
    "9007199254740993",
  ],
])("a token with %s is accepted", async (_, changes, user) => {
  expect((await verify(await sign(changes))).user.name).toBe(user);
});

test.each([
  [() => "nonsense", "not a well-formed JWT"],
  [() => new UnsecuredJWT(claims).encode(), 'algorithm "none"'],
  [() => sign({}, "HS512"), 'algorithm "HS512"'],
  [() => sign({}, "HS256", toUtf8("another secret")), "wrong signature"],
  [() => sign({ exp: now - 31 }), "expired"],
  [() => sign({ exp: undefined }), 'no "exp"'],
  [() => sign({ exp: "soon" }), 'malformed "exp"'],
  [() => sign({ nbf: now + 600 }), "not valid yet"],
  [() => sign({ sub: undefined }), 'no "sub"'],
  [() => sign({ sub: "a\nb" }), "control character"],
  [() => sign({ iss: "https://other.example" }), "another issuer"],
  [() => sign({ aud: ["mail"] }), "another audience"],
  [() => sign({ tigerchat: { admin: "false" } }), '"tigerchat.admin"'],
  [() => sign({ tigerchat: { rooms: [""] } }), '"tigerchat.rooms"'],
])("refusal %# names its check", async (make, cause) => {
  const refusal = { code: "unauthorized", message: expect.stringContaining(cause) };
  await expect(verify(await make())).rejects.toMatchObject(refusal);
});

test("a public key is never used as an HMAC secret", async () => {
  const public_key = pem(pairs.RS256);
  const token = await sign({}, "HS256", toUtf8(public_key));
  await expect(verify(token, { public_key })).rejects.toThrow('algorithm "HS256"');
  await expect(verify(token, { ...auth, public_key })).rejects.toThrow("wrong signature");
});

test("a remembered token still expires, after the leeway", async () => {
  const verifier = new TokenVerifier(tokenKey, auth);
  const token = await sign({});
  setSystemTime((claims.exp + 29) * 1000);
  expect(await verifier.verify(token)).toBe(await verifier.verify(token));
  setSystemTime((claims.exp + 30) * 1000);
  await expect(verifier.verify(token)).rejects.toThrow("expired");
});

test.each([
  ["text", "not a key"],
  ["a private key", pairs.EdDSA.privateKey.export({ type: "pkcs8", format: "pem" })],
  ["another curve", pem(generateKeyPairSync("ec", { namedCurve: "P-384" }))],
  ["a short RSA key", pem(generateKeyPairSync("rsa", { modulusLength: 1024 }))],
])("%s as public_key is the operator's error", (_, public_key) => {
  expect(() => new TokenVerifier(tokenKey, { public_key })).toThrow(OperatorError);
});

const secretId = roomNamed("secret").key;

test.each([
  [["general"], "general", true],
  [["general"], "general-2", false],
  [["team-*"], "team-red", true],
  [["team-*"], "team", false],
  [["cafe\u0301*"], "caf\u00e9s", true],
  [["secret"], secretId, true],
  [[`${secretId[0]}*`], secretId, false],
  [["*"], secretId, true],
  [[], "general", false],
])("a claim of %j on room %s: %p", async (rooms, room, isAllowed) => {
  const caller = await verify(await sign({ tigerchat: { rooms } }));
  expect(isClaimed(caller, roomNamed(room))).toBe(isAllowed);
});
