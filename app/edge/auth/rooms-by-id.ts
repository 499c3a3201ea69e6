import type { Room } from "../../../net/ids.ts";
import { BoundedCache } from "../bounded-cache.ts";
import type { Chat } from "../chat.ts";
import { cachedRoom } from "../names.ts";
import type { Caller } from "./access.ts";
import type { Authority } from "./authority.ts";

const CAPACITY = 10_000;

/** Binary clients give only a room's id, while a token's claim speaks of names. */
export class RoomsById {
  readonly #chat: Chat;
  readonly #authority: Authority;
  readonly #named = new BoundedCache<string, Room>(CAPACITY);

  constructor(chat: Chat, authority: Authority) {
    this.#authority = authority;
    this.#chat = chat;
  }

  /** The room that `uuid` stands for, if no read is needed to tell what the caller is to it. */
  known(caller: Caller, uuid: string): Room | undefined {
    const room = caller.grant.exact.get(uuid) ?? this.#named.get(uuid) ?? cachedRoom(uuid);
    const standing = this.#authority.standing(caller, room);
    if (standing === "stranger") return undefined;
    return standing === "banned" ? cachedRoom(uuid) : room;
  }

  /**
   * The room under its stored name if that lets the caller in, and otherwise under its UUID, so
   * that a refusal does not give the name away.
   */
  async learn(caller: Caller, uuid: string): Promise<Room> {
    const unnamed = cachedRoom(uuid);
    if (!this.#named.get(uuid)) {
      const { name } = await this.#chat.readFeed(unnamed, 0, 0);
      if (name !== undefined && name !== uuid) this.#named.set(uuid, cachedRoom(name));
    }
    return this.known(caller, uuid) ?? unnamed;
  }
}
