import { closeSync, mkdtempSync, openSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { present } from "../../net/assert.ts";
import { eventually } from "../../tests/cluster/eventually.ts";
import { spawnChild } from "../../tests/cluster/executable.ts";
import { freePort } from "../../tests/cluster/free-port.ts";
import { natsRequest, natsSender, natsSubscriber, subjects } from "./nats-client.ts";
import { natsProgram } from "./nats-program.ts";
import {
  type Channel,
  type Connection,
  NODES,
  type Sender,
  type SenderOptions,
  type SubscriberOptions,
  type System,
} from "./system.ts";

interface StreamInfo {
  readonly state: { readonly messages: number };
  readonly cluster?: { readonly leader?: string; readonly replicas?: { current: boolean }[] };
}

interface Ports {
  readonly client: number;
  readonly websocket: number;
  readonly route: number;
}

/** The defaults, with no authentication, no TLS and no compression. */
function configuration(node: number, all: readonly Ports[], folder: string): string {
  const ports = present(all[node]);
  const routes = all.filter((other) => other !== ports).map(({ route }) => route);
  return `server_name: n${node}
listen: "127.0.0.1:${ports.client}"
jetstream { store_dir: ${JSON.stringify(folder)} }
websocket { listen: "127.0.0.1:${ports.websocket}", no_tls: true }
cluster {
  name: bench
  listen: "127.0.0.1:${ports.route}"
  routes: ${JSON.stringify(routes.map((port) => `nats://127.0.0.1:${port}`))}
}
`;
}

/** Three servers on loopback. Each channel is a stream with file storage and three replicas. */
export class Nats implements System {
  readonly #root = mkdtempSync(join(tmpdir(), "tigerchat-nats-"));
  readonly #ports = Array.from({ length: NODES }, (): Ports => {
    const client = freePort();
    return { client, websocket: client + 1, route: freePort() };
  });
  readonly #children: Bun.Subprocess[] = [];
  readonly #streams = new Map<number, Promise<unknown>>();

  static async start(): Promise<Nats> {
    const program = natsProgram();
    const system = new Nats();
    try {
      for (let node = 0; node < NODES; node++) system.#spawn(program, node);
      for (let node = 0; node < NODES; node++) await system.#untilServing(node);
      return system;
    } catch (error) {
      console.error(readFileSync(join(system.#root, "log"), "utf8").slice(-4000));
      await system[Symbol.asyncDispose]();
      throw error;
    }
  }

  private constructor() {}

  get pids(): number[] {
    return this.#children.map(({ pid }) => pid);
  }

  async sender(options: SenderOptions): Promise<Sender> {
    const { channel, node } = options;
    await this.#streams.getOrInsertComputed(channel.id, () => this.#addStream(channel));
    return natsSender(this.#urlOf(node), options);
  }

  subscriber(options: SubscriberOptions): Promise<Connection> {
    return natsSubscriber(this.#urlOf(options.node), options);
  }

  async leader(channel: Channel): Promise<number> {
    return Number((await this.#infoOnceCurrent(channel)).cluster?.leader?.slice(1));
  }

  async stored(channel: Channel): Promise<number> {
    return (await this.#infoOnceCurrent(channel)).state.messages;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const child of this.#children) child.kill("SIGKILL");
    await Promise.all(this.#children.map(({ exited }) => exited));
    rmSync(this.#root, { recursive: true, force: true });
  }

  #urlOf(node: number): string {
    return `http://127.0.0.1:${present(this.#ports[node]).websocket}/`;
  }

  #spawn(program: string, node: number): void {
    const folder = join(this.#root, `n${node}`);
    writeFileSync(`${folder}.conf`, configuration(node, this.#ports, folder));
    const output = openSync(join(this.#root, "log"), "a");
    this.#children.push(spawnChild([program, "-c", `${folder}.conf`], { output }));
    closeSync(output);
  }

  #untilServing(node: number): Promise<unknown> {
    return eventually(`JetStream on server ${node}`, async () => {
      const url = this.#urlOf(node);
      const answer = await natsRequest<object>(url, "$JS.API.STREAM.NAMES").catch(() => {});
      return answer && !("error" in answer);
    });
  }

  async #addStream(channel: Channel): Promise<void> {
    const name = `c${channel.id}`;
    const src = subjects.stored(channel, ">");
    const dest = subjects.republished(channel, ">");
    const stream = {
      name,
      subjects: [src],
      storage: "file",
      num_replicas: NODES,
      // The cheapest delivery of stored messages: no consumer, so no cursor and no acknowledgements.
      republish: channel.isFollowed ? { src, dest } : undefined,
    };
    await eventually(`NATS to make stream ${name}`, async () => {
      const subject = `$JS.API.STREAM.CREATE.${name}`;
      const answer = await natsRequest<object>(this.#urlOf(0), subject, stream);
      return answer && !("error" in answer);
    });
    await this.#infoOnceCurrent(channel);
  }

  #infoOnceCurrent({ id }: Channel): Promise<StreamInfo> {
    return eventually(`the replicas of stream c${id} to be current`, async () => {
      const info = await natsRequest<StreamInfo>(this.#urlOf(0), `$JS.API.STREAM.INFO.c${id}`);
      const current = info?.cluster?.replicas?.filter(({ current }) => current);
      return Boolean(info?.cluster?.leader) && current?.length === NODES - 1 && info;
    });
  }
}
