import { issueToken } from "../../app/edge/auth/issue-token.ts";
import { openFolder } from "../../app/node/folder.ts";
import { present } from "../../net/assert.ts";
import { Cluster } from "../../tests/cluster/cluster.ts";
import type { NodeProcess } from "../../tests/cluster/node-process.ts";
import { jsonSender, jsonSubscriber, roomName } from "./json-client.ts";
import type {
  Channel,
  Connection,
  Sender,
  SenderOptions,
  SubscriberOptions,
  System,
} from "./system.ts";

const TOKEN_SECONDS = 7 * 24 * 3600;

/** Three nodes on loopback, with the default settings. */
export class TigerChat implements System {
  readonly cluster: Cluster;
  readonly #tokenKey: Uint8Array;
  readonly #tokens = new Map<number, Promise<string>>();

  static async start(): Promise<TigerChat> {
    const system = new TigerChat(await Cluster.init());
    try {
      await system.cluster.start();
      return system;
    } catch (error) {
      await system[Symbol.asyncDispose]();
      throw error;
    }
  }

  private constructor(cluster: Cluster) {
    this.cluster = cluster;
    this.#tokenKey = openFolder(this.node(0).folder, {}).identity.tokenKey;
  }

  get pids(): number[] {
    return this.cluster.nodes.map(({ name, pid }) => present(pid, `the process of node ${name}`));
  }

  node(index: number): NodeProcess {
    return present(this.cluster.nodes[index]);
  }

  /** Each user has a token of their own, as in real use, so no node verifies just one. */
  tokenOf(user: number): Promise<string> {
    return this.#tokens.getOrInsertComputed(user, () =>
      issueToken(this.#tokenKey, {
        user: `user-${user}`,
        rooms: ["c*"],
        ttlSeconds: TOKEN_SECONDS,
      }),
    );
  }

  async sender(options: SenderOptions): Promise<Sender> {
    const { node, user } = options;
    const token = user === undefined ? this.cluster.token : await this.tokenOf(user);
    return jsonSender(this.node(node).url, token, options);
  }

  async subscriber(options: SubscriberOptions): Promise<Connection> {
    return jsonSubscriber(this.node(options.node).url, await this.tokenOf(options.user), options);
  }

  async leader(): Promise<number> {
    return this.cluster.nodes.indexOf(await this.cluster.primary());
  }

  /** Views only rise, so two of these miss no change between them, however brief. */
  async sumOfViews(): Promise<number> {
    return (await this.cluster.settled()).reduce((sum, { view }) => sum + view, 0);
  }

  async stored(channel: Channel, rooms: number): Promise<number> {
    let sum = 0;
    for (let room = 0; room < rooms; room++) {
      const node = this.node(room % this.cluster.nodes.length);
      const { body } = await node.read(roomName(channel, room), { limit: 1 });
      if (body.error) throw new Error(`node ${node.name} refused a read: ${body.error.message}`);
      sum += body.head;
    }
    return sum;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const { crashes } = this.cluster;
    const logs = crashes.length > 0 ? this.cluster.logs() : "";
    await this.cluster[Symbol.asyncDispose]();
    if (crashes.length > 0) throw new Error(`${crashes.join("; ")}\n${logs}`);
  }
}
