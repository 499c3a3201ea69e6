// Reads a snapshot file with none of the server's code, as docs/snapshots.md describes it.
import { verifyAsync } from "@noble/ed25519";
import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex, hexToBytes } from "@noble/hashes/utils.js";
import { concatBytes, equalBytes, fromUtf8, toUtf8 } from "../../bytes.ts";
import { DecodeError } from "../../errors.ts";
import { formatUuid, isHiddenRoom } from "../../ids.ts";
import { layout, raw, reserved, u8, u16, u32, u64 } from "../../layout.ts";
import { checkedMessageEnd, HASH_BYTES, ID_BYTES } from "../../message.ts";
import { type Anchor, Chain, unverified } from "./chain.ts";

const SIGNING_CONTEXT = toUtf8("tigerchat snapshot 1");
const CHECKSUM_BYTES = 4;
const U48_BYTES = 6;

const u48 = raw(U48_BYTES);
const Preamble = layout("a snapshot preamble", {
  magic: raw(4),
  version: u16,
  keyId: u8,
  blockBits: u8,
  rest: reserved(56),
});
const FileRecord = layout("a snapshot record", {
  afterOp: u64,
  untilOp: u64,
  contentBytes: u64,
  digest: raw(HASH_BYTES),
});
const Trailer = layout("a snapshot trailer", {
  preamble: reserved(Preamble.sizeBytes),
  record: raw(FileRecord.sizeBytes),
  nodeId: u32,
  signature: raw(64),
  checksum: reserved(CHECKSUM_BYTES),
});
const Footer = layout("a footer", { filtersAt: u48, shardCount: u16, seed: u32 });
const Shard = layout("a vShard entry", {
  vshard: u16,
  directoryAt: u48,
  roomCount: u32,
  rest: reserved(8),
});
const DirectoryEntry = layout("a directory entry", {
  id: raw(ID_BYTES),
  roomAt: u48,
  rest: reserved(10),
});
const RoomHeader = layout("a room header", {
  ops: reserved(3 * U48_BYTES),
  headHash: raw(HASH_BYTES),
  erasureCount: u32,
  nameBytes: u8,
  attributeBytes: u8,
});
const Section = layout("a room section", { start: reserved(26), op: u64, messageCount: u64 });

export interface VerifiedSnapshot {
  /** Which of the given keys signed it. */
  readonly signer: string;
  /** Where each room that changed in the file's range stood at its end, by name. */
  readonly rooms: ReadonlyMap<string, Anchor>;
}

/**
 * Checks that one of `publicKeys` (Ed25519, in hex) signed an unencrypted snapshot file, that its
 * content is as signed, and each room's chain in it. Rejects with the code `unverified` if not.
 */
export async function verifySnapshot(
  file: Uint8Array,
  publicKeys: readonly string[],
): Promise<VerifiedSnapshot> {
  try {
    const { magic, version, keyId, blockBits } = Preamble.decode(file);
    if (fromUtf8(magic) !== "TGSF" || version !== 1) throw unverified("not a snapshot of format 1");
    if (keyId !== 0) throw unverified("the snapshot is encrypted: use `tigerchat verify`");
    const { record, signature } = Trailer.decode(file.subarray(-Trailer.sizeBytes));
    const signer = await signerOf(concatBytes([SIGNING_CONTEXT, record]), signature, publicKeys);
    const content = contentOf(file.subarray(Preamble.sizeBytes, -Trailer.sizeBytes), blockBits);
    if (!equalBytes(sha256(content), FileRecord.decode(record).digest)) {
      throw unverified("the snapshot's content is not what was signed");
    }
    return { signer, rooms: new Map(roomsOf(content)) };
  } catch (error) {
    throw error instanceof DecodeError ? unverified(error.message) : error;
  }
}

async function signerOf(
  statement: Uint8Array,
  signature: Uint8Array,
  publicKeys: readonly string[],
): Promise<string> {
  for (const key of publicKeys) {
    if (await verifyAsync(signature, statement, hexToBytes(key), { zip215: false })) return key;
  }
  throw unverified("none of the keys signed the snapshot");
}

/** The blocks' checksums are passed over: the signed digest covers more than they do. */
function contentOf(blocks: Uint8Array, blockBits: number): Uint8Array {
  if (blockBits < 6 || blockBits > 16) throw unverified("the snapshot's block size is impossible");
  const storedBytes = 2 ** blockBits + CHECKSUM_BYTES;
  const parts: Uint8Array[] = [];
  for (let at = 0; at < blocks.length; at += storedBytes) {
    parts.push(blocks.subarray(at, at + storedBytes).subarray(0, -CHECKSUM_BYTES));
  }
  return concatBytes(parts);
}

function* roomsOf(content: Uint8Array): Generator<[string, Anchor]> {
  const footerAt = content.length - Footer.sizeBytes;
  for (let index = Footer.decode(content, footerAt).shardCount; index > 0; index--) {
    const { directoryAt, roomCount } = Shard.decode(content, footerAt - index * Shard.sizeBytes);
    for (let position = 0; position < roomCount; position++) {
      const entryAt = offsetOf(directoryAt) + position * DirectoryEntry.sizeBytes;
      const { id, roomAt } = DirectoryEntry.decode(content, entryAt);
      if (!isHiddenRoom(id)) yield checkedRoom(content, id, offsetOf(roomAt));
    }
  }
}

function checkedRoom(content: Uint8Array, id: Uint8Array, roomAt: number): [string, Anchor] {
  const header = RoomHeader.decode(content, roomAt);
  let at = roomAt + RoomHeader.sizeBytes;
  const name = fromUtf8(content.subarray(at, at + header.nameBytes)) || formatUuid(id);
  at += header.nameBytes + header.attributeBytes + header.erasureCount * U48_BYTES;
  const { op, messageCount } = Section.decode(content, at);
  at += Section.sizeBytes;

  const chain = new Chain(name, id, op - messageCount + 1);
  for (let count = 0; count < messageCount; count++) {
    const end = checkedMessageEnd(content, at);
    chain.add(content.subarray(at, end));
    at = end;
  }
  const hash = bytesToHex(header.headHash);
  if (messageCount > 0 && chain.end.hash !== hash) {
    throw unverified(`the chain of room ${JSON.stringify(name)} does not end in its head's hash`);
  }
  return [name, { op, hash }];
}

function offsetOf(littleEndian: Uint8Array): number {
  return littleEndian.reduceRight((value, byte) => value * 256 + byte, 0);
}
