// The ceiling for deliveries: one process that publishes each send as an event, and stores nothing.
interface Item {
  readonly type: "send" | "subscribe";
  readonly ref: number;
  readonly room: string;
  readonly author?: string;
  readonly body?: string;
}

const id = crypto.randomUUID();
const timestamp = new Date().toISOString().replace("Z", "000Z");
let op = 0;

const server = Bun.serve({
  hostname: "127.0.0.1",
  port: Number(process.argv[2]),
  fetch: (request, server) => (server.upgrade(request) ? undefined : new Response()),
  websocket: {
    message(socket, text) {
      const answers = [];
      for (const { type, ref, room, author = "admin", body } of JSON.parse(`${text}`) as Item[]) {
        answers.push({ type: type === "send" ? "ack" : "subscribed", ref });
        if (type === "subscribe") socket.subscribe(room);
        else {
          const event = { type: "event", room, op: ++op, id, kind: "message", author, body };
          server.publish(room, JSON.stringify([{ ...event, parent_id: null, timestamp }]));
        }
      }
      socket.send(JSON.stringify(answers));
    },
  },
});

export {};
