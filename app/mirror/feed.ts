import { ChatError } from "../../net/errors.ts";
import { isHiddenRoom } from "../../net/ids.ts";
import { DamageError } from "../../storage/disk.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { isHoldingRoom } from "../rooms/holding.ts";
import type { Retention } from "../rooms/items.ts";
import type { LiveRoom } from "../rooms/live-rooms.ts";
import type { RoomMachine } from "../rooms/machine.ts";
import { notesIdOf, subjectOf } from "../rooms/notes.ts";
import type { RoomStore, StoreObserver } from "../rooms/room-store.ts";
import type { ReplicaDomain } from "../sync/replica-domain.ts";
import { PieceCutter } from "./pieces.ts";
import { ANSWER_BYTES, type Follow, type News } from "./protocol.ts";

/** Past this many rooms waiting for one mirror, it is left to find the rest by comparing. */
const CHANGED_MAX = 65_536;
const ROOMS_PER_ANSWER = 256;
/** How long a feed waits for the mirror's next call, and for its own replica to become current. */
const SILENCE_MAX_MS = 10_000;
const UNFIT_MAX_MS = 1000;

type Reply = (news: News | ChatError) => void;

/** Whether the group's local replica is fit to be followed. */
export function isCurrent({ local }: RoomGroup): boolean {
  return local?.replica.hasLeader === true && !local.isLagging;
}

/** One mirror's session with one replica. It keeps a line for each changed room, and no events. */
export class Feed implements StoreObserver {
  readonly session: number;
  isOver = false;

  readonly #group: RoomGroup;
  readonly #machine: RoomMachine;
  readonly #store: RoomStore;
  readonly #domain: ReplicaDomain;
  /** By id in hex: the head up to which the room has been pushed. */
  readonly #changed = new Map<string, { id: Uint8Array; head: number }>();
  #held: { call: Follow; reply: Reply; leftMs: number } | undefined;
  #serial = -1;
  #hasMissed = true;
  #holdingsVersion: number;
  #retention: Retention | undefined;
  #silentMs = 0;
  #unfitMs = 0;
  #isAwake = false;

  constructor(session: number, group: RoomGroup, machine: RoomMachine, domain: ReplicaDomain) {
    this.session = session;
    this.#group = group;
    this.#machine = machine;
    this.#store = machine.store;
    this.#domain = domain;
    this.#holdingsVersion = this.#store.holdings.version;
    this.#store.observe(this);
  }

  onCall(call: Follow, reply: Reply): void {
    if (call.serial <= this.#serial) return;
    this.#serial = call.serial;
    this.#held = { call, reply, leftMs: call.waitMs };
    this.#silentMs = 0;
    this.#push();
  }

  nudge(): void {
    if (this.#held) this.#held.leftMs = 0;
    this.#push();
  }

  beforeEntry(): void {
    if (this.#isAwake || !this.#held) return;
    this.#isAwake = true;
    this.#group.host.defer(() => {
      this.#isAwake = false;
      this.#push();
    });
  }

  beforeChange({ id, head }: LiveRoom): void {
    const key = id.toHex();
    if (this.#changed.has(key) || (isHiddenRoom(id) && isHoldingRoom(id))) return;
    if (this.#changed.size < CHANGED_MAX) this.#changed.set(key, { id, head });
    else this.#hasMissed = true;
  }

  tick(elapsedMs: number): void {
    this.#unfitMs = isCurrent(this.#group) ? 0 : this.#unfitMs + elapsedMs;
    if (this.#held) this.#held.leftMs -= elapsedMs;
    else this.#silentMs += elapsedMs;
    if (this.#unfitMs >= UNFIT_MAX_MS || this.#silentMs >= SILENCE_MAX_MS) this.end();
    else this.#push();
  }

  end(): void {
    this.isOver = true;
    this.#store.unobserve(this);
    this.#held?.reply(new ChatError("unavailable", "the replica has ended the feed"));
    this.#held = undefined;
  }

  #push(): void {
    // A state transfer has passed over changes.
    if (this.#machine.store !== this.#store) this.end();
    const held = this.#held;
    if (!held) return;
    const { appliedOp, ledger } = this.#machine;
    const { version } = this.#store.holdings;
    this.#hasMissed ||= version !== this.#holdingsVersion;
    this.#holdingsVersion = version;
    const isQuiet = this.#changed.size === 0 && ledger.retention === this.#retention;
    if (isQuiet && !this.#hasMissed && held.leftMs > 0) return;

    const pieces = this.#cutPieces();
    const scope = held.call.wantsMark && this.#changed.size === 0 && this.#domain.markNow();
    const news = { pieces, hasMissed: this.#hasMissed, retention: ledger.retention };
    this.#held = undefined;
    this.#hasMissed = false;
    this.#retention = ledger.retention;
    held.reply(scope ? { ...news, mark: { op: appliedOp, scope } } : news);
  }

  #cutPieces(): Uint8Array[] {
    const cutter = new PieceCutter(this.#group, this.#store, ANSWER_BYTES);
    for (const [key, { id }] of this.#changed.entries().take(ROOMS_PER_ANSWER)) {
      if (cutter.isFull) break;
      try {
        this.#cutRoom(cutter, id);
      } catch (error) {
        if (!(error instanceof DamageError)) throw error;
        this.#changed.delete(key);
        this.#hasMissed = true;
      }
    }
    return cutter.pieces;
  }

  #cutRoom(cutter: PieceCutter, changedId: Uint8Array): void {
    const roomId = subjectOf(this.#store.facts(changedId)) ?? changedId;
    const notesId = isHiddenRoom(roomId) ? undefined : notesIdOf(roomId);
    const take = (id: Uint8Array): number => {
      const pushed = this.#changed.get(id.toHex());
      this.#changed.delete(id.toHex());
      return pushed?.head ?? Number.POSITIVE_INFINITY;
    };
    const rest = cutter.add({ roomId, head: take(roomId), notesHead: notesId ? take(notesId) : 0 });
    if (!rest) return;
    this.#changed.set(roomId.toHex(), { id: roomId, head: rest.head });
    if (notesId) this.#changed.set(notesId.toHex(), { id: notesId, head: rest.notesHead });
  }
}
