import { rmSync } from "node:fs";
import { join } from "node:path";

const ROOT = join(import.meta.dir, "..");

/** Writes the SDK as the package ships it: its two entries, and their types under `types/`. */
export async function buildClient(outdir: string): Promise<void> {
  rmSync(outdir, { recursive: true, force: true });
  await Bun.build({
    entrypoints: ["index.ts", "verify.ts"].map((name) => join(ROOT, "net/client", name)),
    outdir,
    target: "browser",
    // Both entries must throw the one class of error.
    splitting: true,
    external: ["@noble/*"],
  });
  const tsc = join(ROOT, "node_modules/.bin/tsc");
  await Bun.$`${tsc} -p ${join(ROOT, "net/client")} --outDir ${join(outdir, "types")}`;
}
