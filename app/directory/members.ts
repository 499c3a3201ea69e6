// Who belongs to which room. User ids must have been through `checkedName`.
import { blake3 } from "@noble/hashes/blake3.js";
import { z } from "zod";
import { concatBytes, toUtf8 } from "../../net/bytes.ts";
import type { ChatError } from "../../net/errors.ts";
import { encodeHlc, type Hlc, laterHlc } from "../../net/hlc.ts";
import { parseUuid, type Room } from "../../net/ids.ts";
import { defineKind, hlcSchema, type Key, type Kind } from "./kind.ts";
import type { Done } from "./log.ts";
import type { Records } from "./records.ts";

export const ROLES = ["owner", "moderator", "member", "reader", "banned"] as const;
export type Role = (typeof ROLES)[number];

/** Keyed by the room's key and the user. `roomName` is empty while the room is known by id only. */
export type MemberState = readonly [role: Role, addedAt: Hlc, removedAt: Hlc, roomName: string];

export interface Membership {
  /** The room's name. */
  readonly room: string;
  /** Its `Room.key`. */
  readonly roomKey: string;
  readonly user: string;
  readonly role: Role;
}

/** A membership that has begun or changed, or has ended and so has no role. */
export type MemberChange = Omit<Membership, "role"> & { readonly role: Role | undefined };

export interface PageOptions {
  readonly after?: string | undefined;
  readonly limit?: number | undefined;
}

/** BLAKE3(room ‖ user ‖ role ‖ added_at ‖ removed_at). */
export function memberId(
  [roomKey, user]: Key,
  [role, addedAt, removedAt]: MemberState,
): Uint8Array {
  const roomId = parseUuid(roomKey) ?? toUtf8(roomKey);
  return blake3(
    concatBytes([roomId, toUtf8(user + role), encodeHlc(addedAt), encodeHlc(removedAt)]),
  );
}

export const MEMBER = defineKind<Kind<MemberState>>({
  name: "member",
  isAnnounced: true,
  isHot: true,
  state: z.tuple([z.enum(ROLES), hlcSchema, hlcSchema, z.string()]),
  clockOf: ([, addedAt, removedAt]) => laterHlc(addedAt, removedAt),
  merge(a, b, key) {
    // A tie goes by the ids of the adds alone. With `removedAt` in them, order would matter.
    const addId = ([role, addedAt]: MemberState): Uint8Array =>
      memberId(key, [role, addedAt, 0n, ""]);
    const isALater =
      a[1] === b[1] ? a[0] === b[0] || Buffer.compare(addId(a), addId(b)) > 0 : a[1] > b[1];
    const [role, addedAt] = isALater ? a : b;
    // A room has one name, which a state either knows or does not.
    return [role, addedAt, laterHlc(a[2], b[2]), a[3] || b[3]];
  },
});

export class Members {
  readonly #records: Records;

  constructor(records: Records) {
    this.#records = records;
  }

  /** Cheap enough for every send. */
  roleOf(room: Pick<Room, "key">, user: string): Role | undefined {
    return roleIn(this.#records.state(MEMBER, [room.key, user]));
  }

  /** In order of user, the banned included. `after` is a user. */
  ofRoom(room: Pick<Room, "key">, page: PageOptions = {}): Membership[] {
    return this.#records.pick(MEMBER, { scope: room.key, ...page }, membershipOf);
  }

  /** In order of room key, bans included. `after` is a room key. */
  ofUser(user: string, page: PageOptions = {}): Membership[] {
    return this.#records.pick(MEMBER, { name: user, ...page }, membershipOf);
  }

  /**
   * Gives the user a role, or with none removes them. `check` may refuse, having seen every change
   * acknowledged before this call. It is done when every reachable node has run its listeners.
   */
  set(
    room: Room,
    user: string,
    role: Role | undefined,
    done: Done,
    check?: (current: Role | undefined) => ChatError | undefined,
  ): void {
    const change = (state: MemberState | undefined, hlc: Hlc): MemberState | ChatError => {
      const [oldRole, addedAt, removedAt, oldName] = state ?? ["reader", 0n, 0n, ""];
      const name = room.name === room.key ? oldName : room.name;
      const next: MemberState = role ? [role, hlc, removedAt, name] : [oldRole, addedAt, hlc, name];
      return check?.(roleIn(state)) ?? next;
    };
    this.#records.stamp(MEMBER, [room.key, user], change, done);
  }

  onChange(listener: (change: MemberChange) => void): () => void {
    return this.#records.onChange(MEMBER, ([roomKey, user], state) =>
      listener({ room: state?.[3] || roomKey, roomKey, user, role: roleIn(state) }),
    );
  }
}

/** A removal wins a tie with an add. */
function roleIn(state: MemberState | undefined): Role | undefined {
  return state && state[1] > state[2] ? state[0] : undefined;
}

function membershipOf([roomKey, user]: Key, state: MemberState): Membership | undefined {
  const role = roleIn(state);
  return role && { room: state[3] || roomKey, roomKey, user, role };
}
