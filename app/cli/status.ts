import type { Command } from "commander";
import type { ClusterStatus } from "../edge/chat.ts";
import { HttpClient } from "./client/http-client.ts";
import { resolveTarget } from "./client/target.ts";
import { describeMirror } from "./mirror-words.ts";
import { type ClusterOptions, clusterCommand, examples } from "./options.ts";
import { alignColumns, counted, printReport } from "./output.ts";

export function addStatus(program: Command): void {
  clusterCommand(program, "status")
    .summary("show the nodes and replica groups")
    .description("Show the cluster as the first node that answers sees it. Needs an admin token.")
    .option("--json", "report as JSON")
    .addHelpText("after", examples("status --data cluster/a"))
    .action(status);
}

function describeEncryption({ encryption }: ClusterStatus): string {
  if (!encryption) return "off";
  const { current_key, keys_in_use } = encryption;
  const older = keys_in_use.filter((id) => id !== current_key);
  const names = older.map((id) => (id === 0 ? "no key" : `key ${id}`)).join(" or ");
  const rest = older.length > 0 ? `still rewriting files under ${names}` : "no other is in use";
  return `key ${current_key} on this node; ${rest}`;
}

function describeSync({ sync: { comparisons, forks, mirror } }: ClusterStatus): string[] {
  const rows = comparisons.map(({ peer, domain, group, agreed_at, mended, ...last }) => {
    const note =
      last.failure ?? (last.differences > 0 ? counted(last.differences, "difference") : "");
    return [peer, domain, group, agreed_at?.replace(/\.\d+/, "") ?? "never", mended, note].map(
      String,
    );
  });
  const header = ["PEER", "DOMAIN", "GROUP", "LAST AGREED", "MENDED", ""];
  return [
    ...(rows.length > 0 ? [...alignColumns([header, ...rows]), ""] : []),
    ...forks.map(
      ({ peer, room, op }) =>
        `FORK: room ${JSON.stringify(room)} differs from node ${peer}'s, from op ${op} on.`,
    ),
    ...(mirror ? [`This mirror ${describeMirror(mirror)}.`] : []),
    ...(mirror || forks.length > 0 ? [""] : []),
  ];
}

function describeStatus(seen: ClusterStatus): string[] {
  const { node, nodes, groups } = seen;
  return [
    `Node ${node} sees ${nodes.filter(({ up }) => up).length} of ${nodes.length} nodes up.`,
    "",
    ...alignColumns([
      ["NODE", "ROLE", "STATE"],
      ...nodes.map(({ name, role, up }) => [name, role, up ? "up" : "down"]),
    ]),
    "",
    ...alignColumns([
      ["GROUP", "STATUS", "PRIMARY", "VIEW", "COMMIT", "NODES"],
      ...groups.map((group) =>
        [
          group.id,
          group.status,
          group.primary ?? "none",
          group.view,
          group.commit,
          group.nodes.join(" "),
        ].map(String),
      ),
    ]),
    "",
    ...describeSync(seen),
    ...alignColumns([
      ["Encryption", describeEncryption(seen)],
      ["Fingerprint", seen.fingerprint],
    ]),
  ];
}

async function status(options: ClusterOptions): Promise<void> {
  const client = new HttpClient(await resolveTarget(options, process.env));
  const seen = await client.get<ClusterStatus>("/v1/status");
  await printReport(options, seen, describeStatus(seen));
}
