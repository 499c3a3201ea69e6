import { NO_BYTES } from "../../net/bytes.ts";
import { ChatError } from "../../net/errors.ts";
import { formatUuid, vshardOf } from "../../net/ids.ts";
import { authorAt, isErased, prevHashAt } from "../../net/message.ts";
import { u48 } from "../../storage/snapshot/format.ts";
import type { LoggedEvent } from "../../storage/snapshot/history.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { LOGGED_AT_BYTES } from "../rooms/adoption.ts";
import {
  ADOPT_BASE_BYTES,
  ADOPT_MAX_BYTES,
  adoptOrder,
  packEvents,
} from "../rooms/handover-writes.ts";
import { isHoldingRoom } from "../rooms/holding.ts";
import { PAGE_MAX_EVENTS } from "../rooms/queries.ts";
import type { RoomFacts, RoomStore } from "../rooms/room-store.ts";
import { headsQuery } from "../rooms/vshard-queries.ts";
import type { Order } from "../rooms/writes.ts";
import type { Channel } from "./channel.ts";
import type { Context } from "./context.ts";
import { call, type Steps, undamaged } from "./steps.ts";

const ROOMS_PER_READ = 256;
const EVENTS_PER_READ = 256;
const EVENTS_PER_SCAN = 2048;
const ERASURES_PER_ITEM = 256;

interface CopiedRoom {
  readonly id: Uint8Array;
  /** The target's head, once all that is on its way has committed. */
  head: number;
  /** Ops up to `head` that are erased here, and may not be there. */
  readonly erasures: number[];
  /** How many events to read at once, so that they about fill an item. */
  readCount: number;
}

export interface CopierOptions {
  readonly context: Context;
  readonly store: RoomStore;
  readonly target: RoomGroup;
  readonly channel: Channel;
  /** By vShard, in rising order. */
  readonly epochs: ReadonlyMap<number, number>;
  readonly attempt: number;
}

/** Brings a target's copy of some vShards up to the local replica's committed state. */
export class Copier {
  copiedEvents = 0;

  readonly #options: CopierOptions;
  /** By id in hex. */
  readonly #rooms = new Map<string, CopiedRoom>();
  readonly #changed = new Set<CopiedRoom>();

  constructor(options: CopierOptions) {
    this.#options = options;
  }

  /** It must hear of every change from before `survey` on. */
  onChange({ id, vshard }: { id: Uint8Array; vshard: number }, erasedOp?: number): void {
    if (!this.#options.epochs.has(vshard) || isHoldingRoom(id)) return;
    const room = this.#roomOf(id);
    // A later event will be read in its erased form.
    if (erasedOp !== undefined && erasedOp <= room.head) room.erasures.push(erasedOp);
    this.#changed.add(room);
  }

  /** Learns what the target has from earlier attempts, and gives whether it has anything. */
  *survey(): Steps<boolean> {
    const { target, epochs } = this.#options;
    const found: CopiedRoom[] = [];
    for (let afterId: Uint8Array | undefined; ; ) {
      const from = afterId ? vshardOf(afterId) : 0;
      const args = { vshards: [...epochs.keys()].filter((vshard) => vshard >= from), afterId };
      const heads = yield* call<ReturnType<typeof headsQuery.run>>((done) =>
        target.read(headsQuery, args, "fresh", done),
      );
      for (const { id, head } of heads) found.push(Object.assign(this.#roomOf(id), { head }));
      if (heads.length < PAGE_MAX_EVENTS) break;
      afterId = heads.at(-1)?.id;
    }
    yield* this.#findErasures(found);
    return found.length > 0;
  }

  *copyAll(): Steps {
    const { store, epochs, context } = this.#options;
    for (const vshard of epochs.keys()) {
      for (let afterId: Uint8Array | undefined; ; ) {
        const read = (): RoomFacts[] => store.roomsIn(vshard, afterId, ROOMS_PER_READ);
        const rooms = yield* undamaged(read, context.nextTick);
        for (const { id } of rooms) yield* this.#copy(this.#roomOf(id));
        if (rooms.length < ROOMS_PER_READ) break;
        afterId = rooms.at(-1)?.id;
      }
    }
  }

  /** Copies the rooms that have changed since they were last copied, and gives how many events. */
  *copyChanges(): Steps<number> {
    const before = this.copiedEvents;
    for (const room of [...this.#changed]) yield* this.#copy(room);
    return this.copiedEvents - before;
  }

  #roomOf(id: Uint8Array): CopiedRoom {
    return this.#rooms.getOrInsertComputed(id.toHex(), () => ({
      id: new Uint8Array(id),
      head: 0,
      erasures: [],
      readCount: EVENTS_PER_READ,
    }));
  }

  /** Nobody has kept a list of what was erased since those events were copied, so all is read. */
  *#findErasures(rooms: readonly CopiedRoom[]): Steps {
    const { store, context } = this.#options;
    let work = 0;
    for (const room of rooms) {
      for (let fromOp = 1; fromOp <= room.head; ) {
        const events = yield* undamaged(() => {
          const facts = this.#factsOf(room);
          fromOp = Math.max(fromOp, facts.first);
          return store.events(facts, fromOp, Math.min(EVENTS_PER_READ, room.head + 1 - fromOp));
        }, context.nextTick);
        for (const { roomOp, message } of events) if (isErased(message)) room.erasures.push(roomOp);
        fromOp += events.length;
        work += events.length + 16;
        if (work < EVENTS_PER_SCAN) continue;
        work = 0;
        yield context.breathe;
      }
    }
  }

  /** What the room gains meanwhile makes it changed again, so a busy room can't hold up the rest. */
  *#copy(room: CopiedRoom): Steps {
    const { channel, context } = this.#options;
    this.#changed.delete(room);
    const untilOp = yield* undamaged(() => this.#factsOf(room).head, context.nextTick);
    do yield* channel.add(yield* undamaged(() => this.#nextOrder(room), context.nextTick));
    while (room.head < untilOp || room.erasures.length > 0);
  }

  #nextOrder(room: CopiedRoom): Order {
    const { store, channel, epochs, attempt } = this.#options;
    const facts = this.#factsOf(room);
    const { id, name, attributes, first } = facts;
    const afterOp = Math.max(room.head, first - 1);
    const read = store.loggedEvents(facts, afterOp + 1, room.readCount);
    const next = read[0]?.message;
    const afterHash = next?.subarray(prevHashAt(next), authorAt(next)) ?? store.headHash(facts);

    const erasures = room.erasures.splice(0, ERASURES_PER_ITEM).filter((op) => op >= first);
    const headBytes = name.length + attributes.length + erasures.length * u48.sizeBytes;
    const maxBytes = Math.min(ADOPT_MAX_BYTES, channel.chunkBytes);
    const events = fitting(read, maxBytes - ADOPT_BASE_BYTES - headBytes);
    room.head = afterOp + events.length;
    room.readCount = events.length < read.length ? events.length + 1 : EVENTS_PER_READ;
    this.copiedEvents += events.length;
    if (erasures.length > 0) {
      this.#options.context.host.note(
        this.#options.target.config.group,
        "migration_erasures_copied",
      );
    }

    const place = { epoch: epochs.get(vshardOf(id)) ?? 0, attempt, afterOp, afterHash, first };
    return adoptOrder(id, name, { ...place, attributes, erasures, events: packEvents(events) });
  }

  #factsOf({ id, head }: CopiedRoom): RoomFacts {
    const facts = this.#options.store.facts(id) ?? blankRoom(id);
    if (facts.head >= head) return facts;
    throw new ChatError("invalid", `the target has more of room ${formatUuid(id)} than its source`);
  }
}

function blankRoom(id: Uint8Array): RoomFacts {
  return { id, name: NO_BYTES, attributes: NO_BYTES, head: 0, first: 1 };
}

function fitting(events: LoggedEvent[], sizeBytes: number): LoggedEvent[] {
  let roomBytes = sizeBytes;
  const count = events.findIndex(({ message }) => {
    roomBytes -= LOGGED_AT_BYTES + message.length;
    return roomBytes < 0;
  });
  return count === -1 ? events : events.slice(0, count);
}
