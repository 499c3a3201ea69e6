import { type Command, InvalidArgumentError } from "commander";
import { OperatorError } from "../../net/errors.ts";
import { type ChatEvent, HttpClient, roomPath } from "./client/http-client.ts";
import { resolveTarget } from "./client/target.ts";
import { type ClusterOptions, clusterCommand, examples, roomName, userId } from "./options.ts";
import { printReport, shellWord } from "./output.ts";

interface SendOptions extends ClusterOptions {
  readonly author?: string;
  readonly parent?: string;
  readonly key?: string;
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
    .option("--json", "print the stored event as JSON")
    .addHelpText("after", examples("send general 'hello, world' --data cluster/a"))
    .action(send);
}

async function send(room: string, body: string, options: SendOptions): Promise<void> {
  const client = new HttpClient(await resolveTarget(options, process.env));
  // One key for every node that is tried, so that the message is stored once.
  const key = options.key ?? crypto.randomUUID();
  const message = { body, author: options.author, parent_id: options.parent };
  try {
    const event = await client.post<ChatEvent>(`${roomPath(room)}/messages`, message, key);
    await printReport(options, event, [`Sent to ${room} as op ${event.op}, id ${event.id}.`]);
  } catch (error) {
    if (!(error instanceof OperatorError)) throw error;
    const retry = `To try again with no risk of a repeat, add --key ${shellWord(key)}`;
    throw new OperatorError(error.message, `${error.hint} ${retry}`);
  }
}
