// The blobs of an import file, which wait on disk until a line refers to them.
import type { Database } from "bun:sqlite";
import type { BlobRef } from "../../../net/rich-body.ts";
import { type BlobLine, badLine } from "./history-line.ts";

export const BLOB_SCHEMA = `
  CREATE TABLE blob_parts (room, id, offset, bytes);
  CREATE UNIQUE INDEX blob_parts_by_place ON blob_parts (room, id, offset);
  CREATE TABLE checked_blobs (room, id, size, PRIMARY KEY (room, id)) WITHOUT ROWID;`;

export class SpooledBlobs {
  readonly #database: Database;

  constructor(database: Database) {
    this.#database = database;
  }

  /** A part that came before stands, so that two exports can be joined. */
  add({ room, blob, offset, bytes }: BlobLine): void {
    const sql = "INSERT OR IGNORE INTO blob_parts VALUES (?, ?, ?, ?)";
    this.#database.query(sql).run(room, blob, offset, bytes);
  }

  /** Throws a `ChatError` if the file has parts of this blob that do not add up to it. */
  check(room: string, { id, size }: BlobRef): void {
    const checked = this.#sizeOf(room, id);
    if (checked === size) return;
    const hasher = new Bun.CryptoHasher("sha256");
    let [parts, sizeBytes] = [0, 0];
    for (const bytes of this.#parts(room, id)) {
      hasher.update(bytes);
      parts++;
      sizeBytes += bytes.length;
    }
    if (parts === 0) return;
    if (sizeBytes !== size)
      throw badLine(`the lines of blob ${id} hold ${sizeBytes} bytes, not ${size}`);
    if (hasher.digest("hex") !== id) throw badLine(`the lines of blob ${id} have another SHA-256`);
    this.#database.query("INSERT INTO checked_blobs VALUES (?, ?, ?)").run(room, id, size);
  }

  /** Whether the file has this blob. If not, the cluster must. */
  has(room: string, id: string): boolean {
    return this.#sizeOf(room, id) !== undefined;
  }

  content(room: string, id: string): Uint8Array {
    return Buffer.concat([...this.#parts(room, id)], this.#sizeOf(room, id));
  }

  #sizeOf(room: string, id: string): number | undefined {
    const sql = "SELECT size FROM checked_blobs WHERE room = ? AND id = ?";
    return this.#database.query<{ size: number }, string[]>(sql).get(room, id)?.size;
  }

  *#parts(room: string, id: string): Generator<Uint8Array> {
    const sql = "SELECT bytes FROM blob_parts WHERE room = ? AND id = ? ORDER BY offset";
    const query = this.#database.query<{ bytes: Uint8Array }, string[]>(sql);
    for (const { bytes } of query.iterate(room, id)) yield bytes;
  }
}
