// The measures of a system at rest, and of very many connections.
import { present } from "../../net/assert.ts";
import { eventually } from "../../tests/cluster/eventually.ts";
import { Follower, gather } from "./audience.ts";
import { plainLines } from "./lines.ts";
import type { Sample, Setup } from "./load-measures.ts";
import { sum } from "./statistics.ts";
import { NODES, type System } from "./system.ts";
import { TigerChat } from "./tigerchat.ts";
import { newChannel, pace, Traffic } from "./traffic.ts";
import { anonymousBytes, watchCpu } from "./usage.ts";

const CROWD = 10_000;
const ROOMS = 100;
const MISSED_PER_ROOM = 20;
/** To all the rooms together, while the crowd comes back. */
const STORM_SENDS_PER_SECOND = 100;
const STORM_PATIENCE_MS = 60_000;
/** For the compiler, which at first costs a node more than its work does. */
const SETTLE_MS = 15_000;
/** The kernel counts in steps of 10 ms, and an idle node uses only a few of them in a second. */
const IDLE_WATCH_MS = 20_000;

/** Percent of a core, for the busiest of three nodes that hold some messages and have no clients. */
export async function idleCpu(system: System, { lines }: Setup): Promise<Sample> {
  {
    const channel = newChannel(false);
    using traffic = await Traffic.open(system, { channel, lines, connections: NODES });
    for (let count = 0; count < 100; count++) traffic.send();
    await traffic.verify();
  }
  await Bun.sleep(SETTLE_MS);
  const [fromMs, cpuSince] = [performance.now(), watchCpu(system.pids)];
  await Bun.sleep(IDLE_WATCH_MS);
  return { value: (100_000 * Math.max(...cpuSince())) / (performance.now() - fromMs) };
}

/** The kilobytes that one node gains for each connection, of its own user and with a subscription. */
export async function idleMemory(system: System, { seconds }: Setup): Promise<Sample> {
  const channel = newChannel(true);
  const pid = present(system.pids[0]);
  const beforeBytes = anonymousBytes(pid);
  let closed = 0;
  using _ = await gather(CROWD, async (user) => {
    const rooms = [user % ROOMS];
    const connection = await system.subscriber({ node: 0, channel, user, rooms, onDelivery() {} });
    void connection.closed.then(() => closed++);
    return connection;
  });
  await Bun.sleep(seconds * 1000);
  if (closed > 0) throw new Error(`the server closed ${closed} idle connections`);
  return { value: (anonymousBytes(pid) - beforeBytes) / CROWD / 1000 };
}

/** The seconds until a crowd that was cut off has come back, to other nodes, and has caught up. */
export async function reconnectStorm(system: System): Promise<Sample> {
  if (!(system instanceof TigerChat)) throw new Error("only TigerChat's subscribers catch up");
  const channel = newChannel(true);
  const lines = plainLines(ROOMS);
  using traffic = await Traffic.open(system, { channel, lines, connections: NODES });
  const crowd = Array.from({ length: CROWD }, (_, user) => {
    return new Follower(system, channel, user, ROOMS);
  });
  const lagBehind = (sent: number): number =>
    sum(crowd.map((follower) => Math.max(0, follower.lagBehind(sent))));
  // What is still missing by then is reported as missed.
  const untilCaughtUp = (sent: number): Promise<unknown> =>
    eventually("the crowd", () => lagBehind(sent) === 0, STORM_PATIENCE_MS).catch(() => {});

  let viewsBefore: number;
  {
    using _ = await gather(CROWD, (user) => present(crowd[user]).connect(user % NODES));
    while (traffic.sent < ROOMS) traffic.send();
    await untilCaughtUp(traffic.sent);
    viewsBefore = await system.sumOfViews();
  }
  for (let count = 0; count < ROOMS * MISSED_PER_ROOM; count++) traffic.send();
  await traffic.untilAnswered();

  const [startedAtMs, backlog] = [performance.now(), traffic.sent];
  const stop = pace(STORM_SENDS_PER_SECOND, () => traffic.send());
  await Promise.all(crowd.map((follower, user) => follower.connect((user + 1) % NODES)))
    .then(() => untilCaughtUp(backlog))
    .finally(stop);
  const seconds = (performance.now() - startedAtMs) / 1000;
  await traffic.untilAnswered();
  await untilCaughtUp(traffic.sent);
  const details = {
    view_changes: (await system.sumOfViews()) - viewsBefore,
    missed: lagBehind(traffic.sent) + sum(crowd.map(({ faults }) => faults)),
    failed_attempts: sum(crowd.map(({ failedAttempts }) => failedAttempts)),
  };
  for (const follower of crowd) follower.drop();
  await traffic.verify();
  return { value: seconds, details };
}
