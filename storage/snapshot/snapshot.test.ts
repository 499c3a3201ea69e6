import { expect, test } from "bun:test";
import fc from "fast-check";
import { toUtf8 } from "../../net/bytes.ts";
import { hashMessage } from "../../net/chain.ts";
import { crc32c } from "../../net/crc32c.ts";
import { DecodeError } from "../../net/errors.ts";
import { NO_ID } from "../../net/ids.ts";
import { encodeMessage } from "../../net/message.ts";
import { drain, masterKeys, SIGNERS, verifierOf } from "../../tests/history-fixture.ts";
import { Model, SEED } from "../../tests/history-model.ts";
import { manualDisk } from "../../tests/sim/disk.ts";
import { keyringFor } from "../keyring.ts";
import { BlockCache } from "./block-cache.ts";
import { writeTemporary } from "./content-writer.ts";
import { contentOf, copyContent, storeSnapshot } from "./copy.ts";
import { FileSet } from "./file-set.ts";
import { snapshotName, Trailer, withChecksum } from "./framing.ts";
import { mayHoldKey } from "./lookup.ts";
import { decodeManifest, encodeManifest } from "./manifest.ts";
import { mergeFiles } from "./merge.ts";
import { extendPlan } from "./plan.ts";
import { SnapshotFile } from "./snapshot-file.ts";
import { verifySnapshots } from "./verify.ts";
import { writeRooms } from "./write.ts";

function folder({ blockBytes = 128, sliceBytes = 700, keyring = undefined, nodeId = 0 } = {}) {
  const { disk } = manualDisk();
  const options = { blockBytes, sliceBytes, syncBytes: 4096 };
  const home = { disk, keyring, nodeId, signer: SIGNERS[nodeId], options };
  const cache = new BlockCache(8 * blockBytes);
  function make(range, fill) {
    const record = drain(writeTemporary(home, range, fill));
    disk.rename(snapshotName(range, ".tmp"), snapshotName(range));
    return new SnapshotFile(home, record, cache, () => {});
  }
  return {
    ...home,
    cache,
    stored: (file) => disk.files.get(file.name).content,
    write: (afterOp, untilOp, rooms) =>
      make({ afterOp, untilOp }, (out) => writeRooms(out, SEED, rooms)),
    merge: (files) =>
      make({ afterOp: files[0].record.afterOp, untilOp: files.at(-1).record.untilOp }, (out) =>
        mergeFiles(out, files),
      ),
    verify: (files) =>
      drain(verifySnapshots({ ...home, verifierOf, files: files.map((file) => file.record) })),
  };
}

/** One room of `count` events, all but the first a reply to it. */
function thread(count) {
  const id = new Uint8Array(16).fill(0xaa);
  const idOf = (index) => new Uint8Array(new Uint32Array([index + 1, 0, 0, 0]).buffer);
  const messages = [];
  let headHash = new Uint8Array(32);
  for (let index = 0; index < count; index++) {
    const message = encodeMessage({
      roomId: id,
      id: idOf(index),
      authorId: 7n,
      parentId: index > 0 ? idOf(0) : NO_ID,
      timestampUs: 1,
      sequence: BigInt(index),
      flags: 0,
      body: toUtf8("hi"),
      prevHash: headHash,
      author: "7",
    });
    messages.push(message);
    headHash = hashMessage(message);
  }
  const change = (base, head) => ({
    state: { id, name: toUtf8("a"), head, headHash, first: 1, attributes: Uint8Array.of(9) },
    count: head - base,
    message: (index) => messages[base + index],
    loggedAtMs: () => 0x0102030405,
    erasures: [],
  });
  return { id, idOf, messages, headHash, change };
}

test("golden bytes of a file with one event", () => {
  const home = folder({ blockBytes: 4096 });
  const { messages, headHash, change } = thread(1);
  const file = home.write(0, 5, [change(0, 1)]);
  const room = "aa".repeat(16);
  const content = [
    `000000000000 010000000000 010000000000 ${headHash.toHex()} 00000000 01 01 61 09`,
    `50414e5347495400 0100 ${room} 0100000000000000 0100000000000000 ${messages[0].toHex()}`,
    `7c0000000000 050403020100 ${"00".repeat(20)}`,
    `${room} 000000000000 e00000000000 00000000`,
    `00000000 6b724fab 00000000 09b24c1f ${"00".repeat(16)}`,
    "00040000 00004000 00000008 00000040 80000000 00001000 00000004 00400000",
    "0000 000100000000 01000000 01000000 00000000",
    "400100000000 0100 42eeffc0",
  ];
  expect(Buffer.concat([...contentOf(file)]).toHex()).toBe(content.join("").replaceAll(" ", ""));
  const preamble = `54475346 0100 00 0c 0000000000000000 0500000000000000 ${"00".repeat(36)} 66d63f27`;
  expect(home.stored(file).subarray(0, 64).toHex()).toBe(preamble.replaceAll(" ", ""));
  expect(Bun.SHA256.hash(home.stored(file), "hex")).toBe(
    "51480caafc9fb0c7d314c82ff8cfa6b926d5623e91a935cbc363592c33cdd04b",
  );
});

test("golden bytes of a manifest, and of an encrypted file", () => {
  const keyring = keyringFor(masterKeys(1), 0, (length) => new Uint8Array(length).fill(3));
  const home = folder({ keyring });
  const file = home.write(0, 5, [thread(1).change(0, 1)]);
  expect(Bun.SHA256.hash(home.stored(file), "hex")).toBe(
    "75b59cc20a8ff46e257e4e1a3ab2123776b8dbbd12b6ceb3679ce83367bdf554",
  );

  const manifest = {
    checkpoint: { op: 5, view: 2, checksum: 3 },
    state: Uint8Array.of(0xee),
    plan: [{ afterOp: 0, untilOp: 5, weight: 1 }],
    files: [{ afterOp: 0, untilOp: 5, contentBytes: 384, digest: new Uint8Array(32).fill(0xdd) }],
  };
  const golden = `0100 0100 0100 0100 0500000000000000 02000000 03000000 ee
    0000000000000000 0500000000000000 01000000
    0000000000000000 0500000000000000 8001000000000000 ${"dd".repeat(32)} 0f57fcf4`;
  const bytes = encodeManifest(manifest);
  expect(bytes.toHex()).toBe(golden.replace(/\s/g, ""));
  expect(decodeManifest(bytes)).toEqual(manifest);
  for (let at = 0; at < bytes.length; at++) {
    expect(() => decodeManifest(bytes.subarray(0, at))).toThrow(DecodeError);
    expect(() => decodeManifest(bytes.with(at, bytes[at] ^ 1))).toThrow(DecodeError);
  }
  expect(() => decodeManifest(withChecksum(bytes.with(8, 6)))).toThrow("do not cover the log");
});

test("merges in any order read like the model, and give the bytes of one write", () => {
  const property = fc.property(fc.nat(), fc.integer({ min: 2, max: 14 }), (seed, count) => {
    const model = new Model(seed).grow(count);
    const { random } = model;
    const home = folder({ blockBytes: random.pick([64, 256, 4096]) });
    const other = folder({ keyring: keyringFor(masterKeys(1), 1), nodeId: 1, sliceBytes: 1e6 });
    const files = Array.from({ length: count }, (_, op) =>
      home.write(op, op + 1, model.changes(op, op + 1)),
    );
    model.check(new FileSet(files));
    while (files.length > 1) {
      const from = random.between(0, files.length - 2);
      const merged = home.merge(files.splice(from, random.between(2, 5)));
      files.splice(from, 0, merged);
      const { afterOp, untilOp } = merged.record;
      const direct = other.write(afterOp, untilOp, model.changes(afterOp, untilOp));
      expect(merged.record).toEqual(direct.record);
      model.check(new FileSet(files));
      expect(home.verify(files)).toEqual([]);
    }
    expect(home.cache.sizeBytes).toBeLessThanOrEqual(home.cache.capacityBytes);
  });
  fc.assert(property, { numRuns: 20 });
});

test("a room too large for one sorted run, or one read window, is written and merged alike", () => {
  const home = folder({ blockBytes: 4096, sliceBytes: 256 * 1024 });
  const { id, idOf, messages, change } = thread(70_000);
  const merged = home.merge([
    home.write(0, 1, [change(0, 9000)]),
    home.write(1, 2, [change(9000, 70_000)]),
  ]);
  expect(merged.record).toEqual(
    folder({ blockBytes: 4096, sliceBytes: 1e6 }).write(0, 2, [change(0, 70_000)]).record,
  );
  const history = new FileSet([merged]);
  for (let index = 0; index < 70_000; index += 97) {
    expect(history.findByKey(messages[index], 0).roomOp).toBe(index + 1);
    expect(history.findById(id, idOf(index), 0).roomOp).toBe(index + 1);
  }
  expect(history.children(id, idOf(0), 50_000, 2).map((e) => e.roomOp)).toEqual([50_001, 50_002]);
  let falseHits = 0;
  for (let i = 0; i < 20_000; i++)
    falseHits += mayHoldKey(merged, merged.contents.shards.get(0), Math.imul(i, 0x9e3779b1) >>> 0);
  expect(falseHits).toBeLessThan(200);
});

test("the plan stays logarithmic, and its ranges only join", () => {
  const steps = fc.array(fc.option(fc.nat(), { nil: undefined, freq: 2 }), {
    maxLength: 300,
    size: "max",
  });
  fc.assert(
    fc.property(steps, fc.integer({ min: 2, max: 8 }), (reaches, fanIn) => {
      let plan = [];
      for (const [op, reach] of reaches.entries()) {
        const compactAfterOp = reach % 5 === 0 ? Math.max(0, op - (reach % 23)) : undefined;
        const next = extendPlan(plan, op + 1, compactAfterOp, fanIn);
        const last = next.at(-1);
        expect(next.slice(0, -1)).toEqual(plan.slice(0, next.length - 1));
        expect(last).toMatchObject({ afterOp: next.at(-2)?.untilOp ?? 0, untilOp: op + 1 });
        expect(last.afterOp).toBeLessThanOrEqual(compactAfterOp ?? op);
        expect(next.length).toBeLessThanOrEqual((fanIn - 1) * (op + 1).toString(fanIn).length);
        plan = next;
      }
    }),
    { numRuns: 20 },
  );
});

test("verifying finds a flipped bit anywhere, and names the file and the block", () => {
  for (const keyring of [undefined, keyringFor(masterKeys(1), 0)]) {
    const home = folder({ keyring });
    const file = home.write(0, 1, [thread(2).change(0, 2)]);
    const stored = home.stored(file);
    for (let at = 0; at < stored.length; at += 3) {
      stored[at] ^= 4;
      const [damage] = home.verify([file]);
      expect(damage.path).toBe(`data/${file.name}`);
      expect(at - damage.offset).toBeWithin(0, Trailer.sizeBytes);
      stored[at] ^= 4;
    }
  }
});

test("tampering that mends the checksums is refused by name", () => {
  const { change } = thread(4);
  function problemsAfter(tamper) {
    const home = folder();
    const file = home.write(0, 1, [change(0, 4)]);
    tamper(home.stored(file), home.disk.files.get(file.name));
    return home.verify([file]).map(({ path, problem }) => `${path}: ${problem}`);
  }
  const path = "data/snapshot-000000000000-000000000001";

  const rewritten = problemsAfter((stored) => {
    const view = new DataView(stored.buffer);
    stored[100] ^= 1;
    view.setUint32(192, crc32c(stored.subarray(64, 192), view.getUint32(60, true)), true);
  });
  expect(rewritten).toEqual([`${path}: the content does not match its digest`]);
  const reassigned = problemsAfter((stored) => {
    const trailer = stored.subarray(-Trailer.sizeBytes);
    trailer[Trailer.at.nodeId] = 1;
    withChecksum(trailer);
  });
  expect(reassigned).toEqual([`${path}: the signature is not that of node 1`]);
  const misplaced = problemsAfter((stored) => stored.copyWithin(64, 196, 328));
  expect(misplaced).toEqual([`${path}: a block fails its checksum`]);
  expect(problemsAfter((_, inode) => inode.truncate(300))).toEqual([
    `${path}: the file is cut short`,
  ]);
  const extended = problemsAfter((stored, inode) => inode.write(stored.length, Uint8Array.of(0)));
  expect(extended).toEqual([`${path}: bytes follow the trailer`]);
});

test("a broken chain is found within a file and between files", () => {
  const { messages, change } = thread(4);
  const home = folder();
  const forked = change(0, 2);
  forked.state.headHash = hashMessage(messages[1]);
  const files = [home.write(0, 1, [forked]), home.write(1, 2, [change(2, 4)])];
  expect(home.verify(files)).toEqual([]);

  messages[1][88] ^= 1;
  forked.state.headHash = hashMessage(messages[1]);
  const problems = (list) => home.verify(list).map((damage) => damage.problem);
  const room = "room aaaaaaaa-aaaa-aaaa-aaaa-aaaaaaaaaaaa";
  expect(problems([home.write(0, 1, [forked]), files[1]])).toEqual([
    `the chain of ${room} breaks at op 3`,
  ]);
  expect(problems([home.write(0, 2, [change(0, 4)])])).toEqual([
    `the chain of ${room} breaks at op 3`,
  ]);
  expect(problems([home.write(0, 3, [change(0, 1)])])).toEqual([
    `the chain of ${room} does not end in its head's hash`,
  ]);
  expect(problems([home.write(0, 1, []), files[1]])).toEqual([
    `${room} does not go on from the file before`,
  ]);
});

test("a copy is stored under its new owner's key and signature, unless it was altered", () => {
  const source = folder().write(0, 1, [thread(9).change(0, 9)]);
  const backup = folder({ nodeId: 2, blockBytes: 512, keyring: keyringFor(masterKeys(4), 2) });
  const store = (fill) => drain(storeSnapshot(backup, source.record, source.path, fill));
  const altered = Buffer.concat([...contentOf(source)]).fill(1, 200, 201);
  expect(() => store((out) => out.append(altered))).toThrow(
    `${source.path} at offset 0: the content`,
  );
  expect(backup.disk.list()).toEqual([]);
  store((out) => copyContent(out, source));
  expect(backup.verify([source])).toEqual([]);
});
