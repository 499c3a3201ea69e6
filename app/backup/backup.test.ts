import { expect, onTestFinished, test } from "bun:test";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { toUtf8 } from "../../net/bytes.ts";
import { hiddenRoom, roomNamed } from "../../net/ids.ts";
import { signerFromSeed } from "../../net/signing.ts";
import { FileDisk } from "../../storage/file-disk.ts";
import { BlockCache } from "../../storage/snapshot/block-cache.ts";
import { FileSet } from "../../storage/snapshot/file-set.ts";
import { decodeManifest } from "../../storage/snapshot/manifest.ts";
import { SnapshotFile } from "../../storage/snapshot/snapshot-file.ts";
import { Superblock } from "../../storage/superblock.ts";
import { finishTask } from "../../storage/task.ts";
import { GENERAL, GroupFixture } from "../../tests/group-fixture.ts";
import { openFolder } from "../node/folder.ts";
import { createCluster } from "../node/folder-writer.ts";
import { groupPath, ownerOf } from "../node/group-config.ts";
import { restoreInto } from "../node/restore.ts";
import { eraseOrder, trimOrder } from "../rooms/writes.ts";
import { checkBackup, openBackup } from "./backup-folder.ts";
import { takeCensus, writeGroup } from "./restored-group.ts";
import { LocalBackupSource } from "./source.ts";
import { takeBackup } from "./take.ts";

const signer = signerFromSeed(new Uint8Array(32).fill(1));
const ignore = () => {};

function scratch() {
  const path = mkdtempSync(join(tmpdir(), "tigerchat-backup-"));
  onTestFinished(() => rmSync(path, { recursive: true }));
  return path;
}

test("a group restored as several files merges to the file that one would have been", async () => {
  const old = new GroupFixture();
  const quiet = roomNamed("quiet");
  old.writeAll(Array.from({ length: 100 }, (_, index) => old.draft(`message ${index}`)));
  old.send("alone", { room: quiet });
  old.checkpoint().writeAll([trimOrder(GENERAL, 11), eraseOrder(GENERAL, 50)]);
  const pin = old.checkpoint().group.local.archive.pin();
  const selection = { histories: [pin.history], includes: () => true, untilMs: undefined };
  const sources = [decodeManifest(pin.manifest)];

  async function restored(vshardEventsPerFile) {
    const fresh = new GroupFixture({ isLive: true });
    fresh.group.close(ignore);
    for (const name of fresh.settle().disk.list()) fresh.disk.remove(name);
    const place = {
      disk: fresh.disk,
      group: 1,
      owner: { clusterId: fresh.group.host.clusterId, group: 1, node: 0 },
      nodeId: 0,
      signer,
      segmentBytes: 1024 * 1024,
      randomU32: () => 1,
    };
    const plan = {
      ...selection,
      sources,
      census: takeCensus(selection),
      seed: 7,
      vshardEventsPerFile,
    };
    await finishTask(fresh.disk, writeGroup(place, plan, ignore));
    const written = fresh.disk.list().filter((name) => name.startsWith("snapshot-")).length;
    const { archive } = fresh.restart().group.local;
    fresh.until(() => archive.isSettled);
    expect([fresh.page(), fresh.page(quiet)]).toEqual([old.page(), old.page(quiet)]);
    expect(fresh.send("next").roomOp).toBe(101);
    return { written, digests: archive.history.files.map(({ record }) => record.digest) };
  }
  const [whole, inParts] = [await restored(1000), await restored(13)];
  expect([whole.written, inParts.written]).toEqual([1, 7]);
  expect(inParts.digests).toEqual(whole.digests);
});

test("hidden rooms go with their vShards, and the control group's stay in it", async () => {
  const root = scratch();
  const rooms = [0, 1].map((group) => hiddenRoom(toUtf8(`of group ${group}`), 5));
  const groups = rooms.map((room, id) => {
    const fixture = new GroupFixture({ config: { group: id } });
    fixture.send("inside", { room });
    return { id, pin: async () => fixture.checkpoint().group.local.archive.pin() };
  });
  const nodes = [{ id: 0, name: "a", public_key: signer.publicKey.toHex() }];
  const origin = { cluster_id: crypto.randomUUID(), nodes };
  const source = new LocalBackupSource({ origin, nodeId: 0, signer, groups });
  await takeBackup(source, new FileDisk(join(root, "backup")), { onCopied: ignore });
  const backup = openBackup(join(root, "backup"));
  expect(await checkBackup(backup, undefined, ignore)).toEqual([]);

  await createCluster([{ name: "x", host: "127.0.0.1", port: 7400, path: join(root, "x") }], 2);
  const folder = openFolder(join(root, "x"), { TIGERCHAT_STORAGE_SEGMENT_BYTES: "2097152" });
  expect(await restoreInto([folder], { backup, onProgress: ignore })).toEqual({
    rooms: 0,
    messages: 0,
  });

  function roomsIn(group) {
    const disk = new FileDisk(groupPath(folder, group));
    const [record] = decodeManifest(
      new Superblock(disk, ownerOf(folder, group)).found.manifest,
    ).files;
    const file = new SnapshotFile({ disk }, record, new BlockCache(), ignore);
    const found = new FileSet([file]).rooms(undefined, 10).map(({ id, head }) => [[...id], head]);
    file.close();
    return found;
  }
  expect([0, 1, 2].map(roomsIn)).toEqual([[[[...rooms[0].id], 1]], [], [[[...rooms[1].id], 1]]]);
});

test("a node runs only so many backups, and a refused or ended one holds no file", async () => {
  const fixture = new GroupFixture();
  fixture.send("hello");
  let pins = 0;
  let isFailing = false;
  const counting = {
    id: 0,
    async pin() {
      pins++;
      return { ...fixture.checkpoint().group.local.archive.pin(), release: () => pins-- };
    },
  };
  const failing = {
    id: 1,
    pin: () => (isFailing ? Promise.reject(new Error("no")) : counting.pin()),
  };
  const origin = { cluster_id: crypto.randomUUID(), nodes: [] };
  const source = new LocalBackupSource({ origin, nodeId: 0, signer, groups: [counting, failing] });

  const offers = await Promise.all([1, 2, 3, 4].map(() => source.begin([])));
  await expect(source.begin([])).rejects.toMatchObject({ code: "rate_limited" });
  await expect(source.finish(offers[0].id)).rejects.toThrow("has not been read to its end");
  for (const { id } of offers) await source.cancel(id);
  isFailing = true;
  await expect(source.begin([])).rejects.toThrow("no");
  expect(pins).toBe(0);
});
