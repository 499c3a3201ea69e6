// A migration's work is written as a generator that yields wherever it waits, as disk work is.
import { ChatError } from "../../net/errors.ts";
import { DamageError } from "../../storage/disk.ts";

export type Wait = (resume: () => void) => void;
export type Steps<Result = void> = Generator<Wait, Result, void>;

/** A call's outcome, which can be waited for. */
export class Pending<Result> {
  #outcome: { value: Result | ChatError } | undefined;
  #resume: (() => void) | undefined;

  constructor(begin: (done: (outcome: Result | ChatError) => void) => void) {
    begin((value) => {
      this.#outcome = { value };
      this.#resume?.();
    });
  }

  *outcome(): Steps<Result | ChatError> {
    while (!this.#outcome) {
      yield (resume) => {
        this.#resume = resume;
      };
    }
    return this.#outcome.value;
  }

  /** Throws the `ChatError`. */
  *result(): Steps<Result> {
    const outcome = yield* this.outcome();
    if (outcome instanceof ChatError) throw outcome;
    return outcome;
  }
}

export function call<Result>(
  begin: (done: (outcome: Result | ChatError) => void) => void,
): Steps<Result> {
  return new Pending(begin).result();
}

/** Begins for every item at once, and calls `done` after the last, with an error if any had one. */
export function forAll<Item>(
  items: readonly Item[],
  begin: (item: Item, done: (outcome?: unknown) => void) => void,
  done: (error: ChatError | undefined) => void,
): void {
  let left = items.length;
  let error: ChatError | undefined;
  if (left === 0) done(undefined);
  for (const item of items) {
    begin(item, (outcome) => {
      if (outcome instanceof ChatError) error ??= outcome;
      if (--left === 0) done(error);
    });
  }
}

/** Reads the local replica, and waits for the archive to mend any damage that is in the way. */
export function* undamaged<Result>(read: () => Result, pause: Wait): Steps<Result> {
  for (;;) {
    try {
      return read();
    } catch (error) {
      if (!(error instanceof DamageError)) throw error;
    }
    yield pause;
  }
}

/** Runs `steps` for as long as `mayRun`. Once that is false, neither they nor `done` run again. */
export function runSteps(
  steps: Steps,
  mayRun: () => boolean,
  done: (error?: ChatError) => void,
): void {
  function step(): void {
    if (!mayRun()) return;
    let next: IteratorResult<Wait, void>;
    try {
      next = steps.next();
    } catch (error) {
      if (!(error instanceof ChatError)) throw error;
      done(error);
      return;
    }
    if (next.done) done();
    else next.value(step);
  }
  step();
}
