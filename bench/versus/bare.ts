import { eventually } from "../../tests/cluster/eventually.ts";
import { spawnChild } from "../../tests/cluster/executable.ts";
import { freePort } from "../../tests/cluster/free-port.ts";
import { jsonSender, jsonSubscriber } from "./json-client.ts";
import type { System } from "./system.ts";

/** A bare `Bun.serve` publish loop. It has one process, which stands for every node. */
export async function startBare(): Promise<System> {
  const port = freePort();
  const url = `http://127.0.0.1:${port}`;
  const command = [process.execPath, `${import.meta.dir}/bare-server.ts`, String(port)];
  const child = spawnChild(command, { output: "inherit" });
  await eventually("the bare server", () => fetch(url).catch(() => undefined));
  return {
    pids: [child.pid],
    sender: (options) => jsonSender(url, "", options),
    subscriber: (options) => jsonSubscriber(url, "", options),
    leader: async () => 0,
    async [Symbol.asyncDispose]() {
      child.kill("SIGKILL");
      await child.exited;
    },
  };
}
