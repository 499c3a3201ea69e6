// The messages of an exchange: a big-endian length, then a CBOR map. A list of hashes or ids is one
// byte string, which costs nothing to encode however long it is.
import { decode, encode, type Token, Tokenizer } from "cborg";
import { z } from "zod";
import { ChatError, DecodeError } from "../../net/errors.ts";
import { VSHARD_COUNT } from "../../net/ids.ts";
import { HASH_BYTES } from "../../net/message.ts";
import { FAN_OUT, LEAF_COUNT, LEVEL_BYTES } from "./merkle-tree.ts";

export const DOMAINS = ["Messages", "Members", "Identity"] as const;
export type DomainName = (typeof DOMAINS)[number];

export const LENGTH_BYTES = 4;
export const VALUE_MAX_BYTES = 16_000_000;
export const PAGE_MAX_BYTES = 1_000_000;
export const BUCKET_IDS_MAX = 100_000;
/** So many fill a message with no room for its keys, so the cap on its size enforces this one. */
export const IDS_MAX = 500_000;
export const FETCHES_MAX = 100_000;
export const PUSHES_MAX = 10_000;
export const VSHARD_DIGEST_BYTES = 8;

/** The longest list has three CBOR items for each record. */
const ITEMS_MAX = 3 * FETCHES_MAX + 100;
const CBOR_OPTIONS = { allowIndefinite: false, allowBigInt: true, rejectDuplicateMapKeys: true };

/** Stops at the cap, since 16 MB of one-byte items would be a gigabyte of objects. */
class CappedTokenizer extends Tokenizer {
  #count = 0;

  override next(): Token {
    if (++this.#count > ITEMS_MAX) throw new Error(`the cap is ${ITEMS_MAX} items`);
    return super.next();
  }
}

const bytes = z.custom<Uint8Array>((value) => value instanceof Uint8Array, "expected bytes");
const count = z.int().min(0);

function sized(sizeBytes: number): z.ZodType<Uint8Array> {
  return bytes.refine(({ length }) => length === sizeBytes, `expected ${sizeBytes} bytes`);
}

function hashes(max: number): z.ZodType<Uint8Array> {
  return bytes
    .refine(({ length }) => length % HASH_BYTES === 0, "expected whole hashes")
    .refine(({ length }) => length <= max * HASH_BYTES, `the cap is ${max}`);
}

/** The length is checked first, so that a list over its cap is not read. */
function list<Item>(item: z.ZodType<Item>, max: number): z.ZodType<Item[]> {
  return z
    .custom<unknown[]>(Array.isArray, "expected a list")
    .refine(({ length }) => length <= max, `the cap is ${max}`)
    .pipe(z.array(item));
}

function numbersBelow(limit: number): z.ZodType<number[]> {
  return list(count.lt(limit), limit).refine(isDistinct, "a number is repeated");
}

function isDistinct(numbers: readonly number[]): boolean {
  return new Set(numbers).size === numbers.length;
}

function variant<Type extends string, Shape extends z.ZodRawShape>(
  type: Type,
  shape: Shape,
): z.ZodObject<{ type: z.ZodLiteral<Type>; domain: typeof domain } & Shape> {
  return z.object({ type: z.literal(type), domain, ...shape });
}

const domain = z.enum(DOMAINS).default("Messages");
const hash = sized(HASH_BYTES);
const record = z.tuple([hash, bytes]);
/** The bucket before which a range ends. */
const bound = count.max(LEAF_COUNT);
const vshards = numbersBelow(VSHARD_COUNT).optional();

const schema = z.discriminatedUnion("type", [
  variant("RootExchange", { root: hash, msg_count: count, op: count.optional() }),
  variant("RootResult", { root: hash, msg_count: count, in_sync: z.boolean() }),
  variant("Level1Exchange", {
    hashes: sized(LEVEL_BYTES),
    digests: sized(VSHARD_COUNT * VSHARD_DIGEST_BYTES).optional(),
  }),
  variant("DifferingL1", { indices: numbersBelow(FAN_OUT), hashes: hashes(FAN_OUT), vshards }),
  variant("LeafExchange", { l1_indices: numbersBelow(FAN_OUT), hashes: hashes(LEAF_COUNT) }).refine(
    ({ l1_indices, hashes }) => hashes.length === l1_indices.length * LEVEL_BYTES,
    `expected ${FAN_OUT} hashes for each index`,
  ),
  variant("DifferingLeaves", { buckets: numbersBelow(LEAF_COUNT) }),
  variant("BucketIds", {
    buckets: list(z.tuple([count.lt(LEAF_COUNT), hashes(BUCKET_IDS_MAX)]), LEAF_COUNT).refine(
      (buckets) => isDistinct(buckets.map(([bucket]) => bucket)),
      "a bucket is repeated",
    ),
    vshards,
    range: z.tuple([count, bound]).optional(),
  }),
  variant("BucketDiff", {
    a_missing: hashes(IDS_MAX),
    b_missing: hashes(IDS_MAX),
    until: bound.optional(),
  }),
  variant("FetchAndPush", { fetch: hashes(FETCHES_MAX), push: list(record, PUSHES_MAX) }),
  variant("Messages", { messages: list(record, FETCHES_MAX), has_more: z.boolean() }),
  variant("Done", { differences: count }),
  variant("Error", { cause: z.string().max(500), is_busy: z.boolean() }),
]);

export type Message = z.infer<typeof schema>;
export type MessageOf<Type extends Message["type"]> = Extract<Message, { type: Type }>;
/** A message before its domain is filled in. */
export type Content = {
  [Type in Message["type"]]: Omit<MessageOf<Type>, "domain">;
}[Message["type"]];

/** A record's id, and the record in CBOR. */
export type Sent = [id: Uint8Array, cbor: Uint8Array];

/** Throws a `ChatError` if it is over the cap on size. */
export function encodeMessage(message: Message): Uint8Array {
  const value = encode(message);
  if (value.length > VALUE_MAX_BYTES) {
    const sizes = `${value.length} bytes; the cap is ${VALUE_MAX_BYTES}`;
    throw new ChatError("too_large", `${message.type} would be ${sizes}`);
  }
  const framed = Buffer.allocUnsafe(LENGTH_BYTES + value.length);
  framed.writeUInt32BE(value.length);
  framed.set(value, LENGTH_BYTES);
  return framed;
}

/** The size of the whole message that starts with `start`. Throws a `DecodeError`. */
export function messageBytes(start: Uint8Array): number {
  if (start.length < LENGTH_BYTES) throw new DecodeError("a sync message has no length");
  const length = new DataView(start.buffer, start.byteOffset).getUint32(0);
  if (length <= VALUE_MAX_BYTES) return LENGTH_BYTES + length;
  throw new DecodeError(`a sync message is ${length} bytes; the cap is ${VALUE_MAX_BYTES}`);
}

/** Throws a `DecodeError`, for a message over any cap too. */
export function decodeMessage(framed: Uint8Array): Message {
  if (messageBytes(framed) !== framed.length) {
    throw new DecodeError("a sync message is not as long as it says");
  }
  return decodeAs(schema, framed.subarray(LENGTH_BYTES), "a sync message");
}

/** Throws a `DecodeError` that calls the value `what`. */
export function decodeAs<Value>(shape: z.ZodType<Value>, cbor: Uint8Array, what: string): Value {
  let value: unknown;
  try {
    // Byte strings are cut with `slice`, which on a `Buffer` would not copy.
    const plain = new Uint8Array(cbor.buffer, cbor.byteOffset, cbor.length);
    value = decode(plain, { ...CBOR_OPTIONS, tokenizer: new CappedTokenizer(plain, CBOR_OPTIONS) });
  } catch (error) {
    throw new DecodeError(
      `${what} can't be decoded: ${error instanceof Error ? error.message : error}`,
    );
  }
  const { data, error } = shape.safeParse(value);
  if (!error) return data;
  const [issue] = error.issues;
  throw new DecodeError(`${what} is malformed: ${issue?.path.join(".")}: ${issue?.message}`);
}

/** The ids in a byte string, as views. */
export function splitIds(ids: Uint8Array): Uint8Array[] {
  return Array.from({ length: ids.length / HASH_BYTES }, (_, index) =>
    ids.subarray(index * HASH_BYTES, (index + 1) * HASH_BYTES),
  );
}
