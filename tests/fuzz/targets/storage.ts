// What a node reads from its own disk.
import { readLedger } from "../../../app/rooms/ledger.ts";
import { readU32, writeU32 } from "../../../net/bytes.ts";
import { crc32c } from "../../../net/crc32c.ts";
import { DecodeError, OperatorError } from "../../../net/errors.ts";
import { decodeMessage } from "../../../net/message.ts";
import { DamageError } from "../../../storage/disk.ts";
import { loadJournal } from "../../../storage/journal-load.ts";
import { checkKeys } from "../../../storage/key-checks.ts";
import { BlockCache } from "../../../storage/snapshot/block-cache.ts";
import { BlockFile } from "../../../storage/snapshot/block-file.ts";
import { FileSet } from "../../../storage/snapshot/file-set.ts";
import * as framing from "../../../storage/snapshot/framing.ts";
import { decodeManifest } from "../../../storage/snapshot/manifest.ts";
import { SnapshotFile } from "../../../storage/snapshot/snapshot-file.ts";
import { verifySnapshots } from "../../../storage/snapshot/verify.ts";
import { decodeSuperblock } from "../../../storage/superblock.ts";
import { Preamble, RECORD_MAGIC, RecordHeader } from "../../../storage/wal/record.ts";
import { segmentName } from "../../../storage/wal/segment.ts";
import { JournalFixture, OWNER, testKeyring } from "../../journal-fixture.ts";
import { manualDisk } from "../../sim/disk.ts";
import { signerOf } from "../../sim/keys.ts";
import { tellStory } from "../story.ts";
import type { Target } from "../target.ts";

const KIB = 1024;
const KEYRING = testKeyring();
const NODE = tellStory().world.node(1);
const { archive, journal } = NODE.replica(1);
const [SNAPSHOT] = archive.history.files;

function folderWith(name: string, bytes: Uint8Array, keyring = undefined) {
  const { disk } = manualDisk();
  disk.create(name).write(0, bytes);
  return { disk, keyring, group: OWNER.group, owner: OWNER };
}

function superblockOf(disk): Uint8Array {
  const { content } = disk.files.get("superblock-a");
  return content.subarray(0, readU32(content, 8) + 16);
}

function wal(name: string, keyring): Target {
  return {
    name,
    samples() {
      const fixture = new JournalFixture({ keyring, segmentBytes: 2 * KIB });
      fixture.append("one", "two".repeat(100), "three");
      return [fixture.locate(0).inode.content];
    },
    repair(bytes) {
      const { at: field, sizeBytes } = RecordHeader;
      for (let at = Preamble.sizeBytes; readU32(bytes, at) === RECORD_MAGIC; ) {
        const end = at + sizeBytes + readU32(bytes, at + field.payloadBytes);
        const ofHeader = crc32c(bytes.subarray(at, at + field.checksum));
        writeU32(bytes, at + field.checksum, crc32c(bytes.subarray(at + sizeBytes, end), ofHeader));
        at = end;
      }
    },
    decode: (bytes) =>
      loadJournal(folderWith(segmentName(0), bytes, keyring)).replay.damage.length === 0,
    errors: [OperatorError, DecodeError],
    // Each of the two superblocks may be read, and each record decrypted.
    allocationMaxBytes: 72 * KIB,
    slowness: keyring ? 4 : 1,
  };
}

/** Every look-up, whether or not the file has been verified first. Then the verification. */
function readSnapshot(folder, record): boolean {
  const file = new SnapshotFile(folder, record, new BlockCache(64 * KIB), () => {});
  const history = new FileSet([file]);
  const task = verifySnapshots({ ...folder, files: [record], verifierOf: signerOf });
  let step = task.next();
  while (!step.done) step = task.next();

  for (const { id, first } of history.rooms(undefined, 100)) {
    history.room(id, 0);
    for (const { message } of history.events(id, first, 100)) {
      history.findByKey(message, 0);
      history.findById(id, message, 16);
      history.children(id, decodeMessage(message).id, 0, 100);
    }
  }
  return step.value.length === 0;
}

export const TARGETS: Target[] = [
  wal("a WAL segment", undefined),
  wal("an encrypted WAL segment", KEYRING),
  {
    name: "a superblock",
    samples: () =>
      [NODE.disks.get(1), new JournalFixture({ keyring: KEYRING }).disk].map(superblockOf),
    repair: (bytes) => writeU32(bytes, 4, crc32c(bytes.subarray(8, readU32(bytes, 8)))),
    decode: (bytes) => checkKeys(KEYRING, decodeSuperblock(bytes, "path").state.keyChecks, "path"),
    errors: [DecodeError, OperatorError],
  },
  {
    name: "a manifest and its ledger",
    samples: () => [journal.manifest],
    repair: framing.withChecksum,
    decode: (bytes) => readLedger(decodeManifest(bytes).state),
    errors: [DecodeError],
  },
  {
    name: "a snapshot file as it is stored",
    samples: () => [NODE.disks.get(1).files.get(SNAPSHOT.name).content],
    repair(bytes) {
      framing.withChecksum(bytes.subarray(0, framing.Preamble.sizeBytes));
      framing.withChecksum(bytes.subarray(-framing.Trailer.sizeBytes));
    },
    decode: (bytes) => readSnapshot(folderWith(SNAPSHOT.name, bytes), SNAPSHOT.record),
    errors: [OperatorError],
    allocationMaxBytes: 128 * KIB,
    slowness: 2,
  },
  {
    name: "a snapshot's content, under good checksums and a good signature",
    samples() {
      const content = new Uint8Array(SNAPSHOT.record.contentBytes);
      SNAPSHOT.readInto(0, content);
      return [content];
    },
    decode(content) {
      const digest = Bun.SHA256.hash(content);
      const record = { ...SNAPSHOT.record, contentBytes: content.length, digest };
      const folder = { disk: manualDisk().disk, keyring: undefined };
      const blocks = BlockFile.create(folder, SNAPSHOT.name, record, 256);
      blocks.contentBytes = content.length;
      blocks.write(0, content);
      blocks.sign(record, { nodeId: 1, signer: signerOf(1) });
      return readSnapshot(folder, record);
    },
    errors: [DamageError, DecodeError],
    allocationMaxBytes: 128 * KIB,
  },
];
