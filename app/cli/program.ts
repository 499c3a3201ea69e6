// Each command imports what is heavy only when it runs, so that help and small commands start fast.
import { Command } from "commander";
import { version } from "../../package.json";
import { escapeControls } from "../node/terminal-text.ts";
import { addAdminLink } from "./admin-link.ts";
import { addBackup } from "./backup.ts";
import { addBench } from "./bench.ts";
import { addDev } from "./dev.ts";
import { addDrain } from "./drain.ts";
import { addExport } from "./export.ts";
import { addFormGroup } from "./form-group.ts";
import { addHealth } from "./health.ts";
import { addImport } from "./import.ts";
import { addInit } from "./init.ts";
import { addInvite } from "./invite.ts";
import { addJoin } from "./join.ts";
import { addKeys } from "./keys.ts";
import { addMigrate } from "./migrate.ts";
import { examples } from "./options.ts";
import { addRebalance } from "./rebalance.ts";
import { addRenewCertificate } from "./renew-certificate.ts";
import { addRestore } from "./restore.ts";
import { addRetention } from "./retention.ts";
import { addRetire } from "./retire.ts";
import { addSend } from "./send.ts";
import { addStart } from "./start.ts";
import { addStatus } from "./status.ts";
import { addTail } from "./tail.ts";
import { addToken } from "./token.ts";
import { addVerify } from "./verify.ts";

const COMMAND_GROUPS = {
  "Run a node:": [addDev, addInit, addStart, addHealth, addToken, addRenewCertificate],
  "Chat:": [addSend, addTail],
  "Operate a cluster:": [
    addStatus,
    addAdminLink,
    addDrain,
    addRetention,
    addImport,
    addExport,
    addBench,
  ],
  "Grow a cluster:": [addInvite, addJoin, addFormGroup, addRebalance, addMigrate, addRetire],
  "Keep history safe:": [addBackup, addRestore, addVerify, addKeys],
};

/** The whole command line. Parsing it throws where commander would exit. */
export function createProgram(): Command {
  const program = new Command("tigerchat")
    .description("A replicated, durable chat back end in one executable.")
    .version(version)
    .exitOverride()
    .showHelpAfterError("  Add --help for the options and an example.")
    .configureOutput({
      outputError: (text, write) => write(text.split("\n").map(escapeControls).join("\n")),
    })
    .addHelpText("after", examples("dev", "send general hello --data tigerchat-data"));
  for (const [heading, commands] of Object.entries(COMMAND_GROUPS)) {
    program.commandsGroup(heading);
    for (const addCommand of commands) addCommand(program);
  }
  return program.commandsGroup("Help:").helpCommand(true);
}
