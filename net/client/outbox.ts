// Sends that have no acknowledgement yet. Each keeps its key, and its place in its room's line.
import type { Connection } from "./connection.ts";
import { TigerChatError } from "./error.ts";
import type { Ack, Attachment, BlobRef, Kind } from "./types.ts";

/** The most that one room has in flight. After a refusal it starts from one again. */
const WINDOW_MAX = 256;
/** No valid send comes near this, and a node can't answer a frame that it won't read. */
const ITEM_MAX_LENGTH = 32 * 1024;

export interface Content {
  readonly kind?: Kind;
  readonly parent_id?: string | undefined;
  readonly body: string;
  readonly attachments?: readonly Attachment[] | undefined;
  readonly long_text?: BlobRef | undefined;
}

interface Entry {
  readonly key: string | number;
  readonly resolve: (ack: Ack) => void;
  readonly reject: (error: unknown) => void;
  /** Absent while its blobs are being uploaded. */
  content?: Content;
  isInFlight?: boolean;
}

interface Lane {
  readonly room: string;
  readonly entries: Set<Entry>;
  inFlight: number;
  window: number;
  /** Set when the node has halted the room: how long to wait once every send is answered. */
  haltMs?: number | undefined;
  timer?: ReturnType<typeof setTimeout> | undefined;
}

export class Outbox {
  size = 0;

  readonly #connection: Connection;
  readonly #limit: number;
  readonly #lanes = new Map<string, Lane>();
  readonly #keyPrefix = crypto.getRandomValues(new Uint32Array(4)).join("-");
  #keyCount = 0;

  constructor(connection: Connection, limit: number) {
    this.#connection = connection;
    this.#limit = limit;
    connection.statuses.add(() => {
      for (const lane of this.#lanes.values()) this.#restart(lane);
    });
  }

  /** The send takes its place now, and goes out once `prepare` has given its content. */
  add(
    room: string,
    key: string | number | undefined,
    prepare: () => Content | Promise<Content>,
  ): Promise<Ack> {
    return new Promise((resolve, reject) => {
      if (this.#connection.ending) throw this.#connection.ending;
      if (this.size >= this.#limit) {
        throw new TigerChatError("too_large", `the outbox is full, with ${this.size} sends`);
      }
      const entry: Entry = {
        key: key ?? `${this.#keyPrefix}-${++this.#keyCount}`,
        resolve,
        reject,
      };
      const fresh: Lane = { room, entries: new Set(), inFlight: 0, window: WINDOW_MAX };
      const lane = this.#lanes.get(room) ?? fresh;
      this.#lanes.set(room, lane);
      lane.entries.add(entry);
      this.size++;
      void this.#prepare(lane, entry, prepare);
    });
  }

  async #prepare(lane: Lane, entry: Entry, make: () => Content | Promise<Content>): Promise<void> {
    try {
      const content = await make();
      if (JSON.stringify([entry.key, content]).length > ITEM_MAX_LENGTH) {
        throw new TigerChatError("too_large", "the key, emoji or attachments are far too long");
      }
      entry.content = content;
    } catch (error) {
      this.#remove(lane, entry);
      entry.reject(error);
    }
    this.#pump(lane);
  }

  /** A new connection knows nothing of what was in flight, and has halted no room. */
  #restart(lane: Lane): void {
    const { ending } = this.#connection;
    clearTimeout(lane.timer);
    lane.timer = lane.haltMs = undefined;
    lane.inFlight = 0;
    for (const entry of lane.entries) {
      entry.isInFlight = false;
      if (!ending) continue;
      this.#remove(lane, entry);
      entry.reject(ending);
    }
    this.#pump(lane);
  }

  #pump(lane: Lane): void {
    if (this.#connection.status !== "online") return;
    if (lane.haltMs !== undefined) {
      if (lane.inFlight === 0) lane.timer ??= setTimeout(() => this.#restart(lane), lane.haltMs);
      return;
    }
    for (const entry of lane.entries) {
      const { key, content } = entry;
      if (!content || lane.inFlight >= lane.window) return;
      if (!entry.isInFlight) {
        // With nothing in flight, this is the oldest send, and so may always lift a halt.
        const resume = lane.inFlight++ === 0 || undefined;
        const item = { type: "send", room: lane.room, key, resume, ...content };
        entry.isInFlight = true;
        this.#connection.request<Ack>(item, (answer) => this.#onAnswer(lane, entry, answer));
      }
      // A reaction that changes nothing leaves no key, so a resend could undo the send after it.
      if (content.kind?.endsWith("react")) return;
    }
  }

  #onAnswer(lane: Lane, entry: Entry, answer: Ack | TigerChatError): void {
    entry.isInFlight = false;
    lane.inFlight--;
    if (!(answer instanceof TigerChatError)) {
      lane.window = Math.min(lane.window + 1, WINDOW_MAX);
      this.#remove(lane, entry);
      const { room, id, op, timestamp, repeat = false } = answer;
      entry.resolve({ room, id, op, timestamp, repeat });
    } else if (answer.code === "unavailable") {
      this.#connection.failOver(answer);
    } else if (answer.code === "rate_limited") {
      lane.window = 1;
      lane.haltMs = Math.max(lane.haltMs ?? 0, answer.retryAfterMs ?? 0);
    } else {
      this.#remove(lane, entry);
      entry.reject(answer);
    }
    this.#pump(lane);
  }

  #remove(lane: Lane, entry: Entry): void {
    if (!lane.entries.delete(entry)) return;
    this.size--;
    if (lane.entries.size === 0) this.#lanes.delete(lane.room);
  }
}
