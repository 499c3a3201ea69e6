// The roster as one node knows it. Each change is an event in a hidden room of the control group.
// Its idempotency key is the revision that it makes, so of two changes to one revision, one is refused.
import { decode, encode } from "cborg";
import { z } from "zod";
import { toUtf8 } from "../../net/bytes.ts";
import { ChatError } from "../../net/errors.ts";
import { authorNamed, formatUuid, hiddenRoom, type Room } from "../../net/ids.ts";
import { bodyOf } from "../../net/message.ts";
import type { Cluster } from "../cluster/cluster.ts";
import { Listeners } from "../cluster/listeners.ts";
import { defineTopic } from "../cluster/topic.ts";
import { randomId } from "../directory/log.ts";
import { promised } from "../edge/promised.ts";
import type { Freshness, RoomGroup } from "../group/room-group.ts";
import { type Page, pageQuery } from "../rooms/queries.ts";
import type { Receipt } from "../rooms/writes.ts";
import { applyChange, type Change, changeSchema } from "./changes.ts";
import { nodeNumbered, type Roster, rosterSchema } from "./roster.ts";

const AUTHOR = authorNamed("roster");
const PAGE_EVENTS = 256;
const RETRY_MS = 1000;
const ATTEMPTS_MAX = 64;
const ANNOUNCE_MS = 2000;

const entrySchema = changeSchema.extend({ revision: z.int().min(1) });

/** A replica tells each peer that it meets, which may have missed the keys of all who could. */
const WHOLE = defineTopic("notifyBroadcast", "roster.whole", {
  request: rosterSchema,
  reply: z.undefined(),
});

const CHANGED = defineTopic("notifyBroadcast", "roster.changed", {
  request: z.object({ revision: z.int() }),
  reply: z.undefined(),
});

export interface RosterLogOptions {
  readonly control: RoomGroup;
  readonly cluster: Cluster;
  /** As the node's folder has it. */
  readonly saved: Roster;
  /** Makes a roster durable. False if it could not. */
  save(roster: Roster): boolean;
}

export class RosterLog {
  readonly changes = new Listeners<[roster: Roster]>();

  readonly #options: RosterLogOptions;
  readonly #room: Room;
  #current: Roster;
  #readOp = 0;
  #isDue = true;
  #restMs = 0;

  constructor(options: RosterLogOptions) {
    const { control, cluster, saved } = options;
    this.#options = options;
    this.#current = saved;
    // A restored cluster has the rooms of the one that was backed up, but not its nodes.
    this.#room = hiddenRoom(toUtf8(`roster/${formatUuid(control.host.clusterId)}`));
    const onNews = (): void => {
      this.#isDue = true;
    };
    control.watch(this.#room, { onEvents: onNews, onSkip: onNews });
    cluster.links.add((node, isUp) => isUp && this.#tell(node, this.#current));
    cluster.serve(WHOLE, (roster, reply, from) => {
      if (this.#isReplica(from)) this.#adopt(roster);
      reply(undefined);
    });
    cluster.serve(CHANGED, ({ revision }, reply) => {
      if (this.#current.revision >= revision) reply(undefined);
      else void this.#tryRead("fresh").then(() => reply(undefined));
    });
  }

  get current(): Roster {
    return this.#current;
  }

  /** With every change that was acknowledged before the call. Rejects with a `ChatError`. */
  fresh(): Promise<Roster> {
    return this.#read("fresh");
  }

  /**
   * Commits what `decide` makes of the newest roster, asking again if another change came first.
   * Gives the roster that results, once the reachable nodes have it. Rejects with a `ChatError`.
   */
  async change(decide: (roster: Roster) => Change | undefined): Promise<Roster> {
    for (let attempt = 0; attempt < ATTEMPTS_MAX; attempt++) {
      const roster = await this.fresh();
      const change = decide(roster);
      if (!change) return roster;
      if (!(await this.#append(roster.revision + 1, change))) continue;
      const changed = applyChange(roster, change);
      if (!this.#adopt(changed)) throw unsaved();
      await this.announce();
      return changed;
    }
    throw new ChatError("unavailable", "too many changes to the roster are under way", 1000);
  }

  /** Resolves once every node that answers has this node's revision. The others catch up later. */
  async announce(): Promise<void> {
    const { revision } = this.#current;
    await promised<unknown>((done) =>
      this.#options.cluster.askAll(CHANGED, { revision }, done, { timeoutMs: ANNOUNCE_MS }),
    );
  }

  tick(elapsedMs: number): void {
    this.#restMs -= elapsedMs;
    if (!this.#isDue || this.#restMs > 0) return;
    this.#isDue = false;
    this.#restMs = Number.POSITIVE_INFINITY;
    void this.#catchUp();
  }

  async #catchUp(): Promise<void> {
    // Any replica can serve the first, and it may bring the keys of the primary that the second needs.
    await this.#tryRead("stale");
    const isCurrent = await this.#tryRead("fresh");
    this.#isDue ||= !isCurrent;
    this.#restMs = isCurrent ? 0 : RETRY_MS;
  }

  async #tryRead(freshness: Freshness): Promise<boolean> {
    try {
      await this.#read(freshness);
      return true;
    } catch (error) {
      if (error instanceof ChatError) return false;
      throw error;
    }
  }

  async #read(freshness: Freshness): Promise<Roster> {
    for (;;) {
      const args = { roomId: this.#room.id, after: this.#readOp, limit: PAGE_EVENTS };
      const { events, head } = await promised<Page>((done) =>
        this.#options.control.read(pageQuery, args, freshness, done),
      );
      let roster = this.#current;
      for (const { message } of events) {
        const entry = readEntry(bodyOf(message));
        if (entry?.revision === roster.revision + 1) roster = applyChange(roster, entry);
      }
      if (!this.#adopt(roster)) throw unsaved();
      this.#readOp = Math.max(this.#readOp, events.at(-1)?.roomOp ?? head);
      if (this.#readOp >= head) return this.#current;
    }
  }

  /** False if another change has made that revision. */
  async #append(revision: number, change: Change): Promise<boolean> {
    const { control } = this.#options;
    const draft = {
      room: this.#room,
      author: AUTHOR,
      id: randomId(control.host),
      sequence: BigInt(revision),
      parentId: undefined,
      flags: 0,
      body: encode({ ...change, revision }),
    };
    try {
      await promised<Receipt>((done) => control.write(draft, done));
      return true;
    } catch (error) {
      if (error instanceof ChatError && error.code === "key_conflict") return false;
      throw error;
    }
  }

  /**
   * A roster is on disk before it is in force. So a node that has answered a replacement host never
   * again counts the old one, even after a crash.
   */
  #adopt(roster: Roster): boolean {
    const { cluster, save } = this.#options;
    if (roster.revision <= this.#current.revision) return true;
    if (!save(roster)) return false;
    // This is their last chance to hear why their links close.
    for (const node of cluster.reachablePeers) {
      const [before, after] = [nodeNumbered(this.#current, node), nodeNumbered(roster, node)];
      if (after?.isRetired || after?.publicKey !== before?.publicKey) this.#tell(node, roster);
    }
    this.#current = roster;
    this.changes.emit(roster);
    return true;
  }

  #tell(node: number, roster: Roster): void {
    const { cluster } = this.#options;
    if (roster.revision > 0 && this.#isReplica(cluster.self)) {
      cluster.ask(node, WHOLE, roster, () => {});
    }
  }

  #isReplica(node: number): boolean {
    return nodeNumbered(this.#current, node)?.role === "replica";
  }
}

function readEntry(body: Uint8Array): z.infer<typeof entrySchema> | undefined {
  try {
    return entrySchema.parse(decode(body));
  } catch {
    return undefined;
  }
}

function unsaved(): ChatError {
  return new ChatError("unavailable", "this node cannot save the roster; see its log", 1000);
}
