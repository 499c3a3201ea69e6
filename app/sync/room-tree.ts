// The Messages tree of one store. Writes never wait for it, and it keeps nothing for an idle room:
// when a room is about to change, it notes how the room stood, and hashes when it is next compared.
//
// Those notes also let it stand at a moment of the recent past, called a mark. Two copies that mark
// the same log op have equal trees there, however much has been written since.
import { isHiddenRoom, VSHARD_COUNT, vshardOf } from "../../net/ids.ts";
import type { RoomState } from "../../storage/snapshot/history.ts";
import type { Steps } from "../migration/steps.ts";
import { isHoldingRoom } from "../rooms/holding.ts";
import type { LiveRoom } from "../rooms/live-rooms.ts";
import type { RoomFacts, RoomStore } from "../rooms/room-store.ts";
import { Busy, type Listed, type View } from "./domain.ts";
import { bucketOf, MerkleTree, xorInto } from "./merkle-tree.ts";
import type { Pace } from "./pace.ts";
import { VSHARD_DIGEST_BYTES } from "./protocol.ts";
import {
  encodeRoomRecord,
  isSameRecord,
  kindsOf,
  type RecordKind,
  recordId,
} from "./room-records.ts";
import { RoomVersions, VERSIONS_MAX, type Version } from "./room-versions.ts";

const MARKS_MAX = 4;
const ROOMS_PER_READ = 128;

interface Mark {
  readonly op: number;
  /** Each mark begins a period. */
  readonly period: number;
}

export interface RoomTreeOptions {
  readonly store: RoomStore;
  /** 1 for each vShard that it covers. */
  readonly scope: Uint8Array;
  readonly pace: Pace;
  /** Random, and kept from clients. */
  readonly seed: number;
  readonly versionsMax?: number;
  /** Once this is false, the store may have changed unheard, and is not read again. */
  isCurrent(): boolean;
}

export class RoomTree {
  /** More rooms have changed than it can note. It is of no more use, and another must be built. */
  isSpent = false;

  readonly #store: RoomStore;
  readonly #pace: Pace;
  readonly #isCurrent: () => boolean;
  readonly #scope: Uint8Array;
  readonly #versionsMax: number;
  readonly #tree = new MerkleTree();
  readonly #digests = new Uint8Array(VSHARD_COUNT * VSHARD_DIGEST_BYTES);
  /**
   * How each room stood when a period began in which it changed. The tree holds a room's oldest
   * version, or else its present.
   */
  #versions: RoomVersions;
  /** Left on each room that is noted in this period, to spare a busy one the look-up. */
  #token = {};
  #marks: Mark[] = [];
  #period = 0;
  /** The period that the tree is being brought up to. */
  #goal = Number.POSITIVE_INFINITY;
  /** The vShards that the first scan has yet to read, and how far it is into the last of them. */
  #unread: number[] | undefined;
  #readUntilId: Uint8Array | undefined;

  constructor(options: RoomTreeOptions) {
    this.#isCurrent = () => !this.isSpent && options.isCurrent();
    this.#store = options.store;
    this.#scope = options.scope;
    this.#pace = options.pace;
    this.#versionsMax = options.versionsMax ?? VERSIONS_MAX;
    this.#versions = new RoomVersions(options.seed);
  }

  get newestMark(): number | undefined {
    return this.#marks.at(-1)?.op;
  }

  /** Whether it holds notes that `standAt` would free. */
  get hasNotes(): boolean {
    return this.#versions.count > 0;
  }

  /** Names the store's present state. */
  mark(op: number): void {
    this.#marks = this.#marks.filter((mark) => mark.op !== op).slice(1 - MARKS_MAX);
    this.#marks.push({ op, period: ++this.#period });
    this.#token = {};
  }

  /** It must hear of every change. */
  beforeChange(room: LiveRoom): void {
    if (room.notedIn === this.#token || !this.#scope[room.vshard] || this.isSpent) return;
    room.notedIn = this.#token;
    const { id } = room;
    if (isHiddenRoom(id) && isHoldingRoom(id)) return;
    const versions = this.#versions;
    versions.drop(id, Math.min(this.#goal, this.#marks[0]?.period ?? this.#period), 1);
    versions.add(this.#period, this.#store.stateOf(id));
    if (versions.size <= this.#versionsMax) return;
    this.isSpent = true;
    this.#marks = [];
    this.#versions = new RoomVersions(0);
  }

  /** Reads the rooms, if it has not yet. It goes on from wherever an earlier call was broken off. */
  *#scan(): Steps {
    this.#unread ??= [...this.#store.vshards()].filter((vshard) => this.#scope[vshard]);
    for (let vshard = this.#unread.at(-1); vshard !== undefined; vshard = this.#unread.at(-1)) {
      const rooms = yield* this.#read(vshard, this.#readUntilId);
      for (const room of rooms) for (const kind of kindsOf(room)) this.#add(kind, room);
      this.#readUntilId = rooms[ROOMS_PER_READ - 1]?.id;
      if (!this.#readUntilId) this.#unread.pop();
      yield* this.#pace.spend(8 + 2 * rooms.length);
    }
  }

  /** Brings the tree up to a mark. It can't go back, and one caller at a time may use it. */
  *standAt(op: number): Steps<View> {
    const mark = this.#marks.find((mark) => mark.op === op);
    if (!mark) throw new Busy(`this copy has no mark at log op ${op}`);
    this.#marks = this.#marks.filter(({ period }) => period >= mark.period);
    this.#goal = mark.period;
    yield* this.#scan();
    for (const id of this.#versions.roomsBefore(mark.period)) {
      yield* this.#look(() => this.#advance(id, mark.period));
      yield* this.#pace.spend(3);
    }
    this.#goal = Number.POSITIVE_INFINITY;
    this.#versions = this.#versions.shrunk();
    const isCurrent = this.#isCurrent;
    return {
      tree: this.#tree,
      op,
      digests: this.#digests,
      get isVoid() {
        return !isCurrent();
      },
      list: (buckets, vshards) => this.#list(buckets, vshards),
    };
  }

  /** The room as the tree holds it. May throw a `DamageError`. */
  stateOf(id: Uint8Array): RoomState {
    return { ...this.#store.stateOf(id), ...this.#versions.oldest(id) };
  }

  #advance(id: Uint8Array, period: number): void {
    const after = this.#versions.oldest(id, period) ?? this.#store.stateOf(id);
    const before = this.#versions.oldest(id) ?? after;
    for (const kind of kindsOf(before)) {
      if (!isSameRecord(kind, before, after)) this.#tree.remove(this.#toggle(kind, before));
    }
    for (const kind of kindsOf(after))
      if (!isSameRecord(kind, before, after)) this.#add(kind, after);
    this.#versions.drop(id, period);
  }

  *#list(buckets: ReadonlySet<number>, vshards: readonly number[]): Steps<Listed[]> {
    const listed: Listed[] = [];
    for (const vshard of vshards.filter((vshard) => this.#scope[vshard])) {
      let afterId: Uint8Array | undefined;
      do {
        const rooms = yield* this.#read(vshard, afterId);
        for (const room of rooms) {
          for (const kind of kindsOf(room)) {
            const id = recordId(kind, room);
            const encode = (): Uint8Array => encodeRoomRecord(kind, room);
            if (buckets.has(bucketOf(id))) listed.push({ id, encode });
          }
        }
        afterId = rooms[ROOMS_PER_READ - 1]?.id;
        yield* this.#pace.spend(8 + 2 * rooms.length);
      } while (afterId);
    }
    return listed;
  }

  /** A page of rooms as the tree holds them, or will. */
  #read(vshard: number, afterId: Uint8Array | undefined): Steps<RoomState[]> {
    return this.#look(() =>
      this.#store.roomsIn(vshard, afterId, ROOMS_PER_READ).map((room) => this.#held(room)),
    );
  }

  #look<Result>(read: () => Result): Steps<Result> {
    return this.#pace.read(() => {
      if (!this.#isCurrent()) throw new Busy("the copy has been replaced");
      return read();
    });
  }

  #held(room: RoomFacts | RoomState): RoomState {
    const noted = this.#versions.oldest(room.id);
    if (noted) return { ...noted, name: room.name };
    return "headHash" in room ? room : this.#store.stateOf(room.id);
  }

  #add(kind: RecordKind, room: Version): void {
    this.#tree.add(this.#toggle(kind, room));
  }

  /** Puts a record into its vShard's digest, or takes it out, and gives its id. */
  #toggle(kind: RecordKind, room: Version): Uint8Array {
    const id = recordId(kind, room);
    const at = vshardOf(room.id) * VSHARD_DIGEST_BYTES;
    xorInto(this.#digests, at, id.subarray(-VSHARD_DIGEST_BYTES));
    return id;
  }
}
