// Writers, readers and subscribers on every node, recording all that they do and see.
import { present } from "../../net/assert.ts";
import type { Cluster } from "../cluster/cluster.ts";
import { eventually } from "../cluster/eventually.ts";
import type { Answer, ChatEvent, NodeProcess } from "../cluster/node-process.ts";
import { erase, put } from "../cluster/operator.ts";
import type { Random } from "../sim/random.ts";
import {
  ERASED,
  type Erasure,
  emptyHistory,
  type History,
  type Read,
  type Retention,
  type Send,
  type Sighting,
} from "./history.ts";

const ROOMS = ["red", "green", "blue", "cyan", "amber", "violet"];
/** The rooms that the workload asks to have limited. */
export const RETENTION: Readonly<Record<string, Retention>> = {
  amber: { maxCount: 200 },
  violet: { maxAgeSeconds: 2 },
};
const ROOMS_WITH_ERASURES = ["blue", "cyan", "amber"];
const ERASURE_REST_MS = 200;
/** Every body begins so, and can then be looked for on a disk. */
export const BODY_PATTERN = /message-\d+(?= )/g;

const AUTHOR = "admin";
const WRITERS_PER_NODE = 2;
const UNANSWERED_MAX = 64;
const TICK_MS = 20;
const RECENT_MAX = 4096;
/** The refusals that a fault excuses. */
const EXCUSED = ["unavailable", "disk_full"];

type Item =
  | ({ type: "event" } & ChatEvent)
  | { type: "ack"; ref: string; op: number; id: string }
  | { type: "error"; ref: string; code: string; message: string }
  | { type: "subscribed"; room: string; head: number; first: number };

interface Profile {
  readonly name: string | null;
}

interface Draft {
  readonly key: string;
  readonly body: string;
  readonly send: Send;
}

/** Short enough to keep for every event, and still changed by any change to the event's text. */
function contentOf(author: string, body: string): string {
  return `${body.split(" ", 1)[0]}#${Bun.hash.crc32(`${author}\n${body}`).toString(36)}`;
}

export function sightingOf(event: ChatEvent & { erased?: boolean }): Sighting {
  const { op, id, author, body, erased } = event;
  return { op, id, content: erased && body === "" ? ERASED : contentOf(author, body) };
}

export function lastOpOf(subscriptions: readonly Read[]): number {
  return subscriptions.findLast(({ events }) => events.length > 0)?.events.at(-1)?.op ?? 0;
}

export class Workload {
  readonly history: History;
  /** How often each excused refusal came. */
  readonly refusals = new Map<string, number>();
  /** When the newest send that each node has acknowledged was first sent. */
  readonly servedSentAtMs = new Map<string, number>();
  /** The highest `first` that a read has given, by room. */
  readonly firsts = new Map<string, number>();
  /** The beginnings of the bodies that are erased, and can never be stored again. */
  readonly erasedTexts = new Set<string>();
  /** Makes every body as large as can be, to use up a disk. */
  isBulky = false;

  readonly #cluster: Cluster;
  readonly #random: Random;
  readonly #writers: Promise<void>[] = [];
  readonly #observers: Promise<void>[] = [];
  /** Sends with an unknown outcome. Whichever writer has room takes them up. */
  readonly #retries: Draft[] = [];
  /** Some acknowledged sends, to be repeated. */
  readonly #acknowledged: Draft[] = [];
  #connections = 0;
  #isWriting = true;
  #isObserving = true;

  constructor(cluster: Cluster, random: Random) {
    this.#cluster = cluster;
    this.#random = random;
    this.history = emptyHistory(
      cluster.nodes.map(({ name }) => name),
      ROOMS,
    );
    Object.assign(this.history.retention, RETENTION);
    this.#writers.push(this.#erase());
    for (const node of cluster.nodes) {
      for (let count = 0; count < WRITERS_PER_NODE; count++) this.#writers.push(this.#write(node));
      this.#writers.push(this.#writeProfiles(node));
      this.#observers.push(this.#read(node), this.#subscribe(node));
    }
  }

  /** Resolves once every send in flight has been answered. */
  async stopWriting(): Promise<void> {
    this.#isWriting = false;
    await eventually("the last sends to be answered", () =>
      this.#writers.every((writer) => Bun.peek.status(writer) !== "pending"),
    );
  }

  async stop(): Promise<void> {
    this.#isWriting = this.#isObserving = false;
    await Promise.all([...this.#writers, ...this.#observers]);
  }

  /** Calls `tick` on an open connection until it gives false or the connection is lost. */
  async #converse(
    node: NodeProcess,
    onItem: (item: Item) => void,
    tick: (send: (items: object[]) => void) => boolean,
  ): Promise<void> {
    const socket = new WebSocket(`${node.url.replace("http", "ws")}/v1/ws`, {
      headers: { authorization: `Bearer ${this.#cluster.token}` },
    });
    socket.onmessage = ({ data }) => JSON.parse(data).forEach(onItem);
    const send = (items: object[]): void => socket.send(JSON.stringify(items));
    do await Bun.sleep(TICK_MS);
    while (socket.readyState === WebSocket.CONNECTING && this.#isObserving);
    while (socket.readyState === WebSocket.OPEN && tick(send)) await Bun.sleep(TICK_MS);
    socket.onmessage = null;
    socket.terminate();
  }

  async #write(node: NodeProcess): Promise<void> {
    while (this.#isWriting) {
      const connection = ++this.#connections;
      const unanswered = new Map<string, Draft>();
      const onItem = (item: Item): void => {
        if (item.type !== "ack" && item.type !== "error") return;
        const draft = unanswered.get(item.ref);
        unanswered.delete(item.ref);
        if (!draft)
          this.history.surprises.push(`node ${node.name} answered ${JSON.stringify(item)} unasked`);
        else if (item.type === "ack") this.#onAck(node, draft, item);
        else {
          this.#onRefusal(node, item);
          this.#retryLater(draft);
        }
      };
      await this.#converse(node, onItem, (send) => {
        if (!this.#isWriting) return this.#isObserving && unanswered.size > 0;
        const count = Math.min(
          UNANSWERED_MAX - unanswered.size,
          this.#random.between(0, this.isBulky ? 16 : 6),
        );
        const items = [];
        for (let made = 0; made < count; made++) {
          const draft = this.#nextDraft(connection);
          const { key, body } = draft;
          if (unanswered.has(key)) continue;
          unanswered.set(key, draft);
          items.push({ type: "send", ref: key, room: draft.send.room, key, body });
        }
        if (items.length > 0) send(items);
        return true;
      });
      for (const draft of unanswered.values()) this.#retryLater(draft);
    }
  }

  #nextDraft(connection: number): Draft {
    const random = this.#random;
    const retry = random.chance(0.5) ? this.#retries.shift() : undefined;
    if (retry) {
      if (retry.send.acks.length === 0) retry.send.connection = undefined;
      return retry;
    }
    if (this.#acknowledged.length > 0 && random.chance(0.03))
      return random.pick(this.#acknowledged);

    const key = `message-${this.history.sends.length}`;
    const body = `${key} ${"é".repeat(this.isBulky ? 1000 : random.between(0, 100))}`;
    const room = random.pick(this.history.rooms);
    const content = contentOf(AUTHOR, body);
    const send = { room, content, connection, sentAtMs: performance.now(), acks: [] };
    this.history.sends.push(send);
    return { key, body, send };
  }

  /** Real clients give up on some sends, which may then land or not. */
  #retryLater(draft: Draft): void {
    if (this.#retries.length < RECENT_MAX && this.#random.chance(0.8)) this.#retries.push(draft);
  }

  #onAck({ name }: NodeProcess, draft: Draft, { op, id }: { op: number; id: string }): void {
    const { acks, sentAtMs } = draft.send;
    acks.push({ node: name, op, id, atMs: performance.now() });
    this.servedSentAtMs.set(name, Math.max(sentAtMs, this.servedSentAtMs.get(name) ?? 0));
    // Replacing at random keeps a few old ones, whose keys are by now in snapshots.
    const slot = Math.min(this.#acknowledged.length, this.#random.between(0, RECENT_MAX));
    this.#acknowledged[slot] = draft;
  }

  #onRefusal({ name }: NodeProcess, { code, message }: { code: string; message: string }): void {
    if (EXCUSED.includes(code)) this.refusals.set(code, (this.refusals.get(code) ?? 0) + 1);
    else this.history.surprises.push(`node ${name} answered ${code}: ${message}`);
  }

  /** Gives the body of a success. A refusal is counted, and a lost connection is not. */
  async #ask<Body>(
    node: NodeProcess,
    request: Promise<Answer<Body>>,
    harmless?: string,
  ): Promise<Body | undefined> {
    const body = (await request.catch(() => undefined))?.body;
    if (!body?.error) return body;
    if (body.error.code !== harmless) this.#onRefusal(node, body.error);
    return undefined;
  }

  /** Erases acknowledged events: old ones, and new ones that a node may not have yet. */
  async #erase(): Promise<void> {
    const random = this.#random;
    const { sends, erasures } = this.history;
    while (this.#isWriting) {
      await Bun.sleep(random.between(0, ERASURE_REST_MS));
      const age = random.between(1, random.chance(0.5) ? 200 : sends.length + 1);
      const send = sends[sends.length - age];
      const op = send?.acks[0]?.op;
      if (!send || !op || !ROOMS_WITH_ERASURES.includes(send.room)) continue;
      const { room, content } = send;
      const erasure: Erasure = { room, op, doneAtMs: undefined };
      const node = random.pick(this.#cluster.nodes);
      const mayExpire = room in RETENTION;
      erasures.push(erasure);
      if (!(await this.#ask(node, erase(node, room, op), mayExpire ? "not_found" : ""))) continue;
      erasure.doneAtMs = performance.now();
      if (!mayExpire) this.erasedTexts.add(content.slice(0, content.indexOf("#")));
    }
  }

  /** Gives the control group a log and snapshots, and reads what it has acknowledged. */
  async #writeProfiles(writer: NodeProcess): Promise<void> {
    const random = this.#random;
    const written: string[] = [];
    for (let count = 0; this.#isWriting; count++) {
      await Bun.sleep(TICK_MS);
      const reader = random.pick(this.#cluster.nodes);
      const name = `user-${writer.name}${count}`;
      if (await this.#ask(writer, put(writer, `/v1/users/${name}`, { name }))) written.push(name);
      const user = random.chance(0.5) ? written.at(-1) : random.pick(written);
      if (user === undefined) continue;
      const profile = await this.#ask(reader, reader.request<Profile>(`/v1/users/${user}`));
      if (!profile) continue;
      this.history.profileReads.push({ node: reader.name, written: user, read: profile.name });
    }
  }

  /** Reads near the head, at erased events, and anywhere in the past. */
  async #read(node: NodeProcess): Promise<void> {
    const random = this.#random;
    const heads = new Map<string, number>();
    while (this.#isObserving) {
      await Bun.sleep(TICK_MS);
      const erasure = random.chance(0.2) ? random.pick(this.history.erasures) : undefined;
      const room = erasure?.room ?? random.pick(this.history.rooms);
      const lastHead = heads.get(room) ?? 0;
      const anywhere = random.chance(0.5) ? lastHead : random.between(0, lastHead);
      const after = erasure ? erasure.op - 1 : anywhere;
      const stale = random.chance(0.2);
      const startedAtMs = performance.now();
      const page = await this.#ask(node, node.read(room, { after, limit: 10, stale }));
      if (!page) continue;
      const { head, first, events } = page;
      this.firsts.set(room, Math.max(first, this.firsts.get(room) ?? 1));
      heads.set(room, head);
      this.history.reads.push({
        node: node.name,
        room,
        isStaleAllowed: stale,
        startedAtMs,
        endedAtMs: performance.now(),
        after,
        head,
        first,
        events: events.map(sightingOf),
      });
    }
  }

  /** Follows every room, resuming from the last op seen whenever it has to reconnect. */
  async #subscribe(node: NodeProcess): Promise<void> {
    const rooms = new Map(ROOMS.map((room) => [room, [] as Read[]]));
    for (const [room, subscriptions] of rooms)
      this.history.subscribers.push({ node: node.name, room, subscriptions });
    while (this.#isObserving) {
      const wanted = [...ROOMS];
      const asked = new Map<string, Pick<Read, "after" | "startedAtMs">>();
      const onItem = (item: Item): void => {
        if (item.type === "event") rooms.get(item.room)?.at(-1)?.events.push(sightingOf(item));
        if (item.type === "subscribed") {
          const { room, head, first } = item;
          const answer = { head, first, endedAtMs: performance.now(), events: [] };
          const request = { node: node.name, room, isStaleAllowed: false };
          rooms.get(room)?.push({ ...request, ...present(asked.get(room)), ...answer });
        }
        if (item.type !== "error") return;
        const isOutrun = item.code === "not_found" && item.ref in RETENTION;
        if (!isOutrun) this.#onRefusal(node, item);
        wanted.push(item.ref);
      };
      await this.#converse(node, onItem, (send) => {
        for (const room of wanted.splice(0)) {
          const after = lastOpOf(rooms.get(room) ?? []);
          asked.set(room, { after, startedAtMs: performance.now() });
          send([{ type: "subscribe", ref: room, room, after }]);
        }
        return this.#isObserving;
      });
    }
  }
}
