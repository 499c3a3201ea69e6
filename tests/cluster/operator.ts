// What an operator does to a cluster, and sees in its folders.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import type { Cluster } from "./cluster.ts";
import { executable, outputOf } from "./executable.ts";
import type { NodeProcess } from "./node-process.ts";

/** Small segments and frequent snapshots. */
export const SMALL_FILES = {
  TIGERCHAT_STORAGE_SEGMENT_BYTES: String(2 * 1024 * 1024),
  TIGERCHAT_STORAGE_SNAPSHOT_BYTES: String(64 * 1024),
};

/** Runs a command that must succeed, and gives its report. */
export async function report(...words: string[]) {
  return JSON.parse(await outputOf(executable(), ...words, "--json"));
}

export function exportOf(node: NodeProcess, ...words: string[]): Promise<string> {
  return outputOf(executable(), "export", "--data", node.folder, ...words);
}

export function put(node: NodeProcess, path: string, body: unknown) {
  return node.request(path, { method: "PUT", body: JSON.stringify(body) });
}

export function erase(node: NodeProcess, room: string, op: number) {
  return node.request(`/v1/rooms/${room}/events/${op}/body`, { method: "DELETE" });
}

export function stopAll(cluster: Cluster): Promise<number[]> {
  return Promise.all(cluster.nodes.map((node) => node.stop()));
}

/** The content of every file under `folder`, by path. One that a running node removes is left out. */
export function filesUnder(folder: string): Map<string, Buffer> {
  const files = new Map<string, Buffer>();
  for (const entry of readdirSync(folder, { recursive: true, withFileTypes: true })) {
    const path = join(entry.parentPath, entry.name);
    try {
      if (entry.isFile()) files.set(path, readFileSync(path));
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== "ENOENT") throw error;
    }
  }
  return files;
}

export function filesHolding(folder: string, text: string): string[] {
  return [...filesUnder(folder)].flatMap(([path, bytes]) => (bytes.includes(text) ? path : []));
}

/** For showing that nothing has changed. */
export function hashesUnder(folder: string): Record<string, bigint | number> {
  return Object.fromEntries(
    [...filesUnder(folder)].map(([path, bytes]) => [path, Bun.hash(bytes)]),
  );
}
