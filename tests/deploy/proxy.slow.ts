// The proxy settings in deploy/, with only their addresses and paths changed, before a real cluster.
import { expect } from "bun:test";
import { readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { JsonClient } from "../cluster/clients.ts";
import { onCluster, rootTest, TIMEOUT_MS } from "../cluster/cluster-test.ts";
import { eventually } from "../cluster/eventually.ts";
import { executable, outputOf, spawnChild } from "../cluster/executable.ts";
import { freePort } from "../cluster/free-port.ts";
import { ROOT } from "./checkout.ts";

const BLOB_BYTES = 25 * 1024 * 1024;
const ROOM = "/v1/rooms/team%2Fred";

/** Each makes its settings fit `folder` and `port`, and gives the command that runs it. */
const PROXIES = {
  nginx(read, folder, port) {
    const site = read("nginx.conf")
      .replace("443 ssl", `127.0.0.1:${port}`)
      .replaceAll(/ssl_certificate.*/g, "")
      .replaceAll("/var/log/nginx", folder);
    const kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    const paths = kinds.map((kind) => `${kind}_temp_path ${folder}/${kind};`).join("");
    const main = `daemon off; master_process off; pid ${folder}/pid; events {}`;
    writeFileSync(join(folder, "nginx.conf"), `${main} http { ${paths}\n${site} }`);
    return ["nginx", "-e", "stderr", "-c", join(folder, "nginx.conf")];
  },
  caddy(read, folder, port) {
    const site = read("Caddyfile").replace("chat.example.com", `http://127.0.0.1:${port}`);
    const main = "{\nadmin off\ndefault_bind 127.0.0.1\nlog {\nlevel fatal\n}\n}";
    writeFileSync(join(folder, "Caddyfile"), `${main}\n${site}`);
    const homes = [`XDG_CONFIG_HOME=${folder}`, `XDG_DATA_HOME=${folder}`];
    return ["env", ...homes, "caddy", "run", "--config", join(folder, "Caddyfile")];
  },
};

async function story(cluster, configure) {
  const [folder, port] = [dirname(cluster.nodes[0].folder), freePort()];
  const read = (name) =>
    readFileSync(join(ROOT, "deploy", name), "utf8").replaceAll(
      /10\.0\.0\.(\d):7400/g,
      (_, number) => new URL(cluster.nodes[number - 1].url).host,
    );
  await using _proxy = spawnChild(configure(read, folder, port), { output: "inherit" });
  const url = `http://127.0.0.1:${port}`;
  const headers = { authorization: `Bearer ${cluster.token}` };
  const call = (path, init = {}) => fetch(url + path, { headers, ...init });
  const post = (path, body) => call(ROOM + path, { method: "POST", body });
  await eventually("the proxy", async () => (await call("/readyz").catch(() => {}))?.ok);

  const socket = await JsonClient.connect(url, cluster.token);
  expect(await socket.send("team/red", "1", "over a socket")).toMatchObject({ type: "ack" });
  socket.close();

  // The stream stays open, so an event that waited in a buffer would never come.
  let streamed = "";
  for await (const bytes of (await call(`${ROOM}/stream?after=0&token=${cluster.token}`)).body) {
    streamed += Buffer.from(bytes);
    if (streamed.includes("over a socket")) break;
  }
  expect(streamed).toContain("over a socket");

  const bytes = crypto.getRandomValues(new Uint8Array(BLOB_BYTES));
  const blob = await (await post("/blobs", bytes)).json();
  const attachments = [{ ...blob, name: "noise", type: "application/octet-stream" }];
  expect((await post("/messages", JSON.stringify({ body: "", attachments }))).status).toBe(201);
  const fetched = await (await call(`${ROOM}/blobs/${blob.id}`)).bytes();
  expect(Buffer.compare(fetched, bytes)).toBe(0);

  const target = ["--url", url, "--token", cluster.token];
  await outputOf(executable(), "backup", join(folder, "backup"), ...target);

  for (const node of cluster.nodes) {
    await node.stop();
    // Until its next health check, Caddy may try the stopped node and be unable to replay the body,
    // or still shun the one that has come back.
    const answer = await eventually("a node behind the proxy", async () => {
      const response = await post("/messages", '{"body": "one is down"}');
      return ![502, 503].includes(response.status) && response;
    });
    expect(answer.status).toBe(201);
    await node.start().ready();
  }
}

for (const [name, configure] of Object.entries(PROXIES)) {
  rootTest(
    `${name} passes sockets, streams, blobs and backups, and goes round a stopped node`,
    [name],
    onCluster({}, (cluster) => story(cluster, configure)),
    TIMEOUT_MS,
  );
}
