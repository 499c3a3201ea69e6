// Sends to one channel, closed-loop or open-loop.
import { present } from "../../net/assert.ts";
import { eventually } from "../../tests/cluster/eventually.ts";
import type { Line } from "./lines.ts";
import { type Channel, NODES, type Sender, type System } from "./system.ts";

/** Timers are this coarse. A send that is later than this has the rest counted in its latency. */
const TIMER_SLACK_MS = 2;
const PATIENCE_MS = 120_000;

let channels = 0;

export function newChannel(isFollowed: boolean): Channel {
  return { id: ++channels, isFollowed };
}

export interface TrafficOptions {
  readonly channel: Channel;
  /** Sent in turn, over and over. */
  readonly lines: readonly Line[];
  /** They are dealt to the nodes in turn. */
  readonly connections: number;
  /** Each connection is then another ordinary user's, and not an admin's. */
  readonly asUsers?: boolean;
}

export class Traffic {
  readonly channel: Channel;
  readonly rooms: number;
  readonly senders: Sender[] = [];
  readonly refusals = new Map<string, number>();
  sent = 0;
  answered = 0;
  acknowledged = 0;
  onAnswer: (send: number, connection: number, refusal?: string) => void = () => {};

  readonly #system: System;
  readonly #lines: readonly Line[];
  readonly #prepared: ((send: number) => void)[][] = [];
  #isCut = false;

  static async open(system: System, options: TrafficOptions): Promise<Traffic> {
    const traffic = new Traffic(system, options);
    for (let connection = 0; connection < options.connections; connection++) {
      await traffic.#connect(connection, options.asUsers ? connection : undefined);
    }
    return traffic;
  }

  private constructor(system: System, { channel, lines }: TrafficOptions) {
    this.#system = system;
    this.#lines = lines;
    this.channel = channel;
    this.rooms = lines.reduce((rooms, { room }) => Math.max(rooms, room + 1), 0);
  }

  /** Sends the next line. By default a room keeps to one connection, and so to the order sent. */
  send(connection?: number): void {
    const line = this.sent % this.#lines.length;
    const chosen = connection ?? present(this.#lines[line]).room % this.senders.length;
    present(this.#prepared[chosen]?.[line])(this.sent++);
  }

  /** Keeps `inFlight` sends unanswered on each connection, until the function given is called. */
  saturate(inFlight: number): () => void {
    this.onAnswer = (_, connection) => this.send(connection);
    for (let count = 0; count < inFlight; count++) {
      for (const connection of this.senders.keys()) this.send(connection);
    }
    return () => {
      this.onAnswer = () => {};
    };
  }

  untilAnswered(): Promise<unknown> {
    const isDone = (): boolean => {
      if (this.#isCut) throw new Error("a server closed a sender's connection");
      return this.answered === this.sent;
    };
    return eventually("every send to be answered", isDone, PATIENCE_MS);
  }

  /** Rejects unless every send is acknowledged, and the system holds exactly as many messages. */
  async verify(): Promise<void> {
    await this.untilAnswered();
    for (const [code, count] of this.refusals) throw new Error(`${count} sends got ${code}`);
    const stored = await this.#system.stored?.(this.channel, this.rooms);
    if (stored !== undefined && stored !== this.acknowledged) {
      throw new Error(`${this.acknowledged} messages were acknowledged, but ${stored} are stored`);
    }
  }

  [Symbol.dispose](): void {
    for (const sender of this.senders) sender.close();
  }

  async #connect(connection: number, user: number | undefined): Promise<void> {
    const sender = await this.#system.sender({
      node: connection % NODES,
      channel: this.channel,
      user,
      onAnswer: (send, refusal) => {
        this.answered++;
        if (refusal === undefined) this.acknowledged++;
        else this.refusals.set(refusal, (this.refusals.get(refusal) ?? 0) + 1);
        this.onAnswer(send, connection, refusal);
      },
    });
    void sender.closed.then(() => {
      this.#isCut = true;
    });
    this.senders.push(sender);
    this.#prepared.push(this.#lines.map((line) => sender.prepare(line)));
  }
}

/**
 * Calls `act` at an even rate, whatever comes of it, until the function given is called. `act` is
 * told the time that its latency counts from, so that a stall of this process counts too.
 */
export function pace(perSecond: number, act: (startedAtMs: number) => void): () => void {
  let dueAtMs = performance.now();
  const timer = setInterval(() => {
    for (const nowMs = performance.now(); dueAtMs <= nowMs; dueAtMs += 1000 / perSecond) {
      act(Math.min(nowMs, dueAtMs + TIMER_SLACK_MS));
    }
  }, 1);
  return () => clearInterval(timer);
}
