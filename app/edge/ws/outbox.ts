import type { ServerWebSocket } from "bun";
import type { Piece } from "../feed/event-batch.ts";
import { SLICE_MS } from "../turns.ts";
import type { Codec } from "./codec.ts";

/** Many clients refuse a WebSocket message of more than 1 MiB. */
const FRAME_MAX_BYTES = 1024 * 1024 - 1;
/** With this much unsent, a connection gets no more events until it has read some. */
export const CONGESTED_BYTES = 1024 * 1024;

interface Frame {
  readonly pieces: readonly Piece[];
  readonly data: Piece;
}

/** A connection's output. All that one turn of the event loop has for it leaves as one frame. */
export class Outbox {
  static #due: Outbox[] = [];
  /** Subscribers of one room get the same pieces one after another, and so share one join. */
  static #lastFrame: Frame | undefined;

  readonly #socket: ServerWebSocket<unknown>;
  readonly #codec: Codec;
  readonly #onFlushed: () => void;
  #pieces: Piece[] = [];
  #piecesBytes = 0;
  #socketBytes = 0;
  #isDue = false;

  constructor(socket: ServerWebSocket<unknown>, codec: Codec, onFlushed: () => void) {
    this.#socket = socket;
    this.#codec = codec;
    this.#onFlushed = onFlushed;
  }

  /** What the client has yet to be sent. Producers hold back by this, so nothing is dropped. */
  get unsentBytes(): number {
    return this.#piecesBytes + this.#socketBytes;
  }

  get isCongested(): boolean {
    return this.unsentBytes >= CONGESTED_BYTES;
  }

  push(piece: Piece | undefined, sizeBytes?: number): void {
    if (piece === undefined) return;
    const joinedBytes = (sizeBytes ?? Buffer.byteLength(piece)) + 1;
    if (this.#piecesBytes + joinedBytes >= FRAME_MAX_BYTES) this.flush();
    this.#pieces.push(piece);
    this.#piecesBytes += joinedBytes;
    this.flushSoon();
  }

  /** Flushes at the end of this turn, and then calls `onFlushed`. */
  flushSoon(): void {
    if (this.#isDue) return;
    this.#isDue = true;
    if (Outbox.#due.push(this) === 1) setImmediate(Outbox.#flushDue);
  }

  flush(): void {
    const pieces = this.#pieces;
    if (pieces.length === 0) return;
    this.#pieces = [];
    this.#piecesBytes = 0;
    let frame = Outbox.#lastFrame;
    if (frame?.pieces.length !== pieces.length || frame.pieces.some((p, i) => p !== pieces[i])) {
      frame = { pieces, data: this.#codec.join(pieces) };
      Outbox.#lastFrame = frame;
    }
    const isBuffered = this.#socket.send(frame.data) < 0;
    if (isBuffered || this.#socketBytes > 0) this.#socketBytes = this.#socket.getBufferedAmount();
  }

  /** The socket has written some of what it held. */
  onDrain(): void {
    this.#socketBytes = this.#socket.getBufferedAmount();
    this.flushSoon();
  }

  static #flushDue(): void {
    const due = Outbox.#due;
    Outbox.#due = [];
    const endsAtMs = performance.now() + SLICE_MS;
    for (const [index, outbox] of due.entries()) {
      if (index % 64 === 63 && performance.now() > endsAtMs) {
        // The rest go first in the next turn, with whatever they have gained by then.
        if (Outbox.#due.length === 0) setImmediate(Outbox.#flushDue);
        Outbox.#due = due.slice(index).concat(Outbox.#due);
        break;
      }
      outbox.#isDue = false;
      outbox.flush();
      outbox.#onFlushed();
    }
    Outbox.#lastFrame = undefined;
  }
}
