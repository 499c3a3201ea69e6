// A group's reads and writes, for a caller that can await. They reject with a `ChatError`.
import { ChatError } from "../../net/errors.ts";
import type { Freshness, RoomGroup } from "../group/room-group.ts";
import type { Query } from "../rooms/queries.ts";
import type { Receipt, Write } from "../rooms/writes.ts";

export function ask<Args, Result>(
  group: Pick<RoomGroup, "read">,
  query: Query<Args, Result>,
  args: Args,
  freshness: Freshness,
): Promise<Result> {
  return new Promise((resolve, reject) => {
    group.read(query, args, freshness, (outcome) =>
      outcome instanceof ChatError ? reject(outcome) : resolve(outcome),
    );
  });
}

export function order(group: Pick<RoomGroup, "write">, write: Write): Promise<Receipt> {
  return new Promise((resolve, reject) => {
    group.write(write, (outcome) =>
      outcome instanceof ChatError ? reject(outcome) : resolve(outcome),
    );
  });
}
