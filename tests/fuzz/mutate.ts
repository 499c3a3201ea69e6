import { concatBytes, toUtf8 } from "../../net/bytes.ts";
import type { Random } from "../sim/random.ts";

/** Lengths and counts at which decoders go wrong. */
const EDGES = [0n, 1n, 100n, 101n, 128n, 129n, 2048n, 2049n].concat(
  [8n, 16n, 20n, 26n, 28n, 31n, 32n, 48n, 53n, 64n].flatMap((bits) => [
    2n ** bits - 1n,
    2n ** (bits - 1n),
  ]),
);

const SYMBOLS = ['"', "\\", "[", "]", "{", "}", "=", ",", ".", "#", "\n", "\r", "\0", "\ufeff"];
const VALUES = [
  ...["null", "true", "[]", "{}", '""', "-1", "0.5", "1e999", "9007199254740993", "nan"],
  ...['"\\ud800"', '"__proto__"', "__proto__", "constructor", "99", "2026-02-30"],
  `${"[".repeat(3000)}${"]".repeat(3000)}`,
];

type Mutation = (bytes: Uint8Array, at: number, random: Random) => Uint8Array;

function spliced(bytes: Uint8Array, at: number, count: number, added: Uint8Array): Uint8Array {
  return concatBytes([bytes.subarray(0, at), added, bytes.subarray(at + count)]);
}

function overwritten(bytes: Uint8Array, at: number, added: Uint8Array): Uint8Array {
  return spliced(bytes, at, added.length, added.subarray(0, bytes.length - at));
}

const flipBit: Mutation = (bytes, at, random) =>
  overwritten(bytes, at, Uint8Array.of((bytes[at] ?? 0) ^ (1 << random.between(0, 7))));

const writeEdge: Mutation = (bytes, at, random) => {
  const edge = new Uint8Array(BigUint64Array.of(random.pick(EDGES)).buffer);
  return overwritten(bytes, at, edge.subarray(0, random.pick([1, 2, 4, 8])));
};

const replaceWord: Mutation = (bytes, _at, random) => {
  const words = [
    ...Buffer.from(bytes)
      .toString("latin1")
      .matchAll(/"[^"]*"|\w+/g),
  ];
  const word = random.pick(words);
  return word ? spliced(bytes, word.index, word[0].length, toUtf8(random.pick(VALUES))) : bytes;
};

const RESIZING: Mutation[] = [
  (bytes, at) => bytes.slice(0, at),
  (bytes, at, random) => spliced(bytes, at, random.between(1, 32), new Uint8Array(0)),
  (bytes, at, random) => spliced(bytes, at, 0, random.bytes(random.between(1, 32))),
  (bytes, at, random) => spliced(bytes, at, 0, bytes.subarray(at, at + random.between(1, 256))),
];

// Most keep the size, since most formats check that first.
const FOR_BYTES: Mutation[] = [
  ...[flipBit, writeEdge].flatMap((mutation) => new Array(4).fill(mutation)),
  (bytes, at, random) => overwritten(bytes, at, random.bytes(random.between(1, 16))),
  (bytes, at, random) => overwritten(bytes, at, new Uint8Array(random.between(1, 64))),
  ...RESIZING,
];

const FOR_TEXT: Mutation[] = [
  ...new Array(5).fill(replaceWord),
  (bytes, at, random) => spliced(bytes, at, random.between(0, 1), toUtf8(random.pick(SYMBOLS))),
  flipBit,
  ...RESIZING,
];

/** A copy of `sample` with a few changes or, now and then, random bytes. */
export function mutate(sample: Uint8Array | string, random: Random): Uint8Array {
  const isText = typeof sample === "string";
  let bytes: Uint8Array = isText ? toUtf8(sample) : new Uint8Array(sample);
  if (random.chance(0.1)) return random.bytes(random.pick([bytes.length, random.between(0, 300)]));
  do {
    // Headers and footers hold the lengths, so they get more than their share.
    const near = Math.min(random.between(0, 127), bytes.length);
    const at = random.pick([near, bytes.length - near, random.between(0, bytes.length)]);
    bytes = random.pick(isText ? FOR_TEXT : FOR_BYTES)(bytes, at, random);
  } while (random.chance(0.4));
  return bytes;
}
