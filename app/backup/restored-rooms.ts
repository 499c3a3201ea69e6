// The rooms of a backup, as the changes that a new group's snapshots are written from.
import { present } from "../../net/assert.ts";
import { authorAt, prevHashAt } from "../../net/message.ts";
import type { FileSet, LoggedEvent } from "../../storage/snapshot/file-set.ts";
import { compareRooms } from "../../storage/snapshot/format.ts";
import type { RoomChange, RoomState } from "../../storage/snapshot/history.ts";
import { inherited, isDirectoryLog } from "./former-cluster.ts";

const ROOMS_PER_READ = 256;
const EVENTS_PER_READ = 1024;

export interface SourceRoom {
  readonly history: FileSet;
  readonly state: RoomState;
}

/** Where a new group's rooms come from. */
export interface Selection {
  /** No room is included by two of them. */
  readonly parts: readonly { readonly history: FileSet; includes(roomId: Uint8Array): boolean }[];
  /** Events that entered the log later are left out. */
  readonly untilMs: number | undefined;
}

export function* roomsOf(history: FileSet): Generator<SourceRoom, undefined> {
  for (let afterId: Uint8Array | undefined; ; ) {
    const states = history.rooms(afterId, ROOMS_PER_READ);
    for (const state of states) yield { history, state };
    if (states.length < ROOMS_PER_READ) return;
    afterId = states.at(-1)?.id;
  }
}

/** The selected rooms in the order of a snapshot, each as it was at the selection's time. */
export function* selectedRooms({ parts, untilMs }: Selection): Generator<SourceRoom> {
  const cursors = parts.map(({ history, includes }) => {
    const rest = roomsOf(history).filter(({ state }) => includes(state.id));
    return { rest, next: rest.next().value };
  });
  for (;;) {
    let least: (typeof cursors)[number] | undefined;
    for (const cursor of cursors) {
      if (!cursor.next) continue;
      if (!least?.next || compareRooms(cursor.next.state.id, least.next.state.id) < 0)
        least = cursor;
    }
    const room = least?.next;
    if (!least || !room) return;
    least.next = least.rest.next().value;
    const state = untilMs === undefined ? room.state : prefixOf(room, headAt(room, untilMs));
    if (state.head > 0 || state.attributes.length > 0) yield { ...room, state };
  }
}

export function retainedCount({ head, first }: RoomState): number {
  return head + 1 - first;
}

function eventAt({ history, state }: SourceRoom, roomOp: number): LoggedEvent {
  return present(history.loggedEvents(state.id, roomOp, 1)[0], "a retained event");
}

/** Log times never go back within a room. What has expired stays counted, whenever it was logged. */
function headAt(room: SourceRoom, untilMs: number): number {
  let [low, high] = [room.state.first - 1, room.state.head];
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if (eventAt(room, middle).loggedAtMs <= untilMs) low = middle;
    else high = middle - 1;
  }
  return low;
}

/** The room as it was at `head`, which is at least `first - 1`. */
function prefixOf(room: SourceRoom, head: number): RoomState {
  if (head === room.state.head) return room.state;
  const { message } = eventAt(room, head + 1);
  return { ...room.state, head, headHash: message.slice(prevHashAt(message), authorAt(message)) };
}

/** The `part`th of `parts` equal stretches of a room. Undefined if it would add nothing. */
export function partOf(
  room: SourceRoom,
  part: number,
  parts: number,
  onRead: (count: number) => void,
): RoomChange | undefined {
  const { history, state } = room;
  const endOf = (count: number): number =>
    state.first - 1 + Math.floor((retainedCount(state) * count) / parts);
  const [base, head] = [part === 0 ? 0 : endOf(part), endOf(part + 1)];
  if (part > 0 && head === base) return undefined;

  let page: LoggedEvent[] = [];
  let pageOp = 0;
  function event(index: number): LoggedEvent {
    const roomOp = base + 1 + index;
    if (!page[roomOp - pageOp]) {
      page = history.loggedEvents(state.id, roomOp, Math.min(EVENTS_PER_READ, head + 1 - roomOp));
      pageOp = roomOp;
      onRead(page.length);
    }
    return present(page[roomOp - pageOp], "a retained event");
  }
  const isDirectory = isDirectoryLog(state.id);
  return {
    state: prefixOf(room, head),
    count: head - base,
    message: (index) => (isDirectory ? inherited(event(index).message) : event(index).message),
    loggedAtMs: (index) => event(index).loggedAtMs,
    // Erased events are read in their erased form already.
    erasures: [],
  };
}
