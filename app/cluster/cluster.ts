// Typed calls between nodes, over the vShard envelope. A call is made at most once: one that meets
// a broken link fails, and whether to make it again is the caller's choice.
import { z } from "zod";
import { assert } from "../../net/assert.ts";
import {
  type Answer,
  answerTypeOf,
  type Call,
  decodeEnvelope,
  decodePayload,
  type Envelope,
  encodeEnvelope,
  encodePayload,
  NO_VSHARD,
  PAYLOAD_MAX_BYTES,
} from "../../net/envelope.ts";
import { ChatError, DecodeError } from "../../net/errors.ts";
import { Command, type Frame } from "../../net/frame.ts";
import type { Host } from "../group/host.ts";
import { Listeners } from "./listeners.ts";
import type { Topic } from "./topic.ts";

const TIMEOUT_MS = 5000;
const CALLS_MAX = 65_536;

export type ClusterHost = Pick<Host, "send" | "isLinked" | "defer" | "randomU32" | "note">;

/** Calls `reply` once, now or later. */
export type Handler<Request, Reply> = (
  request: Request,
  reply: (outcome: Reply | ChatError) => void,
  from: number,
) => void;

export interface CallOptions {
  /** The default is 5 s. */
  readonly timeoutMs?: number;
  readonly vshard?: number;
}

interface PendingCall {
  readonly node: number;
  readonly topic: Topic<unknown, unknown>;
  readonly deadlineMs: number;
  done(outcome: unknown): void;
}

export class Cluster {
  readonly self: number;
  /** A peer has become reachable, or has stopped being so. */
  readonly links = new Listeners<[node: number, isUp: boolean]>();

  readonly #host: ClusterHost;
  readonly #served = new Map<string, [Topic<unknown, unknown>, Handler<unknown, unknown>]>();
  readonly #calls = new Map<number, PendingCall>();
  #peers: readonly number[];
  #lastId: number;
  #nowMs = 0;

  constructor(self: number, nodes: readonly number[], host: ClusterHost) {
    this.self = self;
    this.#host = host;
    this.#peers = nodes.filter((node) => node !== self);
    // An answer that was meant for an earlier process must not match a call of this one.
    this.#lastId = host.randomU32() * 2 ** 20;
  }

  /** The other nodes that have a link to this one. */
  get reachablePeers(): number[] {
    return this.#peers.filter((node) => this.#host.isLinked(node));
  }

  /** To listeners and to calls in flight, joining and leaving look like a link's rise and fall. */
  setNodes(nodes: readonly number[]): void {
    const before = this.reachablePeers;
    this.#peers = nodes.filter((node) => node !== this.self);
    const after = this.reachablePeers;
    for (const node of before) if (!after.includes(node)) this.#onLink(node, false);
    for (const node of after) if (!before.includes(node)) this.#onLink(node, true);
  }

  serve<Request, Reply>(topic: Topic<Request, Reply>, handler: Handler<Request, Reply>): void {
    assert(!this.#served.has(topic.name), `the topic ${topic.name} has one handler`);
    this.#served.set(topic.name, [topic, handler as Handler<unknown, unknown>]);
  }

  /** Calls one node, which may be this one. `done` may be called before this returns. */
  ask<Request, Reply>(
    node: number,
    topic: Topic<Request, Reply>,
    request: Request,
    done: (outcome: Reply | ChatError) => void,
    { timeoutMs = TIMEOUT_MS, vshard = NO_VSHARD }: CallOptions = {},
  ): void {
    const id = ++this.#lastId;
    const payload = encodePayload({ id, topic: topic.name, body: request });
    if (payload.length > PAYLOAD_MAX_BYTES) done(new ChatError("too_large", oversized(payload)));
    else if (!this.#isReachable(node)) done(unavailable(`node ${node} can't be reached`));
    else if (this.#calls.size >= CALLS_MAX) done(unavailable(`${CALLS_MAX} calls are in flight`));
    else {
      this.#calls.set(id, { node, topic, deadlineMs: this.#nowMs + timeoutMs, done });
      this.#send(node, topic.type, vshard, payload);
    }
  }

  /** Calls this node and every reachable one, and gives each one's outcome by its number. */
  askAll<Request, Reply>(
    topic: Topic<Request, Reply>,
    request: Request,
    done: (outcomes: Map<number, Reply | ChatError>) => void,
    options?: CallOptions,
  ): void {
    const nodes = [this.self, ...this.reachablePeers];
    const outcomes = new Map<number, Reply | ChatError>();
    for (const node of nodes) {
      const collect = (outcome: Reply | ChatError): void => {
        if (outcomes.set(node, outcome).size === nodes.length) done(outcomes);
      };
      this.ask(node, topic, request, collect, options);
    }
  }

  /** Succeeds once every node that can still be reached, this one included, has acknowledged. */
  notifyAll<Request>(
    topic: Topic<Request, unknown>,
    request: Request,
    done: (error?: ChatError) => void,
    options?: CallOptions,
  ): void {
    const judge = (outcomes: Map<number, unknown>): void => {
      const failures = [...outcomes].flatMap(([node, outcome]) =>
        outcome instanceof ChatError && this.#isReachable(node) ? [outcome] : [],
      );
      done(failures[0]);
    };
    this.askAll(topic, request, judge, options);
  }

  /** To every reachable peer, best effort and with no answer. */
  broadcast<Request>(topic: Topic<Request, unknown>, request: Request): void {
    const payload = encodePayload({ id: 0, topic: topic.name, body: request });
    assert(payload.length <= PAYLOAD_MAX_BYTES, "a broadcast fits one frame");
    for (const node of this.reachablePeers) this.#send(node, topic.type, NO_VSHARD, payload);
  }

  /** A frame whose command is `envelope`. One that is malformed is noted and dropped. */
  onFrame({ sender, body, command }: Pick<Frame, "sender" | "body" | "command">): void {
    try {
      this.#receive(sender, decodeEnvelope(body));
    } catch (error) {
      if (!(error instanceof DecodeError)) throw error;
      this.#host.note(0, "malformed_frame", { peer: sender, command, cause: error.message });
    }
  }

  onLinkChange(node: number, isUp: boolean): void {
    if (this.#peers.includes(node)) this.#onLink(node, isUp);
  }

  tick(elapsedMs: number): void {
    this.#nowMs += elapsedMs;
    this.#fail(({ deadlineMs }) => this.#nowMs >= deadlineMs, "did not answer in time");
  }

  #onLink(node: number, isUp: boolean): void {
    if (!isUp) this.#fail((call) => call.node === node, "was lost before it answered");
    this.links.emit(node, isUp);
  }

  #fail(isFailed: (call: PendingCall) => boolean, cause: string): void {
    for (const [id, call] of this.#calls) {
      if (!isFailed(call)) continue;
      this.#calls.delete(id);
      call.done(unavailable(`node ${call.node} ${cause}`));
    }
  }

  #isReachable(node: number): boolean {
    return node === this.self || (this.#peers.includes(node) && this.#host.isLinked(node));
  }

  #send(target: number, type: number, vshard: number, payload: Uint8Array): void {
    const envelope = { type, source: this.self, target, vshard, payload };
    if (target === this.self) this.#host.defer(() => this.#receive(target, envelope));
    else {
      const body = encodeEnvelope(envelope);
      this.#host.send(target, {
        command: Command.envelope,
        group: 0,
        view: 0,
        op: 0,
        commit: 0,
        body,
      });
    }
  }

  #receive(sender: number, envelope: Envelope): void {
    const { source, target, type } = envelope;
    // The link has proved who sent the frame. The envelope's own word proves nothing.
    if (source !== sender || target !== this.self || !this.#isReachable(sender)) {
      throw new DecodeError(`an envelope from node ${source} to node ${target} is out of place`);
    }
    const payload = decodePayload(envelope);
    if ("call" in payload) this.#onCall(envelope, payload.call);
    else if ("answer" in payload) this.#onAnswer(sender, payload.answer);
    else this.#answer(envelope, { id: 0, error: this.#unsupported(`envelope type ${type}`) });
  }

  #onCall(envelope: Envelope, { id, topic: name, body }: Call): void {
    const answer = (content: Omit<Answer, "id">): void => {
      if (id !== 0) this.#answer(envelope, { id, ...content });
    };
    const reply = (outcome: unknown): void => {
      if (!(outcome instanceof ChatError)) answer({ body: outcome });
      else answer({ error: { code: outcome.code, message: outcome.message } });
    };
    const [topic, handler] = this.#served.get(name) ?? [];
    if (!handler || topic?.type !== envelope.type) {
      answer({ error: this.#unsupported(JSON.stringify(name)) });
      return;
    }
    const request = topic.request.safeParse(body);
    if (request.success) handler(request.data, reply, envelope.source);
    else reply(malformed(`a ${name} request`, request.error));
  }

  #answer({ source, type, vshard }: Envelope, answer: Answer): void {
    let payload = encodePayload(answer);
    if (payload.length > PAYLOAD_MAX_BYTES) {
      const error = { code: "too_large", message: oversized(payload) } as const;
      payload = encodePayload({ id: answer.id, error });
    }
    this.#send(source, answerTypeOf(type), vshard, payload);
  }

  #onAnswer(sender: number, { id, body, error }: Answer): void {
    const call = this.#calls.get(id);
    if (call?.node !== sender) return;
    this.#calls.delete(id);
    if (error) {
      const code = error.code === "unsupported" ? "unavailable" : error.code;
      call.done(new ChatError(code, error.message));
      return;
    }
    const reply = call.topic.reply.safeParse(body);
    call.done(reply.success ? reply.data : malformed(`a ${call.topic.name} reply`, reply.error));
  }

  #unsupported(what: string): Answer["error"] {
    return { code: "unsupported", message: `node ${this.self} does not support ${what}` };
  }
}

function unavailable(message: string): ChatError {
  return new ChatError("unavailable", message, 1000);
}

function malformed(what: string, error: z.ZodError): ChatError {
  return new ChatError("invalid", `${what} is malformed: ${z.prettifyError(error)}`);
}

function oversized({ length }: Uint8Array): string {
  return `a message between nodes is ${length} bytes; the limit is ${PAYLOAD_MAX_BYTES}`;
}
