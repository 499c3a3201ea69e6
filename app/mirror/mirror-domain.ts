// A mirror's side of the Messages domain, for the vShards of one group. It compares with the replica
// that it follows, at a log op up to which all has been pushed, so writes cause no differences.
import { equalBytes } from "../../net/bytes.ts";
import { ChatError } from "../../net/errors.ts";
import { vshardOf } from "../../net/ids.ts";
import type { RoomState } from "../../storage/snapshot/history.ts";
import type { Cluster } from "../cluster/cluster.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { Pending, type Steps } from "../migration/steps.ts";
import type { LiveRoom } from "../rooms/live-rooms.ts";
import { Moved } from "../rooms/moved.ts";
import { subjectOf } from "../rooms/notes.ts";
import { type Page, pageQuery } from "../rooms/queries.ts";
import type { StoreObserver } from "../rooms/room-store.ts";
import type { AntiEntropy } from "../sync/anti-entropy.ts";
import { Busy, type Domain, type Received, type View } from "../sync/domain.ts";
import { hashAt, reportFork } from "../sync/forks.ts";
import { decodeRoomRecord, recordId } from "../sync/room-records.ts";
import { RoomTree } from "../sync/room-tree.ts";
import type { MirrorStore } from "./mirror-store.ts";
import type { News } from "./protocol.ts";

export interface MirrorDomainOptions {
  readonly group: RoomGroup;
  readonly store: MirrorStore;
  readonly cluster: Cluster;
  readonly sync: AntiEntropy;
  readonly link: {
    readonly source: number | undefined;
    readonly roomsBehind: number;
    want(roomId: Uint8Array): boolean;
    wake(): void;
  };
  /** `scope` has 1 for each vShard in which the mirror has been shown to equal the group. */
  onAgreed(scope: Uint8Array): void;
}

export class MirrorDomain implements Domain, StoreObserver {
  readonly name = "Messages";
  readonly group: number;
  wantsMark = false;

  readonly #options: MirrorDomainOptions;
  /** In hex, rooms whose heads this exchange has accounted for: they are behind, or have forked. */
  readonly #explained = new Set<string>();
  #watch: { scope: Uint8Array; tree: RoomTree } | undefined;

  constructor(options: MirrorDomainOptions) {
    this.#options = options;
    this.group = options.group.config.group;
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
    this.#explained.clear();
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

  *onSurplus(cbor: Uint8Array, peer: number): Steps<"unchanged"> {
    const ours = decodeRoomRecord(cbor);
    // When a room's policy is taken away, its bounds go and no other record comes.
    if (ours.kind === "bounds") yield* this.#want(ours);
    else if (!this.#explained.delete(ours.id.toHex())) yield* this.#checkAhead(peer, ours);
    return "unchanged";
  }

  /** The scope is the one that was compared, since a change of it voids the exchange. */
  onAgreed(): void {
    if (this.#watch) this.#options.onAgreed(this.#watch.scope);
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

  /** Voids any exchange under way. The next one builds another tree. */
  close(): void {
    if (this.#watch) this.#options.store.rooms.unobserve(this);
    this.#watch = undefined;
  }

  /** The room counts as mended once it has been fetched. */
  *#judge(peer: number, theirs: ReturnType<typeof decodeRoomRecord>): Steps<"unchanged"> {
    const { store, sync } = this.#options;
    const { id, head, headHash, kind } = theirs;
    const [hash, ownHead] = yield* sync.exchanges.pace.read(
      () => [hashAt(store.rooms, id, head), store.rooms.facts(id)?.head ?? 0] as const,
    );
    const isForked = hash !== undefined && !equalBytes(hash, headHash);
    if (kind === "head" && ownHead > 0 && (isForked || ownHead <= head)) {
      this.#explained.add(id.toHex());
    }
    if (isForked) yield* this.#report(peer, theirs, head);
    else yield* this.#want(theirs);
    return "unchanged";
  }

  /** The peer may only lag behind an earlier source. A fresh read has all that was ever committed. */
  *#checkAhead(peer: number, ours: RoomState): Steps {
    const args = { roomId: ours.id, after: 0, limit: 0 };
    const page = yield* new Pending<Page>((done) =>
      this.#options.group.readOwned([vshardOf(ours.id)], pageQuery, args, "fresh", done),
    ).outcome();
    if (page instanceof Moved) return;
    if (page instanceof ChatError) throw page;
    if (page.head < ours.head) yield* this.#report(peer, ours, page.head + 1);
  }

  #report(peer: number, room: RoomState, roomOp: number): Steps {
    const { store, cluster, sync } = this.#options;
    const suspicion = { group: this.group, peer, store: store.rooms, room, roomOp };
    return reportFork(sync.exchanges, cluster, suspicion);
  }

  *#want(room: RoomState): Steps {
    const { link, sync } = this.#options;
    while (!link.want(subjectOf(room) ?? room.id)) yield sync.exchanges.pace.nextTick;
  }
}
