// What the routes that read the directory have in common.
import type { Directory } from "../../directory/directory.ts";
import type { Freshness } from "../chat.ts";
import { promised } from "../promised.ts";

/** Brings this node's copy up to every acknowledged change, unless the read is to be stale. */
export async function catchUp(directory: Directory, freshness: Freshness): Promise<void> {
  if (freshness === "fresh") await promised((done) => directory.fresh(done));
}

/** `items` were asked for with one more than `limit`, which tells whether another page follows. */
export function pageOf<Item>(
  items: readonly Item[],
  limit: number,
  cursorOf: (item: Item) => string,
): { items: Item[]; next: string | null } {
  const last = items.length > limit ? items[limit - 1] : undefined;
  return { items: items.slice(0, limit), next: last === undefined ? null : cursorOf(last) };
}
