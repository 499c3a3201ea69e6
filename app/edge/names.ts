// Rooms and authors by name, without a hash for every message.
import { type Author, authorNamed, type Room, roomNamed } from "../../net/ids.ts";
import { BoundedCache } from "./bounded-cache.ts";

const CAPACITY = 10_000;

const rooms = new BoundedCache<string, Room>(CAPACITY);
const authors = new BoundedCache<string, Author>(CAPACITY);

/** `roomNamed`, remembered. */
export function cachedRoom(name: string): Room {
  return rooms.get(name) ?? rooms.set(name, roomNamed(name));
}

/** `authorNamed`, remembered. */
export function cachedAuthor(name: string): Author {
  return authors.get(name) ?? authors.set(name, authorNamed(name));
}
