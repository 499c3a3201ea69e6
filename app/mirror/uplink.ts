// A mirror's tie to one group: a session with one of its replicas, which pushes what changes, and
// the fetching of the rooms that a push or a comparison has shown to be behind.
import { type ChatError, DecodeError } from "../../net/errors.ts";
import type { LogFields } from "../../net/logger.ts";
import type { Cluster } from "../cluster/cluster.ts";
import type { GroupEvent } from "../group/host.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { call, runSteps, type Steps } from "../migration/steps.ts";
import type { Retention } from "../rooms/items.ts";
import type { AntiEntropy } from "../sync/anti-entropy.ts";
import { reportFork } from "../sync/forks.ts";
import type { Inspection } from "./inspection.ts";
import { MirrorDomain, type MirrorDomainOptions } from "./mirror-domain.ts";
import type { MirrorStore } from "./mirror-store.ts";
import {
  FOLLOW,
  type News,
  NUDGE,
  type Place,
  PULL,
  PULL_ROOMS_MAX,
  type Pulled,
} from "./protocol.ts";

/** Rooms that wait to be fetched. A comparison pauses at this, and pushes leave the rest to one. */
const WANTED_MAX = 16_384;
const RETRY_MS = 100;
const RETRY_MAX_MS = 1000;

export interface UplinkOptions {
  readonly group: RoomGroup;
  readonly store: MirrorStore;
  readonly cluster: Cluster;
  readonly sync: AntiEntropy;
  /** How long a replica holds a call when nothing happens. */
  readonly idleMs: number;
  /** Whether this group's copy of the cluster's retention policy is the one to keep. */
  keepsRetention(): boolean;
  readonly onAgreed: MirrorDomainOptions["onAgreed"];
}

interface Session {
  readonly id: number;
  readonly node: number;
  isWaiting: boolean;
}

export class Uplink {
  readonly domain: MirrorDomain;

  readonly #options: UplinkOptions;
  /** By id in hex. */
  readonly #wanted = new Map<string, Uint8Array>();
  #session: Session | undefined;
  #turn: number;
  #restMs = 0;
  #retryMs = RETRY_MS;
  #hasFetched = false;

  constructor(options: UplinkOptions) {
    const { group, store, cluster, sync, onAgreed } = options;
    this.#options = options;
    this.#turn = cluster.self;
    this.domain = new MirrorDomain({ group, store, cluster, sync, onAgreed, link: this });
    sync.exchanges.domains.add(this.domain);
  }

  /** The replica that is being followed. */
  get source(): number | undefined {
    return this.#session?.node;
  }

  get roomsBehind(): number {
    return this.#wanted.size;
  }

  /** Has the room fetched, and gives false if too many are waiting. */
  want(roomId: Uint8Array): boolean {
    if (this.#wanted.size >= WANTED_MAX) return false;
    this.#wanted.set(roomId.toHex(), new Uint8Array(roomId));
    this.wake();
    return true;
  }

  /** There is something to do other than wait for a push. */
  wake(): void {
    const session = this.#session;
    if (!session?.isWaiting) return;
    session.isWaiting = false;
    const nudge = { group: this.domain.group, session: session.id };
    this.#options.cluster.ask(session.node, NUDGE, nudge, () => {});
  }

  tick(elapsedMs: number): void {
    const { group, store } = this.#options;
    this.#restMs -= elapsedMs;
    if (this.#session || this.#restMs > 0 || !store.isReady) return;
    const linked = group.config.members.filter((node) => group.host.isLinked(node));
    const node = linked[this.#turn++ % linked.length];
    if (node === undefined) return;
    const session = { id: group.host.randomU32() * 2 ** 20, node, isWaiting: false };
    this.#session = session;
    runSteps(
      this.#follow(session),
      () => this.#session === session,
      (error) => this.#onLost(session, error),
    );
  }

  close(): void {
    this.#session = undefined;
    this.#options.sync.exchanges.domains.delete(this.domain);
    this.domain.close();
  }

  #onLost({ node }: Session, error: ChatError | undefined): void {
    const { host, config } = this.#options.group;
    if (this.#retryMs === RETRY_MS) {
      host.note(config.group, "mirror_feed_lost", { peer: node, cause: error?.message });
    }
    this.#session = undefined;
    this.#restMs = this.#retryMs;
    this.#retryMs = Math.min(2 * this.#retryMs, RETRY_MAX_MS);
  }

  /** One thing at a time, so the pace of the mirror's disk is the pace of the pushes. */
  *#follow(session: Session): Steps {
    const { cluster, sync, idleMs } = this.#options;
    const { domain } = this;
    for (let serial = 0; ; serial++) {
      const wantsMark = domain.wantsMark;
      session.isWaiting = !wantsMark && this.#wanted.size === 0;
      const waitMs = session.isWaiting ? idleMs : 0;
      const request = { group: domain.group, session: session.id, serial, waitMs, wantsMark };
      const news = yield* call<News>((done) =>
        cluster.ask(session.node, FOLLOW, request, done, { timeoutMs: waitMs + idleMs }),
      );
      session.isWaiting = false;
      yield* this.#store(session, news.pieces);
      if (wantsMark) domain.onMark(news.mark);
      if (news.hasMissed) sync.exchanges.request(domain);
      yield* this.#keepRetention(news.retention);
      if (this.#wanted.size > 0) yield* this.#pull(session);
      this.#retryMs = RETRY_MS;
    }
  }

  *#keepRetention(retention: Retention): Steps {
    if (this.#options.keepsRetention()) yield* this.#options.store.keepRetention(retention);
  }

  *#pull(session: Session): Steps {
    const { cluster, sync, store, idleMs } = this.#options;
    const { exchanges, scoreboard } = sync;
    const places: Place[] = [];
    for (const id of this.#wanted.values().take(PULL_ROOMS_MAX).toArray()) {
      if (places.push(yield* exchanges.pace.read(() => store.placeOf(id))) % 64 === 0) {
        yield exchanges.pace.breathe;
      }
    }
    const request = { group: this.domain.group, places };
    const { pieces, wholeCount } = yield* call<Pulled>((done) =>
      cluster.ask(session.node, PULL, request, done, { timeoutMs: idleMs }),
    );
    const grown = yield* this.#store(session, pieces);
    // A room that came cut short and gained nothing is forked or unsound, and would come so again.
    for (const [index, { roomId }] of places.slice(0, wholeCount + 1).entries()) {
      const key = roomId.toHex();
      const isTried = index < wholeCount || (wholeCount === 0 && !grown.has(key));
      if (isTried) this.#wanted.delete(key);
      if (isTried && grown.has(key)) scoreboard.standingOf(session.node, this.domain).mended++;
    }
    this.#hasFetched ||= grown.size > 0;
    if (this.#wanted.size > 0 || !this.#hasFetched) return;
    this.#hasFetched = false;
    this.#note("mirror_caught_up", session);
    exchanges.request(this.domain);
  }

  /** Gives the rooms that have gained something. */
  *#store(session: Session, pieces: readonly Uint8Array[]): Steps<Set<string>> {
    const { sync, store } = this.#options;
    const grown = new Set<string>();
    for (const outcome of yield* store.store(pieces, sync.exchanges.pace)) {
      if (outcome instanceof DecodeError) {
        sync.scoreboard.totals.rejected++;
        this.#note("mirror_piece_refused", session, { cause: outcome.message });
        continue;
      }
      const { verdict, steps } = outcome;
      const { id } = steps[0].after;
      for (const { expiredCount } of steps) sync.scoreboard.totals.rejected += expiredCount;
      if (verdict === "fork") yield* this.#onFork(session, outcome);
      if (verdict === "gap" && this.want(id)) this.#note("mirror_gap", session);
      if (verdict !== "news") continue;
      grown.add(id.toHex());
      if (steps[0].isJump) this.#note("mirror_skipped_expired", session);
    }
    return grown;
  }

  *#onFork({ node: peer }: Session, { steps }: Inspection): Steps {
    const { sync, cluster, store } = this.#options;
    const { before, after } = steps.find(({ isFork }) => isFork) ?? steps[0];
    const place = { group: this.domain.group, peer, store: store.rooms };
    yield* reportFork(sync.exchanges, cluster, { ...place, room: after, roomOp: before.head });
  }

  #note(event: GroupEvent, { node }: Session, fields: LogFields = {}): void {
    this.#options.group.host.note(this.domain.group, event, { peer: node, ...fields });
  }
}
