// A cluster of real processes of the compiled executable, in a temporary folder.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { eventually } from "./eventually.ts";
import { type Environment, executable, type Outcome, outputOf, tigerchat } from "./executable.ts";
import { freePort } from "./free-port.ts";
import { type GroupStatus, type Host, NodeProcess } from "./node-process.ts";

export interface ClusterOptions {
  /** The default is three. */
  readonly size?: number;
  /** Instead of free ports on loopback. */
  readonly hosts?: readonly Host[];
  /** More words for `init`, such as `["--shards", "3"]`. */
  readonly init?: readonly string[];
  /** Settings for every node, as environment variables. */
  readonly env?: Environment;
}

function mintToken(folder: string, ...words: string[]): Promise<string> {
  const command = [executable(), "token", "--data", folder, "--ttl", "1d", ...words];
  return outputOf(...command).then((text) => text.trim());
}

export class Cluster {
  readonly root: string;
  /** Named a, b, c, and then those that have joined. */
  nodes: readonly NodeProcess[];
  /** An admin's. */
  readonly token: string;

  readonly #env: Environment;
  /** Those that have left, whose processes are ended with the rest. */
  readonly #former: NodeProcess[] = [];
  #names: number;

  /** Runs `init`. No node is started yet. */
  static async init(options: ClusterOptions = {}): Promise<Cluster> {
    const { size = 3, init = [], env = {} } = options;
    const hosts =
      options.hosts ??
      Array.from({ length: size }, () => ({ address: "127.0.0.1", port: freePort() }));
    const root = mkdtempSync(join(tmpdir(), "tigerchat-cluster-"));
    try {
      const places = hosts.map((host, index) => {
        const name = String.fromCharCode("a".charCodeAt(0) + index);
        return { ...host, name, folder: join(root, name) };
      });
      const flags = places.map(({ name, address, port }) => `--node=${name}=${address}:${port}`);
      await outputOf(executable(), "init", root, ...flags, ...init);
      const token = await mintToken(join(root, "a"), "--user", "admin", "--admin");
      const settings = { TIGERCHAT_LOG_FORMAT: "text", ...env };
      const nodes = places.map((place) => new NodeProcess({ ...place, token, env: settings }));
      return new Cluster(root, nodes, token, settings);
    } catch (error) {
      rmSync(root, { recursive: true });
      throw error;
    }
  }

  private constructor(
    root: string,
    nodes: readonly NodeProcess[],
    token: string,
    env: Environment,
  ) {
    this.#env = env;
    this.#names = nodes.length;
    this.root = root;
    this.nodes = nodes;
    this.token = token;
  }

  /** How each node that exited by itself did so. */
  get crashes(): string[] {
    return this.nodes.flatMap((node) => node.crash ?? []);
  }

  /** A token for an ordinary user. `rooms` is as `tigerchat token` takes it. */
  tokenFor(user: string, rooms: string): Promise<string> {
    return mintToken(join(this.root, "a"), "--user", user, "--rooms", rooms);
  }

  /** Runs a command as an admin, on whichever running node answers, whatever its status. */
  attempt(...words: string[]): Promise<Outcome> {
    const urls = this.nodes.filter((node) => node.isRunning).map((node) => node.url);
    return tigerchat(...words, "--url", urls.join(","), "--token", this.token);
  }

  /** The same for a command that must succeed. Gives its standard output. */
  async run(...words: string[]): Promise<string> {
    const { status, stdout, stderr } = await this.attempt(...words);
    if (status !== 0) throw new Error(`${words.join(" ")} exited with ${status}: ${stderr}`);
    return stdout;
  }

  /** Invites a node, by default under the next letter, and has it join. It is not started. */
  async join(role: string, name = this.#nextName()): Promise<NodeProcess> {
    return await this.joinWith(await this.run("invite", "--role", role), name);
  }

  /** A new host, at another address, takes a stopped node's place. It is not started. */
  async replace(old: NodeProcess): Promise<NodeProcess> {
    const code = await this.run("invite", "--replace", old.name);
    this.forget(old);
    return await this.joinWith(code, old.name, `${old.folder}-new`);
  }

  async joinWith(
    code: string,
    name: string,
    folder = join(this.root, name),
    port = freePort(),
  ): Promise<NodeProcess> {
    await outputOf(
      executable(),
      "join",
      code.trim(),
      "--data",
      folder,
      `--node=${name}=127.0.0.1:${port}`,
    );
    const place = { name, folder, address: "127.0.0.1", port };
    const node = new NodeProcess({ ...place, token: this.token, env: this.#env });
    this.nodes = [...this.nodes, node];
    return node;
  }

  /** Leaves a retired or replaced node out of `nodes`. */
  forget(node: NodeProcess): void {
    this.nodes = this.others(node);
    this.#former.push(node);
  }

  others(...excluded: NodeProcess[]): NodeProcess[] {
    return this.nodes.filter((node) => !excluded.includes(node));
  }

  /** Starts every node that is not running, and waits until they have settled. */
  async start(): Promise<void> {
    for (const node of this.nodes) node.start();
    await this.settled();
  }

  /** `kill -9` of all the nodes at once. */
  async kill(): Promise<void> {
    await Promise.all(this.nodes.map((node) => node.kill()));
  }

  /** Waits until `nodes` are ready, linked, and agree on a primary among them for every group. */
  async settled(nodes = this.nodes): Promise<GroupStatus[]> {
    await Promise.all(nodes.map((node) => node.ready()));
    const names: (string | null)[] = nodes.map((node) => node.name);
    return eventually(`nodes ${names.join(", ")} to agree on their primaries`, async () => {
      const statuses = await Promise.all(nodes.map((node) => node.status()));
      const first = statuses[0]?.groups;
      const isAgreed = statuses.every(
        (status) =>
          status?.nodes.every(({ name, up }) => up || !names.includes(name)) &&
          status.groups.every(
            ({ status, view, primary }, index) =>
              status === "normal" && view === first?.[index]?.view && names.includes(primary),
          ),
      );
      return isAgreed && first;
    });
  }

  /** A group's primary, once the running nodes have settled. */
  async primary(group = 1): Promise<NodeProcess> {
    const groups = await this.settled(this.nodes.filter((node) => node.isRunning));
    const name = groups.find(({ id }) => id === group)?.primary;
    const primary = this.nodes.find((node) => node.name === name);
    if (!primary) throw new Error(`there is no group ${group}`);
    return primary;
  }

  /** The end of each node's log. */
  logs(lines = 40): string {
    const tail = (text: string): string => text.trimEnd().split("\n").slice(-lines).join("\n");
    return this.nodes.map((node) => `--- node ${node.name}\n${tail(node.wholeLog)}`).join("\n");
  }

  #nextName(): string {
    return String.fromCharCode("a".charCodeAt(0) + this.#names++);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all([...this.nodes, ...this.#former].map((node) => node.kill()));
    rmSync(this.root, { recursive: true, force: true });
  }
}
