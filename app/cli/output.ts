// Results go to standard output; everything else goes to standard error.
import { explainSystemError } from "../node/system-error.ts";
import { escapeControls } from "../node/terminal-text.ts";
import { exitWithFailure } from "./failure.ts";
import { writeStandardError } from "./standard-error.ts";

/** Ends quietly when the reader of the results leaves, as `head` does. */
export function watchOutput(): void {
  process.stdout.on("error", (error: NodeJS.ErrnoException) => {
    if (error.code === "EPIPE") process.exit(0);
    exitWithFailure(explainSystemError(error, "write to standard output"));
  });
  // A node must outlive the reader of its log.
  process.stderr.on("error", () => {});
}

/** Prints lines made safe for a terminal, and resolves once the reader has room for more. */
export function printLines(lines: readonly string[]): Promise<void> {
  const text = lines.map((line) => `${escapeControls(line)}\n`).join("");
  // A failed write never resolves: `watchOutput` ends the process.
  return new Promise((resolve) => process.stdout.write(text, (error) => error || resolve()));
}

/** Prints a command's result: `value` with `--json`, and otherwise `lines`. */
export function printReport(
  options: { readonly json?: boolean },
  value: unknown,
  lines: readonly string[],
): Promise<void> {
  return printLines(options.json ? [JSON.stringify(value)] : lines);
}

/** Tells the person something that is not a result. */
export function note(text: string): void {
  const clearProgressBar = process.stderr.isTTY ? "\r\x1b[K" : "";
  writeStandardError(`${clearProgressBar}${escapeControls(text)}\n`);
}

/** Rows of cells as lines, with the columns aligned. */
export function alignColumns(rows: readonly (readonly string[])[]): string[] {
  const width = (column: number): number =>
    Math.max(...rows.map((row) => row[column]?.length ?? 0));
  return rows.map((row) =>
    row
      .map((cell, column) => cell.padEnd(width(column)))
      .join("  ")
      .trimEnd(),
  );
}

export function formatNumber(value: number): string {
  return value.toLocaleString("en-US", { maximumFractionDigits: 1 });
}

/** Such as "512 B" or "1.5 MiB". */
export function formatBytes(sizeBytes: number): string {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(units.length - 1, Math.floor(Math.log2(Math.max(1, sizeBytes)) / 10));
  return `${formatNumber(sizeBytes / 1024 ** power)} ${units[power]}`;
}

/** Such as "1 room" or "1,200 rooms". */
export function counted(count: number, noun: string): string {
  return `${formatNumber(count)} ${noun}${count === 1 ? "" : "s"}`;
}

/** `text` as one word of a shell command that the person can paste. */
export function shellWord(text: string): string {
  return /^[\w./:=@+-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}
