// The primary's queue of requests. A node's requests are taken in the order of their tickets, with
// no gap, so that sends can't overtake one another when a frame is lost.
import { DecodeError } from "../../net/errors.ts";
import { Command, type Frame } from "../../net/frame.ts";
import { Reply, Ticket } from "./messages.ts";
import { type Primary, type QueuedRequest, type ReplicaState, send } from "./state.ts";

/** A node has no more than this many requests unanswered, which bounds the queue. */
export const REQUESTS_IN_FLIGHT_MAX = 4;

export function onRequest(replica: ReplicaState, role: Primary, frame: Frame): void {
  const ticket = Ticket.decode(frame.body);
  const body = frame.body.subarray(Ticket.sizeBytes);
  if (body.length > replica.config.batchBytes) throw new DecodeError("a request is too large");
  replica.machine.checkRequest(body);

  const node = frame.sender;
  const last = role.tickets.get(node);
  const isSameBoot = last?.boot === ticket.boot;
  if (ticket.number === 0 && (!isSameBoot || ticket.stream > last.stream)) {
    // A new stream repeats all that is unanswered, so what the old one left waiting is not needed.
    role.queue = role.queue.filter((request) => request.node !== node);
  } else {
    const isNext = isSameBoot && ticket.stream === last.stream && ticket.number === last.number + 1;
    const queued = role.queue.filter((request) => request.node === node).length;
    if (!isNext || last.isRefused || queued >= REQUESTS_IN_FLIGHT_MAX) {
      replica.effects.note("request_out_of_order", { node });
      return;
    }
  }
  role.tickets.set(node, { ...ticket, isRefused: false });
  role.queue.push({ node, ticket, body });
}

/** Takes as many requests from the front of the queue as fit one entry. */
export function takeBatch(role: Primary, batchBytes: number): QueuedRequest[] {
  let count = 0;
  let roomBytes = batchBytes;
  for (const { body } of role.queue) {
    roomBytes -= body.length;
    if (roomBytes < 0) break;
    count++;
  }
  return role.queue.splice(0, count);
}

/** Refuses for a full disk. The stream ends there: a later send must not pass a refused one. */
export function refuseQueued(replica: ReplicaState, role: Primary): void {
  for (const { node, ticket } of role.queue.splice(0)) {
    role.tickets.set(node, { ...ticket, isRefused: true });
    replica.effects.note("disk_full_refusal", { node });
    send(replica, node, Command.reply, Reply.encode({ ticket, status: "diskFull" }));
  }
}
