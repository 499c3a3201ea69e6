// A Docker engine of the test's own, whose data, socket, bridges and processes end with the test.
import { closeSync, mkdirSync, openSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { eventually } from "../cluster/eventually.ts";
import { outputOf, run, spawnChild } from "../cluster/executable.ts";
import { isInSandbox } from "../cluster/sandbox.ts";

export const ENGINE_PROGRAMS: readonly string[] = ["dockerd", "docker", "iptables"];

/** Where dockerd writes, whatever its flags say. */
const FIXED_FOLDERS = ["/run", "/etc/docker"];

/** Starts the engine in `folder`, and points this process's `docker` commands at it. */
export async function startEngine(folder: string): Promise<AsyncDisposable> {
  if (!isInSandbox()) throw new Error("an engine is only started after enterSandbox");
  await outputOf("ip", "link", "set", "lo", "up");
  for (const path of FIXED_FOLDERS) await outputOf("mount", "--mkdir", "-t", "tmpfs", "none", path);
  mkdirSync(folder);
  const socket = `unix://${join(folder, "socket")}`;
  const settings = {
    hosts: [socket],
    "data-root": join(folder, "data"),
    // Relative, so that the containers stay under whatever limits this process has.
    "cgroup-parent": "tigerchat-test",
    "exec-opts": ["native.cgroupdriver=cgroupfs"],
    dns: ["127.0.0.1"],
  };
  writeFileSync("/etc/docker/daemon.json", JSON.stringify(settings));
  for (const name of Object.keys(process.env)) {
    if (/^(?:DOCKER|COMPOSE)_/.test(name)) delete process.env[name];
  }
  Object.assign(process.env, { DOCKER_HOST: socket, DOCKER_CONFIG: join(folder, "client") });

  const logPath = join(folder, "log");
  const output = openSync(logPath, "w");
  // In a PID namespace, so that no container outlives it, however it ends.
  const unshare = ["unshare", "--pid", "--mount-proc", "--kill-child"];
  const engine = spawnChild([...unshare, "dockerd"], { output });
  closeSync(output);
  await eventually("the engine", async () => {
    if (engine.exitCode !== null) throw new Error(`dockerd ended:\n${readFileSync(logPath)}`);
    return (await run(["docker", "version"])).status === 0;
  });
  return {
    async [Symbol.asyncDispose]() {
      engine.kill("SIGKILL");
      await engine.exited;
    },
  };
}
