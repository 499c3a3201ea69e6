import { Command, type Frame } from "../../net/frame.ts";
import type { GroupConfig } from "../vsr/ports.ts";

/** What any node may send to a group: a write, and the two steps of a read. */
const OPEN_TO_ALL: ReadonlySet<number> = new Set([
  Command.request,
  Command.requestReadIndex,
  Command.query,
]);

/** Only a group's members vote, acknowledge, answer for it, or fetch its log and files. */
export function isPermitted({ members }: GroupConfig, { sender, command }: Frame): boolean {
  return members.includes(sender) || OPEN_TO_ALL.has(command);
}
