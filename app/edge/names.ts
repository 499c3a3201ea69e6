// Rooms and authors by name, without a hash for every message.
import { type Author, authorNamed, type Room, roomNamed } from "../../net/ids.ts";
import { BoundedCache } from "./bounded-cache.ts";

const CAPACITY = 5000;
/**
 * Only one miss in this many is kept, which a busy name soon is. Keeping every one would, with more
 * names in use than fit, fill the heap with garbage that only a full collection frees.
 */
const MISSES_PER_ENTRY = 16;

function remembered<Value>(make: (name: string) => Value): (name: string) => Value {
  const cache = new BoundedCache<string, Value>(CAPACITY);
  return (name) => {
    const known = cache.get(name);
    if (known) return known;
    return Math.random() * MISSES_PER_ENTRY < 1 ? cache.set(name, make(name)) : make(name);
  };
}

export const cachedRoom: (name: string) => Room = remembered(roomNamed);
export const cachedAuthor: (name: string) => Author = remembered(authorNamed);
