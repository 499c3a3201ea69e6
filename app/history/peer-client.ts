import { present } from "../../net/assert.ts";
import { equalRanges } from "../../net/bytes.ts";
import { DecodeError } from "../../net/errors.ts";
import { Command, SIGNATURE_BYTES } from "../../net/frame.ts";
import type { FileRecord } from "../../storage/snapshot/framing.ts";
import { decodeManifest, type Manifest } from "../../storage/snapshot/manifest.ts";
import type { VerifierOf } from "../../storage/snapshot/verify.ts";
import type { Task } from "../../storage/task.ts";
import {
  decodeAnswer,
  MANIFEST_QUESTION,
  manifestStatement,
  Question,
  type Send,
} from "./protocol.ts";
import type { Context } from "./store.ts";

/** How often a silent peer is asked. Each wait is twice the one before. */
const ASKS_PER_PEER = 3;

/** Why no peer gave a block: what each one said. A silent peer is not in it. */
export type Refusals = ReadonlyMap<number, "damaged" | "absent">;

/** A stretch of a file's content that is wanted. `target` is filled from its start. */
export interface Hole {
  readonly offset: number;
  readonly target: Uint8Array;
  filledBytes: number;
  refusals?: Refusals;
}

/** One question, put to one peer after another until one gives what it asks for. */
interface Call {
  readonly question: Uint8Array;
  /** The turns still to come, the present one first. */
  turns: { peer: number; waitMs: number }[];
  dueMs: number;
  readonly refusals: Map<number, "damaged" | "absent">;
  /** Where a chunk goes. */
  readonly hole?: Hole;
  manifest?: Manifest;
  onEnd?: () => void;
}

/** Asks peers for manifests and content, over a network that loses, repeats and delays. */
export class PeerClient {
  readonly #context: Context;
  readonly #send: Send;
  readonly #verifierOf: VerifierOf;
  readonly #calls = new Set<Call>();
  /** The peer that last gave something. It is asked first. */
  #preferred: number | undefined;

  constructor(
    context: Context,
    readonly peers: readonly number[],
    send: Send,
    verifierOf: VerifierOf,
  ) {
    this.#context = context;
    this.#send = send;
    this.#verifierOf = verifierOf;
  }

  /** The peer's current manifest, with its signature checked, or undefined if it stays silent. */
  *manifestOf(peer: number): Task<Manifest | undefined> {
    const call = this.#call(MANIFEST_QUESTION, [peer]);
    yield* this.#ask([call]);
    return call.manifest;
  }

  /** Asks for all `holes` at once. Each ends up full, or with the refusals of its next block. */
  *fill(file: FileRecord, holes: readonly Hole[]): Task {
    for (;;) {
      const open = holes.filter((hole) => hole.filledBytes < hole.target.length && !hole.refusals);
      if (open.length === 0) return;
      const peers = [...new Set([this.#preferred ?? [], this.peers].flat())];
      yield* this.#ask(
        open.map((hole) => {
          const offset = hole.offset + hole.filledBytes;
          const length = hole.target.length - hole.filledBytes;
          return { ...this.#call({ wants: "content", file, offset, length }, peers), hole };
        }),
      );
    }
  }

  onAnswer(from: number, body: Uint8Array): void {
    const { question, status, payload } = decodeAnswer(body);
    const calls = [...this.#calls].filter(
      (call) =>
        equalRanges(call.question, 0, body, 0, Question.sizeBytes) &&
        call.turns.some(({ peer }) => peer === from),
    );
    if (calls.length === 0) return;
    const manifest = question.wants === "manifest" ? this.#checked(from, payload) : undefined;
    for (const call of calls) {
      if (status === "given") {
        this.#preferred = from;
        if (manifest) call.manifest = manifest;
        if (call.hole) {
          call.hole.target.set(payload, call.hole.filledBytes);
          call.hole.filledBytes += payload.length;
        }
        this.#end(call);
      } else {
        const wasAwaited = call.turns[0]?.peer === from;
        call.refusals.set(from, status);
        call.turns = call.turns.filter(({ peer }) => peer !== from);
        if (wasAwaited) this.#takeTurn(call);
      }
    }
  }

  tick(): void {
    if (this.#calls.size === 0) return;
    for (const call of [...this.#calls]) {
      if (call.dueMs > this.#context.scheduler.elapsedMs || !this.#calls.has(call)) continue;
      const { peer } = present(call.turns.shift());
      if (!call.turns.some((turn) => turn.peer === peer)) {
        this.#context.onEvent("snapshot_peer_silent", { peer });
      }
      this.#takeTurn(call);
    }
  }

  #call(question: Question, peers: readonly number[]): Call {
    const turns: Call["turns"] = [];
    for (let round = 0; round < ASKS_PER_PEER; round++) {
      for (const peer of peers)
        turns.push({ peer, waitMs: this.#context.options.retryMs << round });
    }
    return { question: Question.encode(question), turns, dueMs: 0, refusals: new Map() };
  }

  *#ask(calls: readonly Call[]): Task {
    try {
      yield (resume) => {
        let left = calls.length;
        for (const call of calls) {
          call.onEnd = () => --left === 0 && resume();
          this.#calls.add(call);
        }
        for (const call of calls) this.#takeTurn(call);
      };
    } finally {
      for (const call of calls) this.#calls.delete(call);
    }
  }

  #takeTurn(call: Call): void {
    const [turn] = call.turns;
    if (turn) {
      call.dueMs = this.#context.scheduler.elapsedMs + turn.waitMs;
      this.#send(turn.peer, Command.requestSnapshot, call.question);
    } else {
      if (call.hole) call.hole.refusals = call.refusals;
      this.#end(call);
    }
  }

  #end(call: Call): void {
    if (this.#calls.delete(call)) call.onEnd?.();
  }

  #checked(from: number, payload: Uint8Array): Manifest {
    const manifest = payload.subarray(SIGNATURE_BYTES);
    const signature = payload.subarray(0, SIGNATURE_BYTES);
    if (!this.#verifierOf(from)?.verify(manifestStatement(manifest), signature)) {
      throw new DecodeError(`a manifest does not bear the signature of node ${from}`);
    }
    return decodeManifest(manifest);
  }
}
