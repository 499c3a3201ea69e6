// What the server says, with the field names of docs/api.md.
import type { Kind } from "../message.ts";
import type { Attachment, BlobRef } from "../rich-body.ts";

export type { Attachment, BlobRef, Kind };

export type Role = "owner" | "moderator" | "member" | "reader" | "banned";

/** A majority of the nodes has the event on disk. */
export interface Ack {
  readonly room: string;
  readonly id: string;
  readonly op: number;
  readonly timestamp: string;
  /** It had been stored already. */
  readonly repeat: boolean;
}

/** What events and messages share. */
export interface Post {
  /** Its position in the room, from 1. */
  readonly op: number;
  readonly id: string;
  readonly author: string;
  /** With `long_text`, only the beginning: see `Room.textOf`. */
  readonly body: string;
  /** A message's thread, or another kind's target. */
  readonly parent_id: string | null;
  readonly timestamp: string;
  readonly attachments?: readonly Attachment[];
  readonly long_text?: BlobRef;
}

export interface ChatEvent extends Post {
  readonly type: "event";
  readonly room: string;
  readonly kind: Kind;
  readonly erased?: boolean;
  /** The bytes that are hashed, in base64, if they were asked for. */
  readonly stored?: string;
}

export interface EventPage {
  /** Oldest first. */
  readonly events: ChatEvent[];
  readonly has_more: boolean;
  readonly head: number;
  readonly first: number;
}

/** A message as a chat window shows it, with its edits applied. */
export interface Message extends Post {
  readonly attachments: readonly Attachment[];
  readonly edited_at: string | null;
  readonly deleted: boolean;
  readonly reactions: readonly { emoji: string; count: number; mine: boolean }[];
  readonly reply_count: number;
}

export interface MessagePage {
  /** Newest first. A page may be short, or empty, and still have more behind it. */
  readonly messages: Message[];
  readonly has_more: boolean;
  /** The `before` of the following page. */
  readonly next: number | null;
  /** The page shows the room as of this op, so subscribe after it. */
  readonly head: number;
}

export interface Member {
  readonly user: string;
  readonly role: Role;
}

export interface RoomSummary {
  readonly room: string;
  readonly role: Role;
  readonly head: number;
  /** The read marker. */
  readonly read: number;
  readonly unread: number;
}

/** The ops from `from` to `to`, both included, expired before they could be delivered. */
export interface Truncation {
  readonly room: string;
  readonly from: number;
  readonly to: number;
}

export interface Presence {
  readonly count: number;
  readonly users: readonly string[];
  /** In a crowded room, `users` may be short or behind. `count` is always exact. */
  readonly partial: boolean;
}

export interface ReadMarker {
  readonly user: string;
  readonly op: number;
}
