import { expect, onTestFinished, test } from "bun:test";
import { exportJWK, generateKeyPair, SignJWT } from "jose";
import { eventually } from "../../../tests/edge-fixture.ts";
import { TokenVerifier } from "./token-verifier.ts";

async function keyOf(alg, kid) {
  const { publicKey, privateKey } = await generateKeyPair(alg);
  const jwt = new SignJWT({ sub: "alice" })
    .setProtectedHeader({ alg, kid })
    .setExpirationTime("1h");
  return { jwk: { ...(await exportJWK(publicKey)), kid }, token: await jwt.sign(privateKey) };
}

/** An issuer on loopback that publishes `keys`, unless it has `trouble` to answer with. */
function issuerOf(keys, settings = {}) {
  const issuer = { keys, fetches: 0, trouble: undefined };
  const server = Bun.serve({
    hostname: "127.0.0.1",
    port: 0,
    fetch() {
      issuer.fetches++;
      return issuer.trouble?.() ?? Response.json({ keys: issuer.keys.map(({ jwk }) => jwk) });
    },
  });
  onTestFinished(() => server.stop(true));
  const verifier = new TokenVerifier(new Uint8Array(32), {
    jwks_url: server.url.href,
    ...settings,
  });
  const verdict = ({ token }) =>
    verifier.verify(token).then(
      ({ user }) => user.name,
      ({ code }) => code,
    );
  return { issuer, verdict };
}

test("every algorithm verifies with one fetch, as do keys with no id", async () => {
  const specs = [["RS256", "r"], ["EdDSA", "e"], ["ES256"], ["ES256"]];
  const keys = await Promise.all(specs.map((spec) => keyOf(...spec)));
  const { issuer, verdict } = issuerOf(keys);
  expect(await Promise.all(keys.map(verdict))).toEqual(Array(4).fill("alice"));
  expect(await verdict(await keyOf("ES256"))).toBe("unauthorized");
  expect(issuer.fetches).toBe(1);
});

test("a new key works at once, unknown ones share a fetch, and a withdrawn one stops", async () => {
  const [old, next, ...unknown] = await Promise.all(
    [..."abcdefgh"].map((kid) => keyOf("ES256", kid)),
  );
  const { issuer, verdict } = issuerOf([old]);
  expect(await verdict(old)).toBe("alice");
  issuer.keys = [next];
  expect(await Promise.all([next, ...unknown].map(verdict))).toEqual([
    "alice",
    ...Array(6).fill("unauthorized"),
  ]);
  expect(issuer.fetches).toBe(2);
  expect(await verdict(old)).toBe("unauthorized");
});

test("old keys are fetched again, and outlast an issuer that is down", async () => {
  const [known, unknown] = [await keyOf("ES256", "a"), await keyOf("ES256", "b")];
  const { issuer, verdict } = issuerOf([known], { jwks_refresh_seconds: 1 });
  await verdict(known);
  issuer.trouble = () => new Response("<html>");
  expect([await verdict(unknown), await verdict(known)]).toEqual(["unavailable", "alice"]);
  Object.assign(issuer, { trouble: undefined, keys: [] });
  await eventually(async () => (await verdict(known)) === "unauthorized");
}, 10_000);
