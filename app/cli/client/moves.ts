import { OperatorError } from "../../../net/errors.ts";
import type { MovesJson } from "../../admin/routes/shard-routes.ts";
import type { WantedMove } from "../../migration/migrations.ts";
import { counted } from "../output.ts";
import { ProgressBar } from "../progress.ts";
import type { HttpClient } from "./http-client.ts";

const POLL_MS = 100;

/** Waits until each of `wanted` has arrived or failed, and rejects if any has failed. */
export async function awaitMoves(client: HttpClient, wanted: readonly WantedMove[]): Promise<void> {
  using bar = new ProgressBar("Moving", "vShards");
  for (;;) {
    const { moves, batches, owners } = await client.get<MovesJson>("/v1/moves");
    const byVshard = new Map(moves.map((move) => [move.vshard, move]));
    const left = wanted.filter(({ vshard, to }) => owners[vshard] !== to);
    const isMoving = ({ vshard, to }: WantedMove): boolean =>
      byVshard.get(vshard)?.to === to && byVshard.get(vshard)?.failure === null;
    const [first] = left;
    if (!first) return;
    if (!left.some(isMoving)) {
      const cause = byVshard.get(first.vshard)?.failure ?? "its move was withdrawn";
      throw new OperatorError(
        `${counted(left.length, "vShard")} did not move; vShard ${first.vshard}: ${cause}`,
        "They are still served where they were. Check `tigerchat status`, and run this again.",
      );
    }
    const copied = batches
      .filter(({ vshards }) => left.some(({ vshard }) => vshards.includes(vshard)))
      .map(
        (batch) =>
          batch.vshards.length * Math.min(1, batch.copied_events / (batch.total_events || 1)),
      )
      .reduce((sum, count) => sum + count, 0);
    bar.update(wanted.length - left.length + copied, wanted.length);
    await Bun.sleep(POLL_MS);
  }
}

/** The moves go on in the cluster if this process ends first. */
export async function runMoves(client: HttpClient, wanted: readonly WantedMove[]): Promise<void> {
  const moves = wanted.map(({ vshard, to }) => ({ vshard, to }));
  await client.post("/v1/moves", { moves }, crypto.randomUUID());
  await awaitMoves(client, moves);
}
