// Runs with a mirror, an edge and anti-entropy, and the checks on what those copies hold.
import type { Kind } from "../../app/directory/kind.ts";
import { MEMBER } from "../../app/directory/members.ts";
import { USER_PROFILE } from "../../app/directory/profiles.ts";
import { Notes } from "../../app/rooms/notes.ts";
import type { RoomStore } from "../../app/rooms/room-store.ts";
import { RoomView } from "../../app/rooms/room-view.ts";
import { formatUuid } from "../../net/ids.ts";
import { flagsOf, isErased, kindOf, parentIdOf } from "../../net/message.ts";
import { DamageError } from "../../storage/disk.ts";
import type { RoomRecord } from "./checker.ts";
import { ROOM } from "./conversations.ts";
import { check, type Setup } from "./environment.ts";
import type { NodeListener, Process, SimNode } from "./node.ts";
import type { Random } from "./random.ts";
import type { World } from "./world.ts";

/** An agreement this long before the copies were seen to be equal counts too. */
const RECENT_MS = 1000;

/** The last two nodes hold no replica: an edge, then the mirror. */
export function withMirror(setup: Setup, random: Random): Setup {
  const mirror = Math.max(...setup.groups.flatMap(({ members }) => members)) + 2;
  const sync = { intervalMs: random.pick([700, 1500]), timeoutMs: 1000, markMs: 500 };
  return { ...setup, nodeCount: mirror, mirror, sync };
}

/** What the mirror has been seen to hold of a room. It may never take any of it back. */
interface Held {
  head: number;
  first: number;
  readonly erased: Set<number>;
}

export class CopyChecker implements NodeListener {
  readonly #world: World;
  readonly #records: readonly RoomRecord[];
  readonly #held = new Map<RoomRecord, Held>();
  #checked: { store: RoomStore; op: number } | undefined;
  /** When the copies were first found equal. Each must go on to show that by itself. */
  #equalAtMs: number | undefined;

  constructor(world: World, records: readonly RoomRecord[]) {
    this.#world = world;
    this.#records = records;
    world.observers.push((event, fields) => {
      if (event === "fault: wiped mirror") this.#held.clear();
      const isAlarm = event === "sync_fork" || event === "mirror_piece_refused";
      check(!isAlarm, () => `a false alarm: ${event} ${JSON.stringify(fields)}`);
    });
  }

  onServing(): void {}

  onTick({ process }: SimNode): void {
    const rooms = process?.isServing ? process.mirror?.rooms : undefined;
    const local = rooms?.isReady ? rooms.group.local : undefined;
    if (!local) return;
    const { store, appliedOp: op } = local.machine;
    const isChecked = this.#checked?.store === store && this.#checked.op === op;
    if (isChecked || op < local.journal.head.op) return;
    this.#checked = { store, op };
    for (const record of this.#records) this.#checkRoom(store, record);
    checkNotes(store);
  }

  /** What keeps the copies from being equal, and from knowing it. */
  unfinished(): string | undefined {
    const { nodes, setup } = this.#world;
    const processes = nodes.flatMap(({ process }) => (process?.isServing ? [process] : []));
    const difference = processes.length < nodes.length ? "a node is down" : this.#difference();
    if (difference) return difference;
    this.#equalAtMs ??= this.#world.node(1).nowUs() / 1000;
    const sinceMs = this.#equalAtMs - RECENT_MS;

    const [edge, mirror] = processes.slice(-2) as [Process, Process];
    const hasAgreed = ({ sync }: Process, name: string, id: number): boolean =>
      !!sync?.scoreboard.standings.some(
        ({ domain, group, agreedAtMs = 0 }) =>
          domain === name && group === id && agreedAtMs >= sinceMs,
      );
    if (!hasAgreed(edge, "Members", 0)) return "the edge has not agreed on members";
    const silent = setup.groups.find(({ id }) => !hasAgreed(mirror, "Messages", id));
    return silent && `the mirror has not agreed with group ${silent.id}`;
  }

  #difference(): string | undefined {
    const world = this.#world;
    const { mirror } = world.node(world.setup.mirror ?? 0).process ?? {};
    const stores = world.setup.groups.map(
      ({ id }) => world.primary(id)?.replica(id)?.machine.store,
    );
    const [control, ...others] = stores.filter((store) => store !== undefined);
    if (!mirror || !control || stores.includes(undefined)) return "a group has no primary";
    try {
      const pairs = [
        [contentsOf([mirror.control.rooms]), contentsOf([control])],
        [contentsOf([mirror.rooms.rooms]), contentsOf(others)],
      ] as const;
      for (const [copy, original] of pairs) {
        const odd = [...copy.symmetricDifference(original)];
        if (odd.length > 0) return `the mirror differs in ${odd[0]?.slice(0, 80)}`;
      }
    } catch (error) {
      if (error instanceof DamageError) return error.message;
      throw error;
    }
    const directories = new Set(
      world.nodes.map(({ process }) =>
        [recordsOf(process as Process, MEMBER), recordsOf(process as Process, USER_PROFILE)].join(),
      ),
    );
    return directories.size > 1 ? "the directories differ" : undefined;
  }

  #checkRoom(store: RoomStore, record: RoomRecord): void {
    const { id, name } = record.room;
    const room = store.stateOf(id);
    const held = this.#held.getOrInsert(record, { head: 0, first: 1, erased: new Set() });
    check(room.head >= held.head, () => `the mirror has lost events of ${name}`);
    check(room.first >= held.first, () => `expired events of ${name} are back on the mirror`);
    check(room.first === 1 || record.mayExpire, () => `the mirror has trimmed ${name} unasked`);
    for (const event of store.events(room, room.first, room.head)) {
      if (event.roomOp > held.head) record.onEvent(event);
      if (isErased(event.message)) held.erased.add(event.roomOp);
      else check(!held.erased.has(event.roomOp), () => `an erased body of ${name} is back`);
    }
    Object.assign(held, { head: room.head, first: room.first });
  }
}

/** At every moment, a mirror has exactly the notes and the erasures that go with its events. */
function checkNotes(store: RoomStore): void {
  const room = RoomView.committed(store, ROOM.id);
  const notes = new Notes(room);
  const changes = room
    .range(1, room.head)
    .filter(({ message }) => kindOf(flagsOf(message)) !== "message");
  const isInStep =
    (notes.last?.roomOp ?? 0) <= room.head && notes.changesPast(0) === changes.length;
  check(isInStep, () => "the mirror's notes are out of step with its events");
  for (const { message } of changes) {
    const target = kindOf(flagsOf(message)) === "delete" && room.find(parentIdOf(message));
    check(!target || isErased(target.message), () => "the mirror has a deleted message's body");
  }
}

/** A line for each room that the stores own, hidden ones too. */
function contentsOf(stores: readonly RoomStore[]): Set<string> {
  const lines = new Set<string>();
  for (const store of stores) {
    for (const room of store.list(undefined, Number.POSITIVE_INFINITY)) {
      const { id, name, head, first, attributes } = room;
      if (head === 0 && attributes.length === 0) continue;
      const events = store.loggedEvents(room, first, head);
      const hashes = events.map(({ message, loggedAtMs }) => Bun.hash(message, loggedAtMs));
      lines.add([formatUuid(id), head, first, name.toHex(), attributes.toHex(), hashes].join());
    }
  }
  return lines;
}

function recordsOf<State>({ directory }: Process, kind: Kind<State>): string {
  const keys = directory?.copy.keys(kind, undefined, -1) ?? [];
  return keys.map((key) => [key, directory?.records.state(kind, key)]).join();
}
