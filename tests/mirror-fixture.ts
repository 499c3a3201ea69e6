// A simulated cluster with every group on nodes 1 to 3, a mirror and an edge.

import { runSteps } from "../app/migration/steps.ts";
import { PieceCutter } from "../app/mirror/pieces.ts";
import { decodeEnvelope, decodePayload, encodeEnvelope, encodePayload } from "../net/envelope.ts";
import { Command } from "../net/frame.ts";
import { GENERAL, ShardedFixture } from "./sharded-fixture.ts";

export const MIRROR_NODE = 4;
export const EDGE_NODE = 5;

export class MirrorFixture extends ShardedFixture {
  constructor(options = {}) {
    super({
      nodeCount: EDGE_NODE,
      groups: [0, 1, 2].map((id) => ({ id, members: [1, 2, 3] })),
      mirror: MIRROR_NODE,
      sync: { intervalMs: 1000, timeoutMs: 2000, markMs: 500 },
      ...options,
    });
    this.agree();
  }

  get mirror() {
    return this.world.node(MIRROR_NODE).process.mirror;
  }

  get nowMs() {
    return this.world.node(1).nowUs() / 1000;
  }

  scoreboard(node) {
    return this.world.node(node).process.sync.scoreboard;
  }

  /** Over all the node's peers. */
  standing(node, name, id) {
    const all = this.scoreboard(node).standings.filter((s) => s.domain === name && s.group === id);
    return {
      agreedAtMs: Math.max(0, ...all.map(({ agreedAtMs = 0 }) => agreedAtMs)),
      mended: all.reduce((sum, { mended }) => sum + mended, 0),
    };
  }

  /** Like `until`, for a condition that is slow to test or long in coming. */
  eventually(isMet) {
    if (!this.world.runUntil(isMet, 120_000, 50)) throw new Error(`never came true: ${isMet}`);
    return this;
  }

  /** Runs until the mirror has newly agreed with every group. */
  agree() {
    const sinceMs = this.nowMs + 100;
    const hasAgreed = ({ id }) => this.standing(MIRROR_NODE, "Messages", id).agreedAtMs > sinceMs;
    return this.eventually(() => this.world.setup.groups.every(hasAgreed));
  }

  startMirror() {
    this.world.node(MIRROR_NODE).start();
    return this.until(() => this.world.node(MIRROR_NODE).isUp);
  }

  isolate(node) {
    const { network, nodes } = this.world;
    for (const { id } of nodes.filter(({ id }) => id !== node)) {
      network.block(node, id);
      network.block(id, node);
      network.reset(node, id);
    }
    return this;
  }

  /** Through the mirror, and by default of the room `general`. */
  read(query, args, freshness = "stale") {
    const all = { roomId: GENERAL.id, ...args };
    const room = this.mirror.of(GENERAL);
    return this.run((done) => room.read(query, all, freshness, done));
  }

  mirrorHolds(text) {
    return this.world
      .node(MIRROR_NODE)
      .mirrorDisks.flatMap(({ files }) => [...files.values()])
      .some(({ content }) => Buffer.from(content.buffer, 0, content.length).includes(text));
  }

  /** All of `general`, as its primary would send it. */
  piecesFromStart() {
    const cutter = new PieceCutter(this.world.primary(1).process.groups.get(1), this.store(1), 1e6);
    cutter.add({ roomId: GENERAL.id, head: 0, notesHead: 0 });
    return cutter.pieces;
  }

  /** Hands pieces straight to the mirror's store, and gives what it made of them. */
  feed(pieces) {
    const { mirror, sync } = this.world.node(MIRROR_NODE).process;
    let outcomes = [];
    function* store() {
      outcomes = yield* mirror.rooms.store(pieces, sync.exchanges.pace);
    }
    this.run((done) => runSteps(store(), () => true, done));
    return outcomes;
  }

  /** Puts these pieces in the place of the next push from group 1. */
  pushInstead(pieces) {
    const { network } = this.world;
    const calls = new Set();
    network.interceptor = (_from, _to, packet, deliver) => {
      const envelope = packet.command === Command.envelope && decodeEnvelope(packet.body);
      const { call, answer } = envelope ? decodePayload(envelope) : {};
      if (call?.topic === "mirror.follow" && call.body.group === 1) calls.add(call.id);
      if (calls.has(answer?.id)) {
        const payload = encodePayload({ id: answer.id, body: { ...answer.body, pieces } });
        packet.body = encodeEnvelope({ ...envelope, payload });
        network.interceptor = undefined;
      }
      deliver();
    };
    return this;
  }
}
