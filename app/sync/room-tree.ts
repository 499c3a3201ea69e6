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

const MARKS_MAX = 4;
const ROOMS_PER_READ = 128;

interface Mark {
  readonly op: number;
  /** Each mark begins a period. */
  readonly period: number;
}

/** How a room stood when a period began in which it changed. */
interface Version {
  readonly period: number;
  readonly state: RoomState;
}

export class RoomTree {
  readonly #store: RoomStore;
  readonly #pace: Pace;
  readonly #isCurrent: () => boolean;
  /** 1 for each vShard that it covers. */
  readonly #scope: Uint8Array;
  readonly #tree = new MerkleTree();
  readonly #digests = new Uint8Array(VSHARD_COUNT * VSHARD_DIGEST_BYTES);
  /** By room id in hex, oldest first. The tree holds a room's first version, or else its present. */
  readonly #versions = new Map<string, Version[]>();
  /** Left on each room that is noted in this period, to spare a busy one the look-up. */
  #token = {};
  #marks: Mark[] = [];
  #period = 0;
  /** The period that the tree is being brought up to. */
  #goal = Number.POSITIVE_INFINITY;
  /** The vShards that the first scan has yet to read, and how far it is into the last of them. */
  #unread: number[] | undefined;
  #readUntilId: Uint8Array | undefined;

  /** Once `isCurrent` is false, the store may have changed unheard, and is not read again. */
  constructor(store: RoomStore, scope: Uint8Array, pace: Pace, isCurrent: () => boolean) {
    this.#isCurrent = isCurrent;
    this.#store = store;
    this.#scope = scope;
    this.#pace = pace;
  }

  get newestMark(): number | undefined {
    return this.#marks.at(-1)?.op;
  }

  /** Whether it holds notes that `standAt` would free. */
  get hasNotes(): boolean {
    return this.#versions.size > 0;
  }

  /** Names the store's present state. */
  mark(op: number): void {
    this.#marks = this.#marks.filter((mark) => mark.op !== op).slice(1 - MARKS_MAX);
    this.#marks.push({ op, period: ++this.#period });
    this.#token = {};
  }

  /** It must hear of every change. */
  beforeChange(room: LiveRoom): void {
    if (room.notedIn === this.#token || !this.#scope[room.vshard]) return;
    room.notedIn = this.#token;
    if (isHiddenRoom(room.id) && isHoldingRoom(room.id)) return;
    const key = room.id.toHex();
    const versions = this.#versions.get(key);
    if (versions?.at(-1)?.period === this.#period) return;
    const version = { period: this.#period, state: this.#store.stateOf(room.id) };
    if (!versions) this.#versions.set(key, [version]);
    else {
      const oldest = Math.min(this.#goal, this.#marks[0]?.period ?? this.#period);
      while (versions[1] && versions[1].period < oldest) versions.splice(1, 1);
      versions.push(version);
    }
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
    for (const [key, versions] of this.#versions.entries().take(this.#versions.size)) {
      yield* this.#look(() => this.#advance(key, versions, mark.period));
      yield* this.#pace.spend(3);
    }
    this.#goal = Number.POSITIVE_INFINITY;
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
    return this.#versions.get(id.toHex())?.[0]?.state ?? this.#store.stateOf(id);
  }

  #advance(key: string, versions: Version[], period: number): void {
    const held = versions[0] as Version;
    if (held.period >= period) return;
    const kept = versions.filter((version) => version.period >= period);
    const [before, after] = [held.state, kept[0]?.state ?? this.#store.stateOf(held.state.id)];
    for (const kind of kindsOf(before)) {
      if (!isSameRecord(kind, before, after)) this.#tree.remove(this.#toggle(kind, before));
    }
    for (const kind of kindsOf(after))
      if (!isSameRecord(kind, before, after)) this.#add(kind, after);
    if (kept.length > 0) this.#versions.set(key, kept);
    else this.#versions.delete(key);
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
    const noted = this.#versions.get(room.id.toHex())?.[0]?.state;
    return noted ?? ("headHash" in room ? room : this.#store.stateOf(room.id));
  }

  #add(kind: RecordKind, room: RoomState): void {
    this.#tree.add(this.#toggle(kind, room));
  }

  /** Puts a record into its vShard's digest, or takes it out, and gives its id. */
  #toggle(kind: RecordKind, room: RoomState): Uint8Array {
    const id = recordId(kind, room);
    const at = vshardOf(room.id) * VSHARD_DIGEST_BYTES;
    xorInto(this.#digests, at, id.subarray(-VSHARD_DIGEST_BYTES));
    return id;
  }
}
