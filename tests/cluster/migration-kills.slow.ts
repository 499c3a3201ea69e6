// `kill -9` of each party to a move in each of its phases, on six replicas and an edge under load.
import { afterAll, beforeAll, expect, test } from "bun:test";
import { roomNamed } from "../../net/ids.ts";
import { Chatter } from "./chatter.ts";
import { Cluster } from "./cluster.ts";
import { numbered, sendAll, TIMEOUT_MS } from "./cluster-test.ts";
import { eventually } from "./eventually.ts";
import type { NodeProcess } from "./node-process.ts";

const [CONTROL, SOURCE, TARGET] = [0, 1, 2];
const VICTIMS = { "source's primary": SOURCE, "target's primary": TARGET, coordinator: CONTROL };
const PHASES = ["base", "tail", "cutover", "sweep"];
/** A cut-over lasts milliseconds, so a kill may come too late. That move is checked, and not counted. */
const TRIES_MAX = 8;

let cluster: Cluster;
let edge: NodeProcess;
let rooms = 0;

beforeAll(async () => {
  cluster = await Cluster.init({
    env: {
      TIGERCHAT_MIGRATION_COPY_BYTES_PER_SECOND: String(512 * 1024),
      TIGERCHAT_MIGRATION_GHOST_MS: "1500",
    },
  });
  await cluster.start();
  for (const role of ["replica", "replica", "replica", "edge"]) edge = await cluster.join(role);
  await cluster.start();
}, TIMEOUT_MS);

afterAll(() => cluster?.[Symbol.asyncDispose]());

const moves = async () => (await edge.request("/v1/moves")).body;

async function roomInSource() {
  const { owners } = await moves();
  for (;;) {
    const room = `room-${rooms++}`;
    if (owners[roomNamed(room).vshard] === SOURCE) return room;
  }
}

/** A room group gives up on a frozen primary well before the control group does. */
async function partPrimaries() {
  await eventually("the source and the coordinator to be apart", async () => {
    const shared = await cluster.primary(SOURCE);
    if (shared !== (await cluster.primary(CONTROL))) return true;
    const other = cluster.nodes.find((node) => node !== shared);
    const countViews = () => other.log.match(/(leading|following) group=1 /g)?.length;
    const before = countViews();
    shared.freeze();
    await eventually("a new view", () => countViews() !== before);
    shared.thaw();
    return false;
  });
}

/** Moves a busy room, and kills `group`'s primary on the way. Gives whether that was in `phase`. */
async function moveWithKill(group, phase) {
  const room = await roomInSource();
  const { vshard } = roomNamed(room);
  await sendAll(cluster, edge, room, numbered("base", 600, 1500));
  using chatter = new Chatter(cluster.token, [room]);
  await chatter.through(edge);
  await partPrimaries();
  const [source, victim] = [await cluster.primary(SOURCE), await cluster.primary(group)];
  const logStart = source.log.length;
  const hasLogged = (text) => source.log.includes(text, logStart);
  const isIn = async (wanted) =>
    (await moves()).batches.some((batch) => batch.phase === wanted && batch.copied_events > 0);
  const hasArrived = async () => (await moves()).owners[vshard] === TARGET;

  const body = JSON.stringify({ moves: [{ room, to: TARGET }] });
  expect((await edge.request("/v1/moves", { method: "POST", body })).status).toBe(202);
  await eventually("the base copy", () => isIn("base"));
  if (phase === "tail") {
    await sendAll(cluster, edge, room, numbered("tail", 900, 1500));
    await eventually("the tail", async () => (await isIn("tail")) || hasLogged("cutting over"));
  }
  if (phase === "cutover") {
    const deadlineMs = performance.now() + 30_000;
    while (!hasLogged("cutting over") && performance.now() < deadlineMs) await Bun.sleep(0);
  }
  if (phase === "sweep") await eventually("the route", hasArrived);

  // With the source stopped, its log tells for certain how far the move had come.
  source.freeze();
  const killed = victim.kill();
  const [isFenced, isOver] = [hasLogged("cutting over"), hasLogged("moved vShards")];
  await killed;
  source.thaw();

  await eventually("the move to arrive", hasArrived);
  await chatter.goesOn();
  await cluster.start();
  await chatter.finish([edge, victim, source]);
  return { base: !isFenced, tail: !isFenced, cutover: isFenced && !isOver, sweep: isFenced }[phase];
}

for (const [victim, group] of Object.entries(VICTIMS)) {
  test.each(PHASES)(
    `killing the ${victim} in the %s loses nothing, and fails no send`,
    async (phase) => {
      try {
        let tries = 1;
        while (!(await moveWithKill(group, phase))) expect(++tries).toBeLessThanOrEqual(TRIES_MAX);
        expect(cluster.crashes).toEqual([]);
      } catch (error) {
        console.error(cluster.logs());
        throw error;
      }
    },
    2 * TIMEOUT_MS,
  );
}

test(
  "after all that, every ghost is swept, and the source can be emptied and retired",
  async () => {
    await cluster.run("rebalance", "--empty", String(SOURCE));
    expect(await cluster.run("retire", "--group", String(SOURCE))).toContain("is retired");
  },
  TIMEOUT_MS,
);
