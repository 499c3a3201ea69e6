// An import's first pass: checks every line, and spools what to send to disk. So memory stays
// flat, standard input is read once, and what is sent is exactly what was checked.
import { UUID } from "uuidv7";
import { present } from "../../../net/assert.ts";
import { ChatError } from "../../../net/errors.ts";
import type { Kind } from "../../../net/message.ts";
import { quoted } from "../../edge/send-fields.ts";
import { LineSplitter, type TextLine } from "../../node/text-lines.ts";
import { badLine, blobsOf, type HistoryLine, parseHistoryLine } from "./history-line.ts";
import { explainScratchError, openScratchDatabase } from "./scratch-database.ts";
import { BLOB_SCHEMA, SpooledBlobs } from "./spooled-blobs.ts";

const IGNORED_FIELDS_MAX = 20;

const SCHEMA = `
  CREATE TABLE sends (
    line INTEGER PRIMARY KEY, room, author, key, body, timestamp, id, parentLine, outsideParentId,
    expiredParentId, isErased, kind, blobs
  );
  CREATE UNIQUE INDEX sends_by_key ON sends (room, key, author);
  CREATE INDEX sends_by_id ON sends (id);
  CREATE TABLE keyless (digest PRIMARY KEY, copies) WITHOUT ROWID;
  ${BLOB_SCHEMA}`;

export interface PlannedSend {
  readonly line: number;
  readonly room: string;
  readonly author: string;
  readonly key: string;
  readonly body: string;
  readonly timestamp: string | null;
  readonly id: string;
  readonly parentLine: number | null;
  /** A parent that is not in the file, and so must be in the cluster. */
  readonly outsideParentId: string | null;
  /** A parent that had expired when the line was exported. */
  readonly expiredParentId: string | null;
  readonly isErased: 0 | 1;
  /** Null for a message. */
  readonly kind: Kind | null;
  /** `attachments` and `long_text` as a JSON object, if the line has them. */
  readonly blobs: string | null;
}

export interface ReadObserver {
  onProgress(doneBytes: number): void;
  onBadLine(number: number, cause: string): void;
}

function digestOf(...parts: unknown[]): Buffer {
  return Bun.CryptoHasher.hash("sha256", JSON.stringify(parts));
}

/** A UUIDv7 of the line's own time. Chosen here, so that a reply can name it before it is stored. */
function derivedId(timeMs: number, digest: Buffer): string {
  const [a, b, c] = [digest.readUInt32LE(0), digest.readUInt32LE(4), digest.readUInt32LE(8)];
  return UUID.fromFieldsV7(timeMs, a >>> 20, b >>> 2, c).toString();
}

export class ImportPlan {
  /** Some of the fields that lines had and that are not stored. */
  readonly ignoredFields = new Set<string>();
  readonly #database = openScratchDatabase(SCHEMA);
  readonly blobs = new SpooledBlobs(this.#database);
  readonly #startedAtMs = Date.now();
  #messages = 0;

  /** Reads a whole file. The plan is fit to send only if no line was bad. */
  async read(chunks: AsyncIterable<Uint8Array>, observer: ReadObserver): Promise<void> {
    const splitter = new LineSplitter();
    let doneBytes = 0;
    for await (const chunk of chunks) {
      for (const line of splitter.push(chunk)) this.#readLine(line, observer);
      doneBytes += chunk.length;
      observer.onProgress(doneBytes);
    }
    for (const line of splitter.end()) this.#readLine(line, observer);
  }

  /** `messages` counts a line that repeats an earlier one; `sends` doesn't. */
  totals(): { messages: number; sends: number; rooms: number } {
    const sql = "SELECT count(*) AS sends, count(DISTINCT room) AS rooms FROM sends";
    const counts = present(this.#rows<{ sends: number; rooms: number }>(sql)[0]);
    return { messages: this.#messages, ...counts };
  }

  /** Every send, in the file's order. */
  *sends(): Generator<PlannedSend, void> {
    const sql = "SELECT * FROM sends WHERE line > ? ORDER BY line LIMIT 1000";
    for (let page = this.#rows(sql, 0); page.length > 0; ) {
      yield* page;
      page = this.#rows(sql, present(page.at(-1)).line);
    }
  }

  idOfLine(line: number): string {
    return present(this.#rows<{ id: string }>("SELECT id FROM sends WHERE line = ?", line)[0]).id;
  }

  /** Records that a line was stored earlier, under another id. */
  correctId(line: number, id: string): void {
    this.#rows("UPDATE sends SET id = ? WHERE line = ?", id, line);
  }

  [Symbol.dispose](): void {
    this.#database.close();
  }

  #rows<Row = PlannedSend>(sql: string, ...values: (string | number | null)[]): Row[] {
    try {
      return this.#database.query<Row, typeof values>(sql).all(...values);
    } catch (error) {
      throw explainScratchError(error);
    }
  }

  #readLine(line: TextLine, observer: ReadObserver): void {
    try {
      if (line.problem !== undefined) throw badLine(line.problem);
      const text = line.text.trim();
      if (text === "") return;
      const parsed = parseHistoryLine(text, this.#ignore);
      if ("blob" in parsed) this.blobs.add(parsed);
      else {
        this.#add(line.number, parsed);
        this.#messages++;
      }
    } catch (error) {
      if (!(error instanceof ChatError)) throw explainScratchError(error);
      observer.onBadLine(line.number, error.message);
    }
  }

  readonly #ignore = (field: string): void => {
    if (this.ignoredFields.size < IGNORED_FIELDS_MAX) this.ignoredFields.add(quoted(field));
  };

  #add(number: number, line: HistoryLine): void {
    const { room, author, body, timestamp = null, key = this.#derivedKey(line) } = line;
    const { kind = null, attachments, long_text } = line;
    const blobs = attachments ? JSON.stringify({ attachments, long_text }) : null;
    for (const blob of blobsOf(line)) this.blobs.check(room, blob);
    const parent = this.#parentOf(line);
    if (parent?.kind) throw badLine(`its parent, line ${parent.line}, is not a message`);
    if (parent && kind === "edit" && parent.author !== author) {
      throw badLine(`only the author of line ${parent.line} may edit it`);
    }
    const parentLine = parent?.line ?? null;
    const absentParentId = parentLine === null ? (line.parent_id ?? null) : null;
    const outsideParentId = line.parent_expired ? null : absentParentId;
    const expiredParentId = line.parent_expired ? absentParentId : null;
    const isErased = Number(line.erased === true);

    const sql = "SELECT * FROM sends WHERE room = ? AND key = ? AND author = ?";
    const [twin] = this.#rows(sql, room, key, author);
    if (twin) {
      const id = line.id ?? twin.id;
      const content = {
        body,
        timestamp,
        id,
        parentLine,
        outsideParentId,
        expiredParentId,
        isErased,
        kind,
        blobs,
      };
      if (Bun.deepEquals(twin, { ...twin, ...content })) return;
      throw badLine(`this author used key ${quoted(key)} on line ${twin.line}, with other content`);
    }
    const namesake = line.id === undefined ? undefined : this.#withId(room, line.id);
    if (namesake) throw badLine(`id ${line.id} is already the id of line ${namesake.line}`);

    const timeMs = timestamp === null ? this.#startedAtMs : Date.parse(timestamp);
    const id = line.id ?? derivedId(timeMs, digestOf(room, author, key));
    const row = [number, room, author, key, body, timestamp, id, parentLine, outsideParentId];
    this.#rows(
      "INSERT INTO sends VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
      ...row,
      expiredParentId,
      isErased,
      kind,
      blobs,
    );
  }

  /** Made of the content and how often it came before, so adding other lines doesn't change it. */
  #derivedKey(line: HistoryLine): string {
    const { room, author, body, timestamp, reply_to, id, parent_id, kind, attachments } = line;
    const rich = kind || attachments ? [kind, attachments, line.long_text] : [];
    const digest = digestOf(room, author, body, timestamp, reply_to, id, parent_id, ...rich);
    const content = digest.toString("base64url", 0, 16);
    const [counted] = this.#rows<{ copies: number }>(
      "INSERT INTO keyless VALUES (?, 1) ON CONFLICT DO UPDATE SET copies = copies + 1 RETURNING copies",
      content,
    );
    return `import:${content}:${present(counted).copies}`;
  }

  #withId(room: string, id: string): PlannedSend | undefined {
    return this.#rows(
      "SELECT * FROM sends INDEXED BY sends_by_id WHERE id = ? AND room = ?",
      id,
      room,
    )[0];
  }

  #parentOf({ room, reply_to: key, parent_id: id }: HistoryLine): PlannedSend | undefined {
    if (id !== undefined) {
      const parent = this.#withId(room, id);
      if (key === undefined || parent?.key === key) return parent;
      throw badLine(`no earlier line in this room has both key ${quoted(key)} and id ${id}`);
    }
    if (key === undefined) return undefined;

    const sql = "SELECT * FROM sends WHERE room = ? AND key = ? LIMIT 2";
    const [parent, rival] = this.#rows(sql, room, key);
    if (!parent) {
      throw badLine(`reply_to ${quoted(key)} is not the key of an earlier good line in this room`);
    }
    if (rival) {
      const lines = `line ${parent.line} or line ${rival.line}`;
      throw badLine(`reply_to ${quoted(key)} could mean ${lines}; give them different keys`);
    }
    return parent;
  }
}
