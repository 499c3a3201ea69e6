import type { Room } from "../../../net/ids.ts";
import { BoundedCache } from "../bounded-cache.ts";
import type { Chat } from "../chat.ts";
import { cachedRoom } from "../names.ts";
import { type Caller, mayUse } from "./access.ts";

const CAPACITY = 10_000;

/** Binary clients give only a room's id, while a token's claim speaks of names. */
export class RoomsById {
  readonly #chat: Chat;
  readonly #named = new BoundedCache<string, Room>(CAPACITY);

  constructor(chat: Chat) {
    this.#chat = chat;
  }

  /** The room that `uuid` stands for, if the caller may use it and no read is needed to tell. */
  known(caller: Caller, uuid: string): Room | undefined {
    const room = caller.grant.exact.get(uuid) ?? this.#named.get(uuid) ?? cachedRoom(uuid);
    return mayUse(caller, room) ? room : undefined;
  }

  /**
   * The room under its stored name if that lets the caller in, and otherwise under its UUID, so
   * that a refusal does not give the name away.
   */
  async learn(caller: Caller, uuid: string): Promise<Room> {
    const unnamed = cachedRoom(uuid);
    if (!this.#named.get(uuid)) {
      const { name } = await this.#chat.read(unnamed, 0, 0, "fresh");
      if (name !== undefined && name !== uuid) this.#named.set(uuid, cachedRoom(name));
    }
    return this.known(caller, uuid) ?? unnamed;
  }
}
