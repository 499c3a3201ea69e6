// Reads text as people really save it: with a byte-order mark, in UTF-16, with any line ending.
import { concatBytes, NO_BYTES, readU8 } from "../../net/bytes.ts";

export const LINE_MAX_BYTES = 1 << 20;

/** A line without its ending, or why it can't be read. Lines are numbered from 1. */
export type TextLine =
  | { readonly number: number; readonly text: string; readonly problem?: undefined }
  | { readonly number: number; readonly problem: string };

type Encoding = "utf-8" | "utf-16le" | "utf-16be";

const LF = 0x0a;
const CR = 0x0d;

/** Without a mark, UTF-16 shows in the zero half of its first character, which is ASCII. */
function detectEncoding([first, second]: Uint8Array): Encoding {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return "utf-16be";
  return "utf-8";
}

/** Splits a stream of bytes into lines, holding no more than one line at a time. */
export class LineSplitter {
  #encoding: Encoding | undefined;
  #decoder = new TextDecoder();
  /** The unfinished line, of which `#scannedBytes` are known to hold no line ending. */
  #rest = NO_BYTES;
  #scannedBytes = 0;
  #isOverlong = false;
  #isAfterCr = false;
  #number = 0;

  /** The lines that `chunk` completes. */
  push(chunk: Uint8Array): TextLine[] {
    const bytes = concatBytes([this.#rest, chunk]);
    this.#rest = bytes;
    if (this.#encoding === undefined) {
      if (bytes.length < 2) return [];
      this.#encoding = detectEncoding(bytes);
      // The decoder drops a mark from the start of each line, so joined files read well too.
      this.#decoder = new TextDecoder(this.#encoding as Bun.Encoding, { fatal: true });
    }

    const unitBytes = this.#encoding === "utf-8" ? 1 : 2;
    const low = this.#encoding === "utf-16be" ? 1 : 0;
    const lines: TextLine[] = [];
    let start = 0;
    let at = this.#scannedBytes;
    for (; at + unitBytes <= bytes.length; at += unitBytes) {
      const byte = readU8(bytes, at + low);
      if ((byte !== LF && byte !== CR) || (unitBytes === 2 && bytes[at + 1 - low] !== 0)) continue;
      const endsCrLf = byte === LF && this.#isAfterCr && at === start && !this.#isOverlong;
      if (!endsCrLf) lines.push(this.#decode(bytes.subarray(start, at)));
      this.#isAfterCr = byte === CR;
      start = at + unitBytes;
    }
    if (at - start > LINE_MAX_BYTES) {
      this.#isOverlong = true;
      start = at;
    }
    this.#rest = bytes.subarray(start);
    this.#scannedBytes = at - start;
    return lines;
  }

  /** The last line, if the text stops without a line ending. */
  end(): TextLine[] {
    return this.#rest.length > 0 || this.#isOverlong ? [this.#decode(this.#rest)] : [];
  }

  #decode(bytes: Uint8Array): TextLine {
    const number = ++this.#number;
    if (this.#isOverlong || bytes.length > LINE_MAX_BYTES) {
      this.#isOverlong = false;
      return { number, problem: `the line is longer than ${LINE_MAX_BYTES} bytes` };
    }
    const invalid = `the text is not valid ${(this.#encoding ?? "utf-8").toUpperCase()}`;
    try {
      const text = this.#decoder.decode(bytes);
      // Zeros mean UTF-32 or a binary file: neither TOML nor JSON may hold one.
      if (!text.includes("\0")) return { number, text };
    } catch {
      // Reported below, with the line's number.
    }
    return { number, problem: `${invalid}; save the file as UTF-8` };
  }
}

/** Every line of a text that is already in memory. */
export function splitLines(bytes: Uint8Array): TextLine[] {
  const splitter = new LineSplitter();
  return [...splitter.push(bytes), ...splitter.end()];
}
