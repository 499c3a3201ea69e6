// What the directory holds for webhooks.
import { z } from "zod";
import { fromUtf8 } from "../../net/bytes.ts";
import { ChatError } from "../../net/errors.ts";
import { formatUuid, isHiddenRoom, isUuid, roomNamed } from "../../net/ids.ts";
import { defineCounter, defineRegister, type Key } from "../directory/kind.ts";
import type { ListedRoom } from "../rooms/queries.ts";
import type { RoomFacts } from "../rooms/room-store.ts";
import { isSecret, SECRET_RULE } from "./signature.ts";

function isWebUrl(text: string): boolean {
  const url = URL.parse(text);
  return url !== null && /^https?:$/.test(url.protocol) && !url.username && !url.password;
}

function isPattern(text: string): boolean {
  try {
    return text === "*" || Boolean(roomNamed(text.endsWith("*") ? text.slice(0, -1) : text));
  } catch (error) {
    if (error instanceof ChatError) return false;
    throw error;
  }
}

/** What an admin chooses. */
export const endpointSettings = z.object({
  url: z.string().refine(isWebUrl, "expected an http or https URL with no user or password"),
  secret: z.string().refine(isSecret, SECRET_RULE),
  /** All rooms, if absent. */
  rooms: z
    .array(z.string().refine(isPattern, "expected a room name, or a prefix and a *"))
    .min(1)
    .optional(),
});

export type EndpointSettings = z.infer<typeof endpointSettings>;

export interface Endpoint extends EndpointSettings {
  readonly id: string;
  readonly createdAtMs: number;
  /** False while its starting point in each room is being recorded. */
  readonly isActive: boolean;
}

export const ENDPOINT = defineRegister(
  "webhook",
  endpointSettings.extend({ createdAtMs: z.int(), isActive: z.boolean() }),
  { isAnnounced: true },
);

export function endpointKey(id: string): Key {
  return ["", id];
}

/** By endpoint id and room key: the last op delivered. With none, a room is sent from its start. */
export const CURSOR = defineCounter("webhook_cursor", {
  log: "progress",
  // Only a tombstone shows that an endpoint is gone: a copy with no record of it may just lag.
  isObsolete: ([id], records) => records.state(ENDPOINT, endpointKey(id))?.[1] === null,
});

/** A client's room, and how far it has grown. */
export interface GrownRoom extends ListedRoom {
  readonly key: string;
}

/** Undefined for a hidden room. */
export function grownRoom({
  id,
  name,
  head,
  first,
}: ListedRoom | RoomFacts): GrownRoom | undefined {
  if (isHiddenRoom(id)) return undefined;
  const key = formatUuid(id);
  return { id, key, name: (typeof name === "string" ? name : fromUtf8(name)) || key, head, first };
}

/** Patterns read as a token's do. */
export function roomFilter(patterns: readonly string[] = ["*"]): (room: GrownRoom) => boolean {
  const names = patterns.filter((pattern) => !pattern.endsWith("*"));
  const keys = new Set(names.map((name) => roomNamed(name).key));
  const prefixes = patterns
    .filter((pattern) => pattern.endsWith("*"))
    .map((pattern) => pattern.slice(0, -1).normalize("NFC"));
  return ({ key, name }) =>
    keys.has(key) ||
    prefixes.some((prefix) => prefix === "" || (name.startsWith(prefix) && !isUuid(name)));
}
