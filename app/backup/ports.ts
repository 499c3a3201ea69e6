import type { StoredFile } from "./manifest.ts";

/** A backup that has begun. */
export interface BackupOffer {
  readonly id: string;
  readonly fingerprint: string;
  /** The files to read. As stored, each is a little larger than its content. */
  readonly missing: readonly { readonly name: string; readonly content_bytes: number }[];
}

/** Where a backup comes from: this node, or another over HTTP. Refusals are `ChatError`s. */
export interface BackupSource {
  /** Holds history as it is now. `held` are the intact files of an earlier backup of this cluster. */
  begin(held: readonly StoredFile[]): Promise<BackupOffer>;
  read(id: string, name: string): Promise<AsyncIterable<Uint8Array>>;
  /** Ends a backup whose missing files have all been read, and gives its signed manifest. */
  finish(id: string): Promise<string>;
  cancel(id: string): Promise<void>;
}
