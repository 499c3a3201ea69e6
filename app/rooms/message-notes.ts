// The notes that are kept about a message: their keys and their values.
import { concatBytes, equalBytes, fromUtf8, toUtf8 } from "../../net/bytes.ts";
import { bool, encodeAll, layout, u8, u32, u64 } from "../../net/layout.ts";
import type { RoomEvent } from "../../storage/snapshot/history.ts";
import { type Note, noteKey } from "./notes.ts";

export const NoteKind = {
  thread: 1,
  revision: 2,
  tally: 3,
  reaction: 4,
  blob: 5,
  erasure: 6,
} as const;

/** Written with each reply, and with each reply's delete. */
export const Thread = layout("a thread", { replyCount: u32 });
/** Written with each edit, and with the delete. */
export const Revision = layout("a revision", { editCount: u32, isDeleted: bool });
/** Whether one user has one emoji on one message. */
export const Reaction = layout("a reaction", { isOn: bool });
/** A tally is a list of these, each followed by its emoji, in the order of first use. */
export const TallyLine = layout("a tally", { count: u32, emojiBytes: u8 });

/** Written when an admin erases an event, which nothing else in the room's history would show. */
export const Erasure = layout("an erasure", { roomOp: u64 });

/** Keys go by op, because an import can bring back the id of a message that has expired. */
function opOf({ roomOp }: Pick<RoomEvent, "roomOp">): Uint8Array {
  return encodeAll(u64, [roomOp]);
}

export function threadKey(message: RoomEvent): Uint8Array {
  return noteKey(NoteKind.thread, opOf(message));
}

export function revisionKey(message: RoomEvent): Uint8Array {
  return noteKey(NoteKind.revision, opOf(message));
}

export function tallyKey(message: RoomEvent): Uint8Array {
  return noteKey(NoteKind.tally, opOf(message));
}

export function reactionKey(message: RoomEvent, user: string, emoji: string): Uint8Array {
  return noteKey(NoteKind.reaction, opOf(message), toUtf8(`${user}\0${emoji}`));
}

export function erasureKey(event: Pick<RoomEvent, "roomOp">): Uint8Array {
  return noteKey(NoteKind.erasure, opOf(event));
}

/** The op that was erased, if that is what this note is about. */
export function erasedOpOf({ key, value }: Note): number | undefined {
  if (value.length !== Erasure.sizeBytes) return undefined;
  return equalBytes(key, noteKey(NoteKind.erasure, value))
    ? Erasure.decode(value).roomOp
    : undefined;
}

export function replyCountOf(note: Note | undefined): number {
  return note ? Thread.decode(note.value).replyCount : 0;
}

export function revisionOf(note: Note | undefined): { editCount: number; isDeleted: boolean } {
  return note ? Revision.decode(note.value) : { editCount: 0, isDeleted: false };
}

export function isReactionOn(note: Note | undefined): boolean {
  return note !== undefined && Reaction.decode(note.value).isOn;
}

export function tallyOf(note: Note | undefined): Map<string, number> {
  const tally = new Map<string, number>();
  for (let at = 0; note && at < note.value.length; ) {
    const { count, emojiBytes } = TallyLine.decode(note.value, at);
    at += TallyLine.sizeBytes + emojiBytes;
    tally.set(fromUtf8(note.value.subarray(at - emojiBytes, at)), count);
  }
  return tally;
}

export function encodeTally(tally: ReadonlyMap<string, number>): Uint8Array {
  return concatBytes(
    [...tally].map(([emoji, count]) => {
      const bytes = toUtf8(emoji);
      return TallyLine.encode({ count, emojiBytes: bytes.length }, bytes);
    }),
  );
}
