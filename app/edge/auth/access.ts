// Who may do what. Every permission is decided here.
import { ChatError } from "../../../net/errors.ts";
import { type Author, isUuid, type Room } from "../../../net/ids.ts";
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
}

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

/** Whether the caller may read and write the room. */
export function mayUse({ isAdmin, grant }: Caller, room: Room): boolean {
  if (isAdmin || grant.exact.has(room.key)) return true;
  // A UUID is a room's id, and may be the id of any named room: `a*` must not reach the sixteenth
  // of all rooms whose id happens to start with an `a`.
  return grant.prefixes.some(
    (prefix) => prefix === "" || (room.name.startsWith(prefix) && !isUuid(room.name)),
  );
}

/** The refusal for a room that the caller may not use. */
export function roomRefusal(room: Room): ChatError {
  return new ChatError("forbidden", `the token does not allow room ${JSON.stringify(room.name)}`);
}

/** Throws `forbidden` unless the caller may use the room. */
export function requireRoom(caller: Caller, room: Room): void {
  if (!mayUse(caller, room)) throw roomRefusal(room);
}

/** Throws `forbidden`, naming `action`, unless the caller is an admin. */
export function requireAdmin(caller: Caller, action: string): void {
  if (!caller.isAdmin) throw new ChatError("forbidden", `${action} needs an admin token`);
}
