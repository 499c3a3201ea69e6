// Checks a log from its head back to its checkpoint, and the rooms' hash chains through it.
import { present } from "../../net/assert.ts";
import { equalRanges } from "../../net/bytes.ts";
import { hashMessage } from "../../net/chain.ts";
import { DecodeError } from "../../net/errors.ts";
import { formatUuid } from "../../net/ids.ts";
import { HASH_BYTES, prevHashAt } from "../../net/message.ts";
import type { Damage, Disk } from "../../storage/disk.ts";
import { decodeEntry } from "../../storage/entry.ts";
import type { LoadedJournal } from "../../storage/journal-load.ts";
import type { History, RoomState } from "../../storage/snapshot/history.ts";
import { segmentName } from "../../storage/wal/segment.ts";
import {
  checkItems,
  ItemType,
  itemEnd,
  itemType,
  itemValue,
  payloadAt,
  payloadEnd,
} from "../rooms/items.ts";

type Link = Pick<RoomState, "head" | "headHash">;

const NEW_ROOM: Link = { head: 0, headHash: new Uint8Array(HASH_BYTES) };

/** The first fault. With no `history`, each room's chain is checked from its first logged event. */
export function checkLog(
  disk: Disk,
  { replay, index, state }: LoadedJournal,
  history: History | undefined,
): Damage | undefined {
  function damageAt(position: number, problem: string): Damage {
    const start = replay.segments.findLast((segment) => segment.start <= position)?.start ?? 0;
    return { path: disk.pathOf(segmentName(start)), offset: position - start, problem };
  }

  const trace = index.trace(state.head, state.checkpoint);
  // A head that the checkpoint has passed by has nothing to add, as after a state transfer.
  if (trace.kind === "fork") return undefined;
  if (trace.kind === "hole") {
    const position = trace.slots[0]?.position ?? state.syncedPosition;
    return damageAt(position, `the log lacks op ${trace.missing.op}, which comes before this`);
  }

  const contents = new Map(replay.records.map(({ position, content }) => [position, content]));
  const links = new Map<string, Link>();
  for (const { position } of trace.slots) {
    try {
      const { body } = decodeEntry(present(contents.get(position)));
      checkItems(body, "entry");
      const problem = followChains(body, links, history);
      if (problem) return damageAt(position, problem);
    } catch (error) {
      if (!(error instanceof DecodeError)) throw error;
      return damageAt(position, error.message);
    }
  }
  return undefined;
}

/** Moves `links` past an entry's events, or says where a chain breaks. */
function followChains(
  items: Uint8Array,
  links: Map<string, Link>,
  history: History | undefined,
): string | undefined {
  for (let at = 0; at < items.length; at = itemEnd(items, at)) {
    if (itemType(items, at) !== ItemType.event) continue;
    const message = items.subarray(payloadAt(at), payloadEnd(items, at));
    const room = formatUuid(message);
    const roomOp = itemValue(items, at);
    const link = links.get(room) ?? (history && (history.room(message, 0) ?? NEW_ROOM));
    const isLinked =
      !link ||
      (roomOp === link.head + 1 &&
        equalRanges(message, prevHashAt(message), link.headHash, 0, HASH_BYTES));
    if (!isLinked) return `the chain of room ${room} breaks at op ${roomOp}`;
    links.set(room, { head: roomOp, headHash: hashMessage(message) });
  }
  return undefined;
}
