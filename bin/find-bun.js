// Prints the path of the Bun that was installed with this package.
import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";

const manifest = createRequire(import.meta.url).resolve("bun/package.json");
const name = `@oven/bun-${process.platform}-${process.arch === "arm64" ? "aarch64" : process.arch}`;
const folders = createRequire(manifest).resolve.paths(name);
const unmoved = folders.map((folder) => join(folder, name, "bin/bun")).find(existsSync);
// Bun's install script moves the program out of its platform's package, but npm may not run it.
console.log(unmoved ?? join(dirname(manifest), "bin/bun.exe"));
