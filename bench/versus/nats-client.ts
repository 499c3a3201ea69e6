// The NATS protocol, over the lean socket.
import { present } from "../../net/assert.ts";
import { FIRST_STAMP, numberAt, STAMP_DIGITS, STAMP_MARK, sendAt } from "./lines.ts";
import type { Channel, Connection, Sender, SenderOptions, SubscriberOptions } from "./system.ts";
import { batchPerTurn, LeanSocket } from "./websocket.ts";

const CONNECT = { verbose: false, pedantic: false, headers: true, no_responders: true };
const REQUEST_TIMEOUT_MS = 2000;

/** A message's payload lies from `start` up to `end` in `bytes`. */
type OnPayload = (bytes: string, start: number, end: number) => void;

let inboxes = 0;

/** Subjects are short, since the server parses and forwards each. */
export const subjects = {
  stored: (channel: Channel, room: number | ">") => `s${channel.id}.${room}`,
  republished: (channel: Channel, room: number | ">") => `r${channel.id}.${room}`,
};

/** Resolves once the server has taken the subscriptions. */
async function connect(url: string, wanted: string[], onPayload: OnPayload): Promise<LeanSocket> {
  const confirmed = Promise.withResolvers<void>();
  let unread = "";

  function onControl(line: string): void {
    if (line === "PING") socket.send("PONG\r\n");
    else if (line === "PONG") confirmed.resolve();
    else if (line.startsWith("-ERR")) console.error(`NATS said ${line}`);
  }

  function onMessage(more: string): void {
    const bytes = unread + more;
    let at = 0;
    for (let feed = bytes.indexOf("\n"); feed !== -1; feed = bytes.indexOf("\n", at)) {
      const kind = bytes[at];
      if (kind !== "M" && kind !== "H") {
        onControl(bytes.slice(at, feed - 1));
        at = feed + 1;
        continue;
      }
      // MSG ends in the size. HMSG ends in the headers' size, and then the size with the headers.
      const space = bytes.lastIndexOf(" ", feed);
      const end = feed + 1 + numberAt(bytes, space + 1, feed - 1);
      if (end + 2 > bytes.length) break;
      const headerBytes =
        kind === "H" ? numberAt(bytes, bytes.lastIndexOf(" ", space - 1) + 1, space) : 0;
      onPayload(bytes, feed + 1 + headerBytes, end);
      at = end + 2;
    }
    unread = bytes.slice(at);
  }

  const socket = new LeanSocket({ url, kind: "binary", onMessage });
  await socket.opened;
  void socket.closed.then(() => confirmed.reject(new Error(`${url} closed the connection`)));
  const subscriptions = wanted.map((subject, id) => `SUB ${subject} ${id}\r\n`);
  socket.send(`CONNECT ${JSON.stringify(CONNECT)}\r\n${subscriptions.join("")}PING\r\n`);
  await confirmed.promise;
  return socket;
}

/** Undefined if nothing answers. */
export async function natsRequest<Answer>(
  url: string,
  subject: string,
  body: object = {},
): Promise<Answer | undefined> {
  const inbox = `i${++inboxes}`;
  const answer = Promise.withResolvers<string>();
  const socket = await connect(url, [inbox], (bytes, start, end) =>
    answer.resolve(bytes.slice(start, end)),
  );
  const json = JSON.stringify(body);
  socket.send(`PUB ${subject} ${inbox} ${json.length}\r\n${json}\r\n`);
  const timer = setTimeout(() => answer.resolve(""), REQUEST_TIMEOUT_MS);
  const text = await answer.promise;
  clearTimeout(timer);
  socket.close();
  return text === "" ? undefined : JSON.parse(text);
}

/**
 * A stream answers a connection's messages in order, so one reply subject serves them all. That
 * spares the server the look-up of a new subject for each, which the official clients cause.
 */
export async function natsSender(
  url: string,
  { channel, onAnswer }: SenderOptions,
): Promise<Sender> {
  const inbox = `i${++inboxes}`;
  const unanswered: number[] = [];
  const socket = await connect(url, [inbox], (bytes, start, end) => {
    const isAck = bytes.startsWith('{"stream"', start);
    const refusal = isAck ? undefined : bytes.slice(start, end) || "no responders";
    onAnswer(present(unanswered.shift()), refusal);
  });
  const queue = batchPerTurn((items) => socket.send(items), "");
  return {
    closed: socket.closed,
    close: () => socket.close(),
    get isCongested() {
      return socket.isCongested;
    },
    prepare({ room, author, text }) {
      const beforeKey = `NATS/1.0\r\nNats-Msg-Id: ${channel.id}`;
      const afterKey = `\r\n${author === undefined ? "" : `Author: ${author}\r\n`}\r\n`;
      const headerBytes = Buffer.byteLength(beforeKey + afterKey) + STAMP_DIGITS;
      const sizeBytes = headerBytes + Buffer.byteLength(STAMP_MARK + text) + STAMP_DIGITS;
      const subject = subjects.stored(channel, room);
      const head = `HPUB ${subject} ${inbox} ${headerBytes} ${sizeBytes}\r\n${beforeKey}`;
      const [middle, tail] = [afterKey + STAMP_MARK, `${text}\r\n`];
      return (send) => {
        const stamp = String(FIRST_STAMP + send);
        unanswered.push(send);
        queue(`${head}${stamp}${middle}${stamp}${tail}`);
      };
    },
  };
}

export function natsSubscriber(
  url: string,
  { channel, rooms, onDelivery }: SubscriberOptions,
): Promise<Connection> {
  const wanted = rooms.map((room) => subjects.republished(channel, room));
  return connect(url, wanted, (bytes, start) => onDelivery(sendAt(bytes, start)));
}
