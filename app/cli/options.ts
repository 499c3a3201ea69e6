// Options and argument parsers that several commands share.
import { type Command, InvalidArgumentError } from "commander";
import { ChatError } from "../../net/errors.ts";
import { checkedName } from "../../net/ids.ts";

const SECONDS_IN: Readonly<Record<string, number>> = { "": 1, s: 1, m: 60, h: 3600, d: 86_400 };

export interface ClusterOptions {
  readonly url?: string;
  readonly token?: string;
  readonly data?: string;
  readonly json?: boolean;
}

/** A subcommand that talks to a running cluster. */
export function clusterCommand(program: Command, name: string): Command {
  return program
    .command(name)
    .optionsGroup("Reaching the cluster:")
    .option("--url <urls>", "nodes to try, comma-separated (or TIGERCHAT_URL)")
    .option("--token <jwt>", "the token to present (or TIGERCHAT_TOKEN)")
    .option("--data <folder>", "take both from a node's folder, as an admin")
    .optionsGroup("Options:");
}

export interface BackupOptions {
  readonly keyFile?: string;
  readonly signer?: string;
}

/** Adds the options of a command that reads a backup. */
export function backupOptions(command: Command): Command {
  return command
    .option("--key-file <file>", "the key file of an encrypted backup's cluster")
    .option("--signer <fingerprint>", "refuse a backup that any other cluster signed", (text) => {
      if (/^[0-9a-f]{32}$/i.test(text)) return text.toLowerCase();
      throw new InvalidArgumentError("Expected the 32 digits that backup and status print.");
    });
}

/** The text that ends a command's help. */
export function examples(...commands: string[]): string {
  const heading = commands.length === 1 ? "Example" : "Examples";
  return `\n${heading}:\n${commands.map((command) => `  tigerchat ${command}`).join("\n")}`;
}

export function integerIn(min: number, max: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`Expected a whole number from ${min} to ${max}.`);
  };
}

export const groupNumber = integerIn(1, 65_535);

/** Seconds, from text such as `90`, `90s`, `15m`, `1.5h` or `30d`. */
export function durationSeconds(text: string): number {
  const [, amount, unit = ""] = /^(\d{1,9}(?:\.\d+)?)([smhd]?)$/.exec(text) ?? [];
  const seconds = Number(amount) * (SECONDS_IN[unit] ?? 0);
  if (seconds > 0) return seconds;
  throw new InvalidArgumentError("Expected a length of time such as 90s, 15m, 1h or 30d.");
}

function nameArgument(text: string, what: string): string {
  try {
    return checkedName(text, what);
  } catch (error) {
    throw error instanceof ChatError ? new InvalidArgumentError(`${error.message}.`) : error;
  }
}

export function roomName(text: string): string {
  return nameArgument(text, "The room name");
}

export function userId(text: string): string {
  return nameArgument(text, "The user id");
}
