import { basename } from "node:path";
import { type Command, InvalidArgumentError } from "commander";
import { OperatorError } from "../../net/errors.ts";
import type { Attachment } from "../../net/rich-body.ts";
import { explainSystemError } from "../node/system-error.ts";
import { type ChatEvent, HttpClient, roomPath } from "./client/http-client.ts";
import { resolveTarget } from "./client/target.ts";
import { type ClusterOptions, clusterCommand, examples, roomName, userId } from "./options.ts";
import { printReport, shellWord } from "./output.ts";

interface SendOptions extends ClusterOptions {
  readonly author?: string;
  readonly parent?: string;
  readonly key?: string;
  readonly attach?: string[];
  readonly long?: boolean;
}

function headerSafeKey(text: string): string {
  if (/^[!-~]+$/.test(text)) return text;
  throw new InvalidArgumentError("Expected ASCII letters, digits and punctuation.");
}

export function addSend(program: Command): void {
  clusterCommand(program, "send")
    .summary("send a message to a room")
    .description("Send a message, and return once a majority of the nodes has it on disk.")
    .argument("<room>", "the room, which its first message creates", roomName)
    .argument("<text>", "the message")
    .option("--author <id>", "write as this user (admins only)", userId)
    .option("--parent <id>", "reply to the message with this id")
    .option("--key <key>", "sending again with the same key stores nothing", headerSafeKey)
    .option("--attach <file>", "attach a file; may be repeated", (path, paths: string[] = []) => [
      ...paths,
      path,
    ])
    .option("--long", "let text over 2048 bytes be stored as a blob")
    .option("--json", "print the stored event as JSON")
    .addHelpText("after", examples("send general 'hello, world' --data cluster/a"))
    .action(send);
}

async function attach(client: HttpClient, room: string, path: string): Promise<Attachment> {
  const file = Bun.file(path);
  const bytes = await file.bytes().catch((error) => {
    throw explainSystemError(error, `read ${path}`);
  });
  const blob = await client.upload(`${roomPath(room)}/blobs`, bytes);
  return { ...blob, name: basename(path), type: file.type };
}

async function send(room: string, body: string, options: SendOptions): Promise<void> {
  const client = new HttpClient(await resolveTarget(options, process.env));
  // One key for every node that is tried, so that the message is stored once.
  const key = options.key ?? crypto.randomUUID();
  const attachments: Attachment[] = [];
  for (const path of options.attach ?? []) attachments.push(await attach(client, room, path));
  const { author, parent, long } = options;
  const message = { body, author, parent_id: parent, attachments, long };
  try {
    const event = await client.post<ChatEvent>(`${roomPath(room)}/messages`, message, key);
    await printReport(options, event, [`Sent to ${room} as op ${event.op}, id ${event.id}.`]);
  } catch (error) {
    if (!(error instanceof OperatorError)) throw error;
    const retry = `To try again with no risk of a repeat, add --key ${shellWord(key)}`;
    throw new OperatorError(error.message, `${error.hint} ${retry}`);
  }
}
