// What peers send to a group: to each decoder alone, and to a running group that is waiting for it.
import { decodeAnswer, decodeQuestion } from "../../../app/history/protocol.ts";
import { checkItems } from "../../../app/rooms/items.ts";
import { decodeEntries, Entries, Ticket } from "../../../app/vsr/messages.ts";
import { InvariantError } from "../../../net/assert.ts";
import { readU32, writeU32 } from "../../../net/bytes.ts";
import { crc32c } from "../../../net/crc32c.ts";
import { DecodeError } from "../../../net/errors.ts";
import { Command } from "../../../net/frame.ts";
import { layout, u32 } from "../../../net/layout.ts";
import { decodeEntry, ENTRY_HEADER_BYTES } from "../../../storage/entry.ts";
import { CLUSTER_ID } from "../../sim/keys.ts";
import type { World } from "../../sim/world.ts";
import { type Sent, tellStory } from "../story.ts";
import type { Target } from "../target.ts";

/** The part of a frame's header that a group reads, and then the body. */
const Header = layout("a fuzzed frame", { view: u32, commit: u32 });

/** By these a member vouches for a log. One that lies in good form can break an invariant. */
const VOUCHING = "prepare commit ping entries doViewChange startView recoveryResponse".split(" ");

const { sent: SENT } = tellStory();

/** The story's packets of one command, largest first. */
function packetsOf(command: number) {
  const all = SENT.filter(({ packet }) => packet.command === command).reverse();
  return all.sort((a, b) => b.packet.body.length - a.packet.body.length).slice(0, 4);
}

const bodiesOf = (command: number, skippedBytes = 0): Uint8Array[] =>
  packetsOf(command).map(({ packet }) => packet.body.subarray(skippedBytes));

function repairEntry(bytes: Uint8Array): void {
  const at = ENTRY_HEADER_BYTES - 4;
  writeU32(bytes, at, crc32c(bytes.subarray(ENTRY_HEADER_BYTES), crc32c(bytes.subarray(0, at))));
}

function repairEntries(bytes: Uint8Array): void {
  for (let at = 0; at < bytes.length; at += 4 + readU32(bytes, at)) {
    repairEntry(bytes.subarray(at + 4, at + 4 + readU32(bytes, at)));
  }
}

const REPAIRS = {
  prepare: repairEntry,
  entries: (body) => repairEntries(body.subarray(Entries.sizeBytes)),
};

/** Stops the story just as this command is due, and delivers the inputs in its place. */
function live(name: string, command: number): Target {
  const due = packetsOf(command);
  let world: World;
  let turn = 0;
  let awaited: Sent;
  return {
    name: `${name}, at a running group`,
    samples: () => [Header.encode(due[0].packet, due[0].packet.body)],
    repair: (bytes) => REPAIRS[name]?.(bytes.subarray(Header.sizeBytes)),
    reset() {
      awaited = due[turn++ % 2 === 0 ? 0 : due.length - 1];
      ({ world } = tellStory(SENT.indexOf(awaited)));
    },
    decode(bytes) {
      if (bytes.length < Header.sizeBytes) return false;
      const [{ from, to, packet }, { counts }] = [awaited, world];
      const frame = { ...packet, ...Header.decode(bytes), body: bytes.subarray(Header.sizeBytes) };
      const malformed = counts.get("malformed_frame");
      const rest = { sender: from, nonce: 0n, timestampUs: 0, clusterId: CLUSTER_ID };
      world.node(to).onFrame({ ...frame, ...rest });
      const isAccepted = counts.get("malformed_frame") === malformed;
      world.clock.run(5);
      return isAccepted;
    },
    errors: VOUCHING.includes(name) ? [InvariantError] : [],
    // The whole cluster's, simulated disks included.
    allocationMaxBytes: 1024 * 1024,
    slowness: 10,
  };
}

export const TARGETS: Target[] = [
  {
    name: "a log entry and its items",
    samples: () => bodiesOf(Command.prepare),
    repair: repairEntry,
    decode: (bytes) => checkItems(decodeEntry(bytes).body, "entry"),
    errors: [DecodeError],
  },
  {
    name: "a request's items",
    samples: () => bodiesOf(Command.request, Ticket.sizeBytes),
    decode: (bytes) => checkItems(bytes, "request"),
    errors: [DecodeError],
  },
  {
    name: "a list of entries",
    samples: () => bodiesOf(Command.entries, Entries.sizeBytes),
    repair: repairEntries,
    decode: decodeEntries,
    errors: [DecodeError],
  },
  {
    name: "request_snapshot",
    samples: () => bodiesOf(Command.requestSnapshot),
    decode: decodeQuestion,
    errors: [DecodeError],
  },
  {
    name: "snapshot_chunk between nodes",
    samples: () => bodiesOf(Command.snapshotChunk),
    decode: decodeAnswer,
    errors: [DecodeError],
  },
  ...Object.entries(Command)
    // A link opens bundles, so no group sees one.
    .filter(([, command]) => command <= Command.queryResult && command !== Command.bundle)
    .map(([name, command]) => live(name, command)),
];
