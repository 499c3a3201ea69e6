// The vShard envelope: the body of the `envelope` command, and the same bytes over any pipe.
import { decode, encode } from "cborg";
import { z } from "zod";
import { DecodeError, ERROR_STATUS, type ErrorCode } from "./errors.ts";
import { FRAME_BODY_MAX_BYTES } from "./frame.ts";
import { layout, u16, u32, u64 } from "./layout.ts";

export const ENVELOPE_VERSION = 2;
/** The `vshard` of an envelope that is about no one vShard. */
export const NO_VSHARD = 0xffff_ffff;

/** Types whose payload is a `Call`. */
export const CallType = {
  segmentChunk: 1,
  segmentComplete: 2,
  walTail: 3,
  routingUpdate: 4,
  ghostCreate: 10,
  ghostDelete: 11,
  ghostVerifyRequest: 12,
  migrationBaseCopy: 20,
  scatterRequest: 40,
  retentionCommand: 42,
  archiveCommand: 44,
  crossShardEvent: 70,
  notifyBroadcast: 72,
} as const;

/** Types whose payload is an `Answer`. Each follows the type that it answers. */
export const AnswerType = {
  routingAck: 5,
  ghostVerifyResponse: 13,
  scatterResponse: 41,
  retentionAck: 43,
  archiveAck: 45,
  crossShardEventAck: 71,
  notifyBroadcastAck: 73,
} as const;

const RESERVED_RANGES = [
  [22, 23],
  [30, 33],
  [50, 57],
  [60, 61],
  [80, 89],
] as const;

const CALL_TYPES: ReadonlySet<number> = new Set(Object.values(CallType));
const ANSWER_TYPES: ReadonlySet<number> = new Set(Object.values(AnswerType));

const Header = layout("an envelope", {
  version: u16,
  type: u16,
  source: u64,
  target: u64,
  vshard: u32,
  payloadBytes: u32,
});

/** The largest payload that fits one frame. */
export const PAYLOAD_MAX_BYTES = FRAME_BODY_MAX_BYTES - Header.sizeBytes;

export interface Envelope {
  readonly type: number;
  readonly source: number;
  readonly target: number;
  readonly vshard: number;
  readonly payload: Uint8Array;
}

const callSchema = z.object({
  /** 0 asks for no answer. */
  id: z.int().min(0),
  topic: z.string().max(64),
  body: z.unknown().optional(),
});

const answerSchema = z.object({
  id: z.int().min(0),
  body: z.unknown().optional(),
  error: z
    .object({
      code: z.enum([...(Object.keys(ERROR_STATUS) as ErrorCode[]), "unsupported"]),
      message: z.string(),
    })
    .optional(),
});

export type Call = z.infer<typeof callSchema>;
export type Answer = z.infer<typeof answerSchema>;
export type Payload = { call: Call } | { answer: Answer } | { reserved: Uint8Array };

export function encodeEnvelope({ payload, ...fields }: Envelope): Uint8Array {
  const header = { ...fields, version: ENVELOPE_VERSION, payloadBytes: payload.length };
  return Header.encode(header, payload);
}

/** Decodes bytes that hold exactly one envelope. The payload is a view into them. */
export function decodeEnvelope(bytes: Uint8Array): Envelope {
  const { version, payloadBytes, ...fields } = Header.decode(bytes);
  if (version !== ENVELOPE_VERSION) {
    throw new DecodeError(`the envelope is of version ${version}, not ${ENVELOPE_VERSION}`);
  }
  const { type } = fields;
  const isReserved = RESERVED_RANGES.some(([low, high]) => type >= low && type <= high);
  if (!CALL_TYPES.has(type) && !ANSWER_TYPES.has(type) && !isReserved) {
    throw new DecodeError(`the envelope's type ${type} is unknown`);
  }
  const payload = bytes.subarray(Header.sizeBytes);
  if (payload.length !== payloadBytes) {
    throw new DecodeError(`the envelope claims ${payloadBytes} bytes, and has ${payload.length}`);
  }
  return { ...fields, payload };
}

/** The type that answers `type`. Those with no answer of their own get a ScatterResponse. */
export function answerTypeOf(type: number): number {
  return ANSWER_TYPES.has(type + 1) ? type + 1 : AnswerType.scatterResponse;
}

export function encodePayload(payload: Call | Answer): Uint8Array {
  return encode(payload);
}

/** Throws a `DecodeError` unless the payload is what the envelope's type calls for. */
export function decodePayload({ type, payload }: Envelope): Payload {
  if (CALL_TYPES.has(type)) return { call: checked(callSchema, payload) };
  if (ANSWER_TYPES.has(type)) return { answer: checked(answerSchema, payload) };
  return { reserved: payload };
}

function checked<T>(schema: z.ZodType<T>, payload: Uint8Array): T {
  try {
    return schema.parse(decode(payload));
  } catch (error) {
    const cause = error instanceof z.ZodError ? z.prettifyError(error) : String(error);
    throw new DecodeError(`an envelope's payload is malformed: ${cause}`);
  }
}
