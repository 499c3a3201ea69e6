import { writeSync } from "node:fs";

const STDERR = 2;

/**
 * Returns once `text` is written. `process.stderr` would queue it without bound behind a slow
 * reader, and lose the queue at exit. With no reader left, there is nobody to tell.
 */
export function writeStandardError(text: string): void {
  for (let rest = Buffer.from(text); rest.length > 0; ) {
    try {
      rest = rest.subarray(writeSync(STDERR, rest));
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== "EAGAIN") return;
      Bun.sleepSync(1);
    }
  }
}
