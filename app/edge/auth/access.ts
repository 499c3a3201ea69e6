// Who may do what. Every permission is decided here, from a token and a role.
import { ChatError } from "../../../net/errors.ts";
import { type Author, isUuid, type Room } from "../../../net/ids.ts";
import type { Role } from "../../directory/members.ts";
import { cachedRoom } from "../names.ts";

/** The rooms that a token's claim names. */
export interface RoomGrant {
  /** By `Room.key`, so that a room is found under its name and under its id. */
  readonly exact: ReadonlyMap<string, Room>;
  readonly prefixes: readonly string[];
}

/** The holder of a verified token. */
export interface Caller {
  readonly user: Author;
  readonly isAdmin: boolean;
  readonly grant: RoomGrant;
  /** When the token stops being accepted, clock leeway included. */
  readonly expiresAtMs: number;
  /** The `jti` claim. */
  readonly tokenId: string | undefined;
  /** From the `iat` claim. */
  readonly issuedAtMs: number | undefined;
}

/** What a caller is to a room. A guest has no role, and a token that names the room. */
export type Standing = Role | "admin" | "guest" | "stranger";

export type Right = "read" | "write" | "moderate" | "manage";

const RANK: Readonly<Record<Standing, number>> = {
  banned: 0,
  stranger: 0,
  reader: 1,
  guest: 2,
  member: 2,
  moderator: 3,
  owner: 4,
  admin: 5,
};

const LEAST_RANK: Readonly<Record<Right, number>> = {
  read: RANK.reader,
  write: RANK.member,
  moderate: RANK.moderator,
  manage: RANK.owner,
};

/** Throws `invalid` if a pattern is neither a room name nor a prefix with a trailing `*`. */
export function grantOf(patterns: readonly string[]): RoomGrant {
  const exact = new Map<string, Room>();
  const prefixes: string[] = [];
  for (const pattern of patterns) {
    if (pattern.endsWith("*")) {
      prefixes.push(pattern.slice(0, -1).normalize("NFC"));
    } else {
      const room = cachedRoom(pattern);
      exact.set(room.key, room);
    }
  }
  return { exact, prefixes };
}

/** Whether the token's claim names the room. */
export function isClaimed({ grant }: Caller, room: Room): boolean {
  if (grant.exact.has(room.key)) return true;
  // A UUID is a room's id, and may be the id of any named room: `a*` must not reach the sixteenth
  // of all rooms whose id happens to start with an `a`.
  return grant.prefixes.some(
    (prefix) => prefix === "" || (room.name.startsWith(prefix) && !isUuid(room.name)),
  );
}

/** A role wins over the claim, which is what lets it mute or ban the holder of a token. */
export function standingOf(caller: Caller, room: Room, role: Role | undefined): Standing {
  if (caller.isAdmin) return "admin";
  return role ?? (isClaimed(caller, room) ? "guest" : "stranger");
}

export function may(standing: Standing, right: Right): boolean {
  return RANK[standing] >= LEAST_RANK[right];
}

/** The refusal for one whose standing lacks `right`. */
export function roomRefusal(standing: Standing, right: Right, { name }: Room): ChatError {
  const room = `room ${JSON.stringify(name)}`;
  if (standing === "banned") return forbidden(`the user is banned from ${room}`);
  if (standing === "stranger") {
    return forbidden(`the token does not allow ${room}, and the user is not a member`);
  }
  if (right === "write") return forbidden(`the user may only read ${room}`);
  return forbidden(`this needs ${right === "manage" ? "an owner" : "a moderator"} of ${room}`);
}

/** A change of one user's role. No role is none before, or a removal after. */
export interface RoleChange {
  readonly isOwn: boolean;
  readonly from: Role | undefined;
  readonly to: Role | undefined;
}

/** Why one of this standing may not make the change, or undefined if they may. */
export function roleChangeRefusal(
  standing: Standing,
  room: Room,
  { isOwn, from, to }: RoleChange,
): ChatError | undefined {
  if (may(standing, "manage")) return undefined;
  const rankOf = (role: Role | undefined): number => (role ? RANK[role] : 0);
  // Neither a guest nor a reader: joining would outlast the token, and leaving would lift a mute.
  const isSteppingDown = isOwn && rankOf(from) >= RANK.member && rankOf(to) <= rankOf(from);
  if (isSteppingDown) return undefined;
  if (!may(standing, "moderate")) return roomRefusal(standing, "moderate", room);
  const isBelow = Math.max(rankOf(from), rankOf(to)) < RANK.moderator;
  return isBelow ? undefined : roomRefusal(standing, "manage", room);
}

/** Throws `forbidden`, naming `action`, unless the caller is an admin. */
export function requireAdmin(caller: Caller, action: string): void {
  if (!caller.isAdmin) throw forbidden(`${action} needs an admin token`);
}

/** Throws `forbidden`, naming `action`, unless the caller is this user or an admin. */
export function requireSelf(caller: Caller, user: Author, action: string): void {
  if (user.name !== caller.user.name) requireAdmin(caller, action);
}

function forbidden(message: string): ChatError {
  return new ChatError("forbidden", message);
}
