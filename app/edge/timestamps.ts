// RFC 3339 with microseconds, which `Date` would round away.
import { ChatError } from "../../net/errors.ts";

const RFC_3339 = /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(?:\.(\d{1,6}))?(Z|[+-]\d\d:\d\d)$/;

let lastSecond = -1;
let lastSecondText = "";

/** As in `2026-12-20T10:00:00.123456Z`. */
export function formatTimestamp(timestampUs: number): string {
  const microseconds = timestampUs % 1e6;
  const second = (timestampUs - microseconds) / 1e6;
  // Neighbouring events mostly share their second, and `toISOString` is the costly part.
  if (second !== lastSecond) {
    lastSecond = second;
    lastSecondText = new Date(second * 1000).toISOString().slice(0, 20);
  }
  return `${lastSecondText}${String(microseconds).padStart(6, "0")}Z`;
}

/** Microseconds since the epoch, or an `invalid` error. */
export function parseTimestamp(text: string): number {
  const [, date, time, fraction = "", zone] = RFC_3339.exec(text.toUpperCase()) ?? [];
  const wholeMs = Date.parse(`${date}T${time}${zone}`);
  // `Date` rolls 30 February over into March.
  if (Number.isNaN(wholeMs) || new Date(`${date}T${time}Z`).toJSON().slice(0, 10) !== date) {
    throw new ChatError("invalid", "timestamp must be RFC 3339, as in 2026-12-20T10:00:00.123456Z");
  }
  const timestampUs = wholeMs * 1000 + Number(fraction.padEnd(6, "0"));
  if (timestampUs <= 0 || !Number.isSafeInteger(timestampUs)) {
    throw new ChatError("invalid", "timestamp must be after 1970-01-01 and before 2255-06-05");
  }
  return timestampUs;
}
