// What the directory can hold. A record is a kind, a key of two names, and a state. States merge to
// the same result in any order and with repeats, so a record may be logged any number of times.
import { blake3 } from "@noble/hashes/blake3.js";
import { decode, encode } from "cborg";
import { z } from "zod";
import { assert } from "../../net/assert.ts";
import { concatBytes, toUtf8 } from "../../net/bytes.ts";
import { encodeHlc, type Hlc } from "../../net/hlc.ts";

/** Records can be listed by either part. A kind that needs only one leaves `name` empty. */
export type Key = readonly [scope: string, name: string];

/** Frequent records have a log of their own, so that they never delay a change of rights. */
export const LOGS = ["main", "progress"] as const;
export type LogName = (typeof LOGS)[number];

export interface KindOptions {
  /** The default is `main`. */
  readonly log?: LogName;
  /** A write is done only when every reachable node has applied it and run its listeners. */
  readonly isAnnounced?: boolean;
  /** Reads are cached, those that find nothing included. */
  readonly isHot?: boolean;
  /** Whether compaction may drop the record. Once true, it must stay true. */
  isObsolete?(key: Key, records: RecordReader): boolean;
}

export interface Kind<State> extends KindOptions {
  /** It is stored with each record, so it never changes. */
  readonly name: string;
  readonly state: z.ZodType<State>;
  /** Commutative, associative and idempotent. */
  merge(a: State, b: State, key: Key): State;
  /** The latest clock in the state. */
  clockOf?(state: State): Hlc;
  /** From then on, the record counts as absent. */
  expiresAtMs?(state: State): number | undefined;
}

export interface RecordReader {
  state<State>(kind: Kind<State>, key: Key): State | undefined;
}

const kinds = new Map<string, Kind<unknown>>();

/** Call it as a module loads: a record whose kind is not yet defined is kept but never read. */
export function defineKind<K extends Kind<unknown>>(kind: K): K {
  assert(kind.name !== "" && !kinds.has(kind.name), `one kind is named "${kind.name}"`);
  assert(!kind.isAnnounced || kind.log !== "progress", "announced kinds are in the main log");
  kinds.set(kind.name, kind);
  return kind;
}

export function kindNamed(name: string): Kind<unknown> | undefined {
  return kinds.get(name);
}

/** CBOR gives a small integer as a number. */
export const hlcSchema = z.union([z.uint64(), z.int().min(0).transform(BigInt)]);

/** The value in CBOR, or null once it is removed. As bytes, it survives a node that can't read it. */
export type RegisterState = readonly [hlc: Hlc, blob: Uint8Array | null];

/** A kind whose latest write wins. */
export interface Register<Value> extends Kind<RegisterState> {
  readonly value: z.ZodType<Value>;
}

const registerState = z.tuple([hlcSchema, z.instanceof(Uint8Array).nullable()]);

export function defineRegister<Value>(
  name: string,
  value: z.ZodType<Value>,
  { expiryOf, ...options }: KindOptions & { expiryOf?(value: Value): number } = {},
): Register<Value> {
  const register: Register<Value> = {
    ...options,
    name,
    value,
    state: registerState,
    clockOf: ([hlc]) => hlc,
    merge(a, b, key) {
      if (a[0] !== b[0]) return a[0] > b[0] ? a : b;
      return Buffer.compare(registerId(key, a), registerId(key, b)) >= 0 ? a : b;
    },
    expiresAtMs(state) {
      const current = expiryOf && registerValue(register, state);
      return current === undefined ? undefined : expiryOf?.(current);
    },
  };
  return defineKind(register);
}

/** Undefined if there is none, or it was removed, or it does not fit this version's schema. */
export function registerValue<Value>(
  register: Register<Value>,
  state: RegisterState | undefined,
): Value | undefined {
  const blob = state?.[1];
  return blob ? register.value.safeParse(tryDecode(blob)).data : undefined;
}

/** BLAKE3(key ‖ hlc ‖ blob). */
export function registerId([scope, name]: Key, [hlc, blob]: RegisterState): Uint8Array {
  return blake3(concatBytes([toUtf8(scope + name), encodeHlc(hlc), ...(blob ? [blob] : [])]));
}

/** A kind whose state is a number that only rises. It needs no clock. */
export function defineCounter(
  name: string,
  options: KindOptions & Pick<Kind<number>, "expiresAtMs"> = {},
): Kind<number> {
  const merge = (a: number, b: number): number => Math.max(a, b);
  return defineKind({ ...options, name, state: z.int().min(0), merge });
}

/** The body of the event that logs a record. */
export function encodeRecord(kindName: string, [scope, name]: Key, state: unknown): Uint8Array {
  return encode([kindName, scope, name, state]);
}

const recordSchema = z.tuple([z.string(), z.string(), z.string(), z.unknown()]);

/** Undefined for a record that this version can't read. */
export function decodeRecord(
  body: Uint8Array,
): { kind: Kind<unknown>; key: Key; state: unknown } | undefined {
  const record = recordSchema.safeParse(tryDecode(body)).data;
  const kind = record && kindNamed(record[0]);
  const state = kind?.state.safeParse(record?.[3]);
  if (!record || !kind || !state?.success) return undefined;
  return { kind, key: [record[1], record[2]], state: state.data };
}

function tryDecode(bytes: Uint8Array): unknown {
  try {
    return decode(bytes);
  } catch {
    return undefined;
  }
}
