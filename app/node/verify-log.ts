// Checks a log from its head back to its checkpoint, and the rooms' hash chains through it.
import { present } from "../../net/assert.ts";
import { equalRanges } from "../../net/bytes.ts";
import { hashMessage } from "../../net/chain.ts";
import { DecodeError } from "../../net/errors.ts";
import { formatUuid, vshardOf } from "../../net/ids.ts";
import { HASH_BYTES, prevHashAt } from "../../net/message.ts";
import type { Damage, Disk } from "../../storage/disk.ts";
import { decodeEntry } from "../../storage/entry.ts";
import type { LoadedJournal } from "../../storage/journal-load.ts";
import type { History, RoomState } from "../../storage/snapshot/history.ts";
import { segmentName } from "../../storage/wal/segment.ts";
import { type Adoption, forEachAdopted, readAdoption } from "../rooms/adoption.ts";
import {
  checkItems,
  Handover,
  ItemType,
  itemDetail,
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
  const chains = new Chains(history);
  for (const { position } of trace.slots) {
    try {
      const { body } = decodeEntry(present(contents.get(position)));
      checkItems(body, "entry");
      const problem = chains.follow(body);
      if (problem) return damageAt(position, problem);
    } catch (error) {
      if (!(error instanceof DecodeError)) throw error;
      return damageAt(position, error.message);
    }
  }
  return undefined;
}

/** Where each room's chain has got to. A method that can meet a break returns it. */
class Chains {
  readonly #history: History | undefined;
  /** By vShard, then by room. */
  readonly #links = new Map<number, Map<string, Link>>();
  /** The vShards that the log has dropped, so that what history has of them no longer counts. */
  readonly #dropped = new Set<number>();

  constructor(history: History | undefined) {
    this.#history = history;
  }

  follow(items: Uint8Array): string | undefined {
    for (let at = 0; at < items.length; at = itemEnd(items, at)) {
      const problem = this.#followItem(items, at);
      if (problem) return problem;
    }
    return undefined;
  }

  #followItem(items: Uint8Array, at: number): string | undefined {
    const type = itemType(items, at);
    // It begins with the room's id.
    const payload = items.subarray(payloadAt(at), payloadEnd(items, at));
    if (type === ItemType.event) return this.#append(payload, itemValue(items, at));
    if (type === ItemType.adopt) return this.#adopt(payload, readAdoption(itemDetail(items, at)));
    if (type !== ItemType.handover) return undefined;
    if (Handover.decode(itemDetail(items, at)).holding.state === "none") {
      this.#links.delete(vshardOf(payload));
      this.#dropped.add(vshardOf(payload));
    }
    return undefined;
  }

  #adopt(roomId: Uint8Array, { afterOp, afterHash, events }: Adoption): string | undefined {
    // A copy skips what has expired. Anywhere else, it must go on from what is here.
    if (afterOp > (this.#linkOf(roomId)?.head ?? -1)) {
      this.#link(roomId, { head: afterOp, headHash: afterHash });
    }
    let problem: string | undefined;
    let roomOp = afterOp;
    forEachAdopted(events, (at, end) => {
      problem ??= this.#append(events.subarray(at, end), ++roomOp);
    });
    return problem;
  }

  #append(message: Uint8Array, roomOp: number): string | undefined {
    const link = this.#linkOf(message);
    const isLinked =
      !link ||
      (roomOp === link.head + 1 &&
        equalRanges(message, prevHashAt(message), link.headHash, 0, HASH_BYTES));
    if (!isLinked) return `the chain of room ${formatUuid(message)} breaks at op ${roomOp}`;
    this.#link(message, { head: roomOp, headHash: hashMessage(message) });
    return undefined;
  }

  #linkOf(roomId: Uint8Array): Link | undefined {
    const vshard = vshardOf(roomId);
    const link = this.#links.get(vshard)?.get(formatUuid(roomId));
    if (link || this.#dropped.has(vshard)) return link ?? NEW_ROOM;
    return this.#history && (this.#history.room(roomId, 0) ?? NEW_ROOM);
  }

  #link(roomId: Uint8Array, link: Link): void {
    this.#links
      .getOrInsertComputed(vshardOf(roomId), () => new Map())
      .set(formatUuid(roomId), link);
  }
}
