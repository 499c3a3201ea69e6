import type { Command } from "commander";
import { examples } from "./options.ts";
import { printReport } from "./output.ts";

export function addRenewCertificate(program: Command): void {
  program
    .command("renew-certificate")
    .summary("give a node a new certificate for its peer links")
    .description(
      "Replace a node's certificate and its key with new ones from the cluster's authority. The " +
        "node may be running; it uses them from its next start.",
    )
    .requiredOption("--data <folder>", "the node's folder")
    .option("--json", "report as JSON")
    .addHelpText("after", examples("renew-certificate --data cluster/a"))
    .action(renew);
}

async function renew(options: { data: string; json?: boolean }): Promise<void> {
  const { renewCertificate } = await import("../node/renewal.ts");
  const { node, expiresAt } = await renewCertificate(options.data);
  const expires_at = expiresAt.toISOString();
  await printReport(options, { node, expires_at }, [
    `Node ${node} has a new certificate, good until ${expires_at.slice(0, 10)}.`,
    "Restart the node to use it. With three nodes, restart one at a time.",
  ]);
}
