// A target's side of a move. It keeps no state: all that matters is decided in the group's log.
import { ChatError, DecodeError } from "../../net/errors.ts";
import { hasBegun } from "../rooms/holding.ts";
import { checkItems, ItemType, itemEnd, itemType } from "../rooms/items.ts";
import { holdingsQuery } from "../rooms/vshard-queries.ts";
import { unknownGroup } from "../routing/groups.ts";
import type { Context } from "./context.ts";
import { BASE_COPY, COMPLETE, GHOST_VERIFY, TAIL } from "./protocol.ts";
import { forAll } from "./steps.ts";

export function serveAsTarget({ cluster, groups }: Context): void {
  for (const topic of [BASE_COPY, TAIL, COMPLETE]) {
    cluster.serve(topic, ({ group: id, items }, reply) => {
      const group = groups.get(id);
      if (!group) return reply(unknownGroup(id));
      // The primary would drop the whole request, and other writes of this node with it.
      if (!items.every((item) => isSound(item, group.config.batchBytes))) {
        return reply(new ChatError("invalid", "an item of a migration is malformed"));
      }
      forAll(items, (item, done) => group.write({ item }, done), reply);
    });
  }

  cluster.serve(GHOST_VERIFY, ({ group: id, moves }, reply) => {
    const group = groups.get(id);
    if (!group) return reply(unknownGroup(id));
    const vshards = moves.map(({ vshard }) => vshard);
    group.read(holdingsQuery, { vshards }, "fresh", (holdings) => {
      if (holdings instanceof ChatError) reply(holdings);
      else reply(moves.map(({ epoch }, at) => !!holdings[at] && hasBegun(holdings[at], epoch)));
    });
  });
}

function isSound(item: Uint8Array, maxBytes: number): boolean {
  try {
    checkItems(item, "request");
  } catch (error) {
    if (error instanceof DecodeError) return false;
    throw error;
  }
  const type = itemType(item, 0);
  const isOne = itemEnd(item, 0) === item.length && item.length <= maxBytes;
  return isOne && (type === ItemType.adopt || type === ItemType.handover);
}
