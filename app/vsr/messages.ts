// The bodies of the replication commands. Every frame's header also carries its sender's view.
import { readU32, writeU32 } from "../../net/bytes.ts";
import { DecodeError } from "../../net/errors.ts";
import {
  bool,
  decodeAll,
  layout,
  oneOf,
  reserved,
  u32,
  u64,
  type ValueOf,
} from "../../net/layout.ts";
import { decodeEntry, type Entry, EntryId } from "../../storage/entry.ts";
import { Doubt } from "../../storage/superblock.ts";

const SUFFIX_MAX_ENTRIES = 100;

export const PrepareOk = layout("prepare_ok", { op: u64, checksum: u32, spare: reserved(4) });
export const Commit = layout("commit", { commit: u64 });
export const StartViewChange = layout("start_view_change", { newView: u32, spare: reserved(4) });

/** Followed by entry ids. An id stands for the whole log up to it, so the head's is enough. */
export const DoViewChange = layout("do_view_change", {
  newView: u32,
  lastNormalView: u32,
  op: u64,
  commit: u64,
});

/** Followed by entry ids, like `DoViewChange`. */
export const StartView = layout("start_view", {
  newView: u32,
  spare: reserved(4),
  op: u64,
  commit: u64,
});

export const Ping = layout("ping", { probe: u64, sentAtMs: u64, roundTripMs: u32, head: EntryId });
export const Pong = layout("pong", { probe: u64, sentAtMs: u64, isFull: bool });

/** Numbers an edge's requests, so that the primary takes them in order or not at all. */
export const Ticket = layout("a request's ticket", { boot: u32, stream: u32, number: u32 });
export type Ticket = ValueOf<typeof Ticket>;

/** Followed by the state machine's results. */
export const Reply = layout("reply", { ticket: Ticket, status: oneOf("done", "diskFull") });

export const Recovery = layout("recovery", { nonce: u64 });
export const RecoveryResponse = layout("recovery_response", {
  nonce: u64,
  lastNormalView: u32,
  head: EntryId,
  doubt: Doubt,
  /** The sender has led its view and not restarted since, so it has all of that view's log. */
  hasLed: bool,
});

/** Asks for `newest` and its ancestors past `afterOp`. */
export const RequestEntries = layout("request_entries", { newest: EntryId, afterOp: u64 });

/**
 * Followed, if `held`, by entries from the newest back, each after its u32 size. Otherwise:
 * - `absent`: it is not in the sender's log, so the sender never vouched for it.
 * - `unknown`: the sender can't tell, because of damage.
 * - `released`: the sender's snapshots have replaced that part of its log.
 */
export const Entries = layout("entries", {
  newest: EntryId,
  status: oneOf("held", "absent", "unknown", "released"),
});
export type Holding = ValueOf<typeof Entries>["status"];

export const RequestReadIndex = layout("request_read_index", {
  nonce: u64,
  /** The sender is a replica that is itself in the frame's view. */
  isWitness: bool,
});
export const ReadIndex = layout("read_index", { nonce: u64, commit: u64 });

/** The last of the entry ids that follow a `do_view_change` or `start_view`. */
export function decodeHead(suffix: Uint8Array, op: number): EntryId {
  if (suffix.length > SUFFIX_MAX_ENTRIES * EntryId.sizeBytes) {
    throw new DecodeError(`a log suffix has more than ${SUFFIX_MAX_ENTRIES} entries`);
  }
  const head = decodeAll(EntryId, suffix).at(-1);
  if (head?.op !== op) throw new DecodeError(`a log suffix does not end at op ${op}`);
  return head;
}

export function encodeEntries(entries: readonly Entry[]): Uint8Array {
  const bytes = new Uint8Array(entries.reduce((size, entry) => size + 4 + entry.bytes.length, 0));
  let at = 0;
  for (const entry of entries) {
    writeU32(bytes, at, entry.bytes.length);
    bytes.set(entry.bytes, at + 4);
    at += 4 + entry.bytes.length;
  }
  return bytes;
}

export function decodeEntries(bytes: Uint8Array): Entry[] {
  const entries: Entry[] = [];
  for (let at = 0; at < bytes.length; ) {
    const end = at + 4 + readU32(bytes, at);
    if (end > bytes.length) throw new DecodeError("a list of entries is cut short");
    entries.push(decodeEntry(bytes.subarray(at + 4, end)));
    at = end;
  }
  return entries;
}
