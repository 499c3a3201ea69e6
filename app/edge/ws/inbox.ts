import type { ServerWebSocket } from "bun";
import { ChatError } from "../../../net/errors.ts";
import type { Piece } from "../feed/event-batch.ts";
import type { Codec, Command } from "./codec.ts";

/** Past this much waiting input the socket is not read, and TCP slows the client down. */
const PAUSE_BYTES = 256 * 1024;
/** Roughly what holding a message costs, so that empty ones count too. */
const MESSAGE_OVERHEAD_BYTES = 64;

/** A connection's input that has not been acted on yet, in order. */
export class Inbox {
  readonly #socket: ServerWebSocket<unknown>;
  readonly #codec: Codec;
  readonly #frameMaxBytes: number;
  #messages: Piece[] = [];
  #waitingBytes = 0;
  #isPaused = false;
  #commands: Iterator<Command, void> | undefined;
  #next: Command | undefined;

  constructor(socket: ServerWebSocket<unknown>, codec: Codec, frameMaxBytes: number) {
    this.#socket = socket;
    this.#codec = codec;
    this.#frameMaxBytes = frameMaxBytes;
  }

  get isEmpty(): boolean {
    return !this.#commands && this.#messages.length === 0;
  }

  push(message: Piece): void {
    this.#messages.push(message);
    this.#waitingBytes += message.length + MESSAGE_OVERHEAD_BYTES;
    if (this.#waitingBytes > PAUSE_BYTES) this.#setPaused(true);
  }

  /** The oldest command, which stays until `shift`. */
  peek(): Command | undefined {
    while (!this.#next) {
      this.#commands ??= this.#decodeMessage();
      if (!this.#commands) return undefined;
      const step = this.#commands.next();
      if (step.done) this.#commands = undefined;
      else this.#next = step.value;
    }
    return this.#next;
  }

  shift(): void {
    this.#next = undefined;
  }

  /** Drops all that waits, and reads on so that the client's close is seen. */
  clear(): void {
    this.#messages = [];
    this.#waitingBytes = 0;
    this.#commands = undefined;
    this.#next = undefined;
    this.#setPaused(false);
  }

  #decodeMessage(): Iterator<Command, void> | undefined {
    const message = this.#messages.shift();
    if (message === undefined) return undefined;
    this.#waitingBytes -= message.length + MESSAGE_OVERHEAD_BYTES;
    if (this.#waitingBytes <= PAUSE_BYTES / 2) this.#setPaused(false);

    const sizeBytes = Buffer.byteLength(message);
    if (sizeBytes <= this.#frameMaxBytes) return this.#codec.decode(message);
    const cause = `the frame is ${sizeBytes} bytes; the limit is ${this.#frameMaxBytes}`;
    const refusal: Command = {
      type: "malformed",
      ref: null,
      error: new ChatError("too_large", cause),
    };
    return [refusal].values();
  }

  #setPaused(isPaused: boolean): void {
    if (isPaused === this.#isPaused) return;
    this.#isPaused = isPaused;
    if (isPaused) this.#socket.pause();
    else this.#socket.resume();
  }
}
