// Runs the compiled executable, and other programs, so that none outlives the process that asked.
import { existsSync } from "node:fs";
import { resolve } from "node:path";

export type Environment = Readonly<Record<string, string>>;

export interface Outcome {
  readonly status: number;
  readonly stdout: string;
  readonly stderr: string;
}

const COMMAND_TIMEOUT_MS = 60_000;

/** The kernel then kills the child even if this process is itself killed with no warning. */
const DIES_WITH_PARENT = Bun.which("setpriv") ? ["setpriv", "--pdeathsig", "KILL"] : [];

const children = new Set<Bun.Subprocess>();
process.on("exit", () => {
  for (const child of children) child.kill("SIGKILL");
});

/** The path of the executable under test: `TEST_EXECUTABLE`, or else the last build. */
export function executable(): string {
  const path = resolve(process.env.TEST_EXECUTABLE || `${import.meta.dir}/../../dist/tigerchat`);
  if (!existsSync(path)) throw new Error(`${path} does not exist: run npm run build`);
  return path;
}

/** Spawns a child that sees none of the caller's own TigerChat settings. */
export function spawnChild<Output extends "pipe" | "inherit" | number>(
  command: readonly string[],
  options: { output: Output; env?: Environment; timeoutMs?: number },
): Bun.Subprocess<"ignore", Output, Output> {
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith("TIGERCHAT_"));
  const child = Bun.spawn([...DIES_WITH_PARENT, ...command], {
    stdin: "ignore",
    stdout: options.output,
    stderr: options.output,
    env: { ...Object.fromEntries(inherited), ...options.env },
    timeout: options.timeoutMs,
    killSignal: "SIGKILL",
  });
  children.add(child);
  void child.exited.then(() => children.delete(child));
  return child;
}

/** Runs a program to its end, whatever its status. */
export async function run(
  command: readonly string[],
  timeoutMs = COMMAND_TIMEOUT_MS,
): Promise<Outcome> {
  const child = spawnChild(command, { output: "pipe", timeoutMs });
  const [status, stdout, stderr] = await Promise.all([
    child.exited,
    new Response(child.stdout).text(),
    new Response(child.stderr).text(),
  ]);
  return { status, stdout, stderr };
}

/** Runs a program that must succeed, and gives its standard output. */
export async function outputOf(...command: string[]): Promise<string> {
  const { status, stdout, stderr } = await run(command);
  if (status !== 0) throw new Error(`${command.join(" ")} exited with ${status}: ${stderr}`);
  return stdout;
}

/** Runs a `tigerchat` command to its end, whatever its status. */
export function tigerchat(...words: string[]): Promise<Outcome> {
  return run([executable(), ...words]);
}
