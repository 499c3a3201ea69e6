// Simulated clients: they send, retry, read and subscribe through whichever nodes are up.
import type { Freshness } from "../../app/group/room-group.ts";
import { pageQuery } from "../../app/rooms/queries.ts";
import {
  clusterRetentionOrder,
  type Draft,
  eraseOrder,
  roomRetentionOrder,
  trimOrder,
} from "../../app/rooms/writes.ts";
import type { RoomAccess } from "../../app/routing/router.ts";
import { ChatError } from "../../net/errors.ts";
import { type Author, authorNamed, roomNamed } from "../../net/ids.ts";
import type { RoomEvent } from "../../storage/snapshot/history.ts";
import { RoomRecord, type Send } from "./checker.ts";
import { check } from "./environment.ts";
import type { NodeListener, Process, SimNode } from "./node.ts";
import type { World } from "./world.ts";

const ROOMS = Array.from({ length: 12 }, (_, index) => roomNamed(`room-${index}`));
const AUTHORS = ["ann", "42", "世界"].map(authorNamed);

export interface Load {
  readonly roomCount: number;
  readonly meanGapMs: number;
  /** Clients also erase events and set retention policies. */
  readonly isForgetful: boolean;
}

interface Connection {
  readonly node: SimNode;
  readonly process: Process;
  readonly author: Author;
  readonly lastSends: Map<RoomRecord, Send>;
}

export class Workload implements NodeListener {
  readonly records: RoomRecord[];
  /** Operations that were begun on a process that is still alive, and have not been answered. */
  readonly open = new Set<{ process: Process }>();
  /** Each live subscriber's last op, by process and room. */
  readonly cursors = new WeakMap<Process, Map<RoomRecord, { roomOp: number }>>();
  isRunning = true;

  readonly #world: World;
  readonly #load: Load;
  #connections: Connection[] = [];
  readonly #history: { record: RoomRecord; send: Send }[] = [];
  #sequence = 0n;

  constructor(world: World, load: Load) {
    this.#world = world;
    this.#load = load;
    this.records = ROOMS.slice(0, load.roomCount).map((room) => new RoomRecord(room));
    this.#actLater();
  }

  get isIdle(): boolean {
    return [...this.open].every(({ process }) => !process.isAlive);
  }

  onServing(node: SimNode, process: Process): void {
    const opened = AUTHORS.map((author) => ({ node, process, author, lastSends: new Map() }));
    this.#connections = [...this.#connections.filter((old) => old.node !== node), ...opened];
    const cursors = new Map(this.records.map((record) => [record, { roomOp: 0 }]));
    this.cursors.set(process, cursors);
    for (const [record, cursor] of cursors) this.#subscribe(node, process, record, cursor);
  }

  onTick(): void {}

  /** Sends a new message through `node`, and reports whether it was acknowledged. */
  sendVia(node: SimNode, record: RoomRecord, done: (isAcknowledged: boolean) => void): void {
    const connection = this.#connections.find((open) => open.node === node) as Connection;
    node.enter(() => this.#sendNew(connection, record, done));
  }

  /** Reads a page and checks it. `done` hears how many events it had, or undefined. */
  read(
    process: Process,
    record: RoomRecord,
    range: { after: number; limit: number },
    freshness: Freshness,
    done: (events: RoomEvent[] | undefined, first: number) => void = () => {},
  ): void {
    const floor = freshness === "fresh" ? record.floor : undefined;
    const args = { roomId: record.room.id, ...range };
    const finish = this.#begin(process);
    this.#groupOf(process, record).read(pageQuery, args, freshness, (page) => {
      finish();
      if (page instanceof ChatError) {
        this.#world.note(`read: ${page.code}`);
        return done(undefined, 0);
      }
      record.onPage(page, range.after, range.limit, floor);
      done(page.events, page.first);
    });
  }

  #actLater(): void {
    const { clock, random } = this.#world;
    clock.after(random.exponential(this.#load.meanGapMs), () => {
      if (!this.isRunning) return;
      const connection = random.pick(this.#connections);
      if (connection?.process.isServing) connection.node.enter(() => this.#act(connection));
      this.#actLater();
    });
  }

  #act(connection: Connection): void {
    const { random } = this.#world;
    const { process } = connection;
    if (!process.isAlive) return;
    const record = random.pick(this.records);
    const draw = random.fraction();
    if (draw < 0.2) {
      const range = { after: random.between(0, record.floor.head), limit: random.between(0, 20) };
      this.read(process, record, range, draw < 0.16 ? "fresh" : "stale");
    } else if (draw < 0.3) this.#sendAgain(process);
    else if (draw < (process.router ? 0.42 : 0.34) && this.#load.isForgetful)
      this.#forget(process, record);
    else
      for (let count = random.between(1, 4); count > 0; count--) this.#sendNew(connection, record);
  }

  #sendNew(
    connection: Connection,
    record: RoomRecord,
    done?: (isAcknowledged: boolean) => void,
  ): void {
    const { random } = this.#world;
    const sequence = ++this.#sequence;
    const parent =
      random.chance(0.1) && !record.mayExpire ? this.#acknowledgedIn(record) : undefined;
    const draft: Draft = {
      room: record.room,
      author: connection.author,
      id: random.bytes(16),
      sequence,
      parentId: parent?.receipts[0]?.id,
      flags: 0,
      body: `<text ${sequence}>${"é".repeat(random.between(0, 60))}`,
    };
    const send = record.onSend(draft, connection.lastSends.get(record));
    connection.lastSends.set(record, send);
    this.#history.push({ record, send });
    this.#submit(connection.process, record, send, draft, done);
  }

  /** As a client that heard nothing does: the same key, a new id, and any node. */
  #sendAgain(process: Process): void {
    const { random } = this.#world;
    const picked = random.pick(random.chance(0.7) ? this.#history.slice(-8) : this.#history);
    if (!picked) return;
    const { record, send } = picked;
    if (send.receipts.length === 0) send.isRetried = true;
    const draft = { ...send.draft, id: random.bytes(16) };
    if (send.receipts.length === 0 || this.#load.isForgetful || random.chance(0.8)) {
      this.#submit(process, record, send, draft);
      return;
    }
    const finish = this.#begin(process);
    this.#groupOf(process, record).write({ ...draft, body: "other content" }, (outcome) => {
      finish();
      check(outcome instanceof ChatError, () => "a key was accepted with other content");
      this.#world.note(`send: ${outcome.code}`);
    });
  }

  #submit(
    process: Process,
    record: RoomRecord,
    send: Send,
    draft: Draft,
    done?: (isAcknowledged: boolean) => void,
  ): void {
    const finish = this.#begin(process);
    this.#groupOf(process, record).write(draft, (outcome) => {
      finish();
      if (outcome instanceof ChatError) {
        const { code } = outcome;
        const isFair =
          code === "unavailable" ||
          code === "disk_full" ||
          (code === "not_found" && record.mayExpire);
        check(isFair, () => `a good send was refused: ${outcome.message}`);
        this.#world.note(`send: ${code}`);
      } else {
        this.#world.note(outcome.isRepeat ? "send: repeat" : "send: stored");
        record.onAck(send, outcome);
      }
      done?.(!(outcome instanceof ChatError));
    });
  }

  #forget(process: Process, record: RoomRecord): void {
    const { random, note } = this.#world;
    const group = this.#groupOf(process, record);
    const roomOp = this.#acknowledgedIn(record)?.receipts[0]?.roomOp;
    if (roomOp !== undefined && random.chance(0.6)) {
      record.erasable.add(roomOp);
      group.write(eraseOrder(record.room, roomOp), (outcome) => {
        if (outcome instanceof ChatError) return;
        note("event erased");
        record.onErased(roomOp);
      });
      return;
    }
    if (process.router && random.chance(0.5)) {
      // At once, so that it can overtake a copy. It spares the keys of sends that may be resent.
      const open = [...record.sends.values()].filter(({ receipts }) => receipts.length === 0);
      const lastOp = Math.min(record.floor.head, ...open.map(({ afterOp }) => afterOp));
      record.mayExpire = true;
      group.write(trimOrder(record.room, random.between(1, lastOp + 1)), () =>
        note("room trimmed"),
      );
      return;
    }
    const retention = { maxAgeSeconds: random.pick([0, 1, 3]), maxCount: random.pick([0, 5, 30]) };
    const isForAll = random.chance(0.2);
    for (const affected of isForAll ? this.records : [record]) affected.mayExpire = true;
    const ofRoom = roomRetentionOrder(record.room, random.chance(0.8) ? retention : undefined);
    group.write(isForAll ? clusterRetentionOrder(retention) : ofRoom, () => note("retention set"));
  }

  /** Takes live events when they come next, and reads whatever a jump has passed over. */
  #subscribe(
    node: SimNode,
    process: Process,
    record: RoomRecord,
    cursor: { roomOp: number },
  ): void {
    const group = this.#groupOf(process, record);
    let liveOp: number | undefined;
    let isReading = false;
    let isBehind = false;
    const catchUp = (): void => {
      isBehind = isReading;
      if (isReading) return;
      isReading = true;
      this.read(process, record, { after: cursor.roomOp, limit: 200 }, "stale", (events, first) => {
        isReading = false;
        cursor.roomOp = Math.max(cursor.roomOp, events?.at(-1)?.roomOp ?? first - 1);
        if (isBehind || events?.length !== 0) node.after(1, catchUp);
      });
    };
    group.watch(record.room, {
      onEvents(events) {
        for (const event of events) {
          const isNext = liveOp === undefined || event.roomOp === liveOp + 1;
          check(
            isNext,
            () => `a subscriber of ${record.room.name} saw op ${event.roomOp} after ${liveOp}`,
          );
          record.onEvent(event);
          liveOp = event.roomOp;
          if (liveOp === cursor.roomOp + 1) cursor.roomOp++;
        }
        if (cursor.roomOp < (liveOp ?? 0)) node.after(0, catchUp);
      },
      onSkip() {
        liveOp = undefined;
        catchUp();
      },
    });
    catchUp();
  }

  #acknowledgedIn(record: RoomRecord): Send | undefined {
    const picked = this.#world.random.pick(this.#history);
    return picked?.record === record && picked.send.receipts.length > 0 ? picked.send : undefined;
  }

  #groupOf(process: Process, record: RoomRecord): RoomAccess {
    return this.#world.groupOf(process, record.room);
  }

  #begin(process: Process): () => void {
    const operation = { process };
    this.open.add(operation);
    return () => check(this.open.delete(operation), () => "an operation was answered twice");
  }
}
