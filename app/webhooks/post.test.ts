import { afterEach, expect, test } from "bun:test";
import { ServicesFixture } from "../../tests/services-fixture.ts";
import { fetchPost } from "./post.ts";
import { signedHeaders } from "./signature.ts";

const servers = [];
afterEach(() => Promise.all(servers.splice(0).map((server) => server.stop(true))));

function serve(fetch) {
  servers.push(Bun.serve({ hostname: "127.0.0.1", port: 0, fetch }));
  return servers.at(-1).url.href;
}

const post = (url) => new Promise((done) => fetchPost({ url, headers: {}, body: "{}" }, done));

test("the signature matches the Standard Webhooks test vector", () => {
  const secret = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw";
  expect(
    signedHeaders(secret, "msg_p5jXN8AQM9LWM0D4loKWxJek", 1614265330, '{"test": 2432232314}'),
  ).toEqual({
    "webhook-id": "msg_p5jXN8AQM9LWM0D4loKWxJek",
    "webhook-timestamp": "1614265330",
    "webhook-signature": "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=",
  });
});

test("a real receiver gets events that verify, and a retry has the same id", async () => {
  const requests = [];
  const url = serve(async (request) => {
    const count = requests.push({ headers: request.headers, body: await request.text() });
    return new Response(null, { status: count === 1 ? 503 : 204 });
  });
  const inFlight = [];
  const sim = new ServicesFixture({
    post(request, done) {
      inFlight.push(new Promise((resolve) => fetchPost(request, resolve)).then(done));
      return () => {};
    },
  });
  const { secret } = sim.run((done) => sim.node(1).webhooks.endpoints.add({ url }, done));
  sim.send(1, ["général", "héllo 🐯"], ["général", "again"]);
  while (requests.length < 3 || inFlight.length > 0) {
    sim.until(() => inFlight.length > 0);
    await inFlight.shift();
  }

  expect(requests.map(({ body }) => JSON.parse(body).body)).toEqual([
    "héllo 🐯",
    "héllo 🐯",
    "again",
  ]);
  const ids = requests.map(({ headers }) => headers.get("webhook-id"));
  expect(ids.map((id) => ids.indexOf(id))).toEqual([0, 0, 2]);
  const bytes = Uint8Array.fromBase64(secret.slice("whsec_".length));
  const key = await crypto.subtle.importKey(
    "raw",
    bytes,
    { name: "HMAC", hash: "SHA-256" },
    false,
    ["verify"],
  );
  for (const { headers, body } of requests) {
    const signed = `${headers.get("webhook-id")}.${headers.get("webhook-timestamp")}.${body}`;
    const signature = Uint8Array.fromBase64(headers.get("webhook-signature").slice("v1,".length));
    expect(await crypto.subtle.verify("HMAC", key, signature, Buffer.from(signed))).toBe(true);
  }
});

test("a redirect is a failure, and is not followed", async () => {
  const paths = [];
  const url = serve((request) => {
    paths.push(new URL(request.url).pathname);
    return Response.redirect("/elsewhere", 307);
  });
  expect(await post(url)).toBe("the endpoint answered 307");
  expect(paths).toEqual(["/"]);
});

test("an answer whose body never ends is not waited for", async () => {
  const start = (controller) => controller.enqueue(new Uint8Array(1024));
  expect(await post(serve(() => new Response(new ReadableStream({ start }))))).toBeUndefined();
});

test("abandoning a request closes it, and the failure does not quote the URL", async () => {
  const [arrived, closed, failed] = [0, 1, 2].map(() => Promise.withResolvers());
  const url = serve(async (request) => {
    request.signal.addEventListener("abort", closed.resolve);
    arrived.resolve();
    await closed.promise;
    return new Response();
  });
  const abandon = fetchPost({ url: `${url}?key=hush`, headers: {}, body: "{}" }, failed.resolve);
  await arrived.promise;
  abandon();
  await closed.promise;
  expect(await failed.promise).toMatch(/^the request failed: \w+$/);
});
