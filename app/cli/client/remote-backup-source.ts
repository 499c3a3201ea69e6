import { ChatError, OperatorError } from "../../../net/errors.ts";
import type { StoredFile } from "../../backup/manifest.ts";
import type { BackupOffer, BackupSource } from "../../backup/ports.ts";
import { describeFetchFailure, outcomeOf } from "./http-client.ts";
import type { Target } from "./target.ts";

/** Longer than a node waits for its snapshots. */
const SILENCE_MS = 45_000;

/** This node can't go on with the backup, though another might. */
export class NodeTrouble extends OperatorError {
  override readonly name = "NodeTrouble";
}

/** One node's backups, over its HTTP API. */
export class RemoteBackupSource implements BackupSource {
  readonly #url: string;
  readonly #token: Target["token"];

  constructor(url: string, token: Target["token"]) {
    this.#url = url;
    this.#token = token;
  }

  async begin(held: readonly StoredFile[]): Promise<BackupOffer> {
    const text = await this.#text("POST", "", JSON.stringify({ held }));
    return answerOf(201, text) as BackupOffer;
  }

  async read(id: string, name: string): Promise<AsyncIterable<Uint8Array>> {
    return this.#pieces("GET", `/${id}/files/${name}`);
  }

  async finish(id: string): Promise<string> {
    try {
      return await this.#text("POST", `/${id}/manifest`);
    } catch (error) {
      // A file was cut short, and the node's log says why.
      throw error instanceof ChatError ? new NodeTrouble(error.message) : error;
    }
  }

  async cancel(id: string): Promise<void> {
    await this.#text("DELETE", `/${id}`);
  }

  async #text(method: string, path: string, body?: string): Promise<string> {
    return Buffer.concat(await Array.fromAsync(this.#pieces(method, path, body))).toString();
  }

  /** A successful answer's body. A file may take any time, so only silence ends the wait. */
  async *#pieces(method: string, path: string, body?: string): AsyncGenerator<Uint8Array> {
    const headers = { authorization: `Bearer ${await this.#token()}` };
    const silence = new AbortController();
    const timer = setTimeout(() => silence.abort(), SILENCE_MS);
    try {
      const url = `${this.#url}/v1/backups${path}`;
      const response = await fetch(url, { method, headers, body, signal: silence.signal });
      if (!response.ok) answerOf(response.status, await response.text());
      for await (const piece of response.body ?? []) {
        timer.refresh();
        yield piece;
      }
    } catch (error) {
      if (error instanceof ChatError || error instanceof NodeTrouble) throw error;
      const isSilent = silence.signal.aborted;
      throw new NodeTrouble(
        isSilent ? `no answer in ${SILENCE_MS / 1000} s` : describeFetchFailure(error),
      );
    } finally {
      clearTimeout(timer);
    }
  }
}

function answerOf(status: number, text: string): unknown {
  const outcome = outcomeOf(status, text);
  if ("trouble" in outcome) throw new NodeTrouble(outcome.trouble);
  if ("value" in outcome) return outcome.value;
  const { refusal } = outcome;
  // A node that has restarted knows the backup no more.
  throw refusal.code === "not_found" ? new NodeTrouble(refusal.message) : refusal;
}
