// How a node gets the files of a group that it has no replica of: a member holds them under a
// lease, seals and signs them, and hands them over a stretch at a time.
import { z } from "zod";
import { concatBytes } from "../../net/bytes.ts";
import { ChatError } from "../../net/errors.ts";
import { VSHARD_COUNT } from "../../net/ids.ts";
import type { CallOptions, Cluster } from "../cluster/cluster.ts";
import { defineTopic, type Topic } from "../cluster/topic.ts";
import { promised } from "../edge/promised.ts";
import { HOLDING_STATES } from "../rooms/holding.ts";
import type { FileSetHold } from "./file-set-hold.ts";
import { hex, keySchema } from "./manifest.ts";

const LEASES_MAX = 64;
const LEASE_MS = 60_000;
/** It outlasts a member's wait for its snapshot. */
const HOLD_PATIENCE_MS = 40_000;
/** Replication shares the link, and waits behind one stretch at most. */
const STRETCH_BYTES = 256 * 1024;

const bytes = z.custom<Uint8Array>((value) => value instanceof Uint8Array);
const lease = z.uuid();
const holding = z.object({
  state: z.enum(HOLDING_STATES),
  epoch: z.uint32(),
  peer: z.uint32(),
  attempt: z.int(),
});

const HOLD = defineTopic("archiveCommand", "backup.hold", {
  request: z.object({ group: z.uint32() }),
  reply: z.object({
    lease,
    facts: z.object({
      id: z.uint32(),
      holdings: z.array(holding).max(VSHARD_COUNT).readonly(),
      controlRooms: z.array(z.string()).readonly(),
      snapshots: bytes,
      key: keySchema,
      signedBy: hex(32),
    }),
  }),
});

/** Offset 0 begins a file, and any other must be where the last answer ended. */
const READ = defineTopic("archiveCommand", "backup.read", {
  request: z.object({ lease, index: z.uint32(), offset: z.int().min(0) }),
  reply: z.object({ stretch: bytes, isLast: z.boolean() }),
});

const RENEW = defineTopic("archiveCommand", "backup.renew", {
  request: z.object({ lease, isWanted: z.boolean() }),
  reply: z.undefined(),
});

interface Reading {
  readonly index: number;
  readonly offset: number;
  readonly pieces: AsyncGenerator<Uint8Array, void>;
}

interface Lease {
  readonly hold: FileSetHold;
  readonly expiry: Timer;
  reading?: Reading | undefined;
}

/** Holds this node's groups for the backups that its peers put together. */
export class HoldServer {
  readonly #holdOwn: (group: number) => Promise<FileSetHold>;
  readonly #leases = new Map<string, Lease>();
  #beginning = 0;

  /** `holdOwn` rejects with a `ChatError`. */
  constructor(cluster: Cluster, holdOwn: (group: number) => Promise<FileSetHold>) {
    this.#holdOwn = holdOwn;
    cluster.serve(HOLD, ({ group }, reply) => answer(this.#begin(group), reply));
    cluster.serve(READ, (request, reply) => answer(this.#read(request), reply));
    cluster.serve(RENEW, ({ lease, isWanted }, reply) => {
      if (isWanted) this.#leases.get(lease)?.expiry.refresh();
      else this.#release(lease);
      reply(undefined);
    });
  }

  close(): void {
    for (const id of this.#leases.keys()) this.#release(id);
  }

  async #begin(group: number): Promise<{ lease: string } & Pick<FileSetHold, "facts">> {
    if (this.#leases.size + this.#beginning >= LEASES_MAX) {
      throw new ChatError(
        "rate_limited",
        `a node holds ${LEASES_MAX} groups for backups`,
        LEASE_MS,
      );
    }
    this.#beginning++;
    const hold = await this.#holdOwn(group).finally(() => this.#beginning--);
    const id = crypto.randomUUID();
    this.#leases.set(id, { hold, expiry: setTimeout(() => this.#release(id), LEASE_MS).unref() });
    return { lease: id, facts: hold.facts };
  }

  async #read(request: {
    lease: string;
    index: number;
    offset: number;
  }): Promise<{ stretch: Uint8Array; isLast: boolean }> {
    const { index, offset } = request;
    const lease = this.#leases.get(request.lease);
    if (!lease) throw new ChatError("unavailable", "a node has let go of this backup's files");
    const reading =
      offset === 0 ? { index, offset, pieces: lease.hold.read(index) } : lease.reading;
    if (reading?.index !== index || reading.offset !== offset) {
      throw new ChatError("invalid", "a group's files are read one at a time");
    }
    lease.reading = undefined;
    const pieces: Uint8Array[] = [];
    let sizeBytes = 0;
    while (sizeBytes < STRETCH_BYTES) {
      const { value } = await reading.pieces.next();
      if (!value) return { stretch: concatBytes(pieces), isLast: true };
      pieces.push(value);
      sizeBytes += value.length;
    }
    lease.reading = { ...reading, offset: offset + sizeBytes };
    return { stretch: concatBytes(pieces), isLast: false };
  }

  #release(id: string): void {
    const lease = this.#leases.get(id);
    this.#leases.delete(id);
    clearTimeout(lease?.expiry);
    lease?.hold.release();
  }
}

function answer<Reply>(work: Promise<Reply>, reply: (outcome: Reply | ChatError) => void): void {
  void work.then(reply, (error) => {
    if (!(error instanceof ChatError)) throw error;
    reply(error);
  });
}

/** Has `node` hold its replica of `group`. Rejects with a `ChatError`. */
export async function holdOnPeer(
  cluster: Cluster,
  node: number,
  group: number,
): Promise<FileSetHold> {
  function ask<Request, Reply>(
    topic: Topic<Request, Reply>,
    request: Request,
    options?: CallOptions,
  ): Promise<Reply> {
    return promised((done) => cluster.ask(node, topic, request, done, options));
  }
  const { lease, facts } = await ask(HOLD, { group }, { timeoutMs: HOLD_PATIENCE_MS });
  // A lease that was lost shows at the next read, and one that is not ended runs out.
  const renew = (isWanted: boolean): void =>
    cluster.ask(node, RENEW, { lease, isWanted }, () => {});
  const renewal = setInterval(renew, LEASE_MS / 4, true).unref();
  return {
    facts,
    async *read(index) {
      for (let offset = 0; ; ) {
        const { stretch, isLast } = await ask(READ, { lease, index, offset });
        yield stretch;
        if (isLast) return;
        offset += stretch.length;
      }
    },
    release() {
      clearInterval(renewal);
      renew(false);
    },
  };
}
