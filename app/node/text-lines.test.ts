import { expect, test } from "bun:test";
import fc from "fast-check";
import { LINE_MAX_BYTES, LineSplitter, splitLines } from "./text-lines.ts";

const ENCODERS = {
  utf8: (text) => Buffer.from(text),
  utf16le: (text) => Buffer.from(text, "utf16le"),
  utf16be: (text) => Buffer.from(text, "utf16le").swap16(),
};

function inChunks(bytes, chunkBytes) {
  const splitter = new LineSplitter();
  const lines = [];
  for (let at = 0; at < bytes.length; at += chunkBytes) {
    lines.push(...splitter.push(bytes.subarray(at, at + chunkBytes)));
  }
  return [...lines, ...splitter.end()];
}

test("any encoding, mark, line ending and chunking gives the same lines", () => {
  // In UTF-16, U+010A and U+0D00 hold the bytes of a line feed and a carriage return.
  const lines = ["# first", "", "ünï 🐯 \u010a\u0d00 \u2028", "", "last"];
  fc.assert(
    fc.property(
      fc.constantFrom(...Object.values(ENCODERS)),
      fc.constantFrom("", "\ufeff"),
      fc.constantFrom("\n", "\r\n", "\r"),
      fc.boolean(),
      fc.integer({ min: 1, max: 40 }),
      (encode, mark, ending, isEnded, chunkBytes) => {
        const bytes = encode(mark + lines.join(ending) + (isEnded ? ending : ""));
        expect(inChunks(bytes, chunkBytes)).toEqual(
          lines.map((text, index) => ({ number: index + 1, text })),
        );
      },
    ),
    { numRuns: 500 },
  );
});

test("a line that is not UTF-8 is named, and the next is still read", () => {
  expect(splitLines(Buffer.from("one\ncaf\xe9\nthree", "latin1"))).toEqual([
    { number: 1, text: "one" },
    { number: 2, problem: expect.stringContaining("not valid UTF-8") },
    { number: 3, text: "three" },
  ]);
});

test("a line past the limit is refused, and the next is still read", () => {
  const bytes = Buffer.from(`${"x".repeat(3 * LINE_MAX_BYTES)}\nshort\n`);
  expect(inChunks(bytes, 65_536)).toEqual([
    { number: 1, problem: expect.stringContaining("longer than") },
    { number: 2, text: "short" },
  ]);
});
