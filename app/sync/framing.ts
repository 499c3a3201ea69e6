// How a message crosses a link. Each of its frames has the exchange's id as `op`, the message's
// number within the exchange as `view`, and the offset of its part as `commit`.
import { concatBytes } from "../../net/bytes.ts";
import { Command, type Packet } from "../../net/frame.ts";
import { decodeMessage, encodeMessage, type Message, messageBytes } from "./protocol.ts";

/** Signing this much takes a millisecond or so. */
const PART_BYTES = 256 * 1024;

export type Place = Pick<Packet, "group" | "op" | "view">;

export function packetsOf(message: Message, place: Place): Packet[] {
  const bytes = encodeMessage(message);
  return Array.from({ length: Math.ceil(bytes.length / PART_BYTES) }, (_, index) => {
    const commit = index * PART_BYTES;
    const body = bytes.subarray(commit, commit + PART_BYTES);
    return { command: Command.sync, ...place, commit, body };
  });
}

/** Puts one peer's messages together. One that loses a part is dropped. */
export class Assembler {
  #open: { first: Packet; parts: Uint8Array[]; sizeBytes: number } | undefined;

  /** Gives the message that this part ends, if any. Throws a `DecodeError`. */
  take(packet: Packet): Message | undefined {
    const { op, view, commit, body } = packet;
    const open = commit === 0 ? { first: packet, parts: [], sizeBytes: 0 } : this.#open;
    if (open?.first.op !== op || open.first.view !== view || open.sizeBytes !== commit) {
      return undefined;
    }
    this.#open = undefined;
    open.sizeBytes += body.length;
    if (open.sizeBytes >= messageBytes(open.first.body)) {
      return decodeMessage(commit === 0 ? body : concatBytes([...open.parts, body]));
    }
    if (body.length > 0) open.parts.push(body);
    this.#open = open;
    return undefined;
  }
}
