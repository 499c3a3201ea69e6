// The WebSocket client under every system's protocol. The load shares its machine with the servers,
// so this does the least that works, and unlike the built-in client it shows TCP's back-pressure.
import type { Socket } from "bun";

const Opcode = { continuation: 0, text: 1, binary: 2, close: 8, ping: 9, pong: 10 } as const;
const FINAL = 0x80;
const MASKED = 0x80;
/** Well under the largest frame that either server takes. */
const BATCH_MAX_CHARACTERS = 128 * 1024;

export interface SocketOptions {
  /** `http://host:port/path`. */
  readonly url: string;
  readonly token?: string;
  readonly kind: "text" | "binary";
  /** A message's bytes, one to a character. */
  onMessage(bytes: string): void;
}

/** The mask is left as zeros, which saves the client a pass and the server nothing. */
function frameOf(opcode: number, text: string, encoding: "utf8" | "latin1"): Buffer {
  const size = Buffer.byteLength(text, encoding);
  const headerBytes = size < 126 ? 6 : size < 2 ** 16 ? 8 : 14;
  const frame = Buffer.allocUnsafe(headerBytes + size).fill(0, 0, headerBytes);
  frame[0] = FINAL | opcode;
  frame[1] = MASKED | (headerBytes === 6 ? size : headerBytes === 8 ? 126 : 127);
  if (headerBytes === 8) frame.writeUInt16BE(size, 2);
  if (headerBytes === 14) frame.writeUInt32BE(size, 6);
  frame.write(text, headerBytes, encoding);
  return frame;
}

export class LeanSocket {
  /** Rejects if the connection fails or the upgrade is refused. */
  readonly opened: Promise<void>;
  /** Resolves however the connection ends. */
  readonly closed: Promise<void>;

  readonly #options: SocketOptions;
  readonly #opening = Promise.withResolvers<void>();
  readonly #closing = Promise.withResolvers<void>();
  readonly #unwritten: Buffer[] = [];
  #socket: Socket | undefined;
  #isUpgraded = false;
  #unread = "";
  #fragments = "";

  constructor(options: SocketOptions) {
    this.#options = options;
    this.opened = this.#opening.promise;
    this.closed = this.#closing.promise;
    const url = new URL(options.url);
    Bun.connect({
      hostname: url.hostname,
      port: Number(url.port),
      socket: {
        open: (socket) => this.#upgrade(socket, url),
        data: (_, bytes) => this.#read(this.#unread + bytes.toString("latin1")),
        drain: () => this.#drain(),
        close: () => this.#end(new Error(`${url.host} closed the connection`)),
      },
    }).catch((error) => this.#end(error));
  }

  /** The kernel takes no more for now. */
  get isCongested(): boolean {
    return this.#unwritten.length > 0;
  }

  send(text: string): void {
    this.#write(frameOf(Opcode[this.#options.kind], text, "utf8"));
  }

  /** With no goodbye, as when a network fails. */
  close(): void {
    this.#socket?.terminate();
  }

  #upgrade(socket: Socket, url: URL): void {
    const { token } = this.#options;
    this.#socket = socket;
    socket.setNoDelay(true);
    const lines = [
      `GET ${url.pathname} HTTP/1.1`,
      `Host: ${url.host}`,
      "Connection: Upgrade",
      "Upgrade: websocket",
      "Sec-WebSocket-Version: 13",
      `Sec-WebSocket-Key: ${crypto.getRandomValues(new Uint8Array(16)).toBase64()}`,
      ...(token ? [`Authorization: Bearer ${token}`] : []),
    ];
    this.#write(Buffer.from(`${lines.join("\r\n")}\r\n\r\n`));
  }

  #end(error: Error): void {
    this.#opening.reject(error);
    this.#closing.resolve();
  }

  #write(bytes: Buffer): void {
    if (this.#unwritten.push(bytes) === 1) this.#drain();
  }

  #drain(): void {
    for (let bytes = this.#unwritten[0]; bytes; bytes = this.#unwritten[0]) {
      const written = Math.max(0, this.#socket?.write(bytes) ?? 0);
      if (written < bytes.length) {
        this.#unwritten[0] = bytes.subarray(written);
        return;
      }
      this.#unwritten.shift();
    }
  }

  #read(bytes: string): void {
    let at = this.#isUpgraded ? 0 : this.#readAnswer(bytes);
    while (this.#isUpgraded && at + 2 <= bytes.length) {
      let size = bytes.charCodeAt(at + 1);
      const start = at + (size === 127 ? 10 : size === 126 ? 4 : 2);
      if (start > bytes.length) break;
      if (size >= 126) size = 0;
      for (let digit = at + 2; digit < start; digit++) size = size * 256 + bytes.charCodeAt(digit);
      if (start + size > bytes.length) break;
      this.#onFrame(bytes.charCodeAt(at), bytes.slice(start, start + size));
      at = start + size;
    }
    this.#unread = bytes.slice(at);
  }

  /** Gives the length of the HTTP answer's head, or 0 while some is missing. */
  #readAnswer(bytes: string): number {
    const end = bytes.indexOf("\r\n\r\n");
    if (end === -1) return 0;
    this.#isUpgraded = bytes.startsWith("HTTP/1.1 101");
    if (this.#isUpgraded) this.#opening.resolve();
    else {
      this.#end(new Error(`the upgrade was refused: ${bytes.split("\r\n", 1)[0]}`));
      this.close();
    }
    return end + 4;
  }

  #onFrame(firstByte: number, payload: string): void {
    const opcode = firstByte & 0x0f;
    if (opcode === Opcode.ping) this.#write(frameOf(Opcode.pong, payload, "latin1"));
    else if (opcode === Opcode.close) this.close();
    else if (opcode <= Opcode.binary) {
      const message = this.#fragments + payload;
      this.#fragments = firstByte & FINAL ? "" : message;
      if (firstByte & FINAL) this.#options.onMessage(message);
    }
  }
}

/** Gathers what one turn of the event loop sends into one message. */
export function batchPerTurn(send: (joined: string) => void, separator: string) {
  let batch = "";
  function flush(): void {
    if (batch !== "") send(batch);
    batch = "";
  }
  return (item: string): void => {
    if (batch === "") setImmediate(flush);
    batch = batch === "" ? item : batch + separator + item;
    if (batch.length >= BATCH_MAX_CHARACTERS) flush();
  };
}
