import { ChatError } from "../../net/errors.ts";
import { Listeners } from "../cluster/listeners.ts";
import { Directory, type DirectoryOptions } from "../directory/directory.ts";
import type { Done } from "../directory/log.ts";

/**
 * A mirror goes on admitting users by the rights that it last heard of. That is safe only because,
 * while it `isAlone`, it takes in no event and passes on no write.
 */
export class MirrorDirectory extends Directory {
  readonly #hasWholeCopy: () => boolean;
  readonly #changes = new Listeners<[isTrusted: boolean]>();
  #wasTrusted = false;

  constructor(options: DirectoryOptions, hasWholeCopy: () => boolean) {
    super(options);
    this.#hasWholeCopy = hasWholeCopy;
  }

  /** What `isTrusted` means on any other node. */
  get isConfirmed(): boolean {
    return super.isTrusted;
  }

  get isAlone(): boolean {
    return !this.isConfirmed && this.isLoaded && this.#hasWholeCopy();
  }

  override get isTrusted(): boolean {
    return this.isConfirmed || this.isAlone;
  }

  override onTrustChange(listener: (isTrusted: boolean) => void): () => void {
    return this.#changes.add(listener);
  }

  /** Part of a copy would lack some bans. */
  override loadOwnCopy(done: Done): void {
    if (this.isLoaded || this.#hasWholeCopy()) super.loadOwnCopy(done);
    else done(new ChatError("unavailable", "this mirror has no whole copy yet", 1000));
  }

  override tick(elapsedMs: number): void {
    super.tick(elapsedMs);
    if (this.isTrusted === this.#wasTrusted) return;
    this.#wasTrusted = this.isTrusted;
    this.#changes.emit(this.#wasTrusted);
  }
}
