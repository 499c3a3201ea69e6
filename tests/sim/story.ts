// A simulated cluster that a test steers by hand. Nodes are 1, 2 and 3, and node 2 leads at first.
import type { Freshness } from "../../app/group/room-group.ts";
import type { RoomReplica } from "../../app/group/room-replica.ts";
import { pageQuery } from "../../app/rooms/queries.ts";
import { fromUtf8 } from "../../net/bytes.ts";
import { ChatError } from "../../net/errors.ts";
import { Command, type Packet } from "../../net/frame.ts";
import { authorNamed, roomNamed } from "../../net/ids.ts";
import { bodyOf } from "../../net/message.ts";
import { LogChecker } from "./checker.ts";
import type { Inode, SimDisk } from "./disk.ts";
import { check, type Setup } from "./environment.ts";
import { PLAIN_SETUP, World } from "./world.ts";

const GROUP = 1;
const ROOM = roomNamed("general");
const AUTHOR = authorNamed("ann");
const PATIENCE_MS = 20_000;

type CommandName = keyof typeof Command;

export class Story {
  readonly world: World;
  /** Each text's room op once it is acknowledged, or the code that it was refused with. */
  readonly outcomes = new Map<string, number | string>();
  /** What each node has handed to its subscribers since it last started. */
  readonly fannedOut = new Map<number, string[]>();
  readonly #keys = new Map<string, bigint>();

  constructor(setup: Partial<Setup> = {}) {
    this.world = new World({ ...PLAIN_SETUP, ...setup });
    this.world.listeners.push(new LogChecker(), {
      onTick() {},
      onServing: (node, process) => {
        const texts: string[] = [];
        this.fannedOut.set(node.id, texts);
        process.groups.get(GROUP)?.watch(ROOM, {
          onEvents: (events) =>
            texts.push(...events.map(({ message }) => fromUtf8(bodyOf(message)))),
          onSkip() {},
        });
      },
    });
  }

  /** A running cluster, led by node 2. */
  static begin(setup: Partial<Setup> = {}): Story {
    const story = new Story(setup);
    story.start(...story.world.nodes.map(({ id }) => id)).settle();
    while (story.world.nodes.length > 1 && story.primary !== 2)
      story.restart(story.primary ?? 1).settle();
    return story;
  }

  get primary(): number | undefined {
    return this.world.primary(GROUP)?.id;
  }

  replica(node: number): RoomReplica {
    return this.world.node(node).replica(GROUP) as RoomReplica;
  }

  view(node: number): number {
    return this.replica(node).replica.view;
  }

  role(node: number): string {
    return this.replica(node).replica.role;
  }

  disk(node: number): SimDisk {
    return this.world.node(node).disks.get(GROUP) as SimDisk;
  }

  /** Sends each text as an entry of its own. The same text has the same key. */
  send(node: number, ...texts: string[]): this {
    for (const body of texts) {
      const sequence = this.#keys.get(body) ?? BigInt(this.#keys.size);
      this.#keys.set(body, sequence);
      this.outcomes.delete(body);
      const id = this.world.random.bytes(16);
      const draft = {
        room: ROOM,
        author: AUTHOR,
        id,
        sequence,
        parentId: undefined,
        flags: 0,
        body,
      };
      this.#group(node).write(
        draft,
        (outcome) => {
          this.outcomes.set(body, outcome instanceof ChatError ? outcome.code : outcome.roomOp);
        },
        this.world.node(node),
      );
      this.wait(10);
    }
    return this;
  }

  /** Sends, and runs until all is acknowledged. */
  commit(node: number, ...texts: string[]): this {
    return this.send(node, ...texts).until(() =>
      texts.every((text) => typeof this.outcomes.get(text) === "number"),
    );
  }

  /** The room's texts, or the code that the read failed with. */
  read(node: number, freshness: Freshness = "fresh"): string[] | string {
    let result: string[] | string | undefined;
    this.beginRead(node, freshness, (texts) => {
      result = texts;
    });
    this.until(() => result !== undefined);
    return result as string[] | string;
  }

  beginRead(node: number, freshness: Freshness, done: (texts: string[] | string) => void): void {
    const args = { roomId: ROOM.id, after: 0, limit: 1000 };
    this.#group(node).read(pageQuery, args, freshness, (page) => {
      if (page instanceof ChatError) done(page.code);
      else done(page.events.map(({ message }) => fromUtf8(bodyOf(message))));
    });
  }

  wait(durationMs: number): this {
    this.world.clock.run(durationMs);
    return this;
  }

  until(isMet: () => boolean): this {
    check(this.world.runUntil(isMet, PATIENCE_MS), () => `never came to pass: ${isMet}`);
    return this;
  }

  untilLeading(node: number): this {
    return this.until(() => this.primary === node);
  }

  settle(): this {
    return this.until(() => this.world.isSettled);
  }

  start(...nodes: number[]): this {
    for (const node of nodes) this.world.node(node).start();
    return this.until(() =>
      nodes.every((node) => this.world.node(node).isUp || this.failure(node)),
    );
  }

  kill(...nodes: number[]): this {
    for (const node of nodes) this.world.node(node).kill();
    return this;
  }

  restart(...nodes: number[]): this {
    return this.kill(...nodes).start(...nodes);
  }

  losePower(...nodes: number[]): this {
    for (const node of nodes) {
      this.world.node(node).losePower();
      this.world.node(node).heldSyncs = undefined;
    }
    return this;
  }

  wipe(...nodes: number[]): this {
    for (const node of nodes) this.kill(node).disk(node).wipe();
    return this;
  }

  /** Lets the nodes stop by themselves without failing the test. */
  allowFailure(): this {
    for (const node of this.world.nodes) node.mayFail = true;
    return this;
  }

  failure(node: number): string | undefined {
    return this.world.node(node).failure?.message;
  }

  cut(from: number, to: number): this {
    this.world.network.block(from, to);
    return this;
  }

  isolate(node: number): this {
    for (const { id } of this.world.nodes) this.cut(node, id).cut(id, node);
    return this;
  }

  heal(): this {
    this.world.network.interceptor = undefined;
    this.world.network.heal();
    return this;
  }

  /** Takes packets of one command off the network, until `heal`. Calling one delivers it. */
  withhold(command: CommandName, where: { from?: number; to?: number } = {}): (() => void)[] {
    const held: (() => void)[] = [];
    const { network } = this.world;
    const earlier = network.interceptor;
    network.interceptor = (from, to, packet: Packet, deliver) => {
      const isHeld =
        packet.command === Command[command] &&
        from === (where.from ?? from) &&
        to === (where.to ?? to);
      if (isHeld) held.push(deliver);
      else if (earlier) earlier(from, to, packet, deliver);
      else deliver();
    };
    return held;
  }

  holdSyncs(...nodes: number[]): this {
    for (const node of nodes) this.world.node(node).heldSyncs = [];
    return this;
  }

  releaseSyncs(node: number): this {
    const { heldSyncs = [] } = this.world.node(node);
    this.world.node(node).heldSyncs = undefined;
    for (const finish of heldSyncs) finish();
    return this;
  }

  /** Where a text is in a node's WAL. */
  find(node: number, text: string): { name: string; inode: Inode; at: number } {
    for (const [name, inode] of this.disk(node).files) {
      const at = Buffer.from(inode.content).indexOf(text);
      if (name.startsWith("wal-") && at !== -1) return { name, inode, at };
    }
    throw new Error(`node ${node} has no "${text}" in its WAL`);
  }

  /** Flips a bit of a text in a node's WAL. */
  flip(node: number, text: string): this {
    const { inode, at } = this.find(node, text);
    inode.bytes[at] = (inode.bytes[at] as number) ^ 1;
    return this;
  }

  #group(node: number) {
    const group = this.world.node(node).process?.groups.get(GROUP);
    check(group, () => `node ${node} is down`);
    return group;
  }
}
