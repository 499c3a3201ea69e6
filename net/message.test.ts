import { expect, test } from "bun:test";
import fc from "fast-check";
import { GOLDEN_COMPACT, GOLDEN_MESSAGE } from "../tests/golden.ts";
import { concatBytes } from "./bytes.ts";
import { hashMessage } from "./chain.ts";
import { DecodeError } from "./errors.ts";
import {
  authorOf,
  bodyOf,
  checkedMessageEnd,
  decodeMessage,
  encodeMessage,
  Flag,
  KIND_FLAGS,
  kindOf,
  timestampUsOf,
} from "./message.ts";

const encode = (changes) => encodeMessage({ ...GOLDEN_MESSAGE, ...changes });

test("golden bytes: the compact form and its hash", () => {
  expect(encodeMessage(GOLDEN_MESSAGE)).toEqual(GOLDEN_COMPACT);
  expect(decodeMessage(GOLDEN_COMPACT)).toEqual(GOLDEN_MESSAGE);
  expect(hashMessage(GOLDEN_COMPACT).toHex()).toBe(
    "cdf1d8ad963c06339a329af894873c50e9a37daa547c5b899ddef5b29fa2e3a3",
  );
});

test("an erased message keeps its place in the chain", () => {
  const hash = hashMessage(GOLDEN_COMPACT);
  expect(hashMessage(encode({ flags: Flag.erased, body: hash }))).toEqual(hash);
  expect(() => decodeMessage(encode({ flags: Flag.erased }))).toThrow("does not hold its hash");
});

test("each kind has its flags", () => {
  expect(KIND_FLAGS).toEqual({ message: 0, delete: 1, edit: 2, react: 4, unreact: 5 });
  for (const [kind, flags] of Object.entries(KIND_FLAGS))
    expect(kindOf(flags | Flag.erased)).toBe(kind);
});

test("any message is read in place behind another", () => {
  const authors = fc.string({ unit: "binary", maxLength: 32 });
  fc.assert(
    fc.property(
      fc.uint8Array({ maxLength: 2048, size: "max" }),
      authors,
      fc.maxSafeNat(),
      (body, author, timestampUs) => {
        const batch = concatBytes([GOLDEN_COMPACT, encode({ body, author, timestampUs })]);
        const at = checkedMessageEnd(batch);
        expect(checkedMessageEnd(batch, at)).toBe(batch.length);
        expect([bodyOf(batch, at), authorOf(batch, at), timestampUsOf(batch, at)]).toEqual([
          body,
          author,
          timestampUs,
        ]);
      },
    ),
  );
});

test("a message that is cut, too long or followed by bytes is refused", () => {
  for (let end = 0; end < GOLDEN_COMPACT.length; end++) {
    expect(() => decodeMessage(GOLDEN_COMPACT.subarray(0, end))).toThrow(DecodeError);
  }
  expect(() => decodeMessage(Uint8Array.of(...GOLDEN_COMPACT, 0))).toThrow("bytes follow");
  expect(() => decodeMessage(encode({ body: new Uint8Array(2049) }))).toThrow("limit of 2048");
  expect(() => decodeMessage(encode({ author: "a".repeat(129) }))).toThrow("limit of 128");
});

test("a timestamp that no date can hold is refused before the message is stored", () => {
  expect(() => checkedMessageEnd(GOLDEN_COMPACT.with(70, 0x1f))).not.toThrow();
  expect(() => checkedMessageEnd(GOLDEN_COMPACT.with(70, 0x20))).toThrow("timestamp");
});
