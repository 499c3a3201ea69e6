// TLS and HTTP/3 on the client port, with a certificate that only the test trusts.
import "reflect-metadata";
import { expect, test } from "bun:test";
import { KeyObject } from "node:crypto";
import { appendFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { SubjectAlternativeNameExtension, X509CertificateGenerator } from "@peculiar/x509";
import { onCluster, TIMEOUT_MS } from "./cluster-test.ts";
import { eventually } from "./eventually.ts";
import { executable, run } from "./executable.ts";

const ALGORITHM = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" };

async function selfSigned() {
  const keys = await crypto.subtle.generateKey(ALGORITHM, true, ["sign", "verify"]);
  const certificate = await X509CertificateGenerator.createSelfSigned({
    name: "CN=test",
    keys,
    signingAlgorithm: ALGORITHM,
    extensions: [new SubjectAlternativeNameExtension([{ type: "ip", value: "127.0.0.1" }])],
  });
  const key = KeyObject.from(keys.privateKey).export({ format: "pem", type: "pkcs8" });
  return { cert: certificate.toString("pem"), key };
}

test(
  "with a certificate, the API is served over TLS and HTTP/3, and commands use https",
  onCluster({ size: 1, isStopped: true }, async ({ nodes: [node], token }) => {
    const { cert, key } = await selfSigned();
    const inFolder = (name) => join(node.folder, name);
    appendFileSync(
      inFolder("tigerchat.toml"),
      '[http]\ntls_certificate_file = "c.pem"\ntls_key_file = "k.pem"\n',
    );
    writeFileSync(inFolder("c.pem"), cert);
    writeFileSync(inFolder("k.pem"), (await selfSigned()).key);
    expect(await node.start().exit()).toBe(1);
    expect(node.log).toContain("is not the key of the first certificate");
    writeFileSync(inFolder("k.pem"), key);
    node.start();

    const url = node.url.replace("http", "https");
    const options = { tls: { ca: cert }, headers: { Authorization: `Bearer ${token}` } };
    const ready = await eventually("the node", async () => {
      const response = await fetch(`${url}/readyz`, options).catch(() => undefined);
      return response?.ok && response;
    });
    expect(ready.headers.get("Alt-Svc")).toContain(`h3=":${node.port}"`);
    await expect(fetch(`${node.url}/healthz`)).rejects.toThrow();

    const send = [
      executable(),
      "send",
      "room",
      "hello",
      "--attach",
      inFolder("c.pem"),
      "--data",
      node.folder,
    ];
    expect((await run(send)).status).toBe(1);
    expect(await run(["env", `NODE_EXTRA_CA_CERTS=${inFolder("c.pem")}`, ...send])).toMatchObject({
      status: 0,
    });

    const socket = new WebSocket(`${url.replace("http", "ws")}/v1/ws`, options);
    socket.onopen = () => socket.send('{"type": "ping", "ref": 1}');
    const { data } = await new Promise((resolve) => socket.addEventListener("message", resolve));
    expect(JSON.parse(data)).toEqual([{ type: "ok", ref: 1 }]);

    const overQuic = (path, init) =>
      fetch(`${url}/v1/rooms/room/${path}`, {
        ...options,
        protocol: "http3",
        ...init,
      });
    expect(
      (await overQuic("messages", { method: "POST", body: '{"body": "by QUIC"}' })).status,
    ).toBe(201);
    const { events } = await (await overQuic("events")).json();
    expect(events.map(({ body }) => body)).toEqual(["hello", "by QUIC"]);
    expect(await (await overQuic(`blobs/${events[0].attachments[0].id}`)).text()).toBe(cert);
    expect(await node.stop()).toBe(0);
  }),
  TIMEOUT_MS,
);
