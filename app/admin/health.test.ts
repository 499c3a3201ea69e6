import { expect, test } from "bun:test";
import { healthOf } from "./health.ts";

const NOW = Date.parse("2030-01-01");

/** Three healthy nodes, with `changes` made to the reports of those that it names. */
function survey(changes, primary = "a") {
  const nodes = ["a", "b", "c"].map((name) => ({
    name,
    report:
      changes[name] === null
        ? null
        : {
            drain: "serving",
            disk: { size_bytes: 100, free_bytes: 50 },
            certificate_expires_at: "2039-01-01",
            authority_expires_at: "2059-01-01",
            replicas: [{ role: "backup" }],
            sync: { forks: [], mirror: null },
            ...changes[name],
          },
  }));
  const replicas = nodes.map(({ name, report }) => ({
    node: name,
    role: report?.replicas[0].role ?? "down",
    lag_ops: report?.lag ?? 0,
  }));
  return { node: "a", nodes, groups: [{ id: 1, primary, replicas }] };
}

const recovering = { replicas: [{ role: "recovering" }] };
const forked = { sync: { forks: [{ peer: "c", room: "general", op: 7 }] } };
const filling = { sync: { forks: [], mirror: { is_filled: false } } };

test.each([
  ["ok", "Everything is working", survey({})],
  ["warning", "Node c is down", survey({ c: null, b: { drain: "drained" } })],
  ["warning", "Nodes b and c are copying", survey({ b: { lag: 5000 }, c: recovering })],
  ["warning", "Node b is drained", survey({ b: { drain: "drained" } })],
  ["warning", "running out of disk", survey({ a: { disk: { size_bytes: 100, free_bytes: 5 } } })],
  ["warning", "certificate of node c", survey({ c: { certificate_expires_at: "2030-01-20" } })],
  ["warning", "certificate authority", survey({ c: { authority_expires_at: "2030-01-20" } })],
  ["critical", "node a can't reach nodes b and c", survey({ b: null, c: null }, null)],
  ["critical", "until node c can be reached", survey({ b: recovering, c: null }, null)],
  ["warning", "Node c is copying", survey({ c: filling })],
  [
    "critical",
    'b and c hold different histories of room "general", from op 7',
    survey({ b: forked }),
  ],
  ["critical", "choose a leader", survey({}, null)],
  ["critical", "Node a is out of disk", survey({ a: { replicas: [{ is_full: true }] } })],
  ["critical", "lost their data", survey({ a: { replicas: [{ is_blocked: true }] } }, null)],
])("%s: %s", (level, words, seen) => {
  expect(healthOf(seen, NOW)).toMatchObject({ level, summary: expect.stringContaining(words) });
});
