import type { ServerWebSocket } from "bun";
import { ChatError } from "../../../net/errors.ts";
import type { Room } from "../../../net/ids.ts";
import { type Caller, requireRoom } from "../auth/access.ts";
import type { Piece } from "../feed/event-batch.ts";
import { refusalFor } from "../refusal.ts";
import type { Services } from "../services.ts";
import type { Codec, Command, Ref, RoomCommand, SendCommand } from "./codec.ts";
import { Inbox } from "./inbox.ts";
import { Outbox } from "./outbox.ts";
import { Subscriptions } from "./subscriptions.ts";

export const CloseCode = { goingAway: 1001, tokenExpired: 4001, unresponsive: 4008 } as const;

const PING_INTERVAL_MS = 25_000;
const UNANSWERED_PINGS_MAX = 3;
/** One client's long frame must not keep the node from its other work. */
const COMMANDS_PER_TURN = 1024;

/** One client's WebSocket, in either protocol. Its commands take effect in the order sent. */
export class Connection {
  readonly #services: Services;
  readonly #socket: ServerWebSocket<unknown>;
  readonly #codec: Codec;
  readonly #inbox: Inbox;
  readonly #outbox: Outbox;
  readonly #subscriptions: Subscriptions;
  #caller: Caller;
  #unacknowledgedSends = 0;
  /** Whether a command is under way that all later ones must wait for. */
  #isHeld = false;
  /** The rooms whose subscriptions have not been answered yet, by key. */
  readonly #opening = new Set<string>();
  #state: "open" | "closing" | "closed" = "open";
  #farewell: [code: number, reason: string] | undefined;
  #pingedAtMs = Date.now();
  #unansweredPings = 0;

  constructor(services: Services, socket: ServerWebSocket<unknown>, codec: Codec, caller: Caller) {
    this.#services = services;
    this.#socket = socket;
    this.#codec = codec;
    this.#caller = caller;
    this.#inbox = new Inbox(socket, codec, services.settings.limits.frame_bytes);
    this.#outbox = new Outbox(socket, codec, () => this.#advance());
    this.#subscriptions = new Subscriptions(services, codec, this.#outbox);
  }

  onMessage(message: Piece): void {
    if (this.#state !== "open") return;
    this.#inbox.push(message);
    this.#runCommands();
  }

  /** A slow reader's pong is stuck behind its data, so reading counts as a sign of life too. */
  onDrain(): void {
    this.#unansweredPings = 0;
    this.#outbox.onDrain();
  }

  onPong(): void {
    this.#unansweredPings = 0;
  }

  onClose(): void {
    this.#state = "closed";
    this.#inbox.clear();
    this.#subscriptions.clear();
  }

  /** Called about once a second, in place of a timer for each connection. */
  onTick(nowMs: number): void {
    if (nowMs >= this.#caller.expiresAtMs) {
      this.close(CloseCode.tokenExpired, "the token has expired");
    } else if (Math.abs(nowMs - this.#pingedAtMs) >= PING_INTERVAL_MS) {
      this.#pingedAtMs = nowMs;
      if (this.#unansweredPings++ < UNANSWERED_PINGS_MAX) this.#socket.ping();
      else this.close(CloseCode.unresponsive, "the client has stopped reading");
    }
  }

  /** Takes no more commands, answers the sends that are in flight, and then closes. */
  close(code: number, reason: string): void {
    if (this.#state !== "open") return;
    this.#state = "closing";
    this.#farewell = [code, reason];
    this.#inbox.clear();
    this.#subscriptions.clear();
    this.#outbox.flushSoon();
  }

  /** Runs after each flush. Whatever ends a wait causes one, so nothing else need wake us. */
  #advance(): void {
    if (this.#state === "open") {
      this.#subscriptions.readOn();
      this.#runCommands();
    } else if (this.#state === "closing" && this.#farewell && this.#unacknowledgedSends === 0) {
      this.#socket.close(...this.#farewell);
    }
  }

  #runCommands(): void {
    for (let count = 0; count < COMMANDS_PER_TURN; count++) {
      const command = this.#inbox.peek();
      if (!command || this.#mustWait(command)) return;
      this.#inbox.shift();
      this.#unansweredPings = 0;
      try {
        this.#run(command);
      } catch (error) {
        this.#refuse(command.ref, error);
      }
    }
    this.#outbox.flushSoon();
  }

  #mustWait(command: Command): boolean {
    const { limits } = this.#services.settings;
    if (this.#isHeld || this.#outbox.unsentBytes >= limits.connection_buffer_bytes) return true;
    if (this.#opening.size > 0) {
      // Subscriptions to different rooms open side by side. A send waits for them, or it could
      // commit before the head is read, and its sender would never see it.
      if (command.type !== "subscribe") return true;
      return this.#opening.has(typeof command.room === "string" ? command.room : command.room.key);
    }
    return command.type === "send" && this.#unacknowledgedSends >= limits.unacknowledged_sends;
  }

  #run(command: Command): void {
    if (command.type === "malformed") throw command.error;
    if (command.type === "auth") {
      this.#holdFor(command.ref, this.#renew(command.ref, command.token));
    } else if (typeof command.room !== "string") {
      this.#holdFor(command.ref, this.#runInRoom(command, command.room));
    } else {
      this.#holdFor(command.ref, this.#runById(command, command.room));
    }
  }

  #runById(command: RoomCommand, uuid: string): Promise<void> | undefined {
    const { roomsById } = this.#services;
    const known = roomsById.known(this.#caller, uuid);
    if (known) return this.#runInRoom(command, known);
    return roomsById
      .learn(this.#caller, uuid)
      .then((room) => (this.#state === "open" ? this.#runInRoom(command, room) : undefined));
  }

  /** Returns what later commands must wait for, if anything. */
  #runInRoom(command: RoomCommand, room: Room): Promise<void> | undefined {
    switch (command.type) {
      case "send":
        this.#send(command, room);
        return undefined;
      case "subscribe":
        this.#subscribe(command.ref, room, command.after);
        return undefined;
      case "unsubscribe":
        this.#subscriptions.unsubscribe(room);
        this.#outbox.push(this.#codec.ok(command.ref));
        return undefined;
      case "history":
        requireRoom(this.#caller, room);
        return this.#subscriptions.sendHistory(command.ref, room, command);
    }
  }

  #send(command: SendCommand, room: Room): void {
    const { ref, authorId } = command;
    if (authorId !== undefined && authorId !== this.#caller.user.id) {
      throw new ChatError("forbidden", "author_id must be 0 or that of the token's own user");
    }
    const draft = this.#services.gate.admit(this.#caller, room, command);
    this.#unacknowledgedSends++;
    this.#services.chat.send(draft, (outcome) => {
      this.#unacknowledgedSends--;
      if (this.#state === "closed") return;
      if (outcome instanceof ChatError) this.#refuse(ref, outcome);
      else this.#outbox.push(this.#codec.ack(ref, room, outcome));
    });
  }

  #subscribe(ref: Ref, room: Room, after: number | undefined): void {
    requireRoom(this.#caller, room);
    const answered = this.#subscriptions.subscribe(ref, room, after);
    this.#opening.add(room.key);
    void answered.then(() => {
      this.#opening.delete(room.key);
      this.#outbox.flushSoon();
    });
  }

  async #renew(ref: Ref, token: string): Promise<void> {
    const caller = await this.#services.tokens.verify(token);
    if (caller.user.name !== this.#caller.user.name) {
      throw new ChatError("forbidden", "the token is for another user; open a new connection");
    }
    this.#caller = caller;
    this.#subscriptions.recheck(caller);
    this.#outbox.push(this.#codec.ok(ref));
  }

  #holdFor(ref: Ref, work: Promise<void> | undefined): void {
    if (!work) return;
    this.#isHeld = true;
    void work
      .catch((error) => this.#refuse(ref, error))
      .then(() => {
        this.#isHeld = false;
        this.#outbox.flushSoon();
      });
  }

  #refuse(ref: Ref, error: unknown): void {
    this.#outbox.push(this.#codec.error(ref, refusalFor(error, this.#services.logger)));
  }
}
