import { renameSync } from "node:fs";
import { makeAssets } from "../app/assets/assets.ts";
import { buildClient } from "./build-client.ts";

const outfile = process.argv[2] ?? "dist/tigerchat";
// Built beside the target and renamed, so that a node running the old file is not disturbed.
const draft = `${outfile}.${process.pid}`;

await Bun.build({
  entrypoints: ["app/main.ts"],
  define: { EMBEDDED_ASSETS: JSON.stringify(await makeAssets()) },
  minify: { syntax: true, whitespace: true },
  sourcemap: "linked",
  // A node's behaviour must not depend on the folder it happens to be started from.
  compile: { outfile: draft, autoloadDotenv: false, autoloadBunfig: false },
});
renameSync(draft, outfile);
console.error(`Built ${outfile}`);

if (process.argv[2] === undefined) {
  await buildClient("dist/client");
  console.error("Built dist/client");
}
