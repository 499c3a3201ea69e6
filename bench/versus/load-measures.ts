// The measures of a system at work.
import { present } from "../../net/assert.ts";
import { eventually } from "../../tests/cluster/eventually.ts";
import { gather } from "./audience.ts";
import type { Line } from "./lines.ts";
import { percentile, sum } from "./statistics.ts";
import { NODES, type System } from "./system.ts";
import { newChannel, pace, Traffic } from "./traffic.ts";
import { watchCpu } from "./usage.ts";

export const ROOMS = 64;
const CONNECTIONS = 6;
const IN_FLIGHT = 128;
const LIGHT_PER_SECOND = 500;
const STEADY_PER_SECOND = 5000;
const SUBSCRIBERS = 1000;
const WARM_UP_MS = 1000;

export interface Setup {
  readonly lines: readonly Line[];
  readonly seconds: number;
}

/** Microseconds of CPU time for each message, or each delivery. */
export interface CpuCost {
  readonly leader: number;
  /** The mean of the other servers. */
  readonly follower: number;
  readonly client: number;
}

/** One round's result. */
export interface Sample {
  readonly value: number;
  readonly cpu?: CpuCost;
  /** What else was seen, by name. */
  readonly details?: Readonly<Record<string, number>>;
}

/** Lets a running load warm up, and then watches `count` rise for some seconds. */
async function observe(system: System, leader: number, seconds: number, count: () => number) {
  await Bun.sleep(WARM_UP_MS);
  const [fromMs, from] = [performance.now(), count()];
  const cpuSince = watchCpu([process.pid, ...system.pids]);
  await Bun.sleep(seconds * 1000);
  const [untilMs, until] = [performance.now(), count()];
  const [client = 0, ...servers] = cpuSince().map((used) => (used * 1e6) / (until - from));
  const followers = servers.filter((_, node) => node !== leader);
  const follower = sum(followers) / Math.max(1, followers.length);
  const cpu: CpuCost = { leader: present(servers[leader]), follower, client };
  return { from, until, cpu, perSecond: ((until - from) * 1000) / (untilMs - fromMs) };
}

/** Acknowledged messages a second, closed-loop. */
export async function throughput(system: System, { lines, seconds }: Setup): Promise<Sample> {
  const channel = newChannel(false);
  using traffic = await Traffic.open(system, { channel, lines, connections: CONNECTIONS });
  const leader = await system.leader(channel);
  const stop = traffic.saturate(IN_FLIGHT);
  const { perSecond, cpu } = await observe(system, leader, seconds, () => traffic.acknowledged);
  stop();
  await traffic.verify();
  return { value: perSecond, cpu };
}

/** A file may dwell on one room, which would leave the other rooms' nodes out. */
function dealt(lines: readonly Line[]): Line[] {
  return lines.map((line, index) => ({ ...line, room: index % ROOMS }));
}

/** Times each send, open-loop, until `arrive` is called for it. */
class Stopwatch {
  readonly #startedAtMs: number[] = [];
  readonly #latenciesMs = new Map<number, number>();

  readonly arrive = (send: number): void => {
    this.#latenciesMs.set(send, performance.now() - present(this.#startedAtMs[send]));
  };

  async run(system: System, traffic: Traffic, perSecond: number, seconds: number) {
    const leader = await system.leader(traffic.channel);
    const stop = pace(perSecond, (startedAtMs) => {
      this.#startedAtMs.push(startedAtMs);
      traffic.send();
    });
    const { from, until, cpu } = await observe(system, leader, seconds, () => traffic.sent);
    stop();
    await eventually("every send to arrive", () => this.#latenciesMs.size === traffic.sent);
    await traffic.verify();
    const timed = [...this.#latenciesMs].filter(([send]) => send >= from && send < until);
    const latenciesMs = timed.map(([, latencyMs]) => latencyMs);
    const at = (percent: number): number => percentile(latenciesMs, percent);
    return { cpu, details: { p50_ms: at(50), p99_ms: at(99), max_ms: at(100) } };
  }
}

/** The median milliseconds to an acknowledgement, under a light load through every node. */
export async function acknowledgement(system: System, { lines, seconds }: Setup): Promise<Sample> {
  const channel = newChannel(false);
  using traffic = await Traffic.open(system, { channel, lines: dealt(lines), connections: NODES });
  const stopwatch = new Stopwatch();
  traffic.onAnswer = stopwatch.arrive;
  const { cpu, details } = await stopwatch.run(system, traffic, LIGHT_PER_SECOND, seconds);
  return { value: details.p50_ms, cpu, details };
}

/** The 99th percentile of the milliseconds from a send to its delivery on the next node. */
export async function delivery(system: System, { lines, seconds }: Setup): Promise<Sample> {
  const channel = newChannel(true);
  using traffic = await Traffic.open(system, { channel, lines: dealt(lines), connections: NODES });
  const stopwatch = new Stopwatch();
  const rooms = Array.from({ length: traffic.rooms }, (_, room) => room);
  using _ = await gather(Math.min(NODES, rooms.length), (from) =>
    system.subscriber({
      node: (from + 1) % NODES,
      channel,
      user: from,
      rooms: rooms.filter((room) => room % NODES === from),
      onDelivery: stopwatch.arrive,
    }),
  );
  const { cpu, details } = await stopwatch.run(system, traffic, STEADY_PER_SECOND, seconds);
  return { value: details.p99_ms, cpu, details };
}

/** Deliveries a second in one room. Sends keep pace with them, so that no server drops a reader. */
export async function fanOut(system: System, setup: Setup): Promise<Sample> {
  const lines = setup.lines.map((line) => ({ ...line, room: 0 }));
  const channel = newChannel(true);
  using traffic = await Traffic.open(system, { channel, lines, connections: 1 });
  let delivered = 0;
  let strays = 0;
  let isSending = true;
  using _ = await gather(SUBSCRIBERS, (user) => {
    let next = 0;
    function onDelivery(send: number): void {
      if (send !== next++) strays++;
      if (++delivered % SUBSCRIBERS === 0 && isSending) traffic.send();
    }
    return system.subscriber({ node: user % NODES, channel, user, rooms: [0], onDelivery });
  });
  const leader = await system.leader(channel);
  for (let count = 0; count < IN_FLIGHT; count++) traffic.send();
  const { perSecond, cpu } = await observe(system, leader, setup.seconds, () => delivered);
  isSending = false;
  await eventually("every delivery", () => delivered >= traffic.sent * SUBSCRIBERS);
  if (strays > 0) throw new Error(`${strays} deliveries were out of order`);
  await traffic.verify();
  return { value: perSecond, cpu };
}
