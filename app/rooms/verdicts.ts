// What the primary answers to each item of a request, and what a refusal says to the client.
import type { ErrorCode } from "../../net/errors.ts";
import { layout, raw, u8, u64 } from "../../net/layout.ts";
import { ID_BYTES } from "../../net/message.ts";
import type { RoomEvent } from "../../storage/snapshot/history.ts";
import { Holding } from "./holding.ts";
import { EDITS_MAX, EMOJI_MAX, EMOJI_MAX_BYTES } from "./limits.ts";

export const Verdict = {
  stored: 0,
  repeat: 1,
  keyConflict: 2,
  idTaken: 3,
  noParent: 4,
  noEvent: 5,
  /** Things already stand as the event would leave them, so it is not stored. */
  noChange: 6,
  badFlags: 7,
  noTarget: 8,
  deleted: 9,
  notAuthor: 10,
  notModerator: 11,
  deleteWithBody: 12,
  badEmoji: 13,
  tooManyEdits: 14,
  tooManyEmoji: 15,
  badRichBody: 16,
  noBlob: 17,
  wrongBlobSize: 18,
  brokenUpload: 19,
  /** The group does not own the vShard in the write's epoch. */
  moved: 20,
  superseded: 21,
  busy: 22,
  gap: 23,
  forked: 24,
  incomplete: 25,
} as const;

export interface Ruling {
  readonly verdict: number;
  /** For `noChange`: the event that left things as they stand. */
  readonly earlier?: RoomEvent;
  /** For `stored`: writes what goes with the event, once that is staged. */
  follow?(): void;
}

/** `id` is set for `repeat` and `noChange` only. */
export const Outcome = layout("an outcome", {
  verdict: u8,
  roomOp: u64,
  timestampUs: u64,
  id: raw(ID_BYTES),
});

/** What stands in the place of an `Outcome` for `moved`. */
export const Redirect = layout("a redirect", { verdict: u8, holding: Holding });

export const REFUSALS: Readonly<Record<number, readonly [ErrorCode, string]>> = {
  [Verdict.keyConflict]: [
    "key_conflict",
    "the author has used this key in this room for other content",
  ],
  [Verdict.idTaken]: ["key_conflict", "another event in this room has this id"],
  [Verdict.noParent]: ["not_found", "parent_id names no message in this room"],
  [Verdict.noEvent]: ["not_found", "the room retains no event at this op"],
  [Verdict.badFlags]: ["invalid", "the flags name no kind of event"],
  [Verdict.noTarget]: ["invalid", "an edit, a delete or a reaction needs a parent_id"],
  [Verdict.deleted]: ["not_found", "the message has been deleted"],
  [Verdict.notAuthor]: ["forbidden", "only its author may edit a message"],
  [Verdict.notModerator]: ["forbidden", "only its author or a moderator may delete a message"],
  [Verdict.deleteWithBody]: ["invalid", "the body of a delete must be empty"],
  [Verdict.badEmoji]: [
    "invalid",
    `a reaction is 1 to ${EMOJI_MAX_BYTES} bytes with no spaces or control characters`,
  ],
  [Verdict.tooManyEdits]: ["too_large", `a message can be edited at most ${EDITS_MAX} times`],
  [Verdict.tooManyEmoji]: ["too_large", `a message can have at most ${EMOJI_MAX} different emoji`],
  [Verdict.badRichBody]: ["invalid", "the header of the rich body is malformed"],
  [Verdict.noBlob]: ["not_found", "the room has no blob with this id; upload it first"],
  [Verdict.wrongBlobSize]: ["invalid", "the size given for a blob is not its size"],
  [Verdict.brokenUpload]: ["unavailable", "the upload was interrupted; send it again"],
  [Verdict.superseded]: ["invalid", "a later step of a migration has overtaken this one"],
  [Verdict.busy]: ["unavailable", "an earlier step of the migration has yet to commit"],
  [Verdict.gap]: ["unavailable", "the copy lacks the events before these"],
  [Verdict.forked]: ["invalid", "the events do not continue the room's hash chain"],
  [Verdict.incomplete]: ["invalid", "the copy's rooms differ from the original's"],
};
