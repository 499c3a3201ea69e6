// A steady load that remembers everything, to show afterwards that nothing was lost or repeated.
import { expect } from "bun:test";
import { JsonClient } from "./clients.ts";
import { eventually } from "./eventually.ts";

const PAUSE_MS = 10;

/** Through each node that it is given, it sends to every room in turn and follows them all. */
export class Chatter {
  #token;
  #rooms;
  #clients = [];
  #loops = [];
  #acknowledged = [];
  #failures = [];
  #isStopping = false;

  constructor(token, rooms) {
    this.#token = token;
    this.#rooms = rooms;
  }

  /** The node must stay up until `finish`. */
  async through(node) {
    const client = await JsonClient.connect(node.url, this.#token);
    this.#clients.push(client);
    for (const room of this.#rooms) await client.subscribe(room, 0);
    this.#loops.push(this.#talk(client, node.name).catch((error) => this.#failures.push(error)));
  }

  /** Waits until as many sends again as there are rooms and clients have been answered. */
  goesOn() {
    const answered = () => this.#acknowledged.length + this.#failures.length;
    const count = answered() + this.#rooms.length * this.#clients.length;
    return eventually("more sends", () => answered() >= count);
  }

  /** Expects that no send failed, and that each of `nodes` and each subscriber has every event once. */
  async finish(nodes) {
    this.#isStopping = true;
    await Promise.all(this.#loops);
    expect(this.#failures).toEqual([]);
    const brief = (events) => events.map(({ op, id }) => `${op} ${id}`);
    for (const room of this.#rooms) {
      const [history, ...others] = await Promise.all(nodes.map((node) => node.history(room)));
      expect(history.map(({ op }) => op)).toEqual(history.map((_, index) => index + 1));
      for (const other of others) expect(brief(other)).toEqual(brief(history));

      const own = this.#acknowledged.filter((send) => send.room === room);
      const stored = history.filter(({ body }) => body.startsWith("chatter"));
      expect(own.length).toBeGreaterThan(0);
      expect(stored.map(({ op, body }) => ({ room, op, body }))).toEqual(
        own.sort((a, b) => a.op - b.op),
      );

      for (const client of this.#clients) {
        const seen = () => client.events.filter((event) => event.room === room);
        await eventually(`the last event of ${room}`, () => seen().at(-1)?.op === history.length);
        expect(brief(seen())).toEqual(brief(history));
      }
    }
  }

  [Symbol.dispose]() {
    this.#isStopping = true;
    for (const client of this.#clients) client.close();
  }

  async #talk(client, name) {
    for (let round = 0; !this.#isStopping; round++) {
      const body = `chatter ${name} ${round}`;
      const say = async (room) => {
        const answer = await client.send(room, `${name}-${round}`, body);
        if (answer.type === "ack") this.#acknowledged.push({ room, op: answer.op, body });
        else this.#failures.push(answer);
      };
      await Promise.all([...this.#rooms.map(say), Bun.sleep(PAUSE_MS)]);
    }
  }
}
