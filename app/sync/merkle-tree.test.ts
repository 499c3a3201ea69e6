import { expect, test } from "bun:test";
import { blake3 } from "@noble/hashes/blake3.js";
import fc from "fast-check";
import { finish } from "../../tests/sync-fixture.ts";
import { MerkleTree } from "./merkle-tree.ts";

const rootOf = (tree) => finish((pace) => tree.rehash(pace)).toHex();

/** Few enough leaves that ids share them. */
function idOf(number) {
  const id = blake3(Uint8Array.of(number));
  id.set([number % 3, number % 5]);
  return id;
}

test("the root is BLAKE3 of 256 inner nodes, each BLAKE3 of 256 leaves of XORed ids", () => {
  const ids = [0, 15, 7, 200].map(idOf);
  const leaves = new Uint8Array(65_536 * 32);
  const tree = new MerkleTree();
  for (const id of ids) {
    tree.add(id);
    for (const [at, byte] of id.entries()) leaves[(id[0] * 256 + id[1]) * 32 + at] ^= byte;
  }
  const inner = Array.from({ length: 256 }, (_, at) =>
    blake3(leaves.subarray(at * 8192, (at + 1) * 8192)),
  );
  expect(rootOf(tree)).toBe(blake3(Buffer.concat(inner)).toHex());
});

test("a tree that is kept up equals one that is rebuilt, whenever it was hashed", () => {
  const step = fc.tuple(fc.nat(40), fc.boolean());
  fc.assert(
    fc.property(fc.array(step, { maxLength: 60 }), (steps) => {
      const [tree, held] = [new MerkleTree(), new Set()];
      for (const [number, isHashed] of steps) {
        if (held.delete(number)) tree.remove(idOf(number));
        else if (held.add(number)) tree.add(idOf(number));
        if (isHashed) rootOf(tree);
      }
      const rebuilt = new MerkleTree();
      for (const number of [...held].sort()) rebuilt.add(idOf(number));
      expect([rootOf(tree), tree.count]).toEqual([rootOf(rebuilt), held.size]);
    }),
    { numRuns: 50 },
  );
});
