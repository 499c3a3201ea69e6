// What a restore must not carry over: the old cluster's roster, and its other records of its shape.
import { decode } from "cborg";
import { equalRanges, toUtf8 } from "../../net/bytes.ts";
import { hiddenRoom } from "../../net/ids.ts";
import { bodyOf, ID_BYTES, isErased } from "../../net/message.ts";
import { erasedForm } from "../../storage/snapshot/erasure.ts";
import { LOGS } from "../directory/kind.ts";

const KINDS = ["route", "move", "invite"];
const LOG_IDS = LOGS.map((name) => hiddenRoom(toUtf8(`directory/${name}`)).id);

export function rosterRoomId(clusterId: string): Uint8Array {
  return hiddenRoom(toUtf8(`roster/${clusterId}`)).id;
}

export function isDirectoryLog(roomId: Uint8Array): boolean {
  return LOG_IDS.some((id) => equalRanges(roomId, 0, id, 0, ID_BYTES));
}

/** An event of a directory log as a new cluster gets it. Erasing keeps the log's ops and chain. */
export function inherited(message: Uint8Array): Uint8Array {
  return !isErased(message) && KINDS.includes(kindIn(message)) ? erasedForm(message) : message;
}

/** The directory keeps a record that it can't read, so a restore does too. */
function kindIn(message: Uint8Array): string {
  try {
    return String(decode(bodyOf(message))[0]);
  } catch {
    return "";
  }
}
