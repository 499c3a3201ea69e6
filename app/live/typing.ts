// Who is typing where. Notices are best effort: each one expires, so a lost one mends itself.
import { z } from "zod";
import type { Cluster } from "../cluster/cluster.ts";
import { defineTopic } from "../cluster/topic.ts";

/** How long a notice lasts unless it is renewed. */
export const TYPING_MS = 6000;
export const TYPISTS_PER_ROOM = 10;
/** A renewal sooner than this is ignored, so a client may report every key. */
const RENEW_MS = 2000;
const FLUSH_MS = 100;
const NOTICES_PER_FLUSH = 2000;
const ROOMS_MAX = 20_000;

const notice = z.tuple([z.string(), z.string(), z.boolean()]);
type Notice = z.infer<typeof notice>;

const NOTICES = defineTopic("notifyBroadcast", "typing.notices", {
  request: z.array(notice).max(NOTICES_PER_FLUSH),
  reply: z.undefined(),
});

export class Typing {
  readonly #cluster: Cluster;
  readonly #onChange: (roomKey: string) => void;
  /** By room key and user: when the notice was given. */
  readonly #rooms = new Map<string, Map<string, number>>();
  readonly #unsent = new Map<string, Notice>();
  #nowMs = 0;
  #flushAtMs = 0;

  constructor(cluster: Cluster, onChange: (roomKey: string) => void) {
    this.#cluster = cluster;
    this.#onChange = onChange;
    cluster.serve(NOTICES, (notices, reply) => {
      for (const notice of notices) this.#apply(notice);
      reply(undefined);
    });
  }

  users(roomKey: string): string[] {
    return [...(this.#rooms.get(roomKey)?.keys() ?? [])];
  }

  set(roomKey: string, user: string, isTyping: boolean): void {
    const sinceMs = this.#rooms.get(roomKey)?.get(user);
    if (isTyping && sinceMs !== undefined && this.#nowMs - sinceMs < RENEW_MS) return;
    const key = roomKey + user;
    if (this.#unsent.size >= NOTICES_PER_FLUSH && !this.#unsent.has(key)) return;
    const notice: Notice = [roomKey, user, isTyping];
    if (this.#apply(notice)) this.#unsent.set(key, notice);
  }

  tick(elapsedMs: number): void {
    this.#nowMs += elapsedMs;
    if (this.#nowMs < this.#flushAtMs) return;
    this.#flushAtMs = this.#nowMs + FLUSH_MS;

    if (this.#unsent.size > 0) this.#cluster.broadcast(NOTICES, [...this.#unsent.values()]);
    this.#unsent.clear();
    for (const [roomKey, users] of this.#rooms) {
      for (const [user, sinceMs] of users) {
        if (this.#nowMs - sinceMs >= TYPING_MS) this.#apply([roomKey, user, false]);
      }
    }
  }

  /** False if the notice stops nothing, or there is no room for it. */
  #apply([roomKey, user, isTyping]: Notice): boolean {
    const users = this.#rooms.get(roomKey) ?? new Map<string, number>();
    const wasTyping = users.has(user);
    const isFull =
      users.size === 0 ? this.#rooms.size >= ROOMS_MAX : users.size >= TYPISTS_PER_ROOM;
    if (!wasTyping && (!isTyping || isFull)) return false;

    if (isTyping) this.#rooms.set(roomKey, users.set(user, this.#nowMs));
    else if (users.delete(user) && users.size === 0) this.#rooms.delete(roomKey);
    if (isTyping !== wasTyping) this.#onChange(roomKey);
    return true;
  }
}
