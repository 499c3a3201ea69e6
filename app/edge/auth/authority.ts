// Applies the rules of access to what the directory says now, and to whether it can be believed.
import { ChatError } from "../../../net/errors.ts";
import type { Room } from "../../../net/ids.ts";
import type { Directory } from "../../directory/directory.ts";
import type { Chat, Freshness } from "../chat.ts";
import {
  type Caller,
  isClaimed,
  may,
  type Right,
  roomRefusal,
  type Standing,
  standingOf,
} from "./access.ts";

const HOLD_MS = 5000;
/** Long enough for a healthy start, and short for an admin who has come to mend a broken one. */
const ADMIN_HOLD_AFTER_START_MS = 2000;
const COPY_CHECK_MS = 200;
const HELD_MAX = 20_000;
const STANDINGS_PER_CALLER = 256;

export class Authority {
  readonly #directory: Directory;
  readonly #chat: Chat;
  readonly #unlisten: () => void;
  readonly #held = new Set<() => void>();
  readonly #startedAtMs = performance.now();
  /** By room name, for callers that were not revoked. They hold while the version does. */
  #standings = new WeakMap<Caller, Map<string, Standing>>();
  #version = -1;

  constructor(directory: Directory, chat: Chat) {
    this.#directory = directory;
    this.#chat = chat;
    this.#unlisten = directory.onTrustChange((isTrusted) => {
      if (isTrusted) this.releaseHeld();
    });
  }

  /** Gives the directory a short while to become trusted, if the caller's request needs that. */
  async awaitTrust(caller: Caller, room?: Room, freshness?: Freshness): Promise<void> {
    if (this.#directory.isTrusted || this.#mayReadLeftovers(caller, room, freshness)) return;
    const sinceStartMs = performance.now() - this.#startedAtMs;
    const adminHoldMs = this.#directory.isLoaded ? 0 : ADMIN_HOLD_AFTER_START_MS - sinceStartMs;
    const holdMs = caller.isAdmin ? adminHoldMs : HOLD_MS;
    if (holdMs <= 0 || this.#held.size >= HELD_MAX) return;

    const { promise, resolve } = Promise.withResolvers<void>();
    const timer = setTimeout(resolve, holdMs);
    // A node that starts with no majority loads its own copy after a while, and gives no signal.
    const isAwaitingCopy = !this.#directory.isLoaded && (caller.isAdmin || freshness === "stale");
    const check = (): void => {
      const isLoadedForAdmin = caller.isAdmin && this.#directory.isLoaded;
      if (isLoadedForAdmin || this.#mayReadLeftovers(caller, room, freshness)) resolve();
    };
    const checker = isAwaitingCopy ? setInterval(check, COPY_CHECK_MS) : undefined;
    this.#held.add(resolve);
    await promise;
    this.#held.delete(resolve);
    clearTimeout(timer);
    clearInterval(checker);
  }

  /** Ends every wait for trust. */
  releaseHeld(): void {
    for (const release of this.#held) release();
  }

  isRevoked({ user, tokenId, issuedAtMs }: Caller): boolean {
    return this.#directory.revocations.isRevoked({ user: user.name, id: tokenId, issuedAtMs });
  }

  /** Throws if the token is revoked, or if this node can't tell and it is not an admin's. */
  requireValid(caller: Caller): void {
    if (this.isRevoked(caller)) throw revoked();
    if (!caller.isAdmin && !this.#directory.isTrusted) throw untrusted();
  }

  /** The caller's standing, if it has `right`. Otherwise it throws. This runs for every send. */
  require(caller: Caller, room: Room, right: Right, freshness?: Freshness): Standing {
    const standing = this.standing(caller, room);
    const isBelieved = caller.isAdmin || this.#directory.isTrusted;
    if (!isBelieved && !this.#mayReadLeftovers(caller, room, freshness)) throw untrusted();
    if (!may(standing, right)) throw roomRefusal(standing, right, room);
    return standing;
  }

  /** Why a subscription that is open may not go on, if it may not. */
  refusalToRead(caller: Caller, room: Room): ChatError | undefined {
    const role = this.#directory.members.roleOf(room, caller.user.name);
    const standing = standingOf(caller, room, role);
    return may(standing, "read") ? undefined : roomRefusal(standing, "read", room);
  }

  /** As this node's copy has it, trusted or not. Throws if the token is revoked. */
  standing(caller: Caller, room: Room): Standing {
    const { version, members } = this.#directory;
    if (version !== this.#version) {
      this.#version = version;
      this.#standings = new WeakMap();
    }
    let standings = this.#standings.get(caller);
    // An admin stands the same in every room.
    const place = caller.isAdmin ? "" : room.name;
    const known = standings?.get(place);
    if (known) return known;

    if (!standings || standings.size >= STANDINGS_PER_CALLER) {
      if (this.isRevoked(caller)) throw revoked();
      standings = new Map();
      this.#standings.set(caller, standings);
    }
    const standing = standingOf(caller, room, members.roleOf(room, caller.user.name));
    standings.set(place, standing);
    return standing;
  }

  close(): void {
    this.#unlisten();
    this.releaseHeld();
  }

  /** A copy of a room that has stopped growing holds nothing that a missed ban was meant to hide. */
  #mayReadLeftovers(caller: Caller, room?: Room, freshness?: Freshness): boolean {
    if (!room || freshness !== "stale" || !this.#directory.isLoaded) return false;
    return isClaimed(caller, room) && !this.#chat.hasPrimary(room);
  }
}

export const UNTRUSTED = "this node can't check rights: it is out of touch with the control group";

function untrusted(): ChatError {
  return new ChatError("unavailable", UNTRUSTED, 1000);
}

function revoked(): ChatError {
  return new ChatError("unauthorized", "the token has been revoked");
}
