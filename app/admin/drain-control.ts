// Draining any node from any other: `drain_start` goes out, and `drain_status` comes back.
import { z } from "zod";
import { ChatError, DecodeError } from "../../net/errors.ts";
import { Command, type Frame } from "../../net/frame.ts";
import { defineTopic } from "../cluster/topic.ts";
import { promised } from "../edge/promised.ts";
import type { Drain } from "./drain.ts";
import { DrainStart, DrainStatus } from "./drain-frames.ts";
import type { KnownNode, NodeParts } from "./node-parts.ts";

/** How long past the drain's own timeout its last status is waited for. */
const SILENCE_MS = 2000;
const WAITERS_MAX = 64;

const RESUME = defineTopic("notifyBroadcast", "drain.resume", {
  request: z.undefined(),
  reply: z.undefined(),
});

interface Waiter {
  readonly node: KnownNode;
  readonly deadlineMs: number;
  done(outcome: DrainStatus | ChatError): void;
}

export class DrainControl {
  readonly #parts: NodeParts;
  readonly #drain: Drain;
  /** This node's questions to others. */
  readonly #waiters = new Set<Waiter>();
  /** The nodes that have asked this one to drain, each with its deadline. */
  readonly #askers = new Map<number, number>();
  #nowMs = 0;

  constructor(parts: NodeParts, drain: Drain) {
    this.#parts = parts;
    this.#drain = drain;
    parts.cluster.serve(RESUME, (_, reply) => {
      if (drain.state !== "serving") parts.logger.info("resuming");
      reply(drain.resume() ? undefined : new ChatError("unavailable", "the node is stopping"));
    });
  }

  /** Resolves when the node is drained, or has said that `timeoutMs` was not enough. */
  async drain(name: string, operatorId: bigint, timeoutMs: number): Promise<DrainStatus> {
    const node = this.#reachable(name);
    const isNeeded = this.#parts
      .groups()
      .some(
        (group) =>
          group.config.members.includes(node.id) && !this.#drain.hasSuccessor(group, node.id),
      );
    if (isNeeded) {
      const cause = `no other node could take over from ${name}, so chat would stop`;
      throw new ChatError("invalid", `${cause}; start or resume another node first`);
    }
    if (this.#waiters.size >= WAITERS_MAX) {
      throw new ChatError("rate_limited", `${WAITERS_MAX} drains are being waited for already`);
    }
    return await promised((done) => {
      this.#waiters.add({ node, deadlineMs: this.#nowMs + timeoutMs + SILENCE_MS, done });
      this.#send(node.id, Command.drainStart, DrainStart.encode({ operatorId, timeoutMs }));
    });
  }

  async resume(name: string): Promise<void> {
    const { id } = this.#reachable(name);
    await promised((done) => this.#parts.cluster.ask(id, RESUME, undefined, done));
  }

  /** A `drain_start` or a `drain_status`. One that is malformed is noted and dropped. */
  onFrame({ sender, command, body }: Pick<Frame, "sender" | "command" | "body">): void {
    try {
      if (command === Command.drainStart) this.#onStart(sender, body);
      else this.#onStatus(sender, DrainStatus.decode(body));
    } catch (error) {
      if (!(error instanceof DecodeError)) throw error;
      const fields = { peer: sender, command, cause: error.message };
      this.#parts.control.host.note(0, "malformed_frame", fields);
    }
  }

  tick(elapsedMs: number): void {
    this.#nowMs += elapsedMs;
    const { state } = this.#drain;
    for (const [node, deadlineMs] of this.#askers) {
      if (state === "draining" && this.#nowMs < deadlineMs) continue;
      this.#askers.delete(node);
      this.#report(node, state === "drained" ? "drained" : "timeout");
    }
    for (const waiter of this.#waiters) {
      const { node, deadlineMs, done } = waiter;
      if (this.#isUp(node) && this.#nowMs < deadlineMs) continue;
      this.#waiters.delete(waiter);
      done(new ChatError("unavailable", `node ${node.name} stopped answering during its drain`));
    }
  }

  #onStart(sender: number, body: Uint8Array): void {
    const { operatorId, timeoutMs } = DrainStart.decode(body);
    this.#parts.logger.info("draining", { askedBy: sender, operator: String(operatorId) });
    this.#askers.set(sender, this.#nowMs + timeoutMs);
    this.#drain.begin();
    this.#report(sender, "in_progress");
  }

  #onStatus(sender: number, status: DrainStatus): void {
    if (status.status === "in_progress") return;
    for (const waiter of this.#waiters) {
      if (waiter.node.id !== sender) continue;
      this.#waiters.delete(waiter);
      waiter.done(status);
    }
  }

  #report(to: number, status: DrainStatus["status"]): void {
    this.#send(to, Command.drainStatus, DrainStatus.encode({ status, ...this.#drain.progress }));
  }

  #send(to: number, command: number, body: Uint8Array): void {
    const { cluster, control } = this.#parts;
    if (to === cluster.self) this.onFrame({ sender: to, command, body });
    else control.host.send(to, { command, group: 0, view: 0, op: 0, commit: 0, body });
  }

  #isUp({ id }: KnownNode): boolean {
    return id === this.#parts.cluster.self || this.#parts.control.host.isLinked(id);
  }

  #reachable(name: string): KnownNode {
    const nodes = this.#parts.nodes();
    const node = nodes.find((known) => known.name === name);
    if (!node) {
      const known = nodes.map((known) => known.name).join(", ");
      throw new ChatError("not_found", `there is no node ${JSON.stringify(name)}, only ${known}`);
    }
    if (!this.#isUp(node)) throw new ChatError("unavailable", `node ${name} can't be reached`);
    return node;
  }
}
