// Who may reply to, edit, delete or react to what, and the notes and erasures that follow.
import { isUtf8 } from "node:buffer";
import { present } from "../../net/assert.ts";
import { fromUtf8, isZero } from "../../net/bytes.ts";
import { isHiddenRoom } from "../../net/ids.ts";
import {
  authorOf,
  decodeMessage,
  Flag,
  flagsOf,
  hasParent,
  isErased,
  isSendable,
  kindOf,
  type Message,
  parentIdOf,
} from "../../net/message.ts";
import type { RoomEvent } from "../../storage/snapshot/history.ts";
import { ruleOnAttachments } from "./blob-rules.ts";
import { addErasure, type EntryDraft } from "./entry-draft.ts";
import { Grant } from "./items.ts";
import { EDITS_MAX, EMOJI_MAX, EMOJI_MAX_BYTES } from "./limits.ts";
import type { LiveRoom } from "./live-rooms.ts";
import {
  Erasure,
  encodeTally,
  erasureKey,
  isReactionOn,
  Reaction,
  Revision,
  reactionKey,
  replyCountOf,
  revisionKey,
  revisionOf,
  Thread,
  tallyKey,
  tallyOf,
  threadKey,
} from "./message-notes.ts";
import { Notes } from "./notes.ts";
import { RoomView } from "./room-view.ts";
import { type Ruling, Verdict } from "./verdicts.ts";

const EMOJI = /^[^\s\p{Cc}]+$/u;

interface Case {
  readonly entry: EntryDraft;
  readonly room: LiveRoom;
  readonly notes: Notes;
  readonly event: Message;
  readonly isModerator: boolean;
  readonly isImport: boolean;
}

/** Rules on a client's event that is more than a plain message. Nothing is written until `follow`. */
export function ruleOnEvent(
  entry: EntryDraft,
  room: LiveRoom,
  message: Uint8Array,
  grants: number,
  isImport: boolean,
): Ruling {
  const event = decodeMessage(message);
  if (!isSendable(event.flags)) return { verdict: Verdict.badFlags };
  const notes = new Notes(RoomView.staged(entry.store, room.id));
  const isModerator = (grants & Grant.moderator) !== 0;
  const ofKind = ruleOnKind({ entry, room, notes, event, isModerator, isImport });
  if (ofKind.verdict !== Verdict.stored) return ofKind;

  const isBornErased = (grants & Grant.erased) !== 0;
  const hasBlobs = (event.flags & Flag.rich) !== 0 && !isBornErased;
  const ofBlobs = hasBlobs ? ruleOnAttachments(entry, notes, event, isModerator) : undefined;
  if (ofBlobs && ofBlobs.verdict !== Verdict.stored) return ofBlobs;
  return accept(() => {
    ofKind.follow?.();
    ofBlobs?.follow?.();
    if (isBornErased) addErasure(entry, room, room.stagedHead);
  });
}

/** An admin's erasure of a retained event. The note is how a mirror learns of it. */
export function eraseEvent(entry: EntryDraft, room: LiveRoom, roomOp: number): void {
  const view = RoomView.staged(entry.store, room.id);
  const wasErased = isErased(present(view.at(roomOp)).message);
  addErasure(entry, room, roomOp);
  if (wasErased || isHiddenRoom(room.id)) return;
  new Notes(view).put(entry, { key: erasureKey({ roomOp }), value: Erasure.encode({ roomOp }) });
}

function accept(follow: () => void): Ruling {
  return { verdict: Verdict.stored, follow };
}

function ruleOnKind(matter: Case): Ruling {
  const { notes, event } = matter;
  const kind = kindOf(event.flags);
  if (isZero(event.parentId)) {
    return { verdict: kind === "message" ? Verdict.stored : Verdict.noTarget };
  }
  const target = notes.room.find(event.parentId);
  if (!target || kindOf(flagsOf(target.message)) !== "message")
    return { verdict: Verdict.noParent };

  if (kind === "message") return accept(() => countReply(matter, target, 1));
  if (kind === "delete") return ruleOnDelete(matter, target);
  // An import brings a deleted message erased, then what happened to it, and its delete last.
  const isGone = matter.isImport
    ? revisionOf(notes.get(revisionKey(target))).isDeleted
    : isErased(target.message);
  if (isGone) return { verdict: Verdict.deleted };
  return kind === "edit" ? ruleOnEdit(matter, target) : ruleOnReaction(matter, target);
}

function countReply({ entry, notes }: Case, parent: RoomEvent, step: 1 | -1): void {
  const key = threadKey(parent);
  const previous = notes.get(key);
  const value = Thread.encode({ replyCount: replyCountOf(previous) + step });
  notes.put(entry, { key, value, previous, isListed: true });
}

function ruleOnEdit({ entry, notes, event }: Case, target: RoomEvent): Ruling {
  if (authorOf(target.message) !== event.author) return { verdict: Verdict.notAuthor };
  const key = revisionKey(target);
  const previous = notes.get(key);
  const editCount = revisionOf(previous).editCount + 1;
  if (editCount > EDITS_MAX) return { verdict: Verdict.tooManyEdits };
  const value = Revision.encode({ editCount, isDeleted: false });
  return accept(() => notes.put(entry, { key, value, previous, isChange: true }));
}

function ruleOnDelete(matter: Case, target: RoomEvent): Ruling {
  const { entry, room, notes, event, isModerator } = matter;
  if (authorOf(target.message) !== event.author && !isModerator) {
    return { verdict: Verdict.notModerator };
  }
  // Nothing could erase it afterwards.
  if (event.body.length > 0) return { verdict: Verdict.deleteWithBody };
  const key = revisionKey(target);
  const newest = notes.get(key);
  const { editCount, isDeleted } = revisionOf(newest);
  if (newest && isDeleted) return noChange(present(notes.room.at(newest.roomOp)));

  return accept(() => {
    addErasure(entry, room, target.roomOp);
    for (let edit = newest; edit; edit = notes.at(edit.previous)) {
      addErasure(entry, room, edit.roomOp);
    }
    const value = Revision.encode({ editCount, isDeleted: true });
    notes.put(entry, { key, value, previous: newest, isChange: true });
    const parent = hasParent(target.message) && notes.room.find(parentIdOf(target.message));
    if (parent && parent.roomOp < target.roomOp) countReply(matter, parent, -1);
  });
}

function ruleOnReaction({ entry, notes, event }: Case, target: RoomEvent): Ruling {
  const { body } = event;
  const emoji = fromUtf8(body);
  if (body.length > EMOJI_MAX_BYTES || !isUtf8(body) || !EMOJI.test(emoji)) {
    return { verdict: Verdict.badEmoji };
  }
  const isOn = kindOf(event.flags) === "react";
  const key = reactionKey(target, event.author, emoji);
  const newest = notes.get(key);
  if (isReactionOn(newest) === isOn) {
    return noChange(newest ? present(notes.room.at(newest.roomOp)) : target);
  }

  const tally = tallyOf(notes.get(tallyKey(target)));
  const count = (tally.get(emoji) ?? 0) + (isOn ? 1 : -1);
  if (count > 0) tally.set(emoji, count);
  else tally.delete(emoji);
  if (tally.size > EMOJI_MAX) return { verdict: Verdict.tooManyEmoji };
  return accept(() => {
    notes.put(entry, { key, value: Reaction.encode({ isOn }), isChange: true });
    notes.put(entry, { key: tallyKey(target), value: encodeTally(tally) });
  });
}

function noChange(earlier: RoomEvent): Ruling {
  return { verdict: Verdict.noChange, earlier };
}
