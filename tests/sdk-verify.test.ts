import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { verifyRoom, verifySnapshot } from "../net/client/verify.ts";
import { numbered, onCluster, sendAll, TIMEOUT_MS } from "./cluster/cluster-test.ts";
import { filesUnder, report } from "./cluster/operator.ts";
import { connect, failure } from "./sdk-fixture.ts";

/** The room as a node would serve it that passed each page of events through `change`. */
function tampered(room, change) {
  const events = async (query) => {
    const page = await room.events(query);
    return { ...page, events: change(page.events) };
  };
  return { name: room.name, events };
}

function reworded(event) {
  const stored = Buffer.from(event.stored, "base64").toString("latin1").replace("<m-", "<x-");
  return { ...event, body: event.body.replace("<m-", "<x-"), stored: btoa(stored) };
}

test(
  "a room's chain and a signed snapshot verify, and nothing that was tampered with does",
  onCluster({ size: 1 }, async (cluster) => {
    const [node] = cluster.nodes;
    const room = connect(cluster, "alice").room("general");
    expect(await verifyRoom(room)).toMatchObject({ op: 0, first: 1 });
    await room.delete((await room.send("regretted")).id);
    await room.send("a file", { files: [new File(["content"], "a.txt")] });
    await sendAll(cluster, node, "general", numbered("m", 1100));
    const anchor = await verifyRoom(room);
    expect(anchor).toMatchObject({ op: 1103, first: 1, erasedCount: 1 });

    const at = (op, change) => (events) =>
      events.flatMap((event) => (event.op === op ? change(event) : event));
    for (const [change, problem] of [
      [at(7, (event) => ({ ...event, author: "mallory" })), "op 7 differs"],
      [at(3, (event) => ({ ...event, attachments: [] })), "op 3 differs"],
      [at(7, (event) => ({ ...event, stored: "AAAA" })), "op 7 is malformed"],
      [at(7, reworded), "breaks at op 8"],
      [at(1103, reworded), "op 1103 is not the one"],
      [at(7, () => []), "op 7 is missing"],
      [at(1103, () => []), "op 1103 is missing"],
    ]) {
      const error = await failure(verifyRoom(tampered(room, change), anchor));
      expect([error.code, error.message]).toEqual(["unverified", expect.stringContaining(problem)]);
    }

    const backup = join(cluster.root, "backup");
    await report("backup", backup, "--data", node.folder);
    const [, file] = [...filesUnder(backup)].find(([path]) => path.includes("group-1.snapshot"));
    const roster = JSON.parse(readFileSync(join(node.folder, "identity/roster.json"), "utf8"));
    const [key, stranger] = [roster.nodes[0].publicKey, "58".padEnd(64, "6")];
    const { signer, rooms } = await verifySnapshot(file, [stranger, key]);
    expect([signer, ...rooms]).toEqual([key, ["general", { op: 1103, hash: anchor.hash }]]);
    await room.send("later");
    expect((await verifyRoom(room, rooms.get("general"))).op).toBe(1104);

    const flipped = (offset) => file.map((byte, index) => (index === offset ? byte ^ 1 : byte));
    for (const [bytes, keys, problem] of [
      [file, [stranger], "none of the keys"],
      [flipped(file.indexOf("<m-500>")), [key], "not what was signed"],
      [flipped(file.length - 100), [key], "none of the keys"],
      [flipped(6), [key], "encrypted"],
      [file.subarray(0, 100), [key], "needs 192 bytes"],
    ]) {
      const error = await failure(verifySnapshot(bytes, keys));
      expect([error.code, error.message]).toEqual(["unverified", expect.stringContaining(problem)]);
    }
  }),
  TIMEOUT_MS,
);
