// Runs a group's reads: on this node's replica when that has caught up, and on a peer's when it
// lags, is damaged or does not exist.
import { decode, encode } from "cborg";
import { ChatError, DecodeError } from "../../net/errors.ts";
import { Command, type Frame } from "../../net/frame.ts";
import { bool, layout, u64 } from "../../net/layout.ts";
import { DamageError } from "../../storage/disk.ts";
import type { RoomMachine } from "../rooms/machine.ts";
import { type Query, queryNamed } from "../rooms/queries.ts";
import { type ClientEffects, HOLD_MS, unavailable, WAITING_MAX } from "../vsr/outbox.ts";
import type { GroupConfig } from "../vsr/ports.ts";

/** How long the local replica has to catch up before a peer is asked as well. */
const LOCAL_PATIENCE_MS = 100;
const PEER_PATIENCE_MS = 500;
/** Reads get this long before other work runs: one commit can free thousands of them. */
const SLICE_US = 3000;
/** What a read counts for at the least, since its caller's share of the work comes afterwards. */
const READ_MIN_US = 200;
/** What asking a peer counts for, and answering one at the least. */
const FORWARD_MIN_US = 20;

/** Followed by CBOR: the query's name and its arguments. */
export const Question = layout("query", { nonce: u64, logOp: u64 });
/** Followed by the result in CBOR, if it was served. */
export const Answer = layout("query_result", { nonce: u64, isServed: bool });

interface Read {
  readonly query: Query<unknown, unknown>;
  readonly args: unknown;
  /** The state must have applied at least this. */
  readonly logOp: number;
  readonly isStale: boolean;
  readonly sinceMs: number;
  askAtMs: number;
  asked: number;
  done(outcome: unknown): void;
}

export interface ReaderEffects extends ClientEffects {
  isLinked(node: number): boolean;
  onForward(): void;
}

export class Reader {
  readonly #config: GroupConfig;
  readonly #effects: ReaderEffects;
  readonly #reads = new Map<number, Read>();
  /** Peers' reads that have yet to get a slice. */
  readonly #questions: { sinceMs: number; answer(): void }[] = [];
  #spentUs = 0;
  #nonce: number;
  #nowMs = 0;
  /** Undefined on a node that holds no copy. */
  machine: RoomMachine | undefined;
  /** While a peer feeds this node's watchers: how far a stale read must see to keep up with them. */
  floorOp = 0;

  constructor(config: GroupConfig, effects: ReaderEffects) {
    this.#config = config;
    this.#effects = effects;
    this.#nonce = effects.randomU32() * 2 ** 20;
  }

  get isIdle(): boolean {
    return this.#reads.size + this.#questions.length === 0;
  }

  /** Runs `query` on a state that has applied `logOp`, if given. `done` may be called at once. */
  read<Args, Result>(
    query: Query<Args, Result>,
    args: Args,
    logOp: number | undefined,
    done: (outcome: Result | ChatError) => void,
  ): void {
    const local = this.#hasTime && this.#readHere(query, args, logOp ?? this.floorOp);
    if (local) {
      done(local.result);
      return;
    }
    if (this.#reads.size >= WAITING_MAX) {
      done(new ChatError("unavailable", `the node has ${WAITING_MAX} reads waiting already`, 1000));
      return;
    }
    const appliedOp = this.machine?.appliedOp ?? 0;
    const isComing = this.machine !== undefined && this.floorOp === 0 && appliedOp < (logOp ?? 0);
    const sinceMs = this.#nowMs;
    const askAtMs = isComing ? sinceMs + LOCAL_PATIENCE_MS : sinceMs;
    const read = {
      query,
      args,
      logOp: Math.max(logOp ?? 0, appliedOp),
      isStale: logOp === undefined,
      sinceMs,
      askAtMs,
      asked: 0,
      done,
    };
    this.#reads.set(++this.#nonce, read as Read);
    this.#effects.wake();
  }

  onQuestion(frame: Frame): void {
    const { nonce, logOp } = Question.decode(frame.body);
    const asked = decodeCbor(frame.body.subarray(Question.sizeBytes));
    const [name, given] = Array.isArray(asked) ? asked : [];
    const query = queryNamed(String(name));
    const args = query?.args.safeParse(given);
    if (!query || !args?.success) throw new DecodeError("a query is unknown or malformed");
    // The peer asks again if it hears nothing.
    if (this.#questions.length >= WAITING_MAX) return;
    const answer = (): void => {
      const local = this.#runHere(query, args.data, logOp);
      const body = Answer.encode(
        { nonce, isServed: local !== undefined },
        local && encode(local.result),
      );
      this.#send(frame.sender, Command.queryResult, body);
    };
    this.#questions.push({ sinceMs: this.#nowMs, answer });
    this.#effects.wake();
  }

  onAnswer(frame: Frame): void {
    const { nonce, isServed } = Answer.decode(frame.body);
    const read = this.#reads.get(nonce);
    if (!read) return;
    if (!isServed) {
      read.askAtMs = this.#nowMs + 1;
      return;
    }
    const result = decodeCbor(frame.body.subarray(Answer.sizeBytes));
    this.#reads.delete(nonce);
    read.done(result);
  }

  tick(elapsedMs: number): void {
    this.#nowMs += elapsedMs;
  }

  flush(primary: number | undefined): void {
    // Each kind has a slice, so that neither can starve the other.
    this.#spentUs = 0;
    this.#answerQuestions();
    this.#spentUs = 0;
    for (const [nonce, read] of this.#reads) {
      if (!this.#hasTime) {
        this.#effects.wake();
        return;
      }
      // A read that has met damage here is not tried again until it is due to be asked again.
      const isDue = this.#nowMs >= read.askAtMs;
      const local =
        isDue || read.asked === 0
          ? this.#readHere(read.query, read.args, this.#neededOp(read))
          : undefined;
      if (local || this.#nowMs - read.sinceMs >= HOLD_MS) {
        this.#reads.delete(nonce);
        read.done(local ? local.result : unavailable(this.#config, "Try again"));
      } else if (isDue) this.#ask(nonce, read, primary);
    }
  }

  #answerQuestions(): void {
    let count = 0;
    for (const { sinceMs, answer } of this.#questions) {
      if (!this.#hasTime) break;
      count++;
      // By now its sender has asked again.
      if (this.#nowMs - sinceMs >= PEER_PATIENCE_MS) continue;
      const sinceUs = this.#effects.nowUs();
      answer();
      this.#spend(sinceUs, FORWARD_MIN_US);
    }
    this.#questions.splice(0, count);
    if (this.#questions.length > 0) this.#effects.wake();
  }

  #spend(sinceUs: number, minUs: number): void {
    this.#spentUs += Math.max(minUs, this.#effects.nowUs() - sinceUs);
  }

  get #hasTime(): boolean {
    return this.#spentUs < SLICE_US;
  }

  #neededOp({ logOp, isStale }: Read): number {
    return isStale ? Math.max(logOp, this.floorOp) : logOp;
  }

  #ask(nonce: number, read: Read, primary: number | undefined): void {
    const { members, self } = this.#config;
    const peers = members
      .filter((node) => node !== self && this.#effects.isLinked(node))
      .sort((a, b) => Number(b === primary) - Number(a === primary));
    const peer = peers[read.asked++ % peers.length];
    read.askAtMs = this.#nowMs + (peer === undefined ? LOCAL_PATIENCE_MS : PEER_PATIENCE_MS);
    if (peer === undefined) return;
    this.#spentUs += FORWARD_MIN_US;
    this.#effects.onForward();
    const body = Question.encode(
      { nonce, logOp: this.#neededOp(read) },
      encode([read.query.name, read.args]),
    );
    this.#send(peer, Command.query, body);
  }

  #readHere<Args, Result>(
    query: Query<Args, Result>,
    args: Args,
    logOp: number,
  ): { result: Result } | undefined {
    // One that only waits costs nothing, or it would starve those behind it.
    if (!this.machine || this.machine.appliedOp < logOp) return undefined;
    const sinceUs = this.#effects.nowUs();
    const local = this.#runHere(query, args, logOp);
    this.#spend(sinceUs, READ_MIN_US);
    return local;
  }

  #runHere<Args, Result>(
    query: Query<Args, Result>,
    args: Args,
    logOp: number,
  ): { result: Result } | undefined {
    if (!this.machine || this.machine.appliedOp < logOp) return undefined;
    try {
      return { result: query.run(this.machine, args) };
    } catch (error) {
      if (error instanceof DamageError) return undefined;
      throw error;
    }
  }

  #send(to: number, command: number, body: Uint8Array): void {
    this.#effects.send(to, { command, group: this.#config.group, view: 0, op: 0, commit: 0, body });
  }
}

function decodeCbor(bytes: Uint8Array): unknown {
  try {
    return decode(bytes, { allowUndefined: true });
  } catch (error) {
    throw new DecodeError(`bad CBOR: ${error instanceof Error ? error.message : error}`);
  }
}
