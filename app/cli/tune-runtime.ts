// The collector reads its options once, from the environment, before any of this program runs. So a
// node replaces its own process, under the same process id, with one that has them.

/**
 * Left alone, the engine lets a heap double between collections on any host with memory to spare.
 * Told that there is little, it allows that up to 50 MB, then a half more up to 100 MB, and beyond
 * that a quarter. It is no limit: the heap can still grow to any size.
 */
const OPTIONS: Readonly<Record<string, string>> = {
  BUN_JSC_forceRAMSize: String(200 * 2 ** 20),
  // At its default, every other collection of so tight a heap would be a full one.
  BUN_JSC_minEdenToOldGenerationRatio: "0.1",
};

/** Returns only once the options are in force. Those that the operator has set are left alone. */
export function tuneRuntime(): void {
  const { env, execPath, execArgv, argv } = process;
  if (Object.keys(OPTIONS).every((name) => name in env)) return;
  const program = Bun.isStandaloneExecutable ? [] : [...execArgv, ...argv.slice(1, 2)];
  process.execve?.(execPath, [process.argv0, ...program, ...argv.slice(2)], { ...OPTIONS, ...env });
}
