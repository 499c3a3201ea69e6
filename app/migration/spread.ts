// Spreads primaries over the nodes. A view's primary follows from its number, so all that a group can
// do is pass to its next member; if that one is busy too, a later round passes it on again.
import { z } from "zod";
import { ChatError } from "../../net/errors.ts";
import { ledView } from "../cluster/leadership.ts";
import { defineTopic } from "../cluster/topic.ts";
import type { RoomGroup } from "../group/room-group.ts";
import type { Context } from "./context.ts";

const standing = z.object({ group: z.int(), isPrimary: z.boolean(), isFit: z.boolean() });
type Standing = z.infer<typeof standing>;

const STANDINGS = defineTopic("scatterRequest", "spread.standings", {
  request: z.undefined(),
  reply: z.array(standing),
});

const STEP_DOWN = defineTopic("notifyBroadcast", "spread.step-down", {
  request: z.object({ group: z.int() }),
  reply: z.undefined(),
});

/** `mayLead` is false while the node is drained or stopping. */
export function serveSpreading({ cluster, groups, host }: Context, mayLead: () => boolean): void {
  cluster.serve(STANDINGS, (_, reply) => {
    const standingOf = (group: RoomGroup): Standing => ({
      group: group.config.group,
      isPrimary: ledView(group) !== undefined,
      isFit: mayLead() && isFit(group),
    });
    // Leading the control group is little work, and not worth a change of view.
    reply(groups.roomGroups.filter(({ local }) => local).map(standingOf));
  });
  cluster.serve(STEP_DOWN, ({ group }, reply) => {
    if (groups.get(group)?.local?.replica.stepDown()) host.note(group, "leadership_shed");
    reply(undefined);
  });
}

function isFit({ local }: RoomGroup): boolean {
  if (!local || local.isLagging || local.archive.isRepairing) return false;
  const { role, hasLeader, isFull } = local.replica;
  return (role === "primary" || role === "backup") && hasLeader && !isFull;
}

/** Has at most one group hand over: one whose primary leads two more than another of its members. */
export function spreadOnce({ cluster, groups }: Context): void {
  cluster.askAll(STANDINGS, undefined, (outcomes) => {
    const of = (node: number): Standing[] => {
      const outcome = outcomes.get(node);
      return outcome instanceof ChatError ? [] : (outcome ?? []);
    };
    const led = (node: number): number => of(node).filter(({ isPrimary }) => isPrimary).length;
    const candidates = groups.all.flatMap(({ config: { group, members } }) => {
      const standings = members.map((node) => of(node).find((one) => one.group === group));
      const node = members[standings.findIndex((one) => one?.isPrimary)];
      if (node === undefined || !standings.every((one) => one?.isFit)) return [];
      return { group, node, excess: led(node) - Math.min(...members.map(led)) };
    });
    const [chosen] = candidates.sort((a, b) => b.excess - a.excess);
    if (chosen && chosen.excess >= 2)
      cluster.ask(chosen.node, STEP_DOWN, { group: chosen.group }, () => {});
  });
}
