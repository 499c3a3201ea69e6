// What the load says. Each body begins with a stamp, which tells a subscriber which send it has got.
import { parseHistoryLine } from "../../app/cli/history/history-line.ts";

export interface Line {
  /** A number from 0. */
  readonly room: number;
  readonly author?: string;
  /** The body after its stamp. */
  readonly text: string;
}

/** A stamp is this byte, which JSON does not escape, and a number of nine digits. */
export const STAMP_MARK = "\x7f";
export const STAMP_DIGITS = 9;
export const FIRST_STAMP = 10 ** (STAMP_DIGITS - 1);

const BODY_BYTES = 100;
const BODY_MAX_BYTES = 2048;
const STAMP_BYTES = 1 + STAMP_DIGITS;

/** The number in the digits from `start` up to `end`. */
export function numberAt(text: string, start: number, end: number): number {
  let value = 0;
  for (let at = start; at < end; at++) value = value * 10 + text.charCodeAt(at) - 48;
  return value;
}

/** The number of the send, from 0, whose stamp's mark is at `at`. */
export function sendAt(text: string, at: number): number {
  return numberAt(text, at + 1, at + STAMP_BYTES) - FIRST_STAMP;
}

/** One 100-byte body for each room. */
export function plainLines(rooms: number): Line[] {
  const text = "x".repeat(BODY_BYTES - STAMP_BYTES);
  return Array.from({ length: rooms }, (_, room) => ({ room, text }));
}

/** An import file's rooms, authors and bodies, less the bodies that can't take a stamp. */
export async function linesIn(path: string): Promise<Line[]> {
  const rooms = new Map<string, number>();
  const lines: Line[] = [];
  for (const [index, json] of (await Bun.file(path).text()).split("\n").entries()) {
    if (json.trim() === "") continue;
    try {
      const line = parseHistoryLine(json, () => {});
      if ("blob" in line) continue;
      const { room, author, body } = line;
      const fits = Buffer.byteLength(body) + STAMP_BYTES <= BODY_MAX_BYTES;
      if (!fits || body.includes(STAMP_MARK)) continue;
      lines.push({ room: rooms.getOrInsert(room, rooms.size), author, text: body });
    } catch (error) {
      throw new Error(`${path}, line ${index + 1}: ${(error as Error).message}`);
    }
  }
  if (lines.length === 0) throw new Error(`${path} has no messages`);
  return lines;
}
