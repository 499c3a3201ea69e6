// One hidden room of the control group: appending to it, and following it from its oldest event.
import { readBigU64, toUtf8, writeU32 } from "../../net/bytes.ts";
import { ChatError } from "../../net/errors.ts";
import { authorNamed, hiddenRoom, type Room } from "../../net/ids.ts";
import { ID_BYTES } from "../../net/message.ts";
import type { RoomEvent } from "../../storage/snapshot/history.ts";
import type { Host } from "../group/host.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { type Page, pageQuery } from "../rooms/queries.ts";
import { type Receipt, trimOrder } from "../rooms/writes.ts";
import { HOLD_MS } from "../vsr/outbox.ts";
import type { LogName } from "./kind.ts";

/** A few milliseconds of work, after which the node does something else. */
const EVENTS_PER_STEP = 128;
const AUTHOR = authorNamed("directory");

export type Done = (error?: ChatError) => void;

export interface LogSink {
  /** Ops rise, and skip only what has been trimmed. */
  apply(events: readonly RoomEvent[]): void;
  /** Every event before `first` is trimmed, and all that replaces them has been applied. */
  dropBefore(first: number): void;
}

export function randomId(host: Pick<Host, "randomU32">): Uint8Array {
  const id = new Uint8Array(ID_BYTES);
  for (let at = 0; at < ID_BYTES; at += 4) writeU32(id, at, host.randomU32());
  return id;
}

export function logRoom(name: LogName): Room {
  return hiddenRoom(toUtf8(`directory/${name}`));
}

function stopping(): ChatError {
  return new ChatError("unavailable", "the node is stopping", 1000);
}

export class Log {
  readonly name: LogName;
  /** The last op applied. */
  cursor = 0;
  /** The oldest op that the log is known to retain. */
  first = 1;

  readonly #group: RoomGroup;
  readonly #room: Room;
  readonly #sink: LogSink;
  readonly #unwatch: () => void;
  /** The newest op that is known to be committed. */
  #head = 0;
  /** After a jump over trimmed events, their new copies may lie anywhere up to this op. */
  #wholeAtOp = 0;
  #waiters: { op: number; sinceMs: number; done: Done }[] = [];
  #isReading = false;
  #isClosed = false;
  #nowMs = 0;

  constructor(name: LogName, group: RoomGroup, sink: LogSink) {
    this.name = name;
    this.#group = group;
    this.#sink = sink;
    this.#room = logRoom(name);
    // Only the op is taken from a commit: one paced path applies events, however they became known.
    this.#unwatch = group.watch(this.#room, {
      onEvents: (events) => this.#want(events.at(-1)?.roomOp ?? 0),
      onSkip: () => this.refresh(() => {}),
    });
  }

  append(body: Uint8Array, done: (outcome: Receipt | ChatError) => void): void {
    const id = randomId(this.#group.host);
    const sequence = readBigU64(id, 0);
    const room = this.#room;
    this.#group.write(
      { room, author: AUTHOR, id, sequence, parentId: undefined, flags: 0, body },
      done,
    );
  }

  trim(first: number, done: Done): void {
    this.#group.write(trimOrder(this.#room, first), (outcome) => {
      if (outcome instanceof ChatError) done(outcome);
      else this.refresh(done);
    });
  }

  /** Applies all that was acknowledged before this call. Calls made together share one round trip. */
  refresh(done: Done): void {
    const args = { roomId: this.#room.id, after: 0, limit: 0 };
    this.#group.read(pageQuery, args, "fresh", (page) => {
      if (page instanceof ChatError) {
        done(new ChatError("unavailable", "the directory's group has no majority", 1000));
        return;
      }
      this.reach(page.head, (error) => {
        if (!error) this.#noteFirst(page);
        done(error);
      });
    });
  }

  /** Applies what `copy` holds, which may be out of date. It needs no majority. */
  load(copy: Pick<RoomGroup, "read">, done: Done): void {
    const args = { roomId: this.#room.id, after: this.cursor, limit: EVENTS_PER_STEP };
    copy.read(pageQuery, args, "stale", (page) => {
      if (this.#isClosed) return done(stopping());
      if (page instanceof ChatError) return done(page);
      this.#apply(page);
      if (this.cursor >= page.head) done();
      else this.#group.host.defer(() => this.load(copy, done));
    });
  }

  /** Whether the sink has all that the log said up to `op`. */
  hasApplied(op: number): boolean {
    return this.cursor >= Math.max(op, this.#wholeAtOp);
  }

  /** Calls back once the committed `op` has been applied, which may be before this returns. */
  reach(op: number, done: Done): void {
    if (this.#isClosed) done(stopping());
    else if (this.hasApplied(op)) done();
    else {
      this.#waiters.push({ op, sinceMs: this.#nowMs, done });
      this.#want(op);
    }
  }

  tick(elapsedMs: number): void {
    this.#nowMs += elapsedMs;
    this.#want(0);
    const kept = this.#waiters.findIndex(({ sinceMs }) => this.#nowMs - sinceMs < HOLD_MS);
    for (const { done } of this.#waiters.splice(0, kept === -1 ? this.#waiters.length : kept)) {
      done(new ChatError("unavailable", "this node's copy of the directory is catching up", 1000));
    }
  }

  close(): void {
    this.#isClosed = true;
    this.#unwatch();
    for (const { op, done } of this.#waiters.splice(0)) this.reach(op, done);
  }

  #want(op: number): void {
    this.#head = Math.max(this.#head, op);
    if (this.#isReading || this.cursor >= this.#head) return;
    this.#isReading = true;
    this.#group.host.defer(() => this.#read("stale"));
  }

  #read(freshness: "fresh" | "stale"): void {
    const args = { roomId: this.#room.id, after: this.cursor, limit: EVENTS_PER_STEP };
    this.#group.read(pageQuery, args, freshness, (page) => {
      if (this.#isClosed) return;
      // The local replica lags behind what this node has heard of, and a peer may have to serve it.
      if (!(page instanceof ChatError) && page.head <= this.cursor && freshness === "stale") {
        this.#read("fresh");
        return;
      }
      this.#isReading = false;
      if (!(page instanceof ChatError)) this.#apply(page);
    });
  }

  #apply(page: Page): void {
    if (page.first > this.cursor + 1) this.#wholeAtOp = page.head;
    // A load and a read may overlap.
    this.#sink.apply(page.events.filter(({ roomOp }) => roomOp > this.cursor));
    this.cursor = Math.max(this.cursor, page.events.at(-1)?.roomOp ?? page.first - 1);
    this.#noteFirst(page);
    this.#want(page.head);

    const reached = this.#waiters.filter(({ op }) => this.hasApplied(op));
    this.#waiters = this.#waiters.filter(({ op }) => !this.hasApplied(op));
    for (const { done } of reached) done();
  }

  #noteFirst({ first, head }: Page): void {
    // Short of `head`, a trimmed record may be one whose new copy has not been read yet.
    if (this.cursor < head || first <= this.first) return;
    this.first = first;
    this.#sink.dropBefore(first);
  }
}
