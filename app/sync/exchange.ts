// One side of one exchange: its messages in turn, and what both sides do with records.
import { equalBytes } from "../../net/bytes.ts";
import { ChatError, DecodeError } from "../../net/errors.ts";
import type { Host } from "../group/host.ts";
import type { Steps } from "../migration/steps.ts";
import { Busy, type Domain, type Listed, type Received, type View } from "./domain.ts";
import { packetsOf } from "./framing.ts";
import type { Pace } from "./pace.ts";
import {
  type Content,
  type Message,
  type MessageOf,
  PAGE_MAX_BYTES,
  type Sent,
} from "./protocol.ts";

/** A record's id and its CBOR headers. */
const SENT_OVERHEAD_BYTES = 40;

export interface ExchangeOptions {
  readonly host: Pick<Host, "send">;
  readonly pace: Pace;
  readonly domain: Domain;
  readonly peer: number;
  readonly id: number;
  readonly isInitiator: boolean;
}

export class Exchange {
  readonly pace: Pace;
  readonly domain: Domain;
  readonly peer: number;
  readonly id: number;
  readonly isInitiator: boolean;
  view: View | undefined;
  isAgreed = false;
  /** Ids that only one side had, and what this side made of the records that it was sent. */
  readonly counts = { differences: 0, mended: 0, unchanged: 0, rejected: 0 };

  readonly #host: Pick<Host, "send">;
  /** The number of the next message, in either direction. */
  #number: number;
  #inbox: Message | undefined;
  #resume: (() => void) | undefined;

  constructor({ host, pace, domain, peer, id, isInitiator }: ExchangeOptions) {
    this.#host = host;
    this.pace = pace;
    this.domain = domain;
    this.peer = peer;
    this.id = id;
    this.isInitiator = isInitiator;
    this.#number = isInitiator ? 0 : 1;
  }

  /** Whether the peer knows of the exchange. */
  get hasBegun(): boolean {
    return this.#number > 0;
  }

  send(content: Content): void {
    const { name: domain, group } = this.domain;
    const place = { group, op: this.id, view: this.#number++ };
    for (const packet of packetsOf({ ...content, domain }, place))
      this.#host.send(this.peer, packet);
  }

  /** A message that comes out of turn is a copy, or follows a lost one. */
  deliver(number: number, message: Message): void {
    const resume = this.#resume;
    if (number !== this.#number || !resume) return;
    this.#number++;
    this.#inbox = message;
    this.#resume = undefined;
    resume();
  }

  *receive(): Steps<Message> {
    while (!this.#inbox) {
      yield (resume) => {
        this.#resume = resume;
      };
    }
    const message = this.#inbox;
    this.#inbox = undefined;
    return message;
  }

  *ask<Type extends Message["type"]>(request: Content, type: Type): Steps<MessageOf<Type>> {
    this.send(request);
    const answer = yield* this.receive();
    if (answer.type === type) return answer as MessageOf<Type>;
    throw new ChatError("invalid", `${request.type} was answered by ${answer.type}`);
  }

  /** Takes records from the front of `listed`, as many as fit a page. */
  *page(listed: readonly Listed[]): Steps<Sent[]> {
    const page: Sent[] = [];
    let sizeBytes = 0;
    for (const { id, encode } of listed) {
      const cbor = encode();
      sizeBytes += SENT_OVERHEAD_BYTES + cbor.length;
      if (sizeBytes > PAGE_MAX_BYTES) break;
      page.push([id, cbor]);
      yield* this.pace.spend(1);
    }
    return page;
  }

  *accept(records: readonly Sent[]): Steps {
    for (const [id, cbor] of records) {
      const record = this.domain.believes(this.peer) ? this.#read(cbor) : undefined;
      const isSound = record && equalBytes(record.id, id);
      this.counts[isSound ? yield* record.accept(this.peer) : "rejected"]++;
      yield* this.pace.spend(4);
    }
  }

  #read(cbor: Uint8Array): Received | undefined {
    try {
      return this.domain.read(cbor);
    } catch (error) {
      if (error instanceof DecodeError) return undefined;
      throw error;
    }
  }
}

export function errorOf({ cause, is_busy }: MessageOf<"Error">): ChatError {
  return is_busy ? new Busy(cause) : new ChatError("invalid", cause);
}

export function errorContent(error: ChatError): Content {
  return { type: "Error", cause: error.message.slice(0, 500), is_busy: error instanceof Busy };
}
