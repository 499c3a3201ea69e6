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
import { issuerOf } from "../node/backup-source.ts";
import { openFolder } from "../node/folder.ts";
import { createCluster } from "../node/folder-writer.ts";
import { groupPath, ownerOf } from "../node/group-config.ts";
import { restoreInto } from "../node/restore.ts";
import { ALL_VSHARDS, readHolding } from "../rooms/holding.ts";
import { eraseOrder, trimOrder } from "../rooms/writes.ts";
import { checkBackup, openBackup } from "./backup-folder.ts";
import { holdPin } from "./file-set-hold.ts";
import { fingerprintOf, parseManifest, signManifest } from "./manifest.ts";
import { takeCensus, writeGroup } from "./restored-group.ts";
import { sharesOf } from "./shares.ts";
import { LocalBackupSource } from "./source.ts";
import { takeBackup } from "./take.ts";

const signer = signerFromSeed(new Uint8Array(32).fill(1));
const ignore = () => {};

function scratch() {
  const path = mkdtempSync(join(tmpdir(), "tigerchat-backup-"));
  onTestFinished(() => rmSync(path, { recursive: true }));
  return path;
}

async function issuerOfNewCluster() {
  const path = join(scratch(), "a");
  await createCluster([{ name: "a", host: "127.0.0.1", port: 7400, path }], 1);
  return issuerOf(openFolder(path, {}));
}

/** By default, the fixture owns every vShard. */
async function hold(fixture, role = {}) {
  const holdings = ALL_VSHARDS.map(() => readHolding(undefined, true));
  const pin = fixture.checkpoint().group.local.archive.pin();
  return holdPin(pin, { id: 1, holdings, controlRooms: [], nodeId: 0, signer, ...role });
}

test("a group restored as several files merges to the file that one would have been", async () => {
  const old = new GroupFixture();
  const quiet = roomNamed("quiet");
  old.writeAll(Array.from({ length: 100 }, (_, index) => old.draft(`message ${index}`)));
  old.send("alone", { room: quiet });
  old.checkpoint().writeAll([trimOrder(GENERAL, 11), eraseOrder(GENERAL, 50)]);
  const pin = old.checkpoint().group.local.archive.pin();
  const selection = { parts: [{ history: pin.history, includes: () => true }], untilMs: undefined };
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

test("a store that holds both the control group's rooms and the vShards' is taken apart", async () => {
  const root = scratch();
  const rooms = ["of the control group", "of a vShard"].map((label) =>
    hiddenRoom(toUtf8(label), 5),
  );
  const fixture = new GroupFixture();
  for (const room of rooms) fixture.send("inside", { room });
  const source = new LocalBackupSource({
    issuer: await issuerOfNewCluster(),
    holdAll: () => [hold(fixture, { controlRooms: [rooms[0].key] })],
  });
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
  async function counted() {
    pins++;
    return { ...(await hold(fixture)), release: () => pins-- };
  }
  const source = new LocalBackupSource({
    issuer: await issuerOfNewCluster(),
    holdAll: () => [counted(), isFailing ? Promise.reject(new Error("no")) : counted()],
  });

  const offers = await Promise.all([1, 2, 3, 4].map(() => source.begin([])));
  await expect(source.begin([])).rejects.toMatchObject({ code: "rate_limited" });
  await expect(source.finish(offers[0].id)).rejects.toThrow("has not been read to its end");
  for (const { id } of offers) await source.cancel(id);
  isFailing = true;
  await expect(source.begin([])).rejects.toThrow("no");
  expect(pins).toBe(0);
});

test("a vShard on the move comes from a copy that lacks nothing, or the cut is no good", () => {
  /** What groups 1, 2 and 3 say, as "state epoch peer". */
  function sourceGiven(...claims) {
    const holders = claims.map((claim, index) => {
      const [state, epoch = 0, peer = 0] = claim.split(" ");
      return {
        id: index + 1,
        holdings: ALL_VSHARDS.map(() => ({ state, epoch: +epoch, peer: +peer })),
      };
    });
    const shares = sharesOf(holders);
    return shares && 1 + shares.findIndex((share) => share.length > 0);
  }
  for (const [claims, source] of [
    [["owned 0", "receiving 1"], 1],
    [["owned 0", "owned 1"], 2],
    [["fenced 1 2", "receiving 1"], 1],
    [["fenced 1 2", "owned 1"], 2],
    [["fenced 1 2", "fenced 2 3", "receiving 2"], 2],
    // The source was cut after it had dropped its copy, and the target before it had all.
    [["none 1", "receiving 1"], undefined],
    // The ghost is old: its successor has taken writes, and passed them on.
    [["fenced 1 2", "none 2", "receiving 2"], undefined],
    [["fenced 1 3", "none 0"], undefined],
  ]) {
    expect([claims, sourceGiven(...claims)]).toEqual([claims, source]);
  }
});

test("groups are cut again if they missed a move, and refused if their keys differ", async () => {
  const fixture = new GroupFixture();
  fixture.send("hello");
  const issuer = await issuerOfNewCluster();
  const cuts = [{ holdings: [] }, {}];
  const lucky = new LocalBackupSource({ issuer, holdAll: () => [hold(fixture, cuts.shift())] });
  expect((await lucky.begin([])).missing).not.toEqual([]);
  expect(cuts).toEqual([]);
  const unlucky = new LocalBackupSource({
    issuer,
    holdAll: () => [hold(fixture, { holdings: [] })],
  });
  await expect(unlucky.begin([])).rejects.toThrow("whole in no group");

  async function sealedUnderAKey() {
    const other = await hold(fixture, { id: 2 });
    return { ...other, facts: { ...other.facts, key: { id: 1, check: "ab".repeat(8) } } };
  }
  const mixed = new LocalBackupSource({
    issuer,
    holdAll: () => [hold(fixture), sealedUnderAKey()],
  });
  await expect(mixed.begin([])).rejects.toThrow("different keys");
});

test("a manifest can't borrow a cluster's fingerprint without a key of one of its nodes", async () => {
  const [ours, theirs] = [await issuerOfNewCluster(), await issuerOfNewCluster()];
  const rest = { format: 1, created_at: "2026-01-01T00:00:00Z", key: null, groups: [], files: [] };
  const parse = (fields, key) => parseManifest(signManifest({ ...rest, ...fields }, key), "file");
  expect(fingerprintOf(parse(ours.fields, ours.signer))).not.toBe(fingerprintOf(theirs.fields));

  const { authority, certificate } = ours.fields.certification;
  for (const borrowed of [{ authority }, { authority, certificate }, ours.fields.certification]) {
    const certification = { ...theirs.fields.certification, ...borrowed };
    const forged = { ...theirs.fields, cluster_id: ours.fields.cluster_id, certification };
    expect(fingerprintOf(forged)).toBe(fingerprintOf(ours.fields));
    expect(() => parse(forged, theirs.signer)).toThrow("not that of a node of its cluster");
  }
});
