import { blake3 } from "@noble/hashes/blake3.js";
import { z } from "zod";
import { toUtf8 } from "../../net/bytes.ts";
import { ChatError } from "../../net/errors.ts";
import { authorNamed, hiddenRoom } from "../../net/ids.ts";
import type { Cluster } from "../cluster/cluster.ts";
import { isLeading } from "../cluster/leadership.ts";
import { defineTopic } from "../cluster/topic.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { Compactor } from "./compactor.ts";
import { Copy } from "./copy.ts";
import { LOGS, type LogName } from "./kind.ts";
import { type Done, Log, randomId } from "./log.ts";
import { Members, type Membership } from "./members.ts";
import "./profiles.ts";
import { Projection } from "./projection.ts";
import { ReadMarkers } from "./read-markers.ts";
import { Records } from "./records.ts";
import { Revocations } from "./revocations.ts";
import { Trust } from "./trust.ts";

/** Never trimmed, so its idempotency keys last for ever. */
const CLAIMS = hiddenRoom(toUtf8("directory/claims"));

/** How long a node that starts waits for the control group before it loads its own copy. */
const OWN_COPY_AFTER_MS = 1000;

const APPLY = defineTopic("notifyBroadcast", "directory.apply", {
  request: z.object({ op: z.int().min(0) }),
  reply: z.undefined(),
});

export interface DirectoryOptions {
  /** The control group. Its host gives the clock and randomness. */
  readonly group: RoomGroup;
  readonly cluster: Cluster;
  /** Where this node keeps the control group's rooms, if it is not in a replica of `group`. */
  readonly ownCopy?: RoomGroup | undefined;
  /** How long a copy is trusted after it was last confirmed. The default is 30 s. */
  readonly trustMs?: number;
  /** Superseded events that a log may hold before compaction counts them. */
  readonly slackEvents?: number;
}

/** The cluster's shared state as one node sees it: events in the control group, merged in memory. */
export class Directory {
  readonly records: Records;
  readonly members: Members;
  readonly revocations: Revocations;
  readonly markers: ReadMarkers;
  readonly copy: Copy;

  readonly #group: RoomGroup;
  readonly #cluster: Cluster;
  readonly #projection = new Projection();
  readonly #logs: Readonly<Record<LogName, Log>>;
  readonly #trust: Trust;
  readonly #compactors: Compactor[];
  readonly #ownCopy: RoomGroup;
  #hasOwnCopy = false;
  #untilOwnCopyMs = OWN_COPY_AFTER_MS;
  #isClosed = false;

  constructor(options: DirectoryOptions) {
    const { group, cluster, ownCopy = group, trustMs = 30_000, slackEvents = 4096 } = options;
    const projection = this.#projection;
    const nowMs = (): number => Math.floor(group.host.nowUs() / 1000);
    const open = (name: LogName): Log =>
      new Log(name, group, {
        apply: (events) => projection.apply(name, events),
        dropBefore: (first) => projection.dropBefore(name, first),
      });
    const logs = { main: open("main"), progress: open("progress") };
    const announce = this.#announce.bind(this);
    const records = new Records({ projection, logs, nowMs, announce });

    this.#group = group;
    this.#ownCopy = ownCopy;
    this.#cluster = cluster;
    this.#logs = logs;
    this.#trust = new Trust(logs, trustMs, nowMs);
    this.#compactors = Object.values(logs).map((log) => {
      const logTimeMs = (): number => projection.timesMs[log.name];
      return new Compactor({ log, table: projection.table, records, slackEvents, logTimeMs });
    });
    this.records = records;
    this.members = new Members(records);
    this.revocations = new Revocations(records, nowMs);
    this.markers = new ReadMarkers(records);
    this.copy = new Copy(projection, logs.main, nowMs);

    cluster.serve(APPLY, ({ op }, reply) => this.#onApply(op, reply));
    // Whatever was announced while a link was down has passed this node by.
    cluster.links.add(() => this.#trust.confirmSoon());
  }

  /** False until the copy is loaded, and whenever it has gone unconfirmed for `trustMs`. */
  get isTrusted(): boolean {
    return this.#trust.isTrusted;
  }

  /** Whether the copy has ever been trusted, or has been loaded from this node's own disk. */
  get isLoaded(): boolean {
    return this.#hasOwnCopy || this.#trust.hasBeenTrusted;
  }

  /** Rises with each change of a role and each revocation. While it stands, so do past verdicts. */
  get version(): number {
    return this.#projection.version;
  }

  /** How many events each log holds, as far as this node knows. */
  get logEvents(): Record<LogName, number> {
    const { main, progress } = this.#logs;
    return { main: main.cursor - main.first + 1, progress: progress.cursor - progress.first + 1 };
  }

  onTrustChange(listener: (isTrusted: boolean) => void): () => void {
    return this.#trust.changes.add(listener);
  }

  /** After this, reads see every change that any node acknowledged before the call. */
  fresh(done: Done): void {
    const errors: (ChatError | undefined)[] = [];
    for (const name of LOGS) {
      this.#logs[name].refresh((error) => {
        if (errors.push(error) === LOGS.length) done(errors.find(Boolean));
      });
    }
  }

  /**
   * Loads what this node's disk holds, and does not make it trusted. A node that has not heard from
   * the control group a second after its start does so by itself.
   */
  loadOwnCopy(done: Done): void {
    const copy = this.#ownCopy;
    if (this.isLoaded) done();
    else if ((copy.local?.replica.role ?? "recovering") === "recovering") {
      done(new ChatError("unavailable", "this node has no copy of the directory", 1000));
    } else {
      this.#logs.progress.load(copy, () => {});
      this.#logs.main.load(copy, (error) => {
        this.#hasOwnCopy ||= !error && this.#logs.main.hasApplied(this.#trust.requiredOp);
        done(error);
      });
    }
  }

  /** The rooms that the user belongs to and is not banned from, with how far each has been read. */
  roomsOf(user: string): (Membership & { readonly readOp: number })[] {
    const markers = this.markers.ofUser(user);
    return this.members
      .ofUser(user)
      .filter(({ role }) => role !== "banned")
      .map((membership) => ({ ...membership, readOp: markers.get(membership.roomKey) ?? 0 }));
  }

  /**
   * Gives true to the first claimant of `name` in the cluster's life, and false to every other.
   * After an error the outcome is unknown: to learn it, claim again as the same `claimant`.
   */
  claim(name: string, done: (outcome: boolean | ChatError) => void, claimant?: string): void {
    const id = randomId(this.#group.host);
    // A key is unique for its author, so the name's whole hash counts, not 64 bits of it.
    const author = authorNamed(blake3(toUtf8(name)).toHex());
    const body = claimant === undefined ? id : blake3(toUtf8(claimant));
    const draft = { room: CLAIMS, author, id, sequence: 1n, parentId: undefined, flags: 0, body };
    this.#group.write(draft, (outcome) => {
      if (!(outcome instanceof ChatError)) done(true);
      else done(outcome.code === "key_conflict" ? false : outcome);
    });
  }

  tick(elapsedMs: number): void {
    if (this.#isClosed) return;
    for (const name of LOGS) this.#logs[name].tick(elapsedMs);
    this.#trust.tick(elapsedMs);
    this.markers.tick(elapsedMs);
    if (!this.isLoaded) this.#awaitOwnCopy(elapsedMs);
    if (!this.isTrusted || !isLeading(this.#group)) return;
    for (const compactor of this.#compactors) compactor.tick(elapsedMs);
  }

  /** Sends the markers that are waiting, and frees the copy. Nothing may be read afterwards. */
  close(): void {
    this.#isClosed = true;
    this.markers.tick(Number.POSITIVE_INFINITY);
    for (const name of LOGS) this.#logs[name].close();
    this.#projection.table.close();
  }

  #awaitOwnCopy(elapsedMs: number): void {
    this.#untilOwnCopyMs -= elapsedMs;
    if (this.#untilOwnCopyMs > 0) return;
    this.#untilOwnCopyMs = Number.POSITIVE_INFINITY;
    this.loadOwnCopy(() => {
      this.#untilOwnCopyMs = OWN_COPY_AFTER_MS;
    });
  }

  #announce(op: number, done: Done): void {
    this.#cluster.notifyAll(APPLY, { op }, (error) => {
      if (!error) this.#logs.main.reach(op, done);
      else {
        const message = `the change is stored, but is not yet in force everywhere: ${error.message}`;
        done(new ChatError("unavailable", message, 1000));
      }
    });
  }

  #onApply(op: number, done: Done): void {
    if (this.isLoaded) {
      this.#logs.main.reach(op, done);
      return;
    }
    // A node that is still loading has let nobody in, so a ban need not wait for it.
    this.#trust.require(op);
    done();
  }
}
