// Clients for tests, one for each protocol. They keep all that they hear.
import { toUtf8 } from "../../net/bytes.ts";
import {
  decodeErrorReply,
  decodeHistoryChunk,
  decodeMessageAck,
  encodeSendMessage,
  encodeSnapshotRequest,
  encodeSubscribeRoom,
  unpadMessage,
} from "../../net/client-protocol.ts";
import { Command, decodeClientFrames } from "../../net/frame.ts";
import { NO_ID, roomNamed } from "../../net/ids.ts";

async function connect(type, protocol, url, token, query = "") {
  const socket = new WebSocket(`${url.replace(/^http/, "ws")}/v1/ws${query}`, {
    protocols: [protocol],
    headers: { Authorization: `Bearer ${token}` },
  });
  const client = new type(socket);
  await new Promise((resolve, reject) => {
    socket.onopen = resolve;
    socket.onerror = (event) => reject(new Error(event.message));
  });
  return client;
}

class Client {
  /** Everything from the server, in order. */
  items = [];
  /** The events among them, with those in history chunks. */
  events = [];
  /** The size of each WebSocket message from the server. */
  frameSizes = [];
  /** Resolves to the close code and reason. */
  closed;
  #closure;
  #waiters = new Set();
  #answers = new Map();

  constructor(socket) {
    this.socket = socket;
    socket.onmessage = ({ data }) => {
      this.frameSizes.push(Buffer.byteLength(data));
      for (const item of this.decode(data)) this.#hear(item);
      for (const wake of this.#waiters) wake();
    };
    this.closed = new Promise((resolve) => {
      socket.onclose = ({ code, reason }) => {
        this.#closure = new Error(`the connection closed with ${code} ${reason}`);
        for (const wake of this.#waiters) wake();
        for (const { reject } of [...this.#answers.values()].flat()) reject(this.#closure);
        resolve({ code, reason });
      };
    });
  }

  /** Resolves to what `find` returns once that is truthy; rejects if the socket closes first. */
  until(find) {
    return new Promise((resolve, reject) => {
      const wake = () => {
        const found = find();
        if (!found && !this.#closure) return;
        this.#waiters.delete(wake);
        found ? resolve(found) : reject(this.#closure);
      };
      this.#waiters.add(wake);
      wake();
    });
  }

  /** Resolves to `events` once there are at least `count`. */
  untilEvents(count) {
    return this.until(() => this.events.length >= count && this.events);
  }

  /** Resolves to the first item, heard already or not, that has all of `fields`. */
  untilItem(fields) {
    const entries = Object.entries(fields);
    const isMatch = (item) => entries.every(([key, value]) => Bun.deepEquals(item[key], value));
    return this.until(() => this.items.find(isMatch));
  }

  /** Sends `data` and resolves to the answer with this `ref`, be it an error. */
  exchange(ref, data) {
    if (this.#closure) return Promise.reject(this.#closure);
    const answer = Promise.withResolvers();
    this.#answers.set(ref, [...(this.#answers.get(ref) ?? []), answer]);
    this.socket.send(data);
    return answer.promise;
  }

  close() {
    this.socket.terminate();
  }

  #hear(item) {
    this.items.push(item);
    if (item.type === "event") this.events.push(item);
    if (item.type === "chunk") this.events.push(...item.events);
    const waiting = this.#answers.get(item.ref);
    waiting?.shift().resolve(item);
    if (waiting?.length === 0) this.#answers.delete(item.ref);
  }
}

export class JsonClient extends Client {
  #nextRef = 1;

  /** `url` is a node's `http://host:port`. */
  static connect(url, token, query) {
    return connect(JsonClient, "tigerchat.json.v1", url, token, query);
  }

  decode(data) {
    return JSON.parse(data);
  }

  request(item) {
    const ref = this.#nextRef++;
    return this.exchange(ref, JSON.stringify({ ...item, ref }));
  }

  send(room, key, body, fields = {}) {
    return this.request({ type: "send", room, key, body, ...fields });
  }

  subscribe(room, after) {
    return this.request({ type: "subscribe", room, after });
  }
}

/** Its events are `{type, op, message}`, where `message` is in compact form. */
export class BinaryClient extends Client {
  /** `url` is a node's `http://host:port`. */
  static connect(url, token) {
    return connect(BinaryClient, "tigerchat.v1", url, token);
  }

  decode(data) {
    return [...decodeClientFrames(data)].map(({ command, op, body }) => {
      if (command === Command.messageEvent)
        return { type: "event", op, message: unpadMessage(body) };
      if (command === Command.historyChunk) {
        const { messages, startOp, hasMore } = decodeHistoryChunk(body);
        const events = messages.map((message, i) => ({ type: "event", op: startOp + i, message }));
        return { type: "chunk", startOp, hasMore, events };
      }
      const isAck = command === Command.messageAck;
      const answer = isAck ? decodeMessageAck(body) : decodeErrorReply(body);
      return { type: isAck ? "ack" : "error", ref: answer.clientSeq, ...answer };
    });
  }

  send(room, key, body, fields = {}) {
    const clientSeq = BigInt(key);
    const send = { roomId: roomNamed(room).id, authorId: 0n, parentId: NO_ID, flags: 0, clientSeq };
    const bytes = typeof body === "string" ? toUtf8(body) : body;
    return this.exchange(clientSeq, encodeSendMessage({ ...send, body: bytes, ...fields }));
  }

  /** Resolves to the last chunk, or an error. Without `after` it starts from now. */
  subscribe(room, after) {
    const request = { roomId: roomNamed(room).id, sinceOp: after ?? 0, fromStart: after === 0 };
    return this.#chunksFor(encodeSubscribeRoom(request));
  }

  /** Resolves to the last chunk, or an error. */
  history(room, fromOp, untilOp = 0) {
    return this.#chunksFor(encodeSnapshotRequest({ roomId: roomNamed(room).id, fromOp, untilOp }));
  }

  #chunksFor(frame) {
    const start = this.items.length;
    this.socket.send(frame);
    const isLast = (item) => item.hasMore === false || (item.type === "error" && item.ref === 0n);
    return this.until(() => this.items.slice(start).find(isLast));
  }
}

/** Reads server-sent events. A named one is `{type: name, ...data}`, and `lastId` is the cursor. */
export class StreamClient extends Client {
  lastId;

  /** Rejects with the API's error unless the stream opens. `url` is the route's whole. */
  static async connect(url, headers = {}) {
    const controller = new AbortController();
    const response = await fetch(url, { headers, signal: controller.signal });
    if (!response.ok) throw (await response.json()).error;
    const socket = { terminate: () => controller.abort() };
    const client = new StreamClient(socket);
    readBlocks(response.body, (data) => socket.onmessage({ data }))
      .catch(() => {})
      .then(() => socket.onclose({ code: 0, reason: "the stream's end" }));
    return client;
  }

  decode(block) {
    const field = (name) => new RegExp(`^${name}: ([^\\n]*)`, "m").exec(block)?.[1];
    this.lastId = field("id") ?? this.lastId;
    return field("data") ? [{ type: field("event"), ...JSON.parse(field("data")) }] : [];
  }
}

async function readBlocks(body, onBlock) {
  let rest = "";
  for await (const text of body.pipeThrough(new TextDecoderStream())) {
    const blocks = (rest + text).split("\n\n");
    rest = blocks.pop();
    for (const block of blocks) onBlock(block);
  }
}
