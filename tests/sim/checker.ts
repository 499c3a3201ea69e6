// The guarantees, checked as clients would see them and again on the replicas' logs.
import type { Page } from "../../app/rooms/queries.ts";
import type { Draft, Receipt } from "../../app/rooms/writes.ts";
import { equalBytes, fromUtf8 } from "../../net/bytes.ts";
import { hashMessage } from "../../net/chain.ts";
import type { Room } from "../../net/ids.ts";
import { decodeMessage, isErased } from "../../net/message.ts";
import { type EntryId, sameId } from "../../storage/entry.ts";
import type { RoomEvent } from "../../storage/snapshot/history.ts";
import { check } from "./environment.ts";
import type { SimNode } from "./node.ts";

export interface Send {
  readonly draft: Draft;
  /** The room's newest op that any client had been told of before this was first sent. */
  readonly afterOp: number;
  /** Its connection's previous send to the room. */
  readonly previous: Send | undefined;
  /** The client has sent it again itself, which gives up its place in the connection's order. */
  isRetried: boolean;
  receipts: Receipt[];
  /** Where it has been seen in the room. */
  roomOps: number[];
}

/** What clients have been told of a room. A fresh read that begins now must show all of it. */
export interface Floor {
  readonly head: number;
  readonly first: number;
  readonly erased: readonly number[];
}

interface Seen {
  readonly hash: Uint8Array;
  readonly prevHash: Uint8Array;
  readonly id: Uint8Array;
  readonly send: Send;
}

/** The one history of a room, pieced together from every look that anyone has had at it. */
export class RoomRecord {
  floor: Floor = { head: 0, first: 1, erased: [] };
  /** Ops that a client has asked to erase, with or without an answer. */
  readonly erasable = new Set<number>();
  /** A retention policy has been asked for, so events may expire. */
  mayExpire = false;
  readonly sends = new Map<string, Send>();
  readonly #events = new Map<number, Seen>();

  constructor(readonly room: Room) {}

  textAt(roomOp: number): string | undefined {
    return this.#events.get(roomOp)?.send.draft.body as string | undefined;
  }

  onSend(draft: Draft, previous: Send | undefined): Send {
    const afterOp = this.floor.head;
    const send = { draft, afterOp, previous, isRetried: false, receipts: [], roomOps: [] };
    this.sends.set(`${draft.author.name} ${draft.sequence}`, send);
    return send;
  }

  onAck(send: Send, receipt: Receipt): void {
    send.receipts.push(receipt);
    this.#raise(receipt.roomOp, 1);
  }

  onErased(roomOp: number): void {
    this.floor = { ...this.floor, erased: [...this.floor.erased, roomOp] };
  }

  onEvent({ roomOp, message }: RoomEvent): void {
    const at = (): string => `${this.room.name} op ${roomOp}`;
    const hash = hashMessage(message);
    check(!isErased(message) || this.erasable.has(roomOp), () => `${at()} was erased unasked`);
    const known = this.#events.get(roomOp);
    if (known) {
      check(equalBytes(known.hash, hash), () => `${at()} has been seen with two contents`);
      return;
    }

    const { author, sequence, body, prevHash, id } = decodeMessage(message);
    const send = this.sends.get(`${author} ${sequence}`);
    check(send, () => `${at()} was never sent`);
    check(
      isErased(message) || fromUtf8(body) === send.draft.body,
      () => `${at()} has been altered`,
    );
    check(roomOp > send.afterOp, () => `${at()} comes before what preceded it in real time`);
    send.roomOps.push(roomOp);
    this.#events.set(roomOp, { hash, prevHash: prevHash.slice(), id: id.slice(), send });
  }

  /** `floor` is as it was when a fresh read began, and undefined for a stale one. */
  onPage(page: Page, after: number, limit: number, floor: Floor | undefined): void {
    const { name } = this.room;
    const fromOp = Math.max(after + 1, page.first);
    const count = Math.max(0, Math.min(limit, page.head + 1 - fromOp));
    check(page.events.length === count, () => `a page of ${name} lacks events`);
    check(page.first === 1 || this.mayExpire, () => `events of ${name} have expired unasked`);
    for (const [index, event] of page.events.entries()) {
      check(event.roomOp === fromOp + index, () => `a page of ${name} has a gap`);
      const mustBeErased = floor?.erased.includes(event.roomOp);
      check(!mustBeErased || isErased(event.message), () => `an erased body of ${name} was served`);
      this.onEvent(event);
    }
    if (!floor) return;
    check(
      page.head >= floor.head,
      () => `a read of ${name} saw head ${page.head}, not ${floor.head}`,
    );
    check(page.first >= floor.first, () => `expired events of ${name} have come back`);
    this.#raise(page.head, page.first);
  }

  /** Once the whole room has been read afresh. */
  checkHistory(): void {
    const { name } = this.room;
    const { first } = this.floor;
    for (const [roomOp, { prevHash }] of this.#events) {
      const before = roomOp === 1 ? new Uint8Array(32) : this.#events.get(roomOp - 1)?.hash;
      check(
        !before || equalBytes(before, prevHash),
        () => `${name}'s chain breaks at op ${roomOp}`,
      );
      check(roomOp <= this.floor.head, () => `${name} op ${roomOp} was seen, and is lost`);
    }
    for (const [key, send] of this.sends) {
      // A key is honoured for as long as its event is retained.
      const copies = send.roomOps.toSorted((a, b) => a - b);
      const isOnce = copies.slice(0, -1).every((roomOp) => roomOp < first);
      check(isOnce, () => `${name}: "${key}" is stored at ops ${copies}`);
      for (const { roomOp, id } of send.receipts) {
        const seen = this.#events.get(roomOp);
        const isThere = seen ? seen.send === send && equalBytes(seen.id, id) : roomOp < first;
        check(
          isThere,
          () => `${name}: "${key}" was acknowledged at op ${roomOp}, and is not there`,
        );
      }

      let earlier = send.isRetried ? undefined : send.previous;
      while (earlier && (earlier.isRetried || earlier.roomOps.length !== 1))
        earlier = earlier.previous;
      const [roomOp, earlierOp] = [copies[0], earlier?.roomOps[0]];
      if (roomOp === undefined || earlierOp === undefined || Math.min(roomOp, earlierOp) < first)
        continue;
      check(
        earlierOp < roomOp,
        () => `${name}: "${key}" overtook an earlier send of its connection`,
      );
    }
  }

  #raise(head: number, first: number): void {
    const { floor } = this;
    this.floor = {
      ...floor,
      head: Math.max(floor.head, head),
      first: Math.max(floor.first, first),
    };
  }
}

/** Checks that all replicas commit one log. */
export class LogChecker {
  readonly #committed = new Map<number, Map<number, EntryId>>();
  readonly #checkedOps = new WeakMap<object, number>();

  onTick(node: SimNode): void {
    for (const group of node.disks.keys()) {
      const local = node.replica(group);
      if (!local) continue;
      const log = this.#committed.get(group) ?? new Map<number, EntryId>();
      this.#committed.set(group, log);
      const { journal, replica } = local;
      const fromOp = Math.max(this.#checkedOps.get(local) ?? 0, journal.checkpoint.op);
      for (let op = fromOp; op <= replica.commit; op++) {
        const id = journal.idAt(op);
        if (!id) break;
        check(
          sameId(log.get(op) ?? id, id),
          () => `group ${group} has committed two entries at op ${op}`,
        );
        log.set(op, id);
        this.#checkedOps.set(local, op);
      }
    }
  }

  onServing(): void {}
}
