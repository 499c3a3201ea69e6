import { buildClient } from "./build-client.ts";
import { compile } from "./bundle.ts";

const outfile = process.argv[2] ?? "dist/tigerchat";
await compile(outfile);
console.error(`Built ${outfile}`);

if (process.argv[2] === undefined) {
  await buildClient("dist/client");
  console.error("Built dist/client");
}
