import { NO_BYTES } from "../../net/bytes.ts";
import { erasedForm } from "../../storage/snapshot/erasure.ts";
import type { RoomEvent } from "../../storage/snapshot/history.ts";
import type { LiveRoom } from "./live-rooms.ts";
import type { RoomFacts, RoomStore } from "./room-store.ts";

/**
 * One room, either as committed, which is all that a query may see, or as staged, which is what the
 * primary decides on. The same look-ups serve both. Never keep a view past the current call.
 */
export class RoomView {
  readonly #store: RoomStore;
  readonly #facts: RoomFacts;
  readonly #staged: LiveRoom | undefined;

  static committed(store: RoomStore, id: Uint8Array): RoomView {
    const facts = store.facts(id) ?? {
      id,
      name: NO_BYTES,
      head: 0,
      first: 1,
      attributes: NO_BYTES,
    };
    return new RoomView(store, facts, undefined);
  }

  static staged(store: RoomStore, id: Uint8Array): RoomView {
    const room = store.open(id, 0);
    return new RoomView(store, room, room);
  }

  private constructor(store: RoomStore, facts: RoomFacts, staged: LiveRoom | undefined) {
    this.#store = store;
    this.#facts = facts;
    this.#staged = staged;
  }

  get id(): Uint8Array {
    return this.#facts.id;
  }

  get first(): number {
    return this.#facts.first;
  }

  get head(): number {
    return this.#staged?.stagedHead ?? this.#facts.head;
  }

  /** Another room, seen in the same way. */
  other(id: Uint8Array): RoomView {
    return this.#staged ? RoomView.staged(this.#store, id) : RoomView.committed(this.#store, id);
  }

  /** The event at `roomOp`, if the room retains one. */
  at(roomOp: number): RoomEvent | undefined {
    return roomOp < this.first ? undefined : this.range(roomOp, 1)[0];
  }

  /** Up to `limit` events from `fromOp`, which is at least `first`. */
  range(fromOp: number, limit: number): RoomEvent[] {
    const events = this.#store.events(this.#facts, fromOp, limit, this.head);
    return this.#staged ? events.map((event) => this.#seen(event)) : events;
  }

  /** The newest retained event with this id. */
  find(id: Uint8Array): RoomEvent | undefined {
    if (this.head < this.first) return undefined;
    const event = this.#store.findById(this.#facts, id, 0, this.head);
    return event && this.#seen(event);
  }

  firstChildAfter(parentId: Uint8Array, afterOp: number): RoomEvent | undefined {
    const [child] = this.#store.children(this.#facts, parentId, afterOp, 1);
    return child && child.roomOp <= this.head ? this.#seen(child) : undefined;
  }

  #seen(event: RoomEvent): RoomEvent {
    if (!this.#staged?.stagedErasures?.has(event.roomOp)) return event;
    return { roomOp: event.roomOp, message: erasedForm(event.message) };
  }
}
