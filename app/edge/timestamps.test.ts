import { expect, test } from "bun:test";
import fc from "fast-check";
import { formatTimestamp, parseTimestamp } from "./timestamps.ts";

test("every microsecond survives the way to text and back", () => {
  const times = fc.integer({ min: 1, max: Number.MAX_SAFE_INTEGER });
  fc.assert(fc.property(times, (us) => parseTimestamp(formatTimestamp(us)) === us));
});

test.each([
  ["2026-12-20T10:00:00Z", "2026-12-20T10:00:00.000000Z"],
  ["2026-12-20t10:00:00.5z", "2026-12-20T10:00:00.500000Z"],
  ["2026-12-20 00:30:00.000001+01:00", "2026-12-19T23:30:00.000001Z"],
])("%s is %s", (text, utc) => {
  expect(formatTimestamp(parseTimestamp(text))).toBe(utc);
});

test.each([
  "yesterday",
  "2026-12-20T10:00:00",
  "2026-02-30T10:00:00Z",
  "2026-12-20T10:00:00.1234567Z",
  "1970-01-01T00:00:00Z",
  "2256-01-01T00:00:00Z",
])("%s is refused", (text) => {
  expect(() => parseTimestamp(text)).toThrow(/^timestamp must be/);
});
