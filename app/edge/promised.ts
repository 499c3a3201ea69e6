import { ChatError } from "../../net/errors.ts";

/** A call that answers through a callback, as a promise that a `ChatError` rejects. */
export function promised<Result = undefined>(
  begin: (done: (outcome: Result | ChatError) => void) => void,
): Promise<Result> {
  return new Promise((resolve, reject) => {
    begin((outcome) => (outcome instanceof ChatError ? reject(outcome) : resolve(outcome)));
  });
}
