// A closed-loop load of sends. It shares its machine with the nodes, so it does little per message.
import { createHistogram } from "node:perf_hooks";
import type { OnProgress } from "../progress.ts";
import type { Ack, Refusal } from "./cluster-socket.ts";
import { type EventPage, HttpClient, roomPath } from "./http-client.ts";
import { type PipelinedSend, SendPipeline } from "./send-pipeline.ts";
import type { Target } from "./target.ts";

export interface Load {
  readonly connections: number;
  /** Unanswered sends on each connection. */
  readonly inFlight: number;
  readonly rooms: number;
  /** Rooms are named by this and a number from 0. By default it is fresh. */
  readonly prefix?: string | undefined;
  readonly bodyBytes: number;
  readonly durationSeconds: number;
  /** Ends the load early, at this many sends. */
  readonly messages?: number;
  /** Who sends. By default, the admin who counts what was stored. */
  readonly sender?: Target;
}

export const DEFAULT_LOAD: Load = {
  connections: 6,
  inFlight: 128,
  rooms: 64,
  bodyBytes: 100,
  durationSeconds: 10,
};

export interface LoadObserver {
  /** Counts seconds. */
  readonly onProgress?: OnProgress;
  readonly onNotice?: (text: string) => void;
}

/** Named as `bench --json` prints it. */
export interface LoadReport {
  readonly messages_per_second: number;
  readonly acknowledged: number;
  /** How far the rooms' heads moved. It equals `acknowledged` unless the cluster is at fault. */
  readonly stored: number;
  /** From the first connection attempt to the last answer. */
  readonly seconds: number;
  /** From a send to its acknowledgement, retries included. */
  readonly latency_ms: Readonly<Record<"p50" | "p90" | "p99" | "p999" | "max", number>>;
  /** The longest time between two acknowledgements, over all connections. */
  readonly longest_pause_ms: number;
  readonly errors: number;
  readonly errors_by_code: Readonly<Record<string, number>>;
  readonly reconnects: number;
  readonly prefix: string;
}

interface TimedSend extends PipelinedSend {
  readonly sentAtMs: number;
}

class Tally {
  readonly latenciesUs = createHistogram();
  readonly errors: Record<string, number> = {};
  acknowledged = 0;
  longestPauseMs = 0;
  reconnects = 0;
  #lastAckAtMs: number | undefined;

  readonly record = (send: TimedSend, answer: Ack | Refusal): void => {
    if (answer.type === "error") {
      this.errors[answer.code] = (this.errors[answer.code] ?? 0) + 1;
      return;
    }
    const nowMs = performance.now();
    this.acknowledged++;
    this.latenciesUs.record(Math.max(1, Math.round((nowMs - send.sentAtMs) * 1000)));
    this.longestPauseMs = Math.max(this.longestPauseMs, nowMs - (this.#lastAckAtMs ?? nowMs));
    this.#lastAckAtMs = nowMs;
  };
}

const READS_AT_ONCE = 128;

async function sumOfHeads(client: HttpClient, rooms: readonly string[]): Promise<number> {
  let sum = 0;
  // Reads that overlap share one question to the primary.
  for (let at = 0; at < rooms.length; at += READS_AT_ONCE) {
    const paths = rooms
      .slice(at, at + READS_AT_ONCE)
      .map((room) => `${roomPath(room)}/events?limit=1`);
    for (const { head } of await Promise.all(paths.map((path) => client.get<EventPage>(path))))
      sum += head;
  }
  return sum;
}

/** Runs a load, waits for every answer, and then counts what the rooms hold. */
export async function runLoad(
  target: Target,
  load: Load,
  observer: LoadObserver = {},
): Promise<LoadReport> {
  const client = new HttpClient(target);
  await client.requireAdmin("bench");
  const prefix = load.prefix ?? `bench-${crypto.randomUUID().slice(0, 8)}-`;
  const rooms = Array.from({ length: load.rooms }, (_, index) => `${prefix}${index}`);
  const storedBefore = load.prefix === undefined ? 0 : await sumOfHeads(client, rooms);

  const body = "x".repeat(load.bodyBytes);
  // Keys start at the time in microseconds, so that a later load on these rooms repeats none.
  const firstKey = Date.now() * 1000;
  const openings = rooms.map(
    (room) => `{"type":"send","room":${JSON.stringify(room)},"body":"${body}","ref":`,
  );
  const tally = new Tally();
  const startedAtMs = performance.now();
  let sendsMax = load.messages ?? Number.POSITIVE_INFINITY;
  let sends = 0;

  async function drive(firstUrlIndex: number): Promise<void> {
    using pipeline = new SendPipeline<TimedSend>(load.sender ?? target, {
      firstUrlIndex,
      onAnswer: tally.record,
      onLost(url, cause) {
        tally.reconnects++;
        observer.onNotice?.(`Reconnecting: ${url}: ${cause}`);
      },
    });
    for (;;) {
      const sentAtMs = performance.now();
      const elapsedSeconds = (sentAtMs - startedAtMs) / 1000;
      if (elapsedSeconds >= load.durationSeconds) sendsMax = 0;
      while (pipeline.size < load.inFlight && sends < sendsMax) {
        const ref = sends++;
        const json = `${openings[ref % rooms.length]}${ref},"key":"${firstKey + ref}"}`;
        pipeline.submit({ ref, json, sentAtMs });
      }
      if (pipeline.size === 0) return;
      observer.onProgress?.(elapsedSeconds, load.durationSeconds);
      await pipeline.exchange();
    }
  }

  try {
    await Promise.all(Array.from({ length: load.connections }, (_, index) => drive(index)));
  } finally {
    // If one connection gave up, the others must not run on.
    sendsMax = 0;
  }
  const seconds = (performance.now() - startedAtMs) / 1000;
  const at = (percentile: number): number => tally.latenciesUs.percentile(percentile) / 1000;
  return {
    messages_per_second: Math.round(tally.acknowledged / seconds),
    acknowledged: tally.acknowledged,
    stored: (await sumOfHeads(client, rooms)) - storedBefore,
    seconds: Number(seconds.toFixed(3)),
    latency_ms: { p50: at(50), p90: at(90), p99: at(99), p999: at(99.9), max: at(100) },
    longest_pause_ms: Number(tally.longestPauseMs.toFixed(3)),
    errors: Object.values(tally.errors).reduce((sum, count) => sum + count, 0),
    errors_by_code: tally.errors,
    reconnects: tally.reconnects,
    prefix,
  };
}
