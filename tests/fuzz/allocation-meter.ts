// The engine's own figures move only at a collection, and miss a large buffer that is never
// touched. So the constructors that take a length are wrapped, and every request is counted.
// This changes globals: import it only in a worker.

export class AllocationError extends Error {
  override readonly name = "AllocationError";
}

const SLOT_BYTES = 8;
let usedBytes = 0;
let limitBytes = Number.POSITIVE_INFINITY;

/** Throws before the memory is asked for, so that a bug can't exhaust the machine. */
function charge(length: unknown, itemBytes: number): void {
  const count = length instanceof Object && "length" in length ? length.length : length;
  if (typeof count !== "number" || !(count > 0)) return;
  usedBytes += count * itemBytes;
  checkLimit();
}

function checkLimit(): void {
  if (usedBytes <= limitBytes) return;
  throw new AllocationError(`${usedBytes} bytes were asked for; the limit is ${limitBytes}`);
}

function watch(owner: object, name: string, itemBytes: number): void {
  const watched = new Proxy(Reflect.get(owner, name), {
    construct(original, args, newTarget): object {
      charge(args[0], itemBytes);
      return Reflect.construct(original, args, newTarget === watched ? original : newTarget);
    },
    apply(original, self, args) {
      charge(args[0], itemBytes);
      return Reflect.apply(original, self, args);
    },
  });
  Reflect.set(owner, name, watched);
}

watch(Array, "from", SLOT_BYTES);
for (const name of ["alloc", "allocUnsafe", "allocUnsafeSlow"]) watch(Buffer, name, 1);
const ITEM_BYTES = { ArrayBuffer: 1, Uint8Array: 1, Uint32Array: 4, Float64Array: 8, Array: 8 };
for (const [name, itemBytes] of Object.entries(ITEM_BYTES)) watch(globalThis, name, itemBytes);

export function startMeter(maxBytes: number): void {
  usedBytes = 0;
  limitBytes = maxBytes;
}

/** Gives what was asked for since the start. Throws if a decoder swallowed the meter's error. */
export function stopMeter(): number {
  try {
    checkLimit();
    return usedBytes;
  } finally {
    limitBytes = Number.POSITIVE_INFINITY;
  }
}
