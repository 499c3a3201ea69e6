// Decides when a node compares what with whom, and runs each exchange to its end or its timeout.
import { ChatError, DecodeError } from "../../net/errors.ts";
import type { Frame, Packet } from "../../net/frame.ts";
import type { Host } from "../group/host.ts";
import { runSteps, type Steps } from "../migration/steps.ts";
import { Busy, type Domain } from "./domain.ts";
import { Exchange, errorContent, errorOf } from "./exchange.ts";
import { Assembler, packetsOf } from "./framing.ts";
import { initiate } from "./initiator.ts";
import { Pace } from "./pace.ts";
import { DOMAINS, type Message, type MessageOf } from "./protocol.ts";
import { respond } from "./responder.ts";
import { Scoreboard } from "./scoreboard.ts";

/** The waits between them double, and add up to about `intervalMs`. */
const TRIES_MAX = 7;

export type SyncHost = Pick<Host, "send" | "isLinked" | "defer" | "nowUs" | "randomU32" | "note">;

export interface Timing {
  /** Between two turns of the rotation. */
  readonly intervalMs: number;
  /** For one whole exchange. */
  readonly timeoutMs: number;
}

interface Job {
  readonly domain: Domain;
  /** With none, any of the domain's. */
  readonly peer: number | undefined;
  readonly tries: number;
  readonly dueAtMs: number;
}

interface Running {
  readonly exchange: Exchange;
  readonly job: Job | undefined;
  readonly deadlineMs: number;
}

export class Exchanges {
  readonly pace: Pace;
  readonly scoreboard: Scoreboard;
  readonly domains = new Set<Domain>();

  readonly #self: number;
  readonly #host: SyncHost;
  readonly #timing: Timing;
  /** By peer. */
  readonly #running = new Map<number, Running>();
  readonly #inlets = new Map<number, { assembler: Assembler; lastId: number }>();
  readonly #jobs = new Set<Job>();
  #nowMs = 0;
  #turn = 0;
  #turnAtMs: number;

  constructor(self: number, host: SyncHost, timing: Timing) {
    this.#self = self;
    this.#host = host;
    this.#timing = timing;
    this.#turnAtMs = timing.intervalMs * (0.5 + this.#fraction());
    this.pace = new Pace(host);
    this.scoreboard = new Scoreboard({
      nowUs: () => host.nowUs(),
      onFork: ({ group, ...fork }) => host.note(group, "sync_fork", fork),
    });
  }

  /** Compares as soon as both nodes are free. */
  request(domain: Domain, peer?: number): void {
    this.#queue({ domain, peer, tries: 0, dueAtMs: this.#nowMs });
  }

  /** Whether an exchange is using the domain's tree. */
  isComparing(domain: Domain): boolean {
    return this.#running.values().some(({ exchange }) => exchange.domain === domain);
  }

  /** A frame whose command is `sync`. */
  onFrame(frame: Frame): void {
    const { sender, op: id, view: number } = frame;
    const inlet = this.#inlets.getOrInsertComputed(sender, () => ({
      assembler: new Assembler(),
      lastId: -1,
    }));
    const running = this.#running.get(sender);
    const own = running?.exchange.id === id ? running : undefined;
    // Only the first message of an exchange, and only once, may come with none under way.
    if (!own && (number !== 0 || id === inlet.lastId)) return;
    let message: Message | undefined;
    try {
      message = inlet.assembler.take(frame);
    } catch (error) {
      if (!(error instanceof DecodeError)) throw error;
      const fields = { peer: sender, command: frame.command, cause: error.message };
      this.#host.note(frame.group, "malformed_frame", fields);
      const refusal = new ChatError("invalid", error.message);
      if (own) this.#end(own, refusal);
      else this.#refuse(frame, "Messages", refusal);
    }
    if (own && message?.type === "Error") this.#end(own, errorOf(message), false);
    else if (own && message) own.exchange.deliver(number, message);
    else if (message?.type === "RootExchange") {
      inlet.lastId = id;
      this.#onRootExchange(frame, message);
    }
  }

  onLinkChange(peer: number, isUp: boolean): void {
    const running = this.#running.get(peer);
    this.#inlets.delete(peer);
    if (running) this.#end(running, new Busy("the link was lost"), false);
    // Both ends see the link come up, and one exchange is enough.
    if (!isUp || peer > this.#self) return;
    for (const domain of this.domains)
      if (domain.peers().includes(peer)) this.request(domain, peer);
  }

  tick(elapsedMs: number): void {
    this.#nowMs += elapsedMs;
    this.pace.tick(elapsedMs);
    if (this.#nowMs >= this.#turnAtMs) {
      this.#turnAtMs = this.#nowMs + this.#timing.intervalMs;
      const name = DOMAINS[this.#turn++ % DOMAINS.length];
      for (const domain of this.domains) if (domain.name === name) this.request(domain);
    }
    if (this.#running.size + this.#jobs.size === 0) return;

    for (const running of [...this.#running.values()]) {
      const { view, domain } = running.exchange;
      if (view?.isVoid) this.#end(running, new Busy("the copy has been replaced"));
      else if (this.#nowMs >= running.deadlineMs) {
        this.#host.note(domain.group, "sync_timed_out", { peer: running.exchange.peer });
        const seconds = this.#timing.timeoutMs / 1000;
        this.#end(running, new ChatError("unavailable", `the exchange took over ${seconds} s`));
      }
    }
    for (const job of [...this.#jobs]) if (job.dueAtMs <= this.#nowMs) this.#begin(job);
  }

  /** Breaks off all that is under way. */
  close(): void {
    this.domains.clear();
    this.#running.clear();
  }

  #queue(job: Job): void {
    for (const other of this.#jobs) {
      if (other.domain !== job.domain || other.peer !== job.peer) continue;
      if (other.dueAtMs <= job.dueAtMs) return;
      this.#jobs.delete(other);
    }
    this.#jobs.add(job);
  }

  #begin(job: Job): void {
    const { domain } = job;
    const peers = (this.domains.has(domain) ? domain.peers() : []).filter(
      (peer) => peer === (job.peer ?? peer) && this.#host.isLinked(peer),
    );
    const free = peers.filter((peer) => !this.#running.has(peer));
    const peer = free[Math.floor(this.#fraction() * free.length)];
    if (peers.length === 0) this.#jobs.delete(job);
    if (peer === undefined || this.isComparing(domain)) return;
    this.#jobs.delete(job);
    const id = this.#host.randomU32() * 2 ** 20 + this.#self;
    this.#run(domain, peer, id, job, initiate);
  }

  #onRootExchange(frame: Frame, request: MessageOf<"RootExchange">): void {
    const { sender: peer, group, op: id } = frame;
    const domain = this.domains
      .values()
      .find((d) => d.name === request.domain && d.group === group);
    const earlier = this.#running.get(peer);
    // When two nodes begin at once, the higher one's exchange goes ahead.
    if (earlier && (!earlier.exchange.isInitiator || peer > this.#self)) {
      this.#end(earlier, new Busy("the peer has begun another exchange"), false);
    }
    if (!domain) {
      const lack = `node ${this.#self} has no copy of ${request.domain} in group ${group}`;
      this.#refuse(frame, request.domain, new ChatError("not_found", lack));
    } else if (this.#running.has(peer) || this.isComparing(domain)) {
      this.#refuse(frame, request.domain, new Busy("another exchange is under way"));
    } else this.#run(domain, peer, id, undefined, (exchange) => respond(exchange, request));
  }

  #run(
    domain: Domain,
    peer: number,
    id: number,
    job: Job | undefined,
    stepsOf: (exchange: Exchange) => Steps,
  ): void {
    const host = { send: (to: number, packet: Packet) => this.#send(to, packet) };
    const isInitiator = job !== undefined;
    const exchange = new Exchange({ host, pace: this.pace, domain, peer, id, isInitiator });
    const running = { exchange, job, deadlineMs: this.#nowMs + this.#timing.timeoutMs };
    this.#running.set(peer, running);
    runSteps(
      stepsOf(exchange),
      () => this.#running.get(peer) === running && !exchange.view?.isVoid,
      (error) => this.#end(running, error),
    );
  }

  #end({ exchange, job }: Running, error: ChatError | undefined, tellsPeer = true): void {
    const { domain, peer, counts } = exchange;
    this.#running.delete(peer);
    if (error && tellsPeer && exchange.hasBegun) exchange.send(errorContent(error));
    const hasTried = !(error instanceof Busy) || counts.mended + counts.rejected > 0;
    if (hasTried) this.scoreboard.onEnd(exchange, error?.message);

    const fields = { peer, domain: domain.name };
    if (exchange.isAgreed) {
      this.#host.note(domain.group, "sync_agreed", fields);
      domain.onAgreed?.();
    }
    if (counts.mended > 0) {
      this.#host.note(domain.group, "sync_mended", { ...fields, count: counts.mended });
    }
    // After a mend, one more round shows whether the two now agree.
    if (!job || job.tries + 1 >= TRIES_MAX || (!error && counts.mended === 0)) return;
    const waitMs = this.#timing.intervalMs * 2 ** (job.tries - TRIES_MAX) * (1 + this.#fraction());
    this.#queue({ ...job, tries: job.tries + 1, dueAtMs: this.#nowMs + waitMs });
  }

  #refuse({ sender, group, op }: Frame, domain: Message["domain"], error: ChatError): void {
    const packets = packetsOf({ ...errorContent(error), domain }, { group, op, view: 1 });
    for (const packet of packets) this.#send(sender, packet);
  }

  #send(to: number, packet: Packet): void {
    this.scoreboard.totals.sentBytes += packet.body.length;
    this.#host.send(to, packet);
  }

  #fraction(): number {
    return this.#host.randomU32() / 2 ** 32;
  }
}
