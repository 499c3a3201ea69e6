// The reads that a room group serves. A node runs one on its own replica, or has a peer run it, so
// arguments are checked and results are plain data that fits a frame.
import { z } from "zod";
import { fromUtf8 } from "../../net/bytes.ts";
import { formatUuid } from "../../net/ids.ts";
import { ID_BYTES } from "../../net/message.ts";
import type { RoomEvent } from "../../storage/snapshot/history.ts";
import { Retention } from "./items.ts";
import type { RoomMachine } from "./machine.ts";

export const PAGE_MAX_EVENTS = 1000;
const PAGE_MAX_BYTES = 512 * 1024;
const EVENTS_PER_READ = 128;

export interface Page {
  /** Consecutive events, oldest first. A page may be cut short by size; go by `head`. */
  readonly events: RoomEvent[];
  /** The newest op, or 0 for an empty room. */
  readonly head: number;
  /** The oldest retained op; `head + 1` when nothing is retained. */
  readonly first: number;
  /** The name that the room was written under, if it has events and was ever given one. */
  readonly name: string | undefined;
}

export interface ListedRoom {
  readonly id: Uint8Array;
  readonly name: string;
  readonly head: number;
  readonly first: number;
}

export interface Query<Args, Result> {
  readonly name: string;
  readonly args: z.ZodType<Args>;
  /** May throw a `DamageError`. */
  run(machine: RoomMachine, args: Args): Result;
}

const queries = new Map<string, Query<unknown, unknown>>();

export function defineQuery<Args, Result>(query: Query<Args, Result>): Query<Args, Result> {
  queries.set(query.name, query);
  return query;
}

export function queryNamed(name: string): Query<unknown, unknown> | undefined {
  return queries.get(name);
}

export const idSchema = z.custom<Uint8Array>(
  (id) => id instanceof Uint8Array && id.length === ID_BYTES,
);
const limit = z.int().min(0).max(PAGE_MAX_EVENTS);

export const pageQuery = defineQuery({
  name: "page",
  args: z.object({ roomId: idSchema, after: z.int().min(0), limit }),
  run({ store }, { roomId, after, limit }): Page {
    const room = store.facts(roomId);
    if (!room) return { events: [], head: 0, first: 1, name: undefined };
    const fromOp = Math.max(after + 1, room.first);
    const count = Math.min(limit, room.head + 1 - fromOp);
    const events: RoomEvent[] = [];
    for (let sizeBytes = 0; events.length < count && sizeBytes < PAGE_MAX_BYTES; ) {
      const wanted = Math.min(EVENTS_PER_READ, count - events.length);
      for (const event of store.events(room, fromOp + events.length, wanted)) {
        events.push(event);
        sizeBytes += event.message.length;
      }
    }
    const name = room.name.length > 0 ? fromUtf8(room.name) : undefined;
    return { events, head: room.head, first: room.first, name };
  },
});

/** Rooms in the order of their vShards and ids, those with no events included. */
export const roomsQuery = defineQuery({
  name: "rooms",
  args: z.object({ afterId: idSchema.optional(), limit }),
  run: ({ store }, { afterId, limit }): ListedRoom[] =>
    store.list(afterId, limit).map(({ id, name, head, first }) => ({
      id: new Uint8Array(id),
      name: name.length > 0 ? fromUtf8(name) : formatUuid(id),
      head,
      first,
    })),
});

export const retentionQuery = defineQuery({
  name: "retention",
  args: z.object({ roomId: idSchema }),
  run({ store, ledger }, { roomId }): { ofCluster: Retention; ofRoom: Retention | undefined } {
    const attributes = store.facts(roomId)?.attributes;
    const ofRoom = attributes?.length ? Retention.decode(attributes) : undefined;
    return { ofCluster: ledger.retention, ofRoom };
  },
});
