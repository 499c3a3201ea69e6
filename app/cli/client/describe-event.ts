import type { Kind } from "../../../net/message.ts";
import { BoundedCache } from "../../edge/bounded-cache.ts";
import { counted } from "../output.ts";
import type { ChatEvent } from "./http-client.ts";

const REMEMBERED_MESSAGES = 50_000;

const VERBS: Readonly<Record<Kind, string>> = {
  message: "replies to",
  edit: "edits",
  delete: "deletes",
  react: "reacts to",
  unreact: "takes back a reaction to",
};

/** Gives a room's events, in order, as lines for a person. */
export function eventDescriber(): (event: ChatEvent) => string {
  const ops = new BoundedCache<string, number>(REMEMBERED_MESSAGES);
  return (event) => {
    const { op, id, timestamp, author, kind, parent_id: target } = event;
    if (kind === "message") ops.set(id, op);
    const action = target ? ` (${VERBS[kind]} ${ops.get(target) ?? target})` : "";
    return `${op} ${timestamp.slice(0, 19)}Z ${author}${action}${describeContent(event)}`;
  };
}

function describeContent({ kind, body, erased, long_text, attachments = [] }: ChatEvent): string {
  if (kind === "delete") return "";
  if (erased) return " (erased)";
  const rest = long_text ? `… [${counted(long_text.size, "byte")} in all]` : "";
  const files = attachments.map(({ name, size }) => ` [${name}, ${counted(size, "byte")}]`);
  return `: ${body}${rest}${files.join("")}`;
}
