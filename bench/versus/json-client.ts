// TigerChat's JSON protocol, over the lean socket.
import { FIRST_STAMP, STAMP_MARK, sendAt } from "./lines.ts";
import type { Channel, Connection, Sender, SenderOptions, SubscriberOptions } from "./system.ts";
import { batchPerTurn, LeanSocket } from "./websocket.ts";

interface Item {
  readonly type: string;
  readonly ref: number;
  readonly code?: string;
  readonly message?: string;
}

export function roomName(channel: Channel, room: number): string {
  return `c${channel.id}-${room}`;
}

export async function jsonSender(
  url: string,
  token: string,
  { channel, onAnswer }: SenderOptions,
): Promise<Sender> {
  const socket = new LeanSocket({
    url: `${url}/v1/ws`,
    token,
    kind: "text",
    onMessage(bytes) {
      for (const { ref, code } of JSON.parse(bytes) as Item[]) onAnswer(ref, code);
    },
  });
  await socket.opened;
  const queue = batchPerTurn((items) => socket.send(`[${items}]`), ",");
  return {
    closed: socket.closed,
    close: () => socket.close(),
    get isCongested() {
      return socket.isCongested;
    },
    prepare({ room, author, text }) {
      const fields = JSON.stringify({ type: "send", room: roomName(channel, room), author });
      const head = `${fields.slice(0, -1)},"key":"${channel.id}`;
      const tail = JSON.stringify(text).slice(1);
      return (send) => {
        const stamp = String(FIRST_STAMP + send);
        queue(`${head}${stamp}","ref":${send},"body":"${STAMP_MARK}${stamp}${tail}}`);
      };
    },
  };
}

export async function jsonSubscriber(
  url: string,
  token: string,
  { channel, rooms, after, onDelivery }: SubscriberOptions,
): Promise<Connection> {
  const confirmed = Promise.withResolvers<void>();
  let unconfirmed = rooms.length;
  const socket = new LeanSocket({
    url: `${url}/v1/ws`,
    token,
    kind: "text",
    onMessage(bytes) {
      for (let at = bytes.indexOf(STAMP_MARK); at !== -1; at = bytes.indexOf(STAMP_MARK, at + 1)) {
        onDelivery(sendAt(bytes, at));
      }
      if (unconfirmed === 0) return;
      for (const { type, message } of JSON.parse(bytes) as Item[]) {
        if (type === "error") confirmed.reject(new Error(`a subscription failed: ${message}`));
        if (type === "subscribed" && --unconfirmed === 0) confirmed.resolve();
      }
    },
  });
  await socket.opened;
  void socket.closed.then(() => confirmed.reject(new Error(`${url} closed the connection`)));
  const items = rooms.map((room) => ({ type: "subscribe", room: roomName(channel, room), after }));
  socket.send(JSON.stringify(items.map((item, ref) => ({ ...item, ref }))));
  try {
    await confirmed.promise;
  } catch (error) {
    socket.close();
    throw error;
  }
  return socket;
}
