// What an exchange needs from a set of records. Any step may throw a `ChatError` to end it.
import { ChatError } from "../../net/errors.ts";
import type { Steps } from "../migration/steps.ts";
import type { MerkleTree } from "./merkle-tree.ts";
import type { DomainName } from "./protocol.ts";

/** The node can't compare just now, and will be able to soon. */
export class Busy extends ChatError {
  constructor(cause: string) {
    super("unavailable", cause);
  }
}

export interface Listed {
  readonly id: Uint8Array;
  /** The record in CBOR. */
  encode(): Uint8Array;
}

/** A set as it stood at one moment. Its tree is not written to until the exchange has ended. */
export interface View {
  readonly tree: MerkleTree;
  /** The log op that it stands at, if the two sides must stand at the same. */
  readonly op?: number;
  /** For a set with no index by id: a digest of each vShard, which says where to look. */
  readonly digests?: Uint8Array;
  /** It no longer describes the set, and the exchange must end. */
  readonly isVoid?: boolean;
  /** The records in `buckets`. With `digests`, only those within `vshards`. */
  list(buckets: ReadonlySet<number>, vshards: readonly number[]): Steps<Listed[]>;
}

/** A record from a peer, whose id has been worked out afresh. */
export interface Received {
  readonly id: Uint8Array;
  accept(peer: number): Steps<"mended" | "unchanged" | "rejected">;
}

/** One set of records on one node. It has one exchange at a time. */
export interface Domain {
  readonly name: DomainName;
  /** The group whose voters have the truth about it. */
  readonly group: number;
  /** The nodes that it may begin an exchange with. */
  peers(): readonly number[];
  /** Whether this node heeds what `peer` sends. */
  believes(peer: number): boolean;
  isBelievedBy(peer: number): boolean;
  /** For the initiator. */
  open(peer: number): Steps<View>;
  /** For the responder, given the initiator's `op`. */
  join(peer: number, op: number | undefined): Steps<View>;
  /** The initiator hears of each record that a believed peer lacks, after what it has instead. */
  onSurplus?(cbor: Uint8Array, peer: number): Steps<"mended" | "unchanged">;
  /** The view that it last gave has proved equal to the peer's. */
  onAgreed?(): void;
  /** Throws a `DecodeError`. */
  read(cbor: Uint8Array): Received;
}
