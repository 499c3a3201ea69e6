import { uuidv7obj } from "uuidv7";
import { ChatError } from "../../net/errors.ts";
import type { Author, Room } from "../../net/ids.ts";
import { Flag, isSendable, KIND_FLAGS, kindOf } from "../../net/message.ts";
import { type Caller, may, requireAdmin, requireSelf } from "./auth/access.ts";
import type { Authority } from "./auth/authority.ts";
import type { Draft } from "./chat.ts";
import type { Counters } from "./counters.ts";
import { RateLimiter } from "./rate-limiter.ts";
import { checkBody } from "./send-fields.ts";
import type { LimitSettings } from "./settings.ts";

/** What a client asks to send, whichever protocol carried it. */
export interface SendRequest {
  readonly sequence: bigint;
  readonly body: string | Uint8Array;
  readonly flags: number;
  readonly parentId: Uint8Array | undefined;
  /** Only an admin may name another author, a time or an id, or send what was erased. */
  readonly author?: Author | undefined;
  readonly timestampUs?: number | undefined;
  readonly id?: Uint8Array | undefined;
  readonly isErased?: boolean | undefined;
}

/** The checks that stand between every send and the cluster. */
export class SendGate {
  readonly #authority: Authority;
  readonly #counters: Counters;
  readonly #rates: RateLimiter;

  constructor(authority: Authority, counters: Counters, limits: LimitSettings) {
    this.#authority = authority;
    this.#counters = counters;
    this.#rates = new RateLimiter(limits.sends_per_second, limits.send_burst);
  }

  /** The draft to store, or a `ChatError`. A refused send does not count towards the rate. */
  admit(caller: Caller, room: Room, request: SendRequest): Draft {
    try {
      return this.#draft(caller, room, request);
    } catch (error) {
      if (error instanceof ChatError) this.#counters.sends[error.code]++;
      throw error;
    }
  }

  /** Counts one write towards the caller's rate, or throws `rate_limited`. */
  charge(caller: Caller): void {
    if (!caller.isAdmin) this.#rates.take(caller.user.name, performance.now());
  }

  #draft(caller: Caller, room: Room, request: SendRequest): Draft {
    const { sequence, body, flags, parentId, author, timestampUs, id, isErased } = request;
    const standing = this.#authority.require(caller, room, "write");
    if (author) requireSelf(caller, author, "writing as another author");
    if (timestampUs !== undefined) requireAdmin(caller, "setting a timestamp");
    if (id !== undefined) requireAdmin(caller, "setting an id");
    if (isErased) checkErased(caller, request);
    if (flags !== KIND_FLAGS.message) checkFlags(flags);
    checkBody(body);
    this.charge(caller);
    return {
      room,
      author: author ?? caller.user,
      id: id ?? newId(),
      isIdChosen: id !== undefined,
      sequence,
      parentId,
      flags,
      body,
      timestampUs,
      isModerator: may(standing, "moderate"),
      isErased,
    };
  }
}

function checkFlags(flags: number): void {
  if (isSendable(flags)) return;
  const fault = isSendable(flags & ~Flag.rich)
    ? `kind "${kindOf(flags)}" cannot have attachments or long text`
    : `flags 0x${flags.toString(16)} cannot be sent`;
  throw new ChatError("invalid", fault);
}

function checkErased(caller: Caller, { body }: SendRequest): void {
  requireAdmin(caller, "sending an erased event");
  if (body.length > 0) throw new ChatError("invalid", "an erased event has no body or attachments");
}

function newId(): Uint8Array {
  return uuidv7obj().bytes.toReversed();
}
