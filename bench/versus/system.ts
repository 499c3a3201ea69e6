// What the load needs of a system. Every measure is written once, against this.
import type { Line } from "./lines.ts";

export const NODES = 3;

/** A fresh set of rooms. */
export interface Channel {
  /** No two have the same. It is part of each room's name and each key. */
  readonly id: number;
  /** Whether anyone will subscribe, so that a system need not pay for deliveries otherwise. */
  readonly isFollowed: boolean;
}

export interface Connection {
  readonly closed: Promise<void>;
  close(): void;
}

export interface Sender extends Connection {
  readonly isCongested: boolean;
  /** Does all the encoding that it can beforehand, and gives the function that sends the line. */
  prepare(line: Line): (send: number) => void;
}

export interface SenderOptions {
  readonly node: number;
  readonly channel: Channel;
  /** An ordinary user's number. Without it, an admin. */
  readonly user?: number | undefined;
  /** `refusal` is an error's code, and absent for an acknowledgement. */
  onAnswer(send: number, refusal?: string): void;
}

export interface SubscriberOptions {
  readonly node: number;
  readonly channel: Channel;
  readonly user: number;
  readonly rooms: readonly number[];
  /** Catches up from this op. Only TigerChat is asked to. */
  readonly after?: number;
  onDelivery(send: number): void;
}

export interface System extends AsyncDisposable {
  /** The servers' process ids, by node. */
  readonly pids: readonly number[];
  sender(options: SenderOptions): Promise<Sender>;
  /** Resolves once the node has confirmed every subscription. */
  subscriber(options: SubscriberOptions): Promise<Connection>;
  /** The node that leads the channel's log. */
  leader(channel: Channel): Promise<number>;
  /** How many of the channel's messages are stored. Absent if the system stores nothing. */
  stored?(channel: Channel, rooms: number): Promise<number>;
}
