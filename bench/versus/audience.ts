// Many subscribers.
import type { Channel, Connection, System } from "./system.ts";

/** Few enough to fit a listening socket's backlog. */
const OPENING_AT_ONCE = 200;
const RETRY_MS = 250;
const ATTEMPTS_MAX = 40;

/** NATS confirms a subscription before it has told its other servers, and has no catching up. */
const SPREAD_MS = 300;

/** Opens `count` connections, which close with what this gives. */
export async function gather(
  count: number,
  open: (index: number) => Promise<Connection>,
): Promise<Disposable> {
  const connections: Connection[] = [];
  while (connections.length < count) {
    const length = Math.min(OPENING_AT_ONCE, count - connections.length);
    const opening = Array.from({ length }, (_, index) => open(connections.length + index));
    connections.push(...(await Promise.all(opening)));
  }
  await Bun.sleep(SPREAD_MS);
  return {
    [Symbol.dispose]() {
      for (const connection of connections) connection.close();
    },
  };
}

/** Follows one of several rooms that are sent to in turn, and so knows which send must come next. */
export class Follower {
  /** The last op that it has got. */
  cursor = 0;
  /** Deliveries that were not the next one: gaps, repeats and strays. */
  faults = 0;
  failedAttempts = 0;
  readonly #system: System;
  readonly #channel: Channel;
  readonly #user: number;
  readonly #rooms: number;
  #connection: Connection | undefined;

  constructor(system: System, channel: Channel, user: number, rooms: number) {
    this.#system = system;
    this.#channel = channel;
    this.#user = user;
    this.#rooms = rooms;
  }

  /** How many of its room's messages it lacks, out of `sent` to all the rooms. */
  lagBehind(sent: number): number {
    return Math.ceil((sent - (this.#user % this.#rooms)) / this.#rooms) - this.cursor;
  }

  /** Subscribes from its cursor, and tries again as a real client would. */
  async connect(node: number): Promise<Connection> {
    this.#connection = undefined;
    for (let attempt = 1; !this.#connection; attempt++) {
      try {
        this.#connection = await this.#subscribe(node);
      } catch (error) {
        if (attempt === ATTEMPTS_MAX) throw error;
        this.failedAttempts++;
        await Bun.sleep(RETRY_MS * (1 + Math.random()));
      }
    }
    return this.#connection;
  }

  drop(): void {
    this.#connection?.close();
  }

  #subscribe(node: number): Promise<Connection> {
    const room = this.#user % this.#rooms;
    return this.#system.subscriber({
      node,
      channel: this.#channel,
      user: this.#user,
      rooms: [room],
      after: this.cursor,
      onDelivery: (send) => {
        if (send !== this.cursor * this.#rooms + room) this.faults++;
        this.cursor = Math.floor(send / this.#rooms) + 1;
      },
    });
  }
}
