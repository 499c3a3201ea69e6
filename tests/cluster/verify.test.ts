import { expect, test } from "bun:test";
import * as fs from "node:fs";
import { join } from "node:path";
import { openFolder } from "../../app/node/folder.ts";
import { groupPath, ownerOf } from "../../app/node/group-config.ts";
import { payloadAt } from "../../app/rooms/items.ts";
import { writeU32 } from "../../net/bytes.ts";
import { prevHashAt } from "../../net/message.ts";
import { ENTRY_HEADER_BYTES, sealEntry } from "../../storage/entry.ts";
import { FileDisk } from "../../storage/file-disk.ts";
import { Journal } from "../../storage/journal.ts";
import { finishTask } from "../../storage/task.ts";
import { numbered, onCluster, sendAll, TIMEOUT_MS } from "./cluster-test.ts";
import { filesOf, findInWal, flip, overwrite, recordsOf, usedSegmentsOf } from "./damage.ts";
import { tigerchat } from "./executable.ts";
import { hashesUnder, report, SMALL_FILES } from "./operator.ts";

const options = { env: SMALL_FILES, size: 1 };

/** A stopped node with snapshots, and a few entries after them. */
async function prepare(cluster) {
  const [a] = cluster.nodes;
  await sendAll(cluster, a, "room", numbered("archived", 300, 100));
  await report("backup", join(cluster.root, "backup"), "--data", a.folder);
  for (const body of numbered("recent", 3)) await a.send("room", body, body);
  expect((await tigerchat("verify", "--data", a.folder)).stderr).toContain("is in use");
  await a.stop();
  return a;
}

async function verify(node) {
  const before = hashesUnder(node.folder);
  const { status, stdout } = await tigerchat("verify", "--data", node.folder, "--json");
  expect(hashesUnder(node.folder)).toEqual(before);
  return { status, ...JSON.parse(stdout) };
}

test(
  "damage in any kind of file is named with its offset, and a torn tail is none",
  onCluster(options, async (cluster) => {
    const a = await prepare(cluster);
    expect(await verify(a)).toMatchObject({ status: 0, ok: true, damage: [], notes: [] });

    const [snapshot] = filesOf(a, "snapshot");
    const inWal = findInWal(a, "<recent-1>");
    const records = recordsOf(inWal.path);
    const record = records.findLast(({ offset }) => offset <= inWal.offset);
    const [superblockA, superblockB] = filesOf(a, "superblock");
    const [ofControl] = filesOf(a, "superblock", 0);
    for (const [path, harm, offset] of [
      [superblockA, () => flip({ path: superblockA, offset: 40 }), 0],
      [superblockB, () => fs.rmSync(superblockB), 0],
      [ofControl, () => flip({ path: ofControl, offset: 40 }), 0],
      [inWal.path, () => flip(inWal), record.offset],
      [inWal.path, () => fs.truncateSync(inWal.path, inWal.offset), record.offset],
      [inWal.path, () => fs.rmSync(inWal.path), 0],
      [snapshot, () => flip({ path: snapshot, offset: 100 }), 64],
      [snapshot, () => fs.truncateSync(snapshot, 100), 64],
      [snapshot, () => fs.rmSync(snapshot), 0],
    ]) {
      const original = fs.readFileSync(path);
      harm();
      const { status, damage } = await verify(a);
      expect([status, damage[0]]).toMatchObject([1, { path, offset }]);
      fs.writeFileSync(path, original);
    }

    const path = usedSegmentsOf(a).at(-1);
    const last = recordsOf(path).at(-1);
    const offset = last.offset + last.bytes.length;
    overwrite({ path, offset }, last.bytes.subarray(0, 10));
    expect(await verify(a)).toMatchObject({ status: 0, damage: [], notes: [{ path, offset }] });
    const { stdout } = await tigerchat("verify", "--data", a.folder);
    expect(stdout).toMatch(/torn[\s\S]*No damage was found/);
  }),
  TIMEOUT_MS,
);

test(
  "an event that does not continue its room's chain is found, though every checksum holds",
  onCluster(options, async (cluster) => {
    const a = await prepare(cluster);
    const folder = openFolder(a.folder, {});
    const disk = new FileDisk(groupPath(folder, 1));
    const journal = await finishTask(
      disk,
      Journal.open({
        disk,
        group: 1,
        owner: ownerOf(folder, 1),
        segmentBytes: Number(SMALL_FILES.TIGERCHAT_STORAGE_SEGMENT_BYTES),
        randomU32: () => 1,
        onProgress() {},
        onDamage() {},
      }),
    );
    // The first entry after the checkpoint, so that the link to the snapshots is what breaks.
    const entry = journal.read(journal.idAt(journal.checkpoint.op + 1));
    const bytes = new Uint8Array(entry.bytes);
    writeU32(bytes, prevHashAt(bytes, payloadAt(ENTRY_HEADER_BYTES)), 0);
    journal.install(journal.checkpoint);
    journal.append(sealEntry(bytes, { ...entry, view: entry.id.view }));
    await new Promise((done) => journal.close(done));

    const { status, damage } = await verify(a);
    expect([status, damage]).toMatchObject([
      1,
      [{ problem: expect.stringContaining("breaks at op 301") }],
    ]);
  }),
  TIMEOUT_MS,
);
