// A simulated cluster that a test steers by hand. Group 1 begins with every vShard, on nodes 1 to 3;
// group 2 is on nodes 4 to 6; the control group is on nodes 7 to 9; node 10 is an edge.
import { pageQuery } from "../app/rooms/queries.ts";
import { authorNamed, roomNamed } from "../net/ids.ts";
import { Random } from "./sim/random.ts";
import { Services } from "./sim/services.ts";
import { OwnershipChecker } from "./sim/sharding.ts";
import { PLAIN_SETUP, World } from "./sim/world.ts";

const PATIENCE_MS = 60_000;

export const EDGE = 10;
export const GENERAL = roomNamed("general");

export class ShardedFixture {
  #sequence = 0n;

  /** Options override parts of the `Setup`. `listener` hears of each process after it is wired. */
  constructor({ migration = {}, storage = {}, listener = undefined, ...setup } = {}) {
    this.world = new World(
      {
        ...PLAIN_SETUP,
        nodeCount: EDGE,
        groups: [
          { id: 0, members: [7, 8, 9] },
          { id: 1, members: [1, 2, 3] },
          { id: 2, members: [4, 5, 6] },
        ],
        founders: [1],
        batchBytes: 8192,
        migration: { ghostMs: 500, abandonMs: 500, spreadMs: 0, ...migration },
        storage: { ...PLAIN_SETUP.storage, snapshotOps: 50, eraseWithinMs: 2000, ...storage },
        ...setup,
      },
      new Random(1),
    );
    const { world } = this;
    world.listeners.push(new Services(world), new OwnershipChecker());
    if (listener) world.listeners.push(listener);
    for (const node of world.nodes) node.start();
    this.until(() => world.isSettled && world.nodes.every((n) => n.process.directory?.isTrusted));
  }

  /** The last node's process. Clients and the operator go through it. */
  get edge() {
    return this.world.nodes.at(-1).process;
  }

  /** The room store of the group's primary. */
  store(group) {
    return this.world.primary(group)?.replica(group).machine.store;
  }

  stateIn(group, room = GENERAL) {
    return this.store(group)?.holdings.committed(room.vshard).state;
  }

  count(event) {
    return this.world.counts.get(event) ?? 0;
  }

  wait(durationMs) {
    this.world.clock.run(durationMs);
    return this;
  }

  until(isMet) {
    if (!this.world.clock.run(PATIENCE_MS, isMet)) throw new Error(`never came true: ${isMet}`);
    return this;
  }

  /** Calls `begin(done)`, runs until `done` is called, and gives what it was called with. */
  outcome(begin) {
    const outcomes = [];
    begin((outcome) => outcomes.push(outcome));
    this.until(() => outcomes.length > 0);
    return outcomes[0];
  }

  /** Like `outcome`, but throws an error. */
  run(begin) {
    const outcome = this.outcome(begin);
    if (outcome instanceof Error) throw outcome;
    return outcome;
  }

  draft(body, room = GENERAL) {
    const keys = { id: this.world.random.bytes(16), sequence: ++this.#sequence };
    return { room, author: authorNamed("ann"), ...keys, parentId: undefined, flags: 0, body };
  }

  write(write, room = write.room ?? GENERAL) {
    return this.run((done) => this.edge.router.of(room).write(write, done));
  }

  /** Commits `count` messages, whose bodies are `<name number>`. */
  fill(count, room = GENERAL) {
    for (let number = 1; number <= count; number++) {
      const draft = this.draft(`<${room.name} ${number}>`, room);
      if (number < count) this.edge.router.of(room).write(draft, () => {});
      else this.write(draft);
    }
    return this;
  }

  /** Sends a message every `gapMs` until `stop`. `outcomes` are in the order of sending. */
  keepSending(gapMs) {
    const [outcomes, lane] = [[], {}];
    let isStopped = false;
    const send = () => {
      if (isStopped) return;
      const at = outcomes.push(undefined) - 1;
      const done = (outcome) => outcomes.splice(at, 1, outcome);
      this.edge.router.of(GENERAL).write(this.draft(`live ${at}`), done, lane);
      this.world.clock.after(gapMs, send);
    };
    send();
    const stop = () => {
      isStopped = true;
      this.until(() => !outcomes.includes(undefined));
      return outcomes;
    };
    return { stop };
  }

  page(room = GENERAL, after = 0) {
    const args = { roomId: room.id, after, limit: 1000 };
    return this.run((done) => this.edge.router.of(room).read(pageQuery, args, "fresh", done));
  }

  beginMove(to, vshards = [GENERAL.vshard]) {
    this.moves = vshards.map((vshard) => ({ vshard, to }));
    this.run((done) => this.edge.migrations.move(this.moves, done));
    return this;
  }

  /** Waits for the moves last begun, and gives the first one's status. */
  endMove() {
    while (this.edge.migrations.pending.length > 0) {
      const { length } = this.edge.migrations.pending;
      if (
        !this.world.runUntil(() => this.edge.migrations.pending.length < length, PATIENCE_MS, 10)
      ) {
        throw new Error("a move never ended");
      }
    }
    return this.edge.migrations.statusOf(this.moves[0]);
  }

  move(to, vshards = undefined) {
    const { state, cause } = this.beginMove(to, vshards).endMove();
    if (state !== "arrived") throw new Error(cause);
    return this;
  }

  /** Whether any file of any replica of the group holds `text`. */
  holds(group, text) {
    return this.world.nodes
      .flatMap(({ disks }) => [...(disks.get(group)?.files.values() ?? [])])
      .some(({ content }) => Buffer.from(content.buffer, 0, content.length).includes(text));
  }
}
