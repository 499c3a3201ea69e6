// How a node with no replica learns who leads. It gets no heartbeats, and asks only while it has
// work that goes unanswered, so an idle group costs it nothing.
import { NO_BYTES } from "../../net/bytes.ts";
import { Command, type Packet } from "../../net/frame.ts";
import type { GroupConfig } from "../vsr/ports.ts";

/** The silence after which the primary is doubted, and the pause between two rounds of asking. */
const PATIENCE_MS = 100;

/** An empty `query` asks who leads. An empty `query_result` answers: its header has the view. */
export function leaderPacket(config: GroupConfig, view: number | undefined): Packet {
  const command = view === undefined ? Command.query : Command.queryResult;
  return { command, group: config.group, view: view ?? 0, op: 0, commit: 0, body: NO_BYTES };
}

export class LeaderSearch {
  readonly #ask: () => void;
  #silentMs = 0;
  #restMs = 0;

  constructor(ask: () => void) {
    this.#ask = ask;
  }

  onHeard(): void {
    this.#silentMs = 0;
  }

  /** Asks now, unless it has just done so. */
  seek(): void {
    if (this.#restMs > 0) return;
    this.#restMs = PATIENCE_MS / 2;
    this.#ask();
  }

  tick(elapsedMs: number, isWaiting: boolean): void {
    this.#restMs -= elapsedMs;
    this.#silentMs = isWaiting ? this.#silentMs + elapsedMs : 0;
    if (this.#silentMs >= PATIENCE_MS) this.seek();
  }
}
