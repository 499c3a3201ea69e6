// The last few minutes of this node, for the charts. It is all that they cost while no one looks.
import { statfsSync } from "node:fs";
import { z } from "zod";

export const SAMPLE_MS = 1000;
export const SAMPLES_KEPT = 300;

/** Totals since the node started, and the connections that it has now. */
export interface Traffic {
  readonly sends: number;
  /** Not every send is timed. */
  readonly timedSends: number;
  readonly timedMs: number;
  readonly connections: number;
}

/** `sends` is per second. A tuple, because all of a node's samples travel in each report. */
export const sampleSchema = z.tuple([z.number(), z.number(), z.number(), z.number()]);
export type Sample = [sends: number, latencyMs: number, connections: number, diskUsed: number];

export interface DiskSpace {
  readonly sizeBytes: number;
  /** What this process may still use. */
  readonly freeBytes: number;
}

/** Of the file system that holds `path`. Zeros if it won't say, which must not stop a node. */
export function diskSpace(path: string): DiskSpace {
  try {
    const { blocks, bfree, bavail, bsize } = statfsSync(path);
    // As `df` does, it leaves out the blocks that are reserved for root.
    return { sizeBytes: (blocks - bfree + bavail) * bsize, freeBytes: bavail * bsize };
  } catch {
    return { sizeBytes: 0, freeBytes: 0 };
  }
}

/** From 0 to 1. */
export function usedShare({ sizeBytes, freeBytes }: DiskSpace): number {
  return sizeBytes > 0 ? 1 - freeBytes / sizeBytes : 0;
}

export class Sampler {
  /** Oldest first. */
  readonly samples: Sample[] = [];

  readonly #traffic: () => Traffic;
  readonly #dataPath: string;
  #last = { sends: 0, timedSends: 0, timedMs: 0, atMs: performance.now() };
  #dueAtMs = this.#last.atMs + SAMPLE_MS;

  constructor(traffic: () => Traffic, dataPath: string) {
    this.#traffic = traffic;
    this.#dataPath = dataPath;
  }

  tick(): void {
    const atMs = performance.now();
    if (atMs < this.#dueAtMs) return;
    const { sends, timedSends, timedMs, connections } = this.#traffic();
    const timedCount = timedSends - this.#last.timedSends;
    const seconds = (atMs - this.#last.atMs) / 1000;
    const sample: Sample = [
      (sends - this.#last.sends) / seconds,
      timedCount > 0
        ? (timedMs - this.#last.timedMs) / timedCount
        : (this.samples.at(-1)?.[1] ?? 0),
      connections,
      usedShare(diskSpace(this.#dataPath)),
    ];
    // A stall spans several samples, so that a sample's place always tells its age.
    const count = 1 + Math.floor((atMs - this.#dueAtMs) / SAMPLE_MS);
    this.samples.push(...Array.from({ length: Math.min(count, SAMPLES_KEPT) }, () => sample));
    this.samples.splice(0, this.samples.length - SAMPLES_KEPT);
    this.#dueAtMs += count * SAMPLE_MS;
    this.#last = { sends, timedSends, timedMs, atMs };
  }
}
