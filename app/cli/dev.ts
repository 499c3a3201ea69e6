import { existsSync } from "node:fs";
import { join, relative } from "node:path";
import type { Command } from "commander";
import { OperatorError } from "../../net/errors.ts";
import { DEFAULT_PORT, PORT_MAX } from "../node/address.ts";
import { examples, integerIn } from "./options.ts";
import { printLines, shellWord } from "./output.ts";

export function addDev(program: Command): void {
  program
    .command("dev")
    .summary("run one node on this machine, with no set-up")
    .description("Run one node on loopback. Its folder is made if absent, and keeps the messages.")
    .option("--data <folder>", "the node's folder", "tigerchat-data")
    .option(
      "--port <port>",
      `the client port, which the folder remembers (at first: ${DEFAULT_PORT})`,
      integerIn(1, PORT_MAX),
    )
    .addHelpText("after", examples("dev", "dev --data /tmp/chat --port 7410"))
    .action(dev);
}

/** How to run this program again: from source, it is not on the path. */
function ownCommand(): string {
  if (Bun.isStandaloneExecutable) return shellWord(process.argv0);
  if (Bun.main.endsWith("/dist/program/main.js")) return "npx tigerchat";
  return `npx bun ${shellWord(relative(".", Bun.main))}`;
}

function welcome(url: string, folderPath: string): string[] {
  const [tigerchat, data] = [ownCommand(), `--data ${shellWord(folderPath)}`];
  return [
    "TigerChat is ready.",
    "",
    `  Demo chat  ${url}/`,
    `  HTTP       ${url}`,
    `  WebSocket  ${url.replace(/^http/, "ws")}/v1/ws`,
    `  Folder     ${folderPath}`,
    "",
    "Open the demo in two browser tabs. Or, in another terminal:",
    `  ${tigerchat} send general hello ${data}`,
    `  ${tigerchat} tail general --after 0 ${data}`,
    "",
    "Or get a token for a client of your own:",
    `  TOKEN=$(${tigerchat} token --user alice --rooms general ${data})`,
    `  curl ${url}/v1/rooms/general/events -H "Authorization: Bearer $TOKEN"`,
  ];
}

async function dev({ data, port }: { data: string; port?: number }): Promise<void> {
  const { openFolder, SETTINGS_FILE } = await import("../node/folder.ts");
  const { createCluster, saveClientPort } = await import("../node/folder-writer.ts");
  const { lockFolder } = await import("../node/lock.ts");
  if (!existsSync(join(data, SETTINGS_FILE))) {
    const node = { name: "dev", host: "127.0.0.1", port: port ?? DEFAULT_PORT, path: data };
    await createCluster([node], 1);
  }

  const folder = openFolder(data, process.env);
  if (folder.peers.some(({ role }) => role === "replica")) {
    throw new OperatorError(
      `${folder.path} is one of ${folder.peers.length + 1} nodes, and dev runs a single node`,
      `Run it with: tigerchat start --data ${shellWord(data)}`,
    );
  }
  lockFolder(folder.path);
  // Saved, so that other commands given this folder find the node.
  if (port !== undefined && port !== folder.self.clientPort) saveClientPort(folder, port);

  const { runNode } = await import("./run-node.ts");
  await runNode(openFolder(data, process.env), (url) => printLines(welcome(url, data)), {
    hasDemo: true,
  });
}
