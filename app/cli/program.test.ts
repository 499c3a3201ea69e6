import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { OperatorError } from "../../net/errors.ts";
import { describeFailure } from "./failure.ts";
import { createProgram } from "./program.ts";

const NAMES = createProgram().commands.map((command) => command.name());

async function run(commandLine) {
  const program = createProgram();
  let printed = "";
  const write = (text) => {
    printed += text;
  };
  for (const command of [program, ...program.commands]) {
    command.configureOutput({ writeOut: write, writeErr: write });
  }
  const failure = await program
    .parseAsync(commandLine.split(" "), { from: "user" })
    .catch((e) => e);
  const { text, status } = describeFailure(failure);
  return { text: printed + text, status };
}

test.each(NAMES)("%s has help with an example, and a section in the manual", async (name) => {
  expect(await run(`${name} --help`)).toEqual({
    text: expect.stringMatching(new RegExp(`Examples?:\n  tigerchat ${name}`)),
    status: 0,
  });
  const manual = readFileSync(new URL("../../docs/commands.md", import.meta.url), "utf8");
  expect(manual).toContain(`\n## ${name}\n`);
});

test.each([
  ["stat", "Did you mean start?"],
  ["start", "required option '--data"],
  ["dev --port 70000", "from 1 to 65534"],
  ["init d --node a=one --node b=two", "1 or 3 nodes"],
  ["init d --node ../a=one", "needs a name"],
  ["token --data d --user u --ttl soon", "such as 90s"],
  ["tail a\x1b[2Jb", "'a\\u001b[2Jb' is invalid"],
])("%j is wrong usage", async (commandLine, cause) => {
  expect(await run(commandLine)).toEqual({ text: expect.stringContaining(cause), status: 2 });
});

test("only a bug is shown with a stack trace", () => {
  expect(describeFailure(new OperatorError("no room", "Make some."))).toEqual({
    text: "error: no room\n  Make some.\n",
    status: 1,
  });
  expect(describeFailure(new TypeError("bug")).text).toContain("program.test.ts");
});
