// The events since the last snapshot, numbered in log order, with their three look-ups. They are
// copied into pages that are used again: an object for each event, or a buffer for each entry that
// lived until the next snapshot, would keep the collector busier than the disk.
import { hasParent, MessageHead, messageEnd } from "../../net/message.ts";
import { hashId, hashKey } from "../../storage/snapshot/hashing.ts";
import type { LiveRoom } from "./live-rooms.ts";
import { TailIndex } from "./tail-index.ts";

const PAGE_BITS = 15;
const PAGE_BYTES = 1 << PAGE_BITS;
const FIRST_CAPACITY = 64;
const CACHE_LINE_BYTES = 64;
/** Enough for a message of ordinary length. */
const PREFETCH_BYTES = 5 * CACHE_LINE_BYTES;
const prefetched = new Uint8Array(1);

/** Consecutive events, and at the same positions in the lists, what is known of each. */
class Page {
  readonly bytes = new Uint8Array(PAGE_BYTES);
  readonly rooms: (LiveRoom | undefined)[] = [];
  readonly roomOps: number[] = [];
  readonly loggedAtMs: number[] = [];
  firstEvent = 0;
}

export type Lookup = "key" | "id" | "parent";

export class Tail {
  /** The oldest event's number. Numbers start at 1, so that 0 can mean none. */
  start = 1;
  /** The next event's number. */
  end = 1;

  /** Every page, in no order. Those that are not in use are in `#spare`. */
  readonly #pages: (Page | undefined)[] = [];
  #spare: number[] = [];
  /** A ring that has, for each event, its page's number and its offset there. */
  #places = new Int32Array(FIRST_CAPACITY);
  #mask = FIRST_CAPACITY - 1;

  readonly #byKey = new TailIndex(this, (event) =>
    hashKey(this.room(event).hash, this.buffer(event), this.offset(event)),
  );
  readonly #byId = new TailIndex(this, (event) => this.#hashOfId(event, MessageHead.at.id));
  readonly #byParent = new TailIndex(this, (event) =>
    hasParent(this.buffer(event), this.offset(event))
      ? this.#hashOfId(event, MessageHead.at.parentId)
      : undefined,
  );

  /** Adds a copy of a compact Message, and gives its number. */
  push(room: LiveRoom, roomOp: number, message: Uint8Array, loggedAtMs: number): number {
    if (this.end - this.start > this.#mask) this.#grow();
    const event = this.end;
    this.#places[event & this.#mask] = this.#nextPlace(message.length);
    this.end++;
    const page = this.#page(event);
    const index = event - page.firstEvent;
    page.bytes.set(message, this.offset(event));
    page.rooms[index] = room;
    page.roomOps[index] = roomOp;
    page.loggedAtMs[index] = loggedAtMs;
    return event;
  }

  /** Takes back the newest event. */
  pop(): void {
    const event = this.end - 1;
    for (const index of [this.#byKey, this.#byId, this.#byParent]) index.forget(event);
    if (event === this.start || event === this.#page(event).firstEvent) this.#release(event);
    this.end--;
  }

  dropBefore(end: number): void {
    // What has gone unused since the last time is more than the load needs.
    for (const number of this.#spare) this.#pages[number] = undefined;
    this.#spare = [];
    for (; this.start < end; this.start++) {
      const next = this.start + 1;
      if (next === this.end || next === this.#page(next).firstEvent) this.#release(this.start);
    }
  }

  /** The newest event under `hash`, or the next older than `before`; 0 if there is none. */
  find(lookup: Lookup, hash: number, before = 0): number {
    const index = lookup === "key" ? this.#byKey : lookup === "id" ? this.#byId : this.#byParent;
    return index.find(hash, before);
  }

  room(event: number): LiveRoom {
    const page = this.#page(event);
    return page.rooms[event - page.firstEvent] as LiveRoom;
  }

  roomOp(event: number): number {
    const page = this.#page(event);
    return page.roomOps[event - page.firstEvent] as number;
  }

  loggedAtMs(event: number): number {
    const page = this.#page(event);
    return page.loggedAtMs[event - page.firstEvent] as number;
  }

  /** What holds the event at `offset`, for only as long as the event is in the tail. */
  buffer(event: number): Uint8Array {
    return this.#page(event).bytes;
  }

  offset(event: number): number {
    return (this.#places[event & this.#mask] as number) & (PAGE_BYTES - 1);
  }

  /** A view of the Message, which is good for as long as `buffer`. */
  view(event: number): Uint8Array {
    const bytes = this.buffer(event);
    const at = this.offset(event);
    return bytes.subarray(at, messageEnd(bytes, at));
  }

  /** A copy of the Message. */
  message(event: number): Uint8Array {
    const bytes = this.buffer(event);
    const at = this.offset(event);
    return bytes.slice(at, messageEnd(bytes, at));
  }

  /**
   * Brings events into the processor's cache. One room's lie far apart, and these reads wait for
   * memory together, where those of a loop that also does the work would wait one by one.
   */
  prefetch(events: readonly number[], from: number, until: number): void {
    let sum = 0;
    for (let index = from; index < until; index++) {
      const bytes = this.buffer(events[index] as number);
      const at = this.offset(events[index] as number);
      const end = Math.min(at + PREFETCH_BYTES, PAGE_BYTES);
      for (let line = at; line < end; line += CACHE_LINE_BYTES) sum |= bytes[line] as number;
    }
    // Stored, or the compiler would leave the reads out.
    prefetched[0] = sum;
  }

  #hashOfId(event: number, fieldAt: number): number {
    return hashId(this.room(event).hash, this.buffer(event), this.offset(event) + fieldAt);
  }

  #pageNumber(event: number): number {
    return (this.#places[event & this.#mask] as number) >>> PAGE_BITS;
  }

  #page(event: number): Page {
    return this.#pages[this.#pageNumber(event)] as Page;
  }

  /** After the newest event if there is room, and otherwise at the start of another page. */
  #nextPlace(sizeBytes: number): number {
    const newest = this.end - 1;
    if (newest >= this.start) {
      const at = messageEnd(this.buffer(newest), this.offset(newest));
      if (at + sizeBytes <= PAGE_BYTES) return (this.#pageNumber(newest) << PAGE_BITS) | at;
    }
    const number = this.#spare.pop() ?? this.#unusedNumber();
    const page = this.#pages[number] ?? new Page();
    this.#pages[number] = page;
    page.firstEvent = this.end;
    return number << PAGE_BITS;
  }

  #unusedNumber(): number {
    const number = this.#pages.indexOf(undefined);
    return number === -1 ? this.#pages.length : number;
  }

  #release(event: number): void {
    this.#page(event).rooms.fill(undefined);
    this.#spare.push(this.#pageNumber(event));
  }

  #grow(): void {
    // In a ring of twice the size, each event is at its old position in one half or the other.
    const places = new Int32Array(2 * this.#places.length);
    places.set(this.#places);
    places.set(this.#places, this.#places.length);
    this.#places = places;
    this.#mask = places.length - 1;
  }
}
