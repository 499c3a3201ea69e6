// Simulated nodes that run the directory, live state and webhooks. Group 0 is the control group and
// group 1 holds the rooms, both on nodes 1 to 3. Any further node has no replica.
import { Cluster } from "../app/cluster/cluster.ts";
import { Directory } from "../app/directory/directory.ts";
import { eventsJson } from "../app/edge/event-json.ts";
import { Live } from "../app/live/live.ts";
import { Webhooks } from "../app/webhooks/webhooks.ts";
import { Command } from "../net/frame.ts";
import { authorNamed, roomNamed } from "../net/ids.ts";
import { Random } from "./sim/random.ts";
import { PLAIN_SETUP, World } from "./sim/world.ts";

const PATIENCE_MS = 120_000;

export class ServicesFixture {
  world;
  /** Every envelope that has arrived: `{ to, sender, body }`. */
  envelopes = [];

  #services = new Map();
  #sequence = 0n;

  /** `directory` and `webhooks` are options for those. `post` is given the node's number too. */
  constructor({ seed = 1, nodeCount = 3, directory = {}, webhooks = {}, post = undefined } = {}) {
    const groups = [0, 1].map((id) => ({ id, members: [1, 2, 3] }));
    const storage = { ...PLAIN_SETUP.storage, segmentBytes: 1 << 20 };
    const setup = { ...PLAIN_SETUP, nodeCount, groups, storage, batchBytes: 128 * 1024 };
    this.world = new World(setup, new Random(seed));
    this.ids = this.world.nodes.map(({ id }) => id);
    this.world.listeners.push({
      onServing: (node, { groups }) => {
        const [group, rooms] = [groups.get(0), groups.get(1)];
        const cluster = new Cluster(node.id, this.ids, group.host);
        const services = { cluster, rooms, control: group };
        services.directory = new Directory({ group, cluster, ...directory });
        services.live = new Live(cluster, services.directory.markers);
        services.webhooks = new Webhooks({
          ...services,
          host: group.host,
          groups: () => [rooms],
          eventJson: (room, event) => eventsJson(room, [event]),
          post: (request, done) => post(request, done, node),
          ...webhooks,
        });
        this.#services.set(node.id, services);
      },
      onTick: ({ id }) => {
        const { cluster, directory, live, webhooks } = this.node(id);
        for (const service of [cluster, directory, live, webhooks]) service.tick(25);
      },
    });
    for (const node of this.world.nodes) this.#tap(node);
    this.start(...this.ids)
      .untilTrusted(...this.ids)
      .until(() => this.world.isSettled);
  }

  /** `{ cluster, directory, live, webhooks, control, rooms }` of the node's latest process. */
  node(id) {
    return this.#services.get(id);
  }

  start(...ids) {
    for (const id of ids) this.world.node(id).start();
    return this.until(() => ids.every((id) => this.world.node(id).isUp));
  }

  kill(...ids) {
    for (const id of ids) this.world.node(id).kill();
    return this;
  }

  /** Silences the node's links. With `isNoticed`, they close too. */
  isolate(id, isNoticed = true) {
    const { network } = this.world;
    for (const other of this.ids.filter((other) => other !== id)) {
      network.block(id, other);
      network.block(other, id);
      if (isNoticed) network.reset(id, other);
    }
    return this;
  }

  heal() {
    this.world.network.heal();
    return this;
  }

  wait(durationMs) {
    this.world.clock.run(durationMs);
    return this;
  }

  until(isMet) {
    if (!this.world.runUntil(isMet, PATIENCE_MS)) throw new Error(`never came true: ${isMet}`);
    return this;
  }

  untilTrusted(...ids) {
    return this.until(() => ids.every((id) => this.node(id).directory.isTrusted));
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
    return this.runAll([undefined], (_, done) => begin(done))[0];
  }

  /** Calls `begin(item, done)` for all items at once, and gives the outcomes as they came. */
  runAll(items, begin) {
    const outcomes = [];
    for (const item of items) begin(item, (outcome) => outcomes.push(outcome));
    this.until(() => outcomes.length === items.length);
    const error = outcomes.find((outcome) => outcome instanceof Error);
    if (error) throw error;
    return outcomes;
  }

  /** Commits `[room name, body, other fields of a draft?]` messages through a node. */
  send(id, ...messages) {
    this.runAll(messages, ([room, body, fields], done) => {
      const draft = { room: roomNamed(room), author: authorNamed("ann"), flags: 0, body };
      const keys = { id: this.world.random.bytes(16), sequence: ++this.#sequence };
      this.node(id).rooms.write({ ...draft, ...keys, ...fields }, done);
    });
    return this;
  }

  #tap(node) {
    const [onFrame, onLinkChange] = [node.onFrame.bind(node), node.onLinkChange.bind(node)];
    node.onFrame = (frame) => {
      if (frame.command !== Command.envelope) return onFrame(frame);
      this.envelopes.push({ to: node.id, sender: frame.sender, body: frame.body });
      this.node(node.id).cluster.onFrame(frame);
    };
    node.onLinkChange = (peer, isUp) => {
      onLinkChange(peer, isUp);
      this.node(node.id).cluster.onLinkChange(peer, isUp);
    };
  }
}
