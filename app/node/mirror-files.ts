// What a mirror's data folder says of its two stores: whether they are whole, and what they replace.
import { existsSync, mkdirSync, readdirSync, renameSync, rmSync } from "node:fs";
import { basename, join } from "node:path";
import { MIRROR_GROUPS } from "../mirror/mirror-store.ts";
import { replacePrivateFile } from "./durable-file.ts";
import type { NodeFolder } from "./folder.ts";
import { groupPath } from "./group-config.ts";
import { explainSystemError } from "./system-error.ts";

export class MirrorFiles {
  /** The stores have agreed on every vShard since they were last empty. */
  isFilled: boolean;
  /** Their directory may lack records, having jumped over a compaction. */
  isPartial: boolean;
  /** Damaged stores wait here until they are replaced, since they may be the last copy. */
  readonly damagedPath: string;

  readonly #markPath: string;
  readonly #partialPath: string;
  readonly #storePaths: readonly string[];

  constructor(folder: NodeFolder) {
    this.damagedPath = join(folder.dataPath, "damaged");
    this.#markPath = join(folder.dataPath, "filled");
    this.#partialPath = join(folder.dataPath, "partial");
    this.#storePaths = Object.values(MIRROR_GROUPS).map((id) => groupPath(folder, id));
    const hasStores = this.#storePaths.every(
      (path) => existsSync(path) && readdirSync(path).length > 0,
    );
    if (!hasStores) rmSync(this.#markPath, { force: true });
    this.isFilled = existsSync(this.#markPath);
    this.isPartial = existsSync(this.#partialPath);
  }

  /** A new mark is durable when this returns. */
  setPartial(isPartial: boolean): void {
    if (isPartial === this.isPartial) return;
    if (isPartial) replacePrivateFile(this.#partialPath, "");
    else rmSync(this.#partialPath, { force: true });
    this.isPartial = isPartial;
  }

  markFilled(): void {
    // In this order, a crash can't leave erased text behind for good.
    rmSync(this.damagedPath, { recursive: true, force: true });
    replacePrivateFile(this.#markPath, "");
    this.isFilled = true;
  }

  /** Throws an `OperatorError`. */
  makeDamagedFolder(): void {
    try {
      mkdirSync(this.damagedPath, { recursive: true });
    } catch (error) {
      throw explainSystemError(error, `make ${this.damagedPath}`);
    }
  }

  /** The stores must be closed, and the folder made. If some are set aside already, those are the fuller, and stay. */
  setAside(): void {
    rmSync(this.#markPath, { force: true });
    for (const path of this.#storePaths.filter((path) => existsSync(path))) {
      const aside = join(this.damagedPath, basename(path));
      if (existsSync(aside)) rmSync(path, { recursive: true });
      else renameSync(path, aside);
    }
  }
}
