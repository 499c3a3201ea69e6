// What goes into a replica and what comes out. It has no socket, file, clock or randomness.
import type { Packet } from "../../net/frame.ts";
import type { LogFields } from "../../net/logger.ts";
import type { Entry } from "../../storage/entry.ts";

export interface GroupConfig {
  readonly group: number;
  /** Node numbers, one or three. The primary of a view is `members[view % members.length]`. */
  readonly members: readonly number[];
  readonly self: number;
  readonly heartbeatMs: number;
  /** Silence that makes a primary suspect, before the round trip is allowed for. */
  readonly failureTimeoutMs: number;
  /** Uncommitted ops at most. A few keep the disks busy; more only make batches smaller. */
  readonly pipelineOps: number;
  /** The bound on one request, and on the requests of one entry together. */
  readonly batchBytes: number;
  /** Lets a group go on from what is left when a majority has lost its data. */
  readonly acceptsDataLoss: boolean;
}

export function primaryOf(config: GroupConfig, view: number): number {
  return config.members[view % config.members.length] as number;
}

/** Things worth a log line or a count. The simulator must reach each of them. */
export const REPLICA_EVENTS = [
  "view_entered",
  "view_started",
  "view_joined",
  "stepped_down",
  "log_truncated",
  "caught_up",
  "entries_fetched",
  "late_start_view",
  "recovery_started",
  "recovery_blocked",
  "recovered",
  "uncommitted_hole_dropped",
  "disk_full_refusal",
  "request_out_of_order",
] as const;

export type ReplicaEvent = (typeof REPLICA_EVENTS)[number];

export interface Effects {
  /** Best effort. A packet for this very node is delivered too, though never inside this call. */
  send(to: number, packet: Packet): void;
  isLinked(node: number): boolean;
  /** Asks for a call to `flush` once this turn of the event loop has been served. */
  wake(): void;
  /** The wall clock. It only stamps entries; safety never depends on it. */
  nowUs(): number;
  randomU32(): number;
  /** `primaryOf(view)` is leading. Called whenever that is seen, not only when it is news. */
  onLeader(view: number): void;
  /** The entries needed are released: get `peer`'s checkpoint, then call `onCheckpointInstalled`. */
  fetchCheckpoint(peer: number): void;
  isFetchingCheckpoint(): boolean;
  note(event: ReplicaEvent, fields?: LogFields): void;
}

/** A prepared entry's bytes, with room for the header at the front, and each request's result. */
export interface Batch {
  readonly bytes: Uint8Array;
  readonly results: Uint8Array[];
}

/** What is replicated. It must be a pure function of the entries that it is given. */
export interface StateMachine {
  /** The last op applied. */
  readonly appliedOp: number;
  /** Throws a `DecodeError` for bytes that `prepare` must not be given. */
  checkRequest(request: Uint8Array): void;
  /** Throws a `DecodeError` for bytes that `apply` must not be given. */
  checkEntry(body: Uint8Array): void;
  /** Whether it wants an entry although no request is waiting. */
  wantsEntry(): boolean;
  /**
   * On the primary, decides the next entry as if all earlier ones had been applied. Its body may be
   * at most twice `batchBytes`. Gives undefined, having changed nothing, if it can't yet.
   */
  prepare(requests: readonly Uint8Array[], op: number, timestampUs: number): Batch | undefined;
  /** Forgets what was prepared and not applied. */
  abandon(): void;
  /** Applies the next committed entry. Gives false, having changed nothing, if it can't yet. */
  apply(entry: Entry): boolean;
}
