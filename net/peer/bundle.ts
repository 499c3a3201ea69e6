// Several packets as the body of one frame, so that they share a signature and a system call.
import { DecodeError } from "../errors.ts";
import { Command, type Packet } from "../frame.ts";
import { layout, u8, u32, u64 } from "../layout.ts";

/** Followed by the packet's body. */
const Part = layout("a part of a bundle", {
  command: u8,
  group: u32,
  view: u32,
  op: u64,
  commit: u64,
  bodyBytes: u32,
});

/** What a packet adds to a bundle's body. */
export function partBytes({ body }: Packet): number {
  return Part.sizeBytes + body.length;
}

/** The packet that carries `packets`. Its body is at the start of `memory`, which must hold it. */
export function bundle(packets: readonly Packet[], memory: Uint8Array): Packet {
  let at = 0;
  for (const packet of packets) {
    const { command, group, view, op, commit, body } = packet;
    Part.write(memory, at, { command, group, view, op, commit, bodyBytes: body.length });
    memory.set(body, at + Part.sizeBytes);
    at += partBytes(packet);
  }
  const body = memory.subarray(0, at);
  return { command: Command.bundle, group: 0, view: 0, op: 0, commit: 0, body };
}

/** The packets in a bundle's body, as views into it, or a `DecodeError`. */
export function unbundle(bytes: Uint8Array): Packet[] {
  const packets: Packet[] = [];
  for (let at = 0; at < bytes.length; ) {
    const { command, group, view, op, commit, bodyBytes } = Part.decode(bytes, at);
    const bodyAt = at + Part.sizeBytes;
    at = bodyAt + bodyBytes;
    if (at > bytes.length) throw new DecodeError("a part of a bundle is cut short");
    packets.push({ command, group, view, op, commit, body: bytes.subarray(bodyAt, at) });
  }
  return packets;
}
