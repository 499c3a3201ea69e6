import type { ServerWebSocket } from "bun";
import { ChatError } from "../../../net/errors.ts";
import type { Room } from "../../../net/ids.ts";
import type { MemberChange } from "../../directory/members.ts";
import type { ConnectionDetails } from "../../live/connections.ts";
import type { Caller } from "../auth/access.ts";
import type { Piece } from "../feed/event-batch.ts";
import { refusalFor } from "../refusal.ts";
import type { Services } from "../services.ts";
import { CloseCode, PING_INTERVAL_MS, Session } from "../sessions.ts";
import type { Interest } from "./channel.ts";
import type { Codec, Command, Ref, RoomAddress, RoomCommand } from "./codec.ts";
import { Inbox } from "./inbox.ts";
import { Outbox } from "./outbox.ts";
import { Subscriptions } from "./subscriptions.ts";
import { Writes } from "./writes.ts";

const UNANSWERED_PINGS_MAX = 3;
/** One client's long frame must not keep the node from its other work. */
const COMMANDS_PER_JOB = 256;

/** What the handshake settled. */
export interface Admission {
  readonly codec: Codec;
  readonly caller: Caller;
  readonly isOrdered: boolean;
}

/** One client's WebSocket, in either protocol. Its commands take effect in the order sent. */
export class Connection extends Session {
  readonly #services: Services;
  readonly #socket: ServerWebSocket<unknown>;
  readonly #codec: Codec;
  readonly #inbox: Inbox;
  readonly #outbox: Outbox;
  readonly #writes: Writes;
  /** Made at first use, which an idle connection never pays for. */
  #subscriptions: Subscriptions | undefined;
  /** Whether a command is under way that all later ones must wait for. */
  #isHeld = false;
  #isInLine = false;
  /** The rooms whose subscriptions have not been answered yet, by key. */
  #opening: Set<string> | undefined;
  #state: "open" | "closing" | "closed" = "open";
  #farewell: [code: number, reason: string] | undefined;
  #pingedAtMs = Date.now();
  #unansweredPings = 0;

  constructor(services: Services, socket: ServerWebSocket<unknown>, admission: Admission) {
    const { codec, caller, isOrdered } = admission;
    super(caller, socket.remoteAddress);
    this.#services = services;
    this.#socket = socket;
    this.#codec = codec;
    this.#inbox = new Inbox(socket, codec, services.settings.limits.frame_bytes);
    this.#outbox = new Outbox(socket, codec, () => this.#advance());
    this.#writes = new Writes(services, this, codec, this.#outbox, isOrdered);
  }

  override describe(): ConnectionDetails {
    const subscriptions = this.#subscriptions?.size ?? 0;
    return { ...super.describe(), protocol: this.#codec.name, subscriptions };
  }

  onRoleChange(change: MemberChange): void {
    this.#subscriptions?.onRoleChange(this.caller, change);
  }

  onMessage(message: Piece): void {
    if (this.#state !== "open") return;
    this.#inbox.push(message);
    this.#joinLine();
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
    this.#subscriptions?.clear();
  }

  onTick(nowMs: number): void {
    if (Math.abs(nowMs - this.#pingedAtMs) < PING_INTERVAL_MS) return;
    this.#pingedAtMs = nowMs;
    if (this.#unansweredPings++ < UNANSWERED_PINGS_MAX) this.#socket.ping();
    else this.close(CloseCode.unresponsive, "the client has stopped reading");
  }

  /** Takes no more commands, answers the sends that are in flight, and then closes. */
  close(code: number, reason: string): void {
    if (this.#state !== "open") return;
    this.#state = "closing";
    this.#farewell = [code, reason];
    this.#inbox.clear();
    this.#subscriptions?.clear();
    this.#outbox.flushSoon();
  }

  /** Runs after each flush. Whatever ends a wait causes one, so nothing else need wake us. */
  #advance(): void {
    if (this.#state === "open") {
      this.#subscriptions?.readOn();
      this.#joinLine();
    } else if (this.#state === "closing" && this.#farewell && this.#writes.unanswered === 0) {
      this.#socket.close(...this.#farewell);
    }
  }

  #joinLine(): void {
    if (this.#isInLine || this.#inbox.isEmpty) return;
    this.#isInLine = true;
    this.#services.turns.run(() => {
      this.#isInLine = false;
      this.#runCommands();
    });
  }

  #runCommands(): void {
    for (let count = 0; count < COMMANDS_PER_JOB; count++) {
      const command = this.#inbox.peek();
      if (!command || this.#mustWait(command)) return;
      this.#inbox.shift();
      this.#unansweredPings = 0;
      try {
        this.#holdFor(command, this.#run(command));
      } catch (error) {
        this.#refuse(command, error);
      }
    }
    this.#outbox.flushSoon();
  }

  #mustWait(command: Command): boolean {
    const { limits } = this.#services.settings;
    if (this.#isHeld || this.#outbox.unsentBytes >= limits.connection_buffer_bytes) return true;
    if (this.#opening?.size) {
      // Subscriptions to different rooms open side by side. A send waits for them, or it could
      // commit before the head is read, and its sender would never see it.
      if (command.type !== "subscribe") return true;
      return this.#opening.has(keyOf(command.room));
    }
    const isWrite = command.type === "send" || command.type === "read";
    return isWrite && this.#writes.unanswered >= limits.unacknowledged_sends;
  }

  /** Returns what later commands must wait for, if anything. */
  #run(command: Command): Promise<void> | undefined {
    switch (command.type) {
      case "malformed":
        throw command.error;
      case "auth":
        return this.#renew(command.ref, command.token);
      case "follow":
        return this.#reading()
          .follow(command)
          .then(() => this.#confirm(command.ref));
      case "unfollow":
        this.#subscriptions?.unfollow();
        return this.#confirm(command.ref);
      case "ping":
        return this.#confirm(command.ref);
      default:
        return typeof command.room === "string"
          ? this.#runById(command, command.room)
          : this.#runInRoom(command, command.room);
    }
  }

  #runById(command: RoomCommand, uuid: string): Promise<void> | undefined {
    const { roomsById } = this.#services;
    const known = roomsById.known(this.caller, uuid);
    if (known) return this.#runInRoom(command, known);
    return roomsById
      .learn(this.caller, uuid)
      .then((room) => (this.#state === "open" ? this.#runInRoom(command, room) : undefined));
  }

  #runInRoom(command: RoomCommand, room: Room): Promise<void> | undefined {
    const { authority, live } = this.#services;
    switch (command.type) {
      case "send":
        return this.#writes.send(command, room);
      case "read":
        return this.#writes.markRead(command.ref, room, command.op);
      case "subscribe":
        authority.require(this.caller, room, "read");
        return this.#subscribe({ ref: command.ref, isLive: !!command.isLive }, room, command.after);
      case "unsubscribe":
        this.#subscriptions?.unsubscribe(room);
        return this.#confirm(command.ref);
      case "history":
        authority.require(this.caller, room, "read");
        return this.#reading().sendHistory(command.ref, room, command);
      case "typing":
        authority.require(this.caller, room, "write");
        live.setTyping(room, this.user, command.isTyping);
        return command.ref === null ? undefined : this.#confirm(command.ref);
    }
  }

  #reading(): Subscriptions {
    const line = { services: this.#services, codec: this.#codec, outbox: this.#outbox };
    this.#subscriptions ??= new Subscriptions({ ...line, user: this.user });
    return this.#subscriptions;
  }

  #subscribe(interest: Interest, room: Room, after: number | undefined): undefined {
    const answered = this.#reading().subscribe(interest, room, after);
    this.#opening ??= new Set();
    this.#opening.add(room.key);
    void answered.then(() => {
      this.#opening?.delete(room.key);
      this.#outbox.flushSoon();
    });
  }

  async #renew(ref: Ref, token: string): Promise<void> {
    const caller = await this.#services.tokens.verify(token);
    if (caller.user.name !== this.user) {
      throw new ChatError("forbidden", "the token is for another user; open a new connection");
    }
    this.#services.authority.requireValid(caller);
    this.caller = caller;
    this.#subscriptions?.recheck(caller);
    this.#confirm(ref);
  }

  #holdFor(command: Command, work: Promise<void> | undefined): void {
    if (!work) return;
    this.#isHeld = true;
    void work
      .catch((error) => this.#refuse(command, error))
      .then(() => {
        this.#isHeld = false;
        this.#outbox.flushSoon();
      });
  }

  #confirm(ref: Ref): undefined {
    this.#outbox.push(this.#codec.ok(ref));
  }

  #refuse(command: Command, error: unknown): void {
    if (command.type === "send") this.#writes.refuse(command.ref, keyOf(command.room), error);
    else this.#outbox.push(this.#codec.error(command.ref, refusalFor(error, this.#services)));
  }
}

function keyOf(room: RoomAddress): string {
  return typeof room === "string" ? room : room.key;
}
