import { appendFileSync, closeSync, openSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { eventually } from "./eventually.ts";
import { type Environment, executable, spawnChild } from "./executable.ts";

const REQUEST_TIMEOUT_MS = 15_000;
const PROBE_TIMEOUT_MS = 1000;

/** Where a node runs. */
export interface Host {
  readonly address: string;
  readonly port: number;
}

export interface NodeOptions extends Host {
  readonly name: string;
  readonly folder: string;
  /** An admin's. */
  readonly token: string;
  readonly env: Environment;
}

export interface ChatEvent {
  readonly room: string;
  readonly op: number;
  readonly id: string;
  readonly author: string;
  readonly body: string;
  readonly erased?: true;
}

export interface EventPage {
  readonly events: ChatEvent[];
  readonly head: number;
  readonly first: number;
  readonly has_more: boolean;
}

export interface GroupStatus {
  readonly id: number;
  readonly view: number;
  readonly primary: string | null;
  readonly commit: number;
  readonly status: string;
  readonly nodes: string[];
}

export interface NodeStatus {
  readonly groups: GroupStatus[];
  readonly nodes: { readonly name: string; readonly role: string; readonly up: boolean }[];
}

/** An HTTP answer. `body` has `error` instead of the rest unless the status is 2xx. */
export interface Answer<Body> {
  readonly status: number;
  readonly headers: Headers;
  readonly body: Body & { readonly error?: { readonly code: string; readonly message: string } };
}

/** One node's folder, and the process that runs it from time to time. */
export class NodeProcess {
  readonly name: string;
  readonly folder: string;
  readonly dataFolder: string;
  readonly port: number;
  readonly url: string;
  /** Words put before the executable, to run it in a namespace. They must end by `exec`ing it. */
  launcher: readonly string[] = [];
  starts = 0;
  /** How the process ended by itself, unless that was awaited with `exit`. */
  crash: string | undefined;

  readonly #options: NodeOptions;
  readonly #logPath: string;
  #child: Bun.Subprocess | undefined;
  #exited = Promise.resolve(0);
  #isExitExpected = false;
  #logOffset = 0;

  constructor(options: NodeOptions) {
    this.#options = options;
    this.name = options.name;
    this.folder = options.folder;
    this.dataFolder = join(options.folder, "data");
    this.port = options.port;
    this.url = `http://${options.address}:${options.port}`;
    this.#logPath = `${options.folder}.log`;
    appendFileSync(this.#logPath, "");
  }

  get pid(): number | undefined {
    return this.#child?.pid;
  }

  get isRunning(): boolean {
    return this.#child !== undefined;
  }

  /** Everything that it has printed since it was last started. */
  get log(): string {
    return readFileSync(this.#logPath).subarray(this.#logOffset).toString();
  }

  /** The same over all its runs, with a line for each thing that was done to it. */
  get wholeLog(): string {
    return readFileSync(this.#logPath, "utf8");
  }

  /** Spawns the process, unless it is running. It does not wait: see `ready`. */
  start(words: readonly string[] = ["start"]): this {
    if (this.#child) return this;
    const command = [...this.launcher, executable(), ...words, "--data", this.folder];
    this.note(words.join(" "));
    this.#logOffset = Bun.file(this.#logPath).size;
    const output = openSync(this.#logPath, "a");
    const child = spawnChild(command, { output, env: this.#options.env });
    closeSync(output);
    this.starts++;
    this.#child = child;
    this.#isExitExpected = false;
    this.#exited = child.exited.then((status) => {
      this.#child = undefined;
      const how = child.signalCode ?? `status ${status}`;
      if (!this.#isExitExpected) this.crash ??= `node ${this.name} exited by itself with ${how}`;
      return status;
    });
    return this;
  }

  /** Waits for the process to end by itself, and gives its exit status. */
  exit(): Promise<number> {
    this.#isExitExpected = true;
    return this.#exited;
  }

  /** `kill -9`. */
  kill(): Promise<number> {
    this.#signal("SIGKILL");
    return this.exit();
  }

  /** SIGTERM. Gives the exit status. */
  async stop(): Promise<number> {
    this.#signal("SIGTERM");
    const exited = this.exit();
    await eventually(`node ${this.name} to stop`, () => !this.isRunning);
    return exited;
  }

  freeze(): void {
    this.#signal("SIGSTOP");
  }

  thaw(): void {
    this.#signal("SIGCONT");
  }

  /** Adds a line to its log, so that the log tells the whole story. */
  note(text: string): void {
    appendFileSync(this.#logPath, `${new Date().toISOString()} >>> ${text}\n`);
  }

  /** Waits until `/readyz` is 200. */
  ready(): Promise<unknown> {
    return this.#untilOk("/readyz");
  }

  /** Waits until `/healthz` is 200. */
  listening(): Promise<unknown> {
    return this.#untilOk("/healthz");
  }

  /** Undefined if the node does not answer. */
  async status(): Promise<NodeStatus | undefined> {
    const signal = AbortSignal.timeout(PROBE_TIMEOUT_MS);
    const answer = await this.request<NodeStatus>("/v1/status", { signal }).catch(() => undefined);
    return answer?.status === 200 ? answer.body : undefined;
  }

  async request<Body>(
    path: string,
    init: Omit<RequestInit, "headers"> & { headers?: Record<string, string> } = {},
  ): Promise<Answer<Body>> {
    const response = await fetch(`${this.url}${path}`, {
      signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS),
      // A pooled connection may belong to a process that has since been killed.
      keepalive: false,
      ...init,
      headers: { authorization: `Bearer ${this.#options.token}`, ...init.headers },
    });
    const { status, headers } = response;
    return { status, headers, body: (await response.json()) as Answer<Body>["body"] };
  }

  send(room: string, key: string, body: string): Promise<Answer<ChatEvent>> {
    return this.request(`/v1/rooms/${encodeURIComponent(room)}/messages`, {
      method: "POST",
      headers: { "idempotency-key": key },
      body: JSON.stringify({ body }),
    });
  }

  read(room: string, { after = 0, limit = 1000, stale = false } = {}): Promise<Answer<EventPage>> {
    const query = `after=${after}&limit=${limit}&stale=${stale}`;
    return this.request(`/v1/rooms/${encodeURIComponent(room)}/events?${query}`);
  }

  /** Every event of a room. Rejects if a page is refused. */
  async history(room: string, { stale = false } = {}): Promise<ChatEvent[]> {
    const events: ChatEvent[] = [];
    for (;;) {
      const { body } = await this.read(room, { after: events.at(-1)?.op ?? 0, stale });
      if (body.error) throw new Error(`node ${this.name} refused a read: ${body.error.message}`);
      events.push(...body.events);
      if (!body.has_more || body.events.length === 0) return events;
    }
  }

  #signal(signal: NodeJS.Signals): void {
    if (this.#child) this.note(signal);
    this.#child?.kill(signal);
  }

  #untilOk(path: string): Promise<unknown> {
    return eventually(`${path} of node ${this.name}`, async () => {
      if (!this.isRunning) throw new Error(this.crash ?? `node ${this.name} is not running`);
      const signal = AbortSignal.timeout(PROBE_TIMEOUT_MS);
      const answer = await fetch(this.url + path, { signal, keepalive: false }).catch(() => {});
      return answer?.ok;
    });
  }
}
