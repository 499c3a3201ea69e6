import type { ChatError } from "../../net/errors.ts";
import { RoomGroup } from "../group/room-group.ts";
import type { Receipt, Write } from "../rooms/writes.ts";

/** One of the cluster's groups as a mirror sees it. Every write of the node passes through here. */
export class ForwardingGroup extends RoomGroup {
  readonly #refusal: () => ChatError | undefined;

  constructor(
    refusal: () => ChatError | undefined,
    ...rest: ConstructorParameters<typeof RoomGroup>
  ) {
    super(...rest);
    this.#refusal = refusal;
  }

  /** A refused write is not held: it would commit when the links return, before a ban is heard of. */
  override write(write: Write, done: (outcome: Receipt | ChatError) => void, lane?: object): void {
    const refusal = this.#refusal();
    if (refusal) this.host.defer(() => done(refusal));
    else super.write(write, done, lane);
  }
}
