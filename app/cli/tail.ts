import type { Command } from "commander";
import { eventDescriber } from "./client/describe-event.ts";
import { followRoom } from "./client/follow-room.ts";
import type { ChatEvent } from "./client/http-client.ts";
import { resolveTarget } from "./client/target.ts";
import { type ClusterOptions, clusterCommand, examples, integerIn, roomName } from "./options.ts";
import { note, printLines } from "./output.ts";

interface TailOptions extends ClusterOptions {
  readonly after?: number;
}

export function addTail(program: Command): void {
  clusterCommand(program, "tail")
    .summary("print a room's events as they happen")
    .description("Print a room's events until stopped: in order and once each, through failovers.")
    .argument("<room>", "the room to follow", roomName)
    .option(
      "--after <op>",
      "begin past this op; 0 is the start (default: from now)",
      integerIn(0, Number.MAX_SAFE_INTEGER),
    )
    .option("--json", "print each event as a line of JSON")
    .addHelpText("after", examples("tail general --after 0 --data cluster/a"))
    .action(tail);
}

async function tail(room: string, options: TailOptions): Promise<void> {
  const target = await resolveTarget(options, process.env);
  const format = options.json ? (event: ChatEvent) => JSON.stringify(event) : eventDescriber();
  const socket = followRoom(target, room, options.after, {
    onEvents: (events) => printLines(events.map(format)),
    onNotice: note,
  });
  for (const signal of ["SIGTERM", "SIGINT"]) process.once(signal, () => socket.close());
  await socket.ended;
}
