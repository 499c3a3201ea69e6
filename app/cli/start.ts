import type { Command } from "commander";
import { examples } from "./options.ts";
import { tuneRuntime } from "./tune-runtime.ts";

export function addStart(program: Command): void {
  program
    .command("start")
    .summary("run the node whose folder this is")
    .description("Run the node whose folder this is, until SIGTERM or Ctrl-C stops it cleanly.")
    .requiredOption("--data <folder>", "a node's folder, as init or join wrote it")
    .addHelpText("after", examples("start --data cluster/a"))
    .action(start);
}

async function start(options: { data: string }): Promise<void> {
  tuneRuntime();
  const { openFolder } = await import("../node/folder.ts");
  const { lockFolder } = await import("../node/lock.ts");
  const folder = openFolder(options.data, process.env);
  lockFolder(folder.path);
  const { runNode } = await import("./run-node.ts");
  await runNode(folder);
}
