import { expect, setDefaultTimeout, test } from "bun:test";
import { createHash } from "node:crypto";
import { openFolder } from "../../app/node/folder.ts";
import { formatUuid, parseUuid } from "../../net/ids.ts";
import { decodeMessage } from "../../net/message.ts";
import { generateSigningSeed, signerFromSeed } from "../../net/signing.ts";
import { BinaryClient, JsonClient } from "./clients.ts";
import { Cluster } from "./cluster.ts";
import { expectEverywhere, numbered, onCluster, sendAll, TIMEOUT_MS } from "./cluster-test.ts";
import { eventually } from "./eventually.ts";
import { RoguePeer } from "./rogue-peer.ts";

setDefaultTimeout(TIMEOUT_MS);

test(
  "a binary and a JSON client see the same room, and the binary one verifies its chain",
  onCluster({}, async (cluster) => {
    const [a, b, c] = cluster.nodes;
    await sendAll(cluster, c, "general", numbered("history", 250));
    const json = await JsonClient.connect(a.url, await cluster.tokenFor("alice", "general"));
    const binary = await BinaryClient.connect(b.url, await cluster.tokenFor("bob", "general"));
    await Promise.all([json.subscribe("general", 0), binary.subscribe("general", 0)]);
    for (let key = 1; key <= 10; key++) {
      const question = await json.send("general", key, `grüße ${key} 🐯`);
      await binary.send("general", key, `answer ${key}`, { parentId: parseUuid(question.id) });
    }
    await Promise.all([json.untilEvents(270), binary.untilEvents(270)]);

    let previousHash = "00".repeat(32);
    const seen = binary.events.map(({ op, message: bytes }) => {
      const { id, parentId, author, body, prevHash } = decodeMessage(bytes);
      expect(prevHash.toHex()).toBe(previousHash);
      previousHash = createHash("sha256").update(bytes).digest("hex");
      const parent_id = parentId.some(Boolean) ? formatUuid(parentId) : null;
      return { op, id: formatUuid(id), parent_id, author, body: new TextDecoder().decode(body) };
    });
    expect(json.events).toMatchObject(seen);
    expect(seen.slice(-2)).toMatchObject([
      { op: 269, author: "alice", body: "grüße 10 🐯" },
      { op: 270, author: "bob", body: "answer 10", parent_id: seen[268].id },
    ]);
  }),
);

function credentialsOf(node) {
  const { identity, self } = openFolder(node.folder, {});
  const tls = { ...identity.tls, caPem: identity.authority.certificatePem };
  const signer = signerFromSeed(identity.signingSeed);
  return {
    clusterId: parseUuid(identity.clusterId),
    self: { id: self.id, signer, tls },
    target: self,
  };
}

test(
  "a node refuses a wrong certificate, a wrong key, a replay and a foreign cluster id",
  onCluster({}, async (cluster) => {
    await using foreign = await Cluster.init();
    const [a, , c] = cluster.nodes;
    await c.kill();
    const { clusterId, self } = credentialsOf(c);
    const stranger = credentialsOf(foreign.nodes[2]);
    const { target } = credentialsOf(a);
    const poseAsC = (changes = {}) => new RoguePeer({ clusterId, self, target, ...changes });
    const refusal = (reason) =>
      eventually(`a refusal for ${reason}`, () =>
        a.log.includes(`refused a peer reason=${reason}`),
      );

    const tls = { ...stranger.self.tls, caPem: self.tls.caPem };
    expect(await poseAsC({ self: { ...self, tls } }).opened).toBe(false);

    const thief = signerFromSeed(generateSigningSeed());
    expect(await poseAsC({ self: { ...self, signer: thief } }).link()).toBe(false);
    await refusal("signature");

    expect(await poseAsC({ clusterId: stranger.clusterId }).link()).toBe(false);
    await refusal("cluster");

    // With nothing changed the same rogue gets in, so each refusal above was for its one change.
    const replayer = poseAsC();
    expect(await replayer.link()).toBe(true);
    const frame = replayer.forge();
    replayer.send(frame);
    replayer.send(frame);
    await refusal("nonce");
    replayer.close();

    await cluster.start();
    await sendAll(cluster, a, "general", ["still here"]);
    await expectEverywhere(cluster, "general", ["still here"]);
  }),
);
