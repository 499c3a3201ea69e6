import { ClusterSocket, errorOf } from "./cluster-socket.ts";
import type { ChatEvent } from "./http-client.ts";
import type { Target } from "./target.ts";

export interface Follower {
  /** Nothing more is read until the promise resolves. */
  onEvents(events: ChatEvent[]): Promise<void>;
  onNotice(text: string): void;
}

/** Brings a room's events past `after` (or from now), in order and once each, through failovers. */
export function followRoom(
  target: Target,
  room: string,
  after: number | undefined,
  follower: Follower,
): ClusterSocket {
  let cursor = after;
  const socket: ClusterSocket = new ClusterSocket(target, {
    patienceMs: Number.POSITIVE_INFINITY,
    onOpen: () => socket.send(JSON.stringify({ type: "subscribe", ref: 0, room, after: cursor })),
    onLost: (url, cause) => follower.onNotice(`Reconnecting: ${url}: ${cause}`),
    onItems(items) {
      const events: ChatEvent[] = [];
      for (const item of items) {
        if (item.type === "event") {
          events.push(item);
          cursor = item.op;
        } else if (item.type === "subscribed") {
          socket.progressed();
          // Pinned now: "from now" on the next connection would skip what came between.
          cursor ??= item.head;
          if (item.first > cursor + 1) follower.onNotice(`Ops before ${item.first} have expired.`);
        } else if (item.type === "error") {
          if (item.code !== "unavailable") throw errorOf(item);
          socket.moveOn(item.message);
          break;
        }
      }
      if (events.length > 0) socket.pauseFor(follower.onEvents(events));
    },
  });
  return socket;
}
