// Who did what, and what befell the cluster. It is a hidden room of the control group, so it is
// replicated, encrypted and backed up like any other.
import { decode, encode } from "cborg";
import { z } from "zod";
import { readBigU64, toUtf8 } from "../../net/bytes.ts";
import { ChatError } from "../../net/errors.ts";
import { authorNamed, hiddenRoom } from "../../net/ids.ts";
import type { LogFields } from "../../net/logger.ts";
import { bodyOf } from "../../net/message.ts";
import { randomId } from "../directory/log.ts";
import { promised } from "../edge/promised.ts";
import type { Freshness, RoomGroup } from "../group/room-group.ts";
import { type Page, pageQuery } from "../rooms/queries.ts";
import { trimOrder } from "../rooms/writes.ts";

/** Entries that may wait in memory for a majority. Later ones are only counted. */
export const WAITING_MAX = 1000;
const RETRY_MS = 1000;
/** With these two, an entry always fits a message's body. */
const FIELD_MAX_BYTES = 400;
const DETAILS_MAX_BYTES = 1400;

const ROOM = hiddenRoom(toUtf8("audit"));
const AUTHOR = authorNamed("audit");

const entrySchema = z.object({
  atMs: z.int(),
  node: z.string(),
  action: z.string(),
  /** Absent when the cluster did it by itself. */
  actor: z.string().optional(),
  details: z.record(z.string(), z.union([z.string(), z.number(), z.boolean()])),
});

export type AuditEntry = z.infer<typeof entrySchema>;

export interface AuditPage {
  /** Newest first. One with no `op` is known only to this node so far. */
  readonly entries: (AuditEntry & { readonly op?: number })[];
  /** The `before` of the following page, if there is one. */
  readonly next: number | undefined;
}

interface Waiting {
  readonly entry: AuditEntry;
  /** The same in each attempt, so that the entry is stored once. */
  readonly id: Uint8Array;
  isSent: boolean;
}

function clipped(text: string): string {
  const bytes = Buffer.from(text);
  return bytes.length <= FIELD_MAX_BYTES ? text : `${bytes.toString("utf8", 0, FIELD_MAX_BYTES)}…`;
}

function fitted(fields: LogFields): AuditEntry["details"] {
  const details: AuditEntry["details"] = {};
  for (const [name, value] of Object.entries(fields)) {
    if (value === undefined || value === null) continue;
    details[name] = typeof value === "string" ? clipped(value) : value;
    if (encode(details).length > DETAILS_MAX_BYTES) delete details[name];
  }
  return details;
}

export class AuditLog {
  /** Entries lost since the start, because too many were waiting. */
  dropped = 0;

  readonly #group: RoomGroup;
  readonly #node: string;
  readonly #entriesMax: number;
  readonly #waiting = new Set<Waiting>();
  #unreportedDrops = 0;
  #sinceRetryMs = 0;

  constructor(control: RoomGroup, node: string, entriesMax: number) {
    this.#group = control;
    this.#node = node;
    this.#entriesMax = entriesMax;
  }

  /** How many of this node's entries are not stored yet. */
  get waiting(): number {
    return this.#waiting.size;
  }

  /** Never fails or waits. `actor` is undefined for what the cluster did by itself. */
  record(action: string, actor: string | undefined, fields: LogFields = {}): void {
    if (this.#waiting.size >= WAITING_MAX) {
      this.dropped++;
      this.#unreportedDrops++;
      return;
    }
    const { host } = this.#group;
    const atMs = Math.floor(host.nowUs() / 1000);
    const by = actor === undefined ? {} : { actor };
    const entry = { atMs, node: this.#node, action, ...by, details: fitted(fields) };
    const waiting = { entry, id: randomId(host), isSent: false };
    this.#waiting.add(waiting);
    this.#send(waiting);
  }

  tick(elapsedMs: number): void {
    this.#sinceRetryMs += elapsedMs;
    if (this.#sinceRetryMs < RETRY_MS) return;
    this.#sinceRetryMs = 0;
    for (const waiting of this.#waiting) if (!waiting.isSent) this.#send(waiting);
    if (this.#unreportedDrops === 0 || this.#waiting.size >= WAITING_MAX) return;
    this.record("entriesDropped", undefined, { count: this.#unreportedDrops });
    this.#unreportedDrops = 0;
  }

  /** The first page begins with the entries that are still waiting on this node. */
  async read(before: number | undefined, limit: number, freshness: Freshness): Promise<AuditPage> {
    const { head, first } = await this.#page(0, 0, freshness);
    const end = Math.min(before ?? head + 1, head + 1);
    const start = Math.max(first, end - limit);
    const stored: AuditPage["entries"] = [];
    const storedIds = new Set<string>();
    for (let after = start - 1; after < end - 1; ) {
      const { events } = await this.#page(after, end - 1 - after, freshness);
      for (const { roomOp, message } of events.filter(({ roomOp }) => roomOp < end)) {
        const entry = entrySchema.safeParse(decode(bodyOf(message))).data;
        if (entry) stored.push({ ...entry, op: roomOp });
        storedIds.add(bodyOf(message).toBase64());
      }
      after = events.at(-1)?.roomOp ?? end;
    }
    const unstored = [...(before === undefined ? this.#waiting : [])]
      .map(({ entry }) => entry)
      .filter((entry) => !storedIds.has(encode(entry).toBase64()));
    return { entries: [...stored, ...unstored].reverse(), next: start > first ? start : undefined };
  }

  #page(after: number, limit: number, freshness: Freshness): Promise<Page> {
    const args = { roomId: ROOM.id, after, limit };
    return promised((done) => this.#group.read(pageQuery, args, freshness, done));
  }

  #send(waiting: Waiting): void {
    const { id, entry } = waiting;
    const sequence = readBigU64(id, 0);
    const body = encode(entry);
    waiting.isSent = true;
    const draft = { room: ROOM, author: AUTHOR, id, sequence, parentId: undefined, flags: 0, body };
    this.#group.write(draft, (outcome) => {
      waiting.isSent = false;
      if (outcome instanceof ChatError) return;
      this.#waiting.delete(waiting);
      this.#trim(outcome.roomOp);
    });
  }

  /** Whoever writes every so-manyth entry trims. If that fails, the next trim makes up for it. */
  #trim(op: number): void {
    const stride = Math.min(100, Math.ceil(this.#entriesMax / 10));
    if (op <= this.#entriesMax || op % stride !== 0) return;
    this.#group.write(trimOrder(ROOM, op - this.#entriesMax + 1), () => {});
  }
}
