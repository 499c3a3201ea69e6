import { isZero } from "../../bytes.ts";
import { DecodeError } from "../../errors.ts";
import { formatUuid, roomNamed } from "../../ids.ts";
import { decodeMessage, kindOf, type Message } from "../../message.ts";
import { decodeContent } from "../../rich-body.ts";
import type { Room } from "../room.ts";
import type { ChatEvent } from "../types.ts";
import { type Anchor, Chain, unverified } from "./chain.ts";

const PAGE_EVENTS = 1000;

/** It is itself an anchor, to keep for the next check. */
export interface VerifiedRoom extends Anchor {
  /** The oldest op that was checked. Those before it have expired. */
  readonly first: number;
  /** Events whose bodies are gone, so that their hashes are the node's word. */
  readonly erasedCount: number;
}

/**
 * Reads a room's retained history and checks its hash chain, that each event says what its hashed
 * bytes say, and that the chain passes through `anchor`. Rejects with the code `unverified` if not.
 */
export async function verifyRoom(
  room: Pick<Room, "name" | "events">,
  anchor?: Anchor,
): Promise<VerifiedRoom> {
  const read = (after: number): ReturnType<Room["events"]> =>
    room.events({ after, limit: PAGE_EVENTS, include: "stored" });
  let page = await read(0);
  const { head } = page;
  const first = page.events[0]?.op ?? head + 1;
  const chain = new Chain(room.name, roomNamed(room.name).id, first);
  const isAtAnchor = (): boolean => chain.end.op === anchor?.op && chain.end.hash === anchor.hash;
  let hasMetAnchor = !anchor || isAtAnchor();

  for (;;) {
    for (const event of page.events) {
      if (event.op !== chain.end.op + 1) throw unverified(`op ${chain.end.op + 1} is missing`);
      chain.add(storedFormOf(event));
      hasMetAnchor ||= isAtAnchor();
    }
    if (chain.end.op >= head) break;
    page = await read(chain.end.op);
    if (page.events.length === 0) throw unverified(`op ${chain.end.op + 1} is missing`);
  }
  if (anchor && !hasMetAnchor) {
    const problem = anchor.op < first ? "is no longer retained" : "is not the one in the anchor";
    throw unverified(`op ${anchor.op} ${anchor.op > head ? "is missing" : problem}`);
  }
  return { ...chain.end, first, erasedCount: chain.erasedCount };
}

function storedFormOf(event: ChatEvent): Uint8Array {
  try {
    const bytes = Uint8Array.from(atob(event.stored ?? ""), (byte) => byte.charCodeAt(0));
    if (saysTheSame(event, decodeMessage(bytes))) return bytes;
  } catch (error) {
    const cause = error instanceof DecodeError ? error.message : "it does not decode";
    throw unverified(`the stored form of op ${event.op} is malformed: ${cause}`);
  }
  throw unverified(`op ${event.op} differs from its stored form`);
}

function saysTheSame(event: ChatEvent, message: Message): boolean {
  const { text, attachments, longText } = decodeContent(message.body, message.flags);
  const microseconds = String(message.timestampUs % 1000).padStart(3, "0");
  const time = new Date(Math.floor(message.timestampUs / 1000)).toISOString();
  return (
    event.id === formatUuid(message.id) &&
    event.kind === kindOf(message.flags) &&
    event.author === message.author &&
    event.parent_id === (isZero(message.parentId) ? null : formatUuid(message.parentId)) &&
    event.timestamp === time.replace("Z", `${microseconds}Z`) &&
    event.body === text &&
    event.long_text?.id === longText?.id &&
    filesOf(event.attachments ?? []) === filesOf(attachments)
  );
}

function filesOf(attachments: NonNullable<ChatEvent["attachments"]>): string {
  return JSON.stringify(attachments.map(({ id, name, type, size }) => [id, name, type, size]));
}
