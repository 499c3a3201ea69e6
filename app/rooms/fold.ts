// A message as a chat window shows it: its event, with what the room's notes say has happened since.
import { present } from "../../net/assert.ts";
import { formatUuid } from "../../net/ids.ts";
import {
  authorOf,
  bodyOf,
  flagsOf,
  hasParent,
  isErased,
  MessageHead,
  timestampUsOf,
} from "../../net/message.ts";
import { type Content, decodeContent } from "../../net/rich-body.ts";
import type { RoomEvent } from "../../storage/snapshot/history.ts";
import {
  isReactionOn,
  reactionKey,
  replyCountOf,
  revisionKey,
  tallyKey,
  tallyOf,
  threadKey,
} from "./message-notes.ts";
import type { Notes } from "./notes.ts";

export interface ReactionCount {
  readonly emoji: string;
  readonly count: number;
  /** The user who asked is among them. */
  readonly isMine: boolean;
}

/** A deleted message has no content, edit time or reactions. */
export interface FoldedMessage extends Content {
  readonly roomOp: number;
  readonly id: string;
  readonly author: string;
  readonly parentId: string | undefined;
  readonly timestampUs: number;
  readonly editedAtUs: number | undefined;
  readonly isDeleted: boolean;
  readonly reactions: ReactionCount[];
  /** Direct replies that are not deleted. */
  readonly replyCount: number;
}

/** The message's newest edit, or itself if it has none or is deleted. */
export function currentVersion(notes: Notes, event: RoomEvent): Uint8Array {
  const revision = isErased(event.message) ? undefined : notes.get(revisionKey(event));
  return revision ? present(notes.room.at(revision.roomOp)).message : event.message;
}

export function contentOf(message: Uint8Array): Content {
  return decodeContent(bodyOf(message), flagsOf(message));
}

export function foldMessage(
  notes: Notes,
  event: RoomEvent,
  user: string | undefined,
  version = currentVersion(notes, event),
): FoldedMessage {
  const { roomOp, message } = event;
  const isDeleted = isErased(message);
  const tally = isDeleted ? [] : [...tallyOf(notes.get(tallyKey(event)))];
  return {
    roomOp,
    id: formatUuid(message, MessageHead.at.id),
    author: authorOf(message),
    parentId: hasParent(message) ? formatUuid(message, MessageHead.at.parentId) : undefined,
    timestampUs: timestampUsOf(message),
    editedAtUs: version === message ? undefined : timestampUsOf(version),
    isDeleted,
    ...contentOf(version),
    reactions: tally.map(([emoji, count]) => ({
      emoji,
      count,
      isMine: user !== undefined && isReactionOn(notes.get(reactionKey(event, user, emoji))),
    })),
    replyCount: replyCountOf(notes.get(threadKey(event))),
  };
}
