// What the clients of a chaos run did and saw. All times are from one monotonic clock.

/** The content of an event that came with no body, and marked as erased. */
export const ERASED = "erased";

/** An event as a client saw it. `content` stands for its author and body, and names its send. */
export interface Sighting {
  readonly op: number;
  readonly id: string;
  readonly content: string;
}

export interface Send {
  readonly room: string;
  /** No two sends have the same. */
  readonly content: string;
  /** When it was first sent. */
  readonly sentAtMs: number;
  /** Undefined once it has had to be retried, since a retry may land after later sends. */
  connection: number | undefined;
  /** More than one if it was repeated on purpose. */
  readonly acks: Ack[];
}

export interface Ack {
  readonly node: string;
  readonly op: number;
  readonly id: string;
  readonly atMs: number;
}

export interface Read {
  readonly node: string;
  readonly room: string;
  /** It asked for the node's own copy, so it need not be up to date. */
  readonly isStaleAllowed: boolean;
  readonly startedAtMs: number;
  readonly endedAtMs: number;
  readonly after: number;
  readonly head: number;
  readonly first: number;
  readonly events: Sighting[];
}

/** A follower of a room from its start, through any number of connections. */
export interface Subscriber {
  readonly node: string;
  readonly room: string;
  /** Each is a read whose events go on coming. Its `after` is the last op of those before it. */
  readonly subscriptions: Read[];
}

/** A room as one node gave it at the end, after the last send. */
export interface Copy {
  readonly node: string;
  readonly room: string;
  readonly first: number;
  readonly events: Sighting[];
}

export interface Retention {
  readonly maxCount?: number;
  readonly maxAgeSeconds?: number;
}

export interface Erasure {
  readonly room: string;
  readonly op: number;
  /** Undefined if the outcome is unknown. */
  doneAtMs: number | undefined;
}

/** A read of a user's profile, begun after its only write was acknowledged. */
export interface ProfileRead {
  readonly node: string;
  readonly written: string;
  readonly read: string | null;
}

export interface History {
  readonly nodes: string[];
  readonly rooms: string[];
  /** By room. A room with none keeps everything. */
  readonly retention: Record<string, Retention>;
  readonly erasures: Erasure[];
  readonly profileReads: ProfileRead[];
  /** In the order sent. */
  readonly sends: Send[];
  readonly reads: Read[];
  readonly subscribers: Subscriber[];
  readonly copies: Copy[];
  /** The spells with no fault. In each, every node must acknowledge a new send. */
  readonly calms: { readonly fromMs: number; readonly untilMs: number }[];
  /** Answers that no fault excuses, such as `key_conflict`. */
  readonly surprises: string[];
}

export function emptyHistory(nodes: string[], rooms: string[]): History {
  return {
    nodes,
    rooms,
    retention: {},
    erasures: [],
    profileReads: [],
    sends: [],
    reads: [],
    subscribers: [],
    copies: [],
    calms: [],
    surprises: [],
  };
}
