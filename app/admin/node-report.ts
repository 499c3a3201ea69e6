// What one node says of itself, to its peers and in the API.
import { X509Certificate } from "node:crypto";
import { readdir, stat } from "node:fs/promises";
import { join } from "node:path";
import { z } from "zod";
import { version } from "../../package.json";
import { syncStatus } from "../edge/sync-status.ts";
import type { RoomReplica } from "../group/room-replica.ts";
import { DRAIN_STATES, type DrainState } from "./drain.ts";
import type { NodeParts } from "./node-parts.ts";
import { diskSpace } from "./sampler.ts";

const DATA_SIZE_KEPT_MS = 5000;

const replicaReport = z.object({
  group: z.int(),
  role: z.enum(["primary", "backup", "changing", "recovering"]),
  view: z.int(),
  commit: z.int(),
  has_primary: z.boolean(),
  is_full: z.boolean(),
  is_blocked: z.boolean().describe("A majority of the group has lost its data."),
  is_repairing: z.boolean(),
  backup_lags: z
    .array(z.object({ node: z.int(), ops: z.int() }))
    .describe("On a primary: the log ops that each backup has yet to acknowledge."),
});

export const nodeReport = z.object({
  version: z.string(),
  uptime_seconds: z.int(),
  drain: z.enum(DRAIN_STATES),
  connections: z.int(),
  memory_bytes: z.int(),
  disk: z.object({ size_bytes: z.number(), free_bytes: z.number(), data_bytes: z.number() }),
  certificate_expires_at: z.iso.datetime(),
  authority_expires_at: z.iso.datetime(),
  scrub: z.object({
    is_running: z.boolean(),
    passes: z.int().describe("Checks of all stored history since the node started."),
    checked_bytes: z.number(),
    total_bytes: z.number(),
  }),
  replicas: z.array(replicaReport),
  sync: syncStatus,
});

export type NodeReport = z.infer<typeof nodeReport>;
export type ReplicaReport = z.infer<typeof replicaReport>;

function reportOf(group: number, { replica, archive }: RoomReplica): ReplicaReport {
  return {
    group,
    role: replica.role,
    view: replica.view,
    commit: replica.commit,
    has_primary: replica.hasLeader,
    is_full: replica.isFull,
    is_blocked: replica.isBlocked,
    is_repairing: archive.isRepairing,
    backup_lags: [...replica.backupLags].map(([node, ops]) => ({ node, ops })),
  };
}

function scrubOf(replicas: readonly RoomReplica[]): NodeReport["scrub"] {
  const states = replicas.map(({ archive }) => archive.scrubState);
  return {
    is_running: states.some(({ isRunning }) => isRunning),
    passes: states.length > 0 ? Math.min(...states.map(({ passes }) => passes)) : 0,
    checked_bytes: states.reduce((sum, { checkedBytes }) => sum + checkedBytes, 0),
    total_bytes: states.reduce((sum, { totalBytes }) => sum + totalBytes, 0),
  };
}

/** Files come and go while it looks, and one that has gone counts as empty. */
async function sizeOfFolder(path: string): Promise<number> {
  let sizeBytes = 0;
  for (const name of await readdir(path, { recursive: true }).catch(() => [])) {
    sizeBytes += (await stat(join(path, name)).catch(() => undefined))?.size ?? 0;
  }
  return sizeBytes;
}

function expiryOf(certificatePem: string): string {
  return new Date(new X509Certificate(certificatePem).validTo).toISOString();
}

export class Reporter {
  readonly #parts: NodeParts;
  readonly #service: () => { drain: DrainState; connections: number };
  #dataSize: { bytes: Promise<number>; atMs: number } | undefined;

  constructor(parts: NodeParts, service: () => { drain: DrainState; connections: number }) {
    this.#parts = parts;
    this.#service = service;
  }

  async report(): Promise<NodeReport> {
    const { dataPath, identity } = this.#parts.folder;
    if (!this.#dataSize || performance.now() - this.#dataSize.atMs >= DATA_SIZE_KEPT_MS) {
      this.#dataSize = { bytes: sizeOfFolder(dataPath), atMs: performance.now() };
    }
    const dataBytes = await this.#dataSize.bytes;
    const { sizeBytes, freeBytes } = diskSpace(dataPath);
    const groups = this.#parts.groups();
    const { copies } = this.#parts;
    return {
      ...this.#service(),
      version,
      uptime_seconds: Math.floor(process.uptime()),
      memory_bytes: process.memoryUsage.rss(),
      disk: { size_bytes: sizeBytes, free_bytes: freeBytes, data_bytes: dataBytes },
      certificate_expires_at: expiryOf(identity.tls.certificatePem),
      authority_expires_at: expiryOf(identity.authority.certificatePem),
      scrub: scrubOf([...groups, ...copies.mirrorStores].flatMap(({ local }) => local ?? [])),
      replicas: groups.flatMap(({ config, local }) => (local ? reportOf(config.group, local) : [])),
      sync: copies.status(),
    };
  }
}
