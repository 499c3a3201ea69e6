import { ChatError } from "../../../net/errors.ts";
import type { Room } from "../../../net/ids.ts";
import { auditChange } from "../audit-change.ts";
import type { SendCallback } from "../chat.ts";
import { markRead } from "../read-marker.ts";
import { refusalFor } from "../refusal.ts";
import type { Services } from "../services.ts";
import { CloseCode, type Session } from "../sessions.ts";
import type { Codec, Ref, SendCommand } from "./codec.ts";
import { Halts } from "./halts.ts";
import type { Outbox } from "./outbox.ts";

/** One connection's sends and read markers, from their checks to their answers. */
export class Writes {
  unanswered = 0;

  readonly #services: Services;
  readonly #session: Session;
  readonly #codec: Codec;
  readonly #outbox: Outbox;
  readonly #halts: Halts | undefined;

  constructor(
    services: Services,
    session: Session,
    codec: Codec,
    outbox: Outbox,
    isOrdered: boolean,
  ) {
    this.#services = services;
    this.#session = session;
    this.#codec = codec;
    this.#outbox = outbox;
    this.#halts = isOrdered ? new Halts() : undefined;
  }

  /** Throws if the send is not admitted. */
  send(command: SendCommand, room: Room): undefined {
    const { gate, chat, counters } = this.#services;
    const { caller, address } = this.#session;
    const { ref, authorId } = command;
    const halt = this.#halts?.refusalOf(room.key, command.isResuming);
    if (halt) {
      counters.sends[halt.code]++;
      this.#outbox.push(this.#codec.error(ref, refusalFor(halt, this.#services), { halted: true }));
      return;
    }
    if (authorId !== undefined && authorId !== caller.user.id) {
      throw new ChatError("forbidden", "author_id must be 0 or that of the token's own user");
    }
    const draft = gate.admit(caller, room, command);
    const beganAtMs = counters.beginSend();
    this.unanswered++;
    const done: SendCallback = (outcome) => {
      this.unanswered--;
      counters.endSend(outcome, beganAtMs);
      if (outcome instanceof ChatError) this.refuse(ref, room.key, outcome);
      else {
        this.#outbox.push(this.#codec.ack(ref, room, outcome));
        if (draft.parentId) auditChange(this.#services, { caller, address }, draft, outcome);
      }
    };
    chat.send(draft, done, this);
  }

  /** Throws if the user may not read the room. */
  markRead(ref: Ref, room: Room, op: number): undefined {
    const { caller, user } = this.#session;
    this.#services.authority.require(caller, room, "read");
    this.unanswered++;
    void markRead(this.#services, room, user, op)
      .then(
        () => this.#codec.ok(ref),
        (error) => this.#codec.error(ref, refusalFor(error, this.#services)),
      )
      .then((answer) => {
        this.unanswered--;
        this.#outbox.push(answer);
      });
  }

  /** Answers a send that has failed. */
  refuse(ref: Ref, roomKey: string, error: unknown): void {
    const refusal = refusalFor(error, this.#services);
    this.#outbox.push(this.#codec.error(ref, refusal));
    this.#halts?.onFailure(roomKey, refusal);
    if (this.#halts?.isOverfull) {
      this.#session.close(CloseCode.tryElsewhere, "too many rooms are halted");
    }
  }
}
