// A few seconds of a simulated cluster in which every command of a group is sent.
import { eventsJson } from "../../app/edge/event-json.ts";
import { pageQuery, roomsQuery } from "../../app/rooms/queries.ts";
import * as writes from "../../app/rooms/writes.ts";
import { Command, type Packet } from "../../net/frame.ts";
import { authorNamed, roomNamed } from "../../net/ids.ts";
import { PLAIN_SETUP, World } from "../sim/world.ts";

export const ROOM = roomNamed("general");
const LENGTH_MS = 900;
const CARRY_LOG: number[] = [Command.prepare, Command.entries, Command.snapshotChunk];

export interface Sent {
  readonly from: number;
  readonly to: number;
  readonly packet: Packet;
}

/** Tells the story, the same each time, up to the packet with the number `stopAt`, which it keeps. */
export function tellStory(stopAt = Number.POSITIVE_INFINITY): { world: World; sent: Sent[] } {
  const storage = { ...PLAIN_SETUP.storage, segmentBytes: 32 * 1024 };
  const world = new World({ ...PLAIN_SETUP, storage });
  const { clock, network, random } = world;
  const sent: Sent[] = [];
  let isCut = false;
  network.interceptor = (from, to, packet, deliver) => {
    // Node 3 goes on hearing that there is a primary, and gets none of its log.
    if (isCut && to === 3 && CARRY_LOG.includes(packet.command)) return;
    if (sent.push({ from, to, packet }) !== stopAt + 1) deliver();
  };

  let sequence = 0n;
  function draft(body: string, fields = {}) {
    const fixed = { room: ROOM, author: authorNamed("alice"), parentId: undefined, flags: 0 };
    return { ...fixed, id: random.bytes(16), sequence: ++sequence, body, ...fields };
  }
  function at(timeMs: number, node: number, act: (group) => void): void {
    const { process } = world.node(node);
    world.node(node).after(timeMs, () => act(process?.groups.get(1)));
  }
  const write = (timeMs, ...all) =>
    at(timeMs, 1, (group) => all.map((one) => group.write(one, () => {})));

  for (const node of world.nodes) {
    node.start();
    // What a peer has had stored must be fit for subscribers.
    const watcher = { onEvents: (events) => eventsJson(ROOM, events), onSkip() {} };
    at(100, node.id, (group) => group.watch(ROOM, watcher));
  }
  const first = draft("hello");
  write(
    300,
    first,
    draft("a reply", { parentId: first.id, isIdChosen: true }),
    draft("edited", { parentId: first.id, flags: 2 }),
    draft("elsewhere", { room: roomNamed("random") }),
    writes.eraseOrder(ROOM, 2),
    writes.trimOrder(ROOM, 1),
    writes.roomRetentionOrder(ROOM, { maxAgeSeconds: 3600, maxCount: 1000 }),
    writes.clusterRetentionOrder({ maxAgeSeconds: 7200, maxCount: 0 }),
  );
  at(320, 3, () => {
    isCut = true;
  });
  write(330, draft("missed"));
  at(340, 3, (group) => {
    group.read(pageQuery, { roomId: ROOM.id, after: 0, limit: 10 }, "fresh", () => {});
    group.read(roomsQuery, { limit: 10 }, "fresh", () => {});
  });
  write(350, writes.checkpointOrder());
  write(400, draft("after the checkpoint"));
  write(700, draft("caught up"));
  at(480, 3, (group) => {
    isCut = false;
    group.local.archive.fetch(1);
  });
  clock.run(LENGTH_MS, () => sent.length > stopAt);
  return { world, sent };
}
