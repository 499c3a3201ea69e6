import type { z } from "zod";
import { CallType } from "../../net/envelope.ts";

/** One kind of call between nodes. Each end checks what it receives against these schemas. */
export interface Topic<Request, Reply> {
  /** Unique among all topics, and at most 64 characters. */
  readonly name: string;
  /** The envelope type that carries it. */
  readonly type: number;
  readonly request: z.ZodType<Request>;
  readonly reply: z.ZodType<Reply>;
}

/** Requests and replies are plain data that CBOR can hold, and each must fit one frame. */
export function defineTopic<Request, Reply>(
  type: keyof typeof CallType,
  name: string,
  schemas: Pick<Topic<Request, Reply>, "request" | "reply">,
): Topic<Request, Reply> {
  return { name, type: CallType[type], ...schemas };
}
