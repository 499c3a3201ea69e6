export { counted, formatBytes, formatNumber } from "../app/cli/output.ts";

const UNITS = [
  ["year", 365 * 86_400],
  ["day", 86_400],
  ["hour", 3600],
  ["minute", 60],
  ["second", 1],
] as const;

/** In its largest unit, such as "3 days". */
export function formatDuration(seconds: number): string {
  const [unit, unitSeconds] = UNITS.find(([, size]) => seconds >= size) ?? ["second", 1];
  const count = Math.round(seconds / unitSeconds);
  return `${count} ${unit}${count === 1 ? "" : "s"}`;
}

/** An API message as a sentence. */
export function sentence(text: string): string {
  const isFieldName = /^\w+[_.]\w/.test(text);
  const opened = isFieldName ? text : text.charAt(0).toUpperCase() + text.slice(1);
  return /[.!?]$/.test(text) ? opened : `${opened}.`;
}

export function groupName(id: number): string {
  return id === 0 ? "Directory" : `Rooms ${id}`;
}
