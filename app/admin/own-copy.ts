import { toUtf8 } from "../../net/bytes.ts";
import { hiddenRoom } from "../../net/ids.ts";
import { promised } from "../edge/promised.ts";
import { type Page, pageQuery } from "../rooms/queries.ts";
import type { NodeParts } from "./node-parts.ts";

const MAIN_LOG = hiddenRoom(toUtf8("directory/main"));
const PATIENCE_MS = 2000;
const CHECK_MS = 10;

/**
 * Has the directory load what this node's own replica holds, without making it trusted. By itself
 * it loads only on news from a majority, so a node that starts alone would know of no admin.
 */
export async function loadOwnCopy({ control, directory }: NodeParts): Promise<void> {
  if (directory.isTrusted || (control.local?.replica.role ?? "recovering") === "recovering") return;
  const read = (after: number, limit: number): Promise<Page> =>
    promised((done) =>
      control.read(pageQuery, { roomId: MAIN_LOG.id, after, limit }, "stale", done),
    );
  const { head, first } = await read(0, 0);
  const isLoaded = (): boolean => directory.logEvents.main >= head - first + 1;
  if (isLoaded()) return;

  // Told of the newest commit, the directory reads all that leads up to it.
  control.watchers.all.get(MAIN_LOG.key)?.onEvents((await read(head - 1, 1)).events);
  const deadlineMs = performance.now() + PATIENCE_MS;
  while (!isLoaded() && performance.now() < deadlineMs) await Bun.sleep(CHECK_MS);
}
