// A mirror's side of the Messages domain, for the vShards of one group. It compares with the replica
// that it follows, at a log op up to which all has been pushed, so writes cause no differences.
import { equalBytes } from "../../net/bytes.ts";
import type { RoomState } from "../../storage/snapshot/history.ts";
import type { Cluster } from "../cluster/cluster.ts";
import type { Steps } from "../migration/steps.ts";
import type { LiveRoom } from "../rooms/live-rooms.ts";
import { subjectOf } from "../rooms/notes.ts";
import type { StoreObserver } from "../rooms/room-store.ts";
import type { AntiEntropy } from "../sync/anti-entropy.ts";
import { Busy, type Domain, type Received, type View } from "../sync/domain.ts";
import { hashAt, reportFork } from "../sync/forks.ts";
import { decodeRoomRecord, recordId } from "../sync/room-records.ts";
import { RoomTree } from "../sync/room-tree.ts";
import type { MirrorStore } from "./mirror-store.ts";
import type { News } from "./protocol.ts";

export interface MirrorDomainOptions {
  readonly group: number;
  readonly store: MirrorStore;
  readonly cluster: Cluster;
  readonly sync: AntiEntropy;
  readonly link: {
    readonly source: number | undefined;
    readonly roomsBehind: number;
    want(roomId: Uint8Array): boolean;
    wake(): void;
  };
}

export class MirrorDomain implements Domain, StoreObserver {
  readonly name = "Messages";
  readonly group: number;
  wantsMark = false;

  readonly #options: MirrorDomainOptions;
  #watch: { scope: Uint8Array; tree: RoomTree } | undefined;

  constructor(options: MirrorDomainOptions) {
    this.#options = options;
    this.group = options.group;
  }

  peers(): readonly number[] {
    const { source } = this.#options.link;
    return source === undefined ? [] : [source];
  }

  believes(peer: number): boolean {
    return peer === this.#options.link.source;
  }

  isBelievedBy(): boolean {
    return false;
  }

  *open(peer: number): Steps<View> {
    const { link, sync } = this.#options;
    if (link.roomsBehind > 0) throw new Busy("the mirror is catching up");
    this.wantsMark = true;
    link.wake();
    while (this.wantsMark && link.source === peer) yield sync.exchanges.pace.nextTick;
    const tree = this.#watch?.tree;
    if (link.source !== peer || tree?.newestMark === undefined) throw new Busy("the feed was lost");
    return yield* tree.standAt(tree.newestMark);
  }

  // biome-ignore lint/correctness/useYield: it only refuses
  *join(): Steps<View> {
    throw new Busy("a mirror begins its own exchanges");
  }

  read(cbor: Uint8Array): Received {
    const theirs = decodeRoomRecord(cbor);
    return { id: recordId(theirs.kind, theirs), accept: (peer) => this.#judge(peer, theirs) };
  }

  /** When a room's policy is taken away, its bounds go and no other record comes. */
  *onSurplus(cbor: Uint8Array): Steps {
    const ours = decodeRoomRecord(cbor);
    if (ours.kind === "bounds") yield* this.#want(ours);
  }

  /** The answer to a call that asked for a mark has been stored. With none, the next one asks again. */
  onMark(mark: News["mark"]): void {
    if (!mark) return;
    const { store, sync } = this.#options;
    const { scope, op } = mark;
    if (!this.#watch) store.rooms.observe(this);
    if (!this.#watch || this.#watch.tree.isSpent || !equalBytes(this.#watch.scope, scope)) {
      const isCurrent = (): boolean => this.#watch?.scope === scope;
      const { pace } = sync.exchanges;
      const seed = store.group.host.randomU32();
      const tree = new RoomTree({ store: store.rooms, scope, pace, seed, isCurrent });
      this.#watch = { scope, tree };
    }
    this.#watch.tree.mark(op);
    this.wantsMark = false;
  }

  beforeChange(room: LiveRoom): void {
    this.#watch?.tree.beforeChange(room);
  }

  close(): void {
    if (this.#watch) this.#options.store.rooms.unobserve(this);
    this.#watch = undefined;
  }

  /** The room counts as mended once it has been fetched. */
  *#judge(peer: number, theirs: ReturnType<typeof decodeRoomRecord>): Steps<"unchanged"> {
    const { store, cluster, sync } = this.#options;
    const { pace } = sync.exchanges;
    const ours = yield* pace.read(() => hashAt(store.rooms, theirs.id, theirs.head));
    if (ours && !equalBytes(ours, theirs.headHash)) {
      const place = { group: this.group, peer, store: store.rooms };
      yield* reportFork(sync.exchanges, cluster, { ...place, room: theirs, roomOp: theirs.head });
    } else yield* this.#want(theirs);
    return "unchanged";
  }

  *#want(room: RoomState): Steps {
    const { link, sync } = this.#options;
    while (!link.want(subjectOf(room) ?? room.id)) yield sync.exchanges.pace.nextTick;
  }
}
