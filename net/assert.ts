/** A broken invariant. Nothing catches it: the process stops rather than go on with wrong state. */
export class InvariantError extends Error {
  override readonly name = "InvariantError";
}

export function assert(condition: unknown, invariant: string): asserts condition {
  if (!condition) throw new InvariantError(`broken invariant: ${invariant}`);
}

/** `value`, which the caller knows to be there. */
export function present<T>(value: T | undefined | null, what = "a value"): T {
  if (value === undefined || value === null) throw new InvariantError(`${what} is missing`);
  return value;
}
