import { expect, test } from "bun:test";
import { generateSigningSeed, signerFromSeed } from "../../net/signing.ts";
import { admission, applyChange, formation, groupRetirement, nodeRetirement } from "./changes.ts";
import { nodeNamed, rosterSchema, verifierOfFiles } from "./roster.ts";

const newSigner = () => signerFromSeed(generateSigningSeed());

const FOUNDED = rosterSchema.parse({
  revision: 0,
  founders: [1],
  nodes: ["a", "b", "c"].map((name, at) => ({
    id: at + 1,
    name,
    publicKey: newSigner().publicKey.toHex(),
  })),
  groups: [0, 1].map((id) => ({ id, members: [1, 2, 3] })),
});

function host(name, role = "replica", signer = newSigner()) {
  return { name, role, publicKey: signer.publicKey.toHex(), place: { host: name, port: 7400 } };
}

function joined(roster, ...hosts) {
  return hosts.reduce((before, one) => applyChange(before, admission(before, one)), roster);
}

test("the third spare replica forms a group, and nodes that have had one are not spare", () => {
  let roster = joined(FOUNDED, host("d"), host("e", "edge"), host("f"), host("m", "mirror"));
  expect(roster.groups).toHaveLength(2);
  roster = joined(roster, host("g"));
  expect(roster.groups[2]).toEqual({ id: 2, members: [4, 6, 8], state: "forming" });

  roster = joined(applyChange(roster, groupRetirement(roster, 2)), host("h"));
  expect(roster.groups.map(({ state }) => state)).toEqual(["open", "open", "retired"]);
  expect(formation(roster, ["d", "f", "h"]).group.id).toBe(3);
  expect(() => formation(roster, ["d", "D", "h"])).toThrow("3 different nodes");
});

test("a repeated join changes nothing, and withdrawn keys never come back", () => {
  const first = host("d", "edge");
  let roster = joined(FOUNDED, first);
  expect(admission(roster, first)).toBeUndefined();
  expect(() => admission(roster, { ...first, name: "e" })).toThrow("began as d=");

  roster = applyChange(roster, nodeRetirement(roster, "d"));
  expect(() => admission(roster, first)).toThrow("withdrawn");
  roster = joined(roster, host("d"));
  expect(nodeNamed(roster, "d")).toMatchObject({ id: 4, role: "replica", isRetired: false });
  expect(() => admission(roster, first)).toThrow("withdrawn");
});

test("only a code for that node replaces it, and the files of its old host stay good", () => {
  const signer = newSigner();
  const before = joined(FOUNDED, host("d", "replica", signer));
  expect(() => admission(before, host("d"))).toThrow("--replace d");
  expect(() => admission(before, host("a"), "d")).toThrow("replaces the replica d");

  const after = applyChange(before, admission(before, host("d"), "d"));
  const verifier = verifierOfFiles(nodeNamed(after, "d"));
  const file = Uint8Array.of(1);
  expect([signer, newSigner()].map((one) => verifier.verify(file, one.sign(file)))).toEqual([
    true,
    false,
  ]);
});

test("node numbers run out at 255, with a way on", () => {
  const nodes = [...FOUNDED.nodes, { ...FOUNDED.nodes[0], id: 255, name: "last" }];
  expect(() => admission({ ...FOUNDED, nodes }, host("d"))).toThrow("a retired node's name");
});
