// The collector and the allocator read their options once, from the environment, before any of this
// program runs. So a node replaces its own process, under the same process id, with one that has them.

/**
 * Left alone, the engine lets a heap reach three times its live size before a full collection. With
 * these it reaches at most about 170 MB, or 1.4 times the live size if that is more.
 * They set no limit on the live size.
 */
const HEAP_GROWTH = {
  // A heap is small up to a quarter of this, and medium up to a half.
  BUN_JSC_forceRAMSize: String(200 * 2 ** 20),
  BUN_JSC_smallHeapGrowthFactor: "1.5",
  BUN_JSC_mediumHeapGrowthFactor: "1.3",
  BUN_JSC_largeHeapGrowthFactor: "1.24",
  // A collection is a full one once the room for new objects is less than this part of the heap.
  BUN_JSC_minEdenToOldGenerationRatio: "0.175",
};

/**
 * Left alone, the allocator gives free pages back after 100 ms, and a thread fetches new ones ahead
 * of need. A busy node then spends a tenth of its time on faults for pages that it has just had.
 * A longer delay saves little more, and raises the peak of a node with very many busy rooms.
 */
const PAGE_REUSE = {
  MIMALLOC_PURGE_DELAY: "400",
  MIMALLOC_PURGE_HOLES_MIN_INTERVAL: "400",
  BUN_JSC_useWarmUpMarkedBlocks: "0",
};

const OPTIONS = { ...HEAP_GROWTH, ...PAGE_REUSE };

/** Returns only once the options are in force. Those that the operator has set are left alone. */
export function tuneRuntime(): void {
  const { env, execPath, execArgv, argv } = process;
  if (Object.keys(OPTIONS).every((name) => name in env)) return;
  const program = Bun.isStandaloneExecutable ? [] : [...execArgv, ...argv.slice(1, 2)];
  process.execve?.(execPath, [process.argv0, ...program, ...argv.slice(2)], { ...OPTIONS, ...env });
}
