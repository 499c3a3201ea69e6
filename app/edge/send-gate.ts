import { uuidv7obj } from "uuidv7";
import { ChatError } from "../../net/errors.ts";
import type { Author, Room } from "../../net/ids.ts";
import { KIND_FLAGS, kindOf } from "../../net/message.ts";
import { type Caller, requireAdmin, requireRoom } from "./auth/access.ts";
import type { Draft } from "./chat.ts";
import { RateLimiter } from "./rate-limiter.ts";
import { checkBody } from "./send-fields.ts";
import type { LimitSettings } from "./settings.ts";

/** What a client asks to send, whichever protocol carried it. */
export interface SendRequest {
  readonly sequence: bigint;
  readonly body: string | Uint8Array;
  readonly flags: number;
  readonly parentId: Uint8Array | undefined;
  /** Only an admin may name another author, a time or an id. */
  readonly author?: Author | undefined;
  readonly timestampUs?: number | undefined;
  readonly id?: Uint8Array | undefined;
}

/** The checks that stand between every send and the cluster. */
export class SendGate {
  readonly #rates: RateLimiter;

  constructor(limits: LimitSettings) {
    this.#rates = new RateLimiter(limits.sends_per_second, limits.send_burst);
  }

  /** The draft to store, or a `ChatError`. A refused send does not count towards the rate. */
  admit(caller: Caller, room: Room, request: SendRequest): Draft {
    const { sequence, body, flags, parentId, author = caller.user, timestampUs, id } = request;
    requireRoom(caller, room);
    if (author.name !== caller.user.name) requireAdmin(caller, "writing as another author");
    if (timestampUs !== undefined) requireAdmin(caller, "setting a timestamp");
    if (id !== undefined) requireAdmin(caller, "setting an id");
    if (flags !== KIND_FLAGS.message) {
      const kind = kindOf(flags);
      const what = KIND_FLAGS[kind] === flags ? `kind "${kind}"` : `flags 0x${flags.toString(16)}`;
      throw new ChatError("invalid", `${what} cannot be sent; only kind "message" can`);
    }
    checkBody(body);
    if (!caller.isAdmin) this.#rates.take(caller.user.name, performance.now());
    const isIdChosen = id !== undefined;
    return {
      room,
      author,
      id: id ?? newId(),
      isIdChosen,
      sequence,
      parentId,
      flags,
      body,
      timestampUs,
    };
  }
}

function newId(): Uint8Array {
  return uuidv7obj().bytes.toReversed();
}
