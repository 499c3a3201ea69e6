const FIRST_WAIT_MS = 100;
const LONGEST_WAIT_MS = 10_000;

/** A random wait whose ceiling doubles, so that clients that failed together don't return together. */
export function backoffMs(failures: number): number {
  return Math.random() * Math.min(LONGEST_WAIT_MS, FIRST_WAIT_MS * 2 ** failures);
}
