// A stand-in for the Dockerfile's build image, since the engine under test can reach no registry.
// It is this machine's Node and npm, a few tools, and an npm cache with the project's packages.
import { cpSync, mkdirSync, realpathSync } from "node:fs";
import { dirname, join } from "node:path";
import { run } from "../cluster/executable.ts";
import { ROOT, runIn } from "./checkout.ts";

const TOOLS = ["node", "sh", "bash", "env", "cp", "grep", "ldd", "mkdir", "sort"];
const CACHE = "/npm-cache";

function pathOf(program: string): string {
  return realpathSync(Bun.which(program) ?? program);
}

/** Writes the image's files into `folder`. It needs the npm registry. */
export async function writeBuildImage(folder: string): Promise<void> {
  const add = (from: string, to: string) =>
    cpSync(realpathSync(from), join(folder, to), { recursive: true });
  const project = join(folder, "tmp/project");
  for (const file of ["package.json", "package-lock.json", ".npmrc"]) {
    cpSync(join(ROOT, file), join(project, file));
  }
  await runIn(project, "npm", "ci", "--ignore-scripts", "--cache", join(folder, CACHE));

  // Bun and the addon load libraries that every glibc image has, but Node may not use.
  const addons = new Bun.Glob(`${project}/node_modules/@node-rs/*-gnu/*.node`).scanSync();
  const { stdout } = await run(["ldd", process.execPath, ...addons, ...TOOLS.map(pathOf)]);
  for (const library of new Set(stdout.match(/\/\S+(?= \(0x)/g))) add(library, library);
  for (const tool of TOOLS) add(pathOf(tool), `/usr/bin/${tool}`);
  add(dirname(dirname(pathOf("npm"))), "/usr/lib/npm");
  mkdirSync(join(folder, "root"));
  await runIn(folder, "rm", "-r", "tmp/project");
  await runIn(folder, "ln", "-s", "usr/bin", "bin");
  await runIn(folder, "ln", "-s", "../lib/npm/bin/npm-cli.js", "usr/bin/npm");

  // The cache is keyed by the registry's address.
  const registry = (await runIn(ROOT, "npm", "config", "get", "registry")).trim();
  await Bun.write(
    join(folder, "root/.npmrc"),
    `offline=true\ncache=${CACHE}\nregistry=${registry}\n`,
  );
}
