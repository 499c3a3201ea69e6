import { exitWithFailure } from "./cli/failure.ts";
import { watchOutput } from "./cli/output.ts";
import { createProgram } from "./cli/program.ts";

// Nothing may run on after one of these: a node's state can no longer be trusted.
process.on("uncaughtException", exitWithFailure);
process.on("unhandledRejection", exitWithFailure);
watchOutput();

try {
  await createProgram().parseAsync();
  process.exit(0);
} catch (error) {
  exitWithFailure(error);
}
