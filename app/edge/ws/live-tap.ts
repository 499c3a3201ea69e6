import type { Room } from "../../../net/ids.ts";
import type { RoomUpdate } from "../../live/audiences.ts";
import type { Live } from "../../live/live.ts";
import { type Gaps, updateJson } from "../live-json.ts";
import type { Outbox } from "./outbox.ts";

/** One connection's share in a room's live state. Only the JSON protocol can ask for one. */
export class LiveTap {
  readonly #live: Live;
  readonly #outbox: Outbox;
  readonly #room: Room;
  readonly #unwatch: () => void;
  #leave: (() => void) | undefined;
  #gaps: Gaps | undefined;

  constructor(live: Live, outbox: Outbox, room: Room) {
    this.#live = live;
    this.#outbox = outbox;
    this.#room = room;
    this.#unwatch = live.watch(room, (update) => this.#onUpdate(update));
  }

  /** Makes this user present in the room, or nobody. */
  seat(user: string | undefined): void {
    if (user !== undefined) this.#leave ??= this.#live.enter(this.#room, user);
    else {
      this.#leave?.();
      this.#leave = undefined;
    }
  }

  close(): void {
    this.seat(undefined);
    this.#unwatch();
  }

  /** Live state has no history to catch up from, so a slow reader is told what it has missed. */
  #onUpdate(update: RoomUpdate): void {
    const { presence = false, reads = false } = this.#gaps ?? {};
    if (this.#outbox.isCongested) {
      this.#gaps = { presence: presence || !!update.presence, reads: reads || !!update.reads };
      return;
    }
    this.#outbox.push(updateJson(this.#room, update, this.#gaps) || undefined);
    const open = { presence: presence && !update.presence, reads: reads && !update.reads };
    this.#gaps = open.presence || open.reads ? open : undefined;
  }
}
