import { ChatError } from "../../net/errors.ts";
import type { RoomGroup } from "../group/room-group.ts";
import type { CallOptions, Cluster } from "./cluster.ts";
import type { Topic } from "./topic.ts";

/** The view in which this node is the group's primary, if it is. */
export function ledView({ local }: RoomGroup): number | undefined {
  return local?.replica.role === "primary" ? local.replica.view : undefined;
}

/** Whether this node is the group's primary, and a majority still follows it. */
export function isLeading(group: RoomGroup): boolean {
  return ledView(group) !== undefined && group.local?.replica.hasLeader === true;
}

/** Calls the group's primary as far as it is known, or failing that another of its members. */
export function askGroup<Request, Reply>(
  cluster: Cluster,
  group: RoomGroup,
  topic: Topic<Request, Reply>,
  request: Request,
  done: (outcome: Reply | ChatError) => void,
  options?: CallOptions,
): void {
  const { primary, config, host } = group;
  const nodes = primary === undefined ? config.members : [primary, ...config.members];
  const node = nodes.find((node) => node === config.self || host.isLinked(node));
  if (node !== primary) group.seekLeader();
  if (node === undefined) {
    done(new ChatError("unavailable", `no node of group ${config.group} can be reached`, 1000));
    return;
  }
  const judge = (outcome: Reply | ChatError): void => {
    if (outcome instanceof ChatError) group.seekLeader();
    done(outcome);
  };
  cluster.ask(node, topic, request, judge, options);
}
