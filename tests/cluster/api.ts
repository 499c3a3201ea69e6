// One node's API, for tests that call it as many different users.
import { BinaryClient, JsonClient, StreamClient } from "./clients.ts";

const ADMIN = { user: "root", admin: true };

/** `token` makes a token from claims. Wherever claims are taken, so is a finished token. */
export function apiAt(url, token) {
  const clients = [];
  const tokenOf = async (who) => (typeof who === "string" ? who : await token(who));
  async function keep(connecting) {
    const client = await connecting;
    clients.push(client);
    return client;
  }

  /** `route` is as in "GET /healthz". A plain object as `body` is sent as JSON. */
  async function call(who, route, body, headers = {}) {
    const [method, path] = route.split(" ");
    const response = await fetch(url + path, {
      method,
      headers: { ...(who && { Authorization: `Bearer ${await tokenOf(who)}` }), ...headers },
      body: body?.constructor === Object ? JSON.stringify(body) : body,
    });
    const bytes = Buffer.from(await response.arrayBuffer());
    const isJson = response.headers.get("Content-Type") === "application/json" && bytes.length > 0;
    const json = isJson ? JSON.parse(bytes.toString()) : undefined;
    return { status: response.status, headers: response.headers, bytes, json };
  }

  /** The JSON of a call that must succeed. */
  async function ok(who, route, body, headers) {
    const { status, json } = await call(who, route, body, headers);
    if (status >= 300) throw new Error(`${route} got ${status}: ${json?.error.message}`);
    return json;
  }

  return {
    url,
    token,
    call,
    ok,
    json: async (who, query) => keep(JsonClient.connect(url, await tokenOf(who), query)),
    binary: async (who) => keep(BinaryClient.connect(url, await tokenOf(who))),
    async stream(who, room, query = "", headers = {}) {
      const route = `${url}/v1/rooms/${room}/stream?token=${await tokenOf(who)}&${query}`;
      return keep(StreamClient.connect(route, headers));
    },
    setRole: (room, user, role) =>
      ok(ADMIN, `${role ? "PUT" : "DELETE"} /v1/rooms/${room}/members/${user}`, role && { role }),
    say: (who, room, body, fields) =>
      ok(who, `POST /v1/rooms/${room}/messages`, { body, ...fields }),
    /** Uploads `bytes` and sends a message with them. Gives the event. */
    async attach(who, room, bytes, name = "file.bin", type = "application/octet-stream") {
      const blob = await ok(who, `POST /v1/rooms/${room}/blobs`, bytes);
      const message = { body: "see this", attachments: [{ ...blob, name, type }] };
      return ok(who, `POST /v1/rooms/${room}/messages`, message);
    },
    close() {
      for (const client of clients) client.close();
    },
  };
}
