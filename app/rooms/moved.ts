import { ChatError } from "../../net/errors.ts";
import type { Holding } from "./holding.ts";

/** A group does not own the vShard, or not in the epoch that was named. A router follows this up. */
export class Moved extends ChatError {
  /** `wasResent`: an earlier delivery of the same write may have been stored. */
  constructor(
    readonly holding: Omit<Holding, "attempt">,
    readonly wasResent = false,
  ) {
    super("unavailable", "the room is moving to another group. Try again.", 1000);
  }
}
