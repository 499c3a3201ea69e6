import { inspect } from "node:util";
import { CommanderError } from "commander";
import { ChatError, OperatorError } from "../../net/errors.ts";
import { escapeControls } from "../node/terminal-text.ts";
import { writeStandardError } from "./standard-error.ts";

/** A command line that can't be right, whatever state the cluster is in. */
export class UsageError extends OperatorError {
  override readonly name = "UsageError";
}

/** What to print for a failure, and the exit status. Only a bug shows a stack trace. */
export function describeFailure(error: unknown): { text: string; status: number } {
  // Commander has printed its own message, or the help that was asked for.
  if (error instanceof CommanderError) return { text: "", status: error.exitCode === 0 ? 0 : 2 };
  if (error instanceof ChatError) {
    return { text: `error: ${escapeControls(error.message)} (${error.code})\n`, status: 1 };
  }
  if (error instanceof OperatorError) {
    const hint = error.hint === undefined ? "" : `  ${escapeControls(error.hint)}\n`;
    const status = error instanceof UsageError ? 2 : 1;
    return { text: `error: ${escapeControls(error.message)}\n${hint}`, status };
  }
  return { text: `error: ${inspect(error)}\n`, status: 1 };
}

export function exitWithFailure(error: unknown): never {
  const { text, status } = describeFailure(error);
  writeStandardError(text);
  process.exit(status);
}
