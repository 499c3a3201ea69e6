// Writes what the npm package ships: the program as one script for Bun, and the SDK.
import { buildClient } from "./build-client.ts";
import { bundleOptions } from "./bundle.ts";

await Bun.build({
  ...(await bundleOptions()),
  outdir: "dist/program",
  // npm installs the addon that suits the user's machine.
  external: ["@node-rs/crc32"],
});
await buildClient("dist/client");
