// What an operator does, or waits for. These are dealt with the faults, so that outages strike them.
import { copyFileSync, existsSync } from "node:fs";
import { join } from "node:path";
import { eventually } from "../cluster/eventually.ts";
import { tigerchat } from "../cluster/executable.ts";
import type { NodeProcess } from "../cluster/node-process.ts";
import { report } from "../cluster/operator.ts";
import type { Fault, Stage, Undo } from "./faults.ts";

const KEY_ID_MAX = 255;

const nothingToUndo: Undo = () => {};

export function keyFileOf({ folder }: NodeProcess): string {
  return join(folder, "identity/storage.keys");
}

async function restart(node: NodeProcess): Promise<Undo> {
  await node.kill();
  node.start();
  return nothingToUndo;
}

/** Every node gets the new key, and the others take it up whenever a fault next restarts them. */
async function rotateKey({ cluster, victim }: Stage): Promise<Undo | undefined> {
  if (!existsSync(keyFileOf(victim))) return undefined;
  // The nodes drop old keys at different times, so only a copy of its own is sure to have them all.
  const everyKey = join(cluster.root, "every.keys");
  if (!existsSync(everyKey)) copyFileSync(keyFileOf(victim), everyKey);
  if ((await report("keys", "--key-file", everyKey)).current_key === KEY_ID_MAX) return undefined;
  const { current_key } = await report("keys", "--add", "--key-file", everyKey);
  for (const node of cluster.nodes) {
    copyFileSync(everyKey, keyFileOf(node));
    node.note(`given key ${current_key}`);
  }
  return restart(victim);
}

/** If the command lets the key go, the node must start without it, even after `kill -9`. */
async function removeOldKey({ victim }: Stage): Promise<Undo | undefined> {
  if (!existsSync(keyFileOf(victim))) return undefined;
  const old = (await report("keys", "--data", victim.folder)).keys.at(-2)?.id;
  if (old === undefined) return undefined;
  const { status } = await tigerchat("keys", "--remove", String(old), "--data", victim.folder);
  if (status !== 0) return undefined;
  victim.note(`key ${old} removed`);
  return restart(victim);
}

/** A failover starts retention's wait again, so little would expire if the faults never paused. */
async function awaitExpiry({ workload }: Stage): Promise<Undo> {
  const firsts = (): string => [...workload.firsts.values()].join();
  const before = firsts();
  await eventually("events to expire", () => firsts() !== before);
  return nothingToUndo;
}

export const CHORES: Readonly<Record<string, Fault>> = {
  "key rotation": rotateKey,
  "removal of an old key": removeOldKey,
  "pause until events expire": awaitExpiry,
};
