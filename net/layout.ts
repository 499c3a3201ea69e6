import {
  readBigU64,
  readU8,
  readU16,
  readU32,
  readU64,
  writeBigU64,
  writeU8,
  writeU16,
  writeU32,
  writeU64,
} from "./bytes.ts";
import { DecodeError } from "./errors.ts";

/** A fixed-width, little-endian field. */
export interface Field<T> {
  readonly sizeBytes: number;
  read(bytes: Uint8Array, at: number): T;
  write(bytes: Uint8Array, at: number, value: T): void;
}

export const u8: Field<number> = { sizeBytes: 1, read: readU8, write: writeU8 };
export const u16: Field<number> = { sizeBytes: 2, read: readU16, write: writeU16 };
export const u32: Field<number> = { sizeBytes: 4, read: readU32, write: writeU32 };
/** A u64 that may use all 64 bits. */
export const bigU64: Field<bigint> = { sizeBytes: 8, read: readBigU64, write: writeBigU64 };

/** A u64 that counts something, and so fits a JavaScript number. */
export const u64: Field<number> = {
  sizeBytes: 8,
  write: writeU64,
  read(bytes, at) {
    const value = readU64(bytes, at);
    if (value > Number.MAX_SAFE_INTEGER) throw new DecodeError(`${value} is beyond 2^53`);
    return value;
  },
};

export const bool: Field<boolean> = {
  sizeBytes: 1,
  read: (bytes, at) => bytes[at] !== 0,
  write: (bytes, at, value) => writeU8(bytes, at, value ? 1 : 0),
};

/** Raw bytes. Decoding gives a view, not a copy; a shorter value leaves the rest as it is. */
export function raw(sizeBytes: number): Field<Uint8Array> {
  return {
    sizeBytes,
    read: (bytes, at) => bytes.subarray(at, at + sizeBytes),
    write: (bytes, at, value) => bytes.set(value, at),
  };
}

/** One of `names`, stored as its position in a byte. */
export function oneOf<const Name extends string>(...names: Name[]): Field<Name> {
  return {
    sizeBytes: 1,
    write: (bytes, at, name) => writeU8(bytes, at, names.indexOf(name)),
    read(bytes, at) {
      const name = names[readU8(bytes, at)];
      if (name === undefined) throw new DecodeError(`${bytes[at]} is none of ${names.join(", ")}`);
      return name;
    },
  };
}

/** Bytes that are zero on write and ignored on read. */
export function reserved(sizeBytes: number): number {
  return sizeBytes;
}

type Fields = Record<string, Field<unknown> | number>;

type Values<F extends Fields> = {
  [K in keyof F as F[K] extends number ? never : K]: F[K] extends Field<infer T> ? T : never;
};

/** A record of fields laid end to end. It is a field itself, so layouts nest. */
export interface Layout<T> extends Field<T> {
  /** Each field's offset, for code that reads or patches one field in place. */
  readonly at: Readonly<Record<keyof T, number>>;
  /** New bytes holding `value`, then `rest`. */
  encode(value: T, rest?: Uint8Array): Uint8Array;
  /** Reads the record at `at`, or throws a `DecodeError` if the bytes end too soon. */
  decode(bytes: Uint8Array, at?: number): T;
}

export type ValueOf<L> = L extends Field<infer T> ? T : never;

/** Declares a layout once; its size, offsets, encoder and decoder follow. `name` is for errors. */
export function layout<F extends Fields>(name: string, fields: F): Layout<Values<F>> {
  const slots: { key: string; offset: number; field: Field<unknown> }[] = [];
  let sizeBytes = 0;
  for (const [key, field] of Object.entries(fields)) {
    if (typeof field !== "number") slots.push({ key, offset: sizeBytes, field });
    sizeBytes += typeof field === "number" ? field : field.sizeBytes;
  }

  function read(bytes: Uint8Array, at: number): Values<F> {
    const value: Record<string, unknown> = {};
    for (const { key, offset, field } of slots) value[key] = field.read(bytes, at + offset);
    return value as Values<F>;
  }

  function write(bytes: Uint8Array, at: number, value: Values<F>): void {
    const values: Record<string, unknown> = value;
    for (const { key, offset, field } of slots) field.write(bytes, at + offset, values[key]);
  }

  const offsets = Object.fromEntries(slots.map((slot) => [slot.key, slot.offset]));
  return {
    sizeBytes,
    at: offsets as Record<keyof Values<F>, number>,
    read,
    write,
    encode(value, rest) {
      const bytes = new Uint8Array(sizeBytes + (rest?.length ?? 0));
      write(bytes, 0, value);
      if (rest) bytes.set(rest, sizeBytes);
      return bytes;
    },
    decode(bytes, at = 0) {
      const left = bytes.length - at;
      if (left < sizeBytes) throw new DecodeError(`${name} needs ${sizeBytes} bytes, got ${left}`);
      return read(bytes, at);
    },
  };
}

/** Encodes `values` end to end. */
export function encodeAll<T>(item: Field<T>, values: readonly T[]): Uint8Array {
  const bytes = new Uint8Array(values.length * item.sizeBytes);
  for (const [index, value] of values.entries()) item.write(bytes, index * item.sizeBytes, value);
  return bytes;
}

/** Decodes bytes that hold nothing but whole items. */
export function decodeAll<T>(item: Field<T>, bytes: Uint8Array): T[] {
  if (bytes.length % item.sizeBytes !== 0) {
    throw new DecodeError(`${bytes.length} bytes are not whole items of ${item.sizeBytes}`);
  }
  const values: T[] = [];
  for (let at = 0; at < bytes.length; at += item.sizeBytes) values.push(item.read(bytes, at));
  return values;
}
