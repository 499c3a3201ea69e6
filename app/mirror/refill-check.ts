import { ChatError } from "../../net/errors.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { holdingsQuery } from "../rooms/vshard-queries.ts";

const REST_MS = 500;

export interface RefillSources {
  groups(): readonly Pick<RoomGroup, "read">[];
  /** The mirror has events that the cluster lacks, or others in their place. */
  hasFork(): boolean;
}

/**
 * Finds out whether the cluster could replace a damaged copy, which may otherwise be the last one.
 * A link to a group does not show that: its nodes may be up, and have lost their data.
 */
export class RefillCheck {
  readonly #sources: RefillSources;
  #unanswered = 0;
  #haveAllServed = false;
  #restMs = 0;

  constructor(sources: RefillSources) {
    this.#sources = sources;
  }

  /** True once, just after every group has served a fresh read. */
  tick(elapsedMs: number): boolean {
    if (this.#unanswered > 0) return false;
    const haveAllServed = this.#haveAllServed;
    this.#haveAllServed = false;
    if (this.#sources.hasFork()) return false;
    this.#restMs -= elapsedMs;
    if (!haveAllServed && this.#restMs <= 0) this.#ask();
    return haveAllServed;
  }

  #ask(): void {
    const groups = this.#sources.groups();
    this.#restMs = REST_MS;
    this.#unanswered = groups.length;
    this.#haveAllServed = true;
    for (const group of groups) {
      group.read(holdingsQuery, { vshards: [] }, "fresh", (outcome) => {
        this.#unanswered--;
        if (outcome instanceof ChatError) this.#haveAllServed = false;
      });
    }
  }
}
