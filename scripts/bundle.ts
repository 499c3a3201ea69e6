import { renameSync, rmSync } from "node:fs";
import { makeAssets } from "../app/assets/assets.ts";

/** Another platform's parts, as files on this machine. */
export interface Platform {
  readonly target: Bun.Build.CompileTarget;
  readonly bunPath: string;
  readonly crcAddonPath: string;
}

/** How the program is bundled, for an executable and for the npm package alike. */
export async function bundleOptions(): Promise<Bun.BuildConfig> {
  return {
    entrypoints: ["app/main.ts"],
    target: "bun",
    define: { EMBEDDED_ASSETS: JSON.stringify(await makeAssets()) },
    minify: { syntax: true, whitespace: true },
    sourcemap: "linked",
  };
}

/** Left alone, the bundler would embed the addon that npm installed for this machine. */
function crcAddon(path: string): Bun.BunPlugin {
  const contents = `export const { crc32c } = require(${JSON.stringify(path)});`;
  return {
    name: "crc-addon",
    setup(build) {
      build.onLoad({ filter: /@node-rs\/crc32\/index\.js$/ }, () => ({ contents, loader: "js" }));
    },
  };
}

/** Writes the executable for `platform`, or else for this machine. */
export async function compile(outfile: string, platform?: Platform): Promise<void> {
  // Built beside the target and renamed, so that a node running the old file is not disturbed.
  const draft = `${outfile}.${process.pid}`;
  await Bun.build({
    ...(await bundleOptions()),
    // Parsed ahead of time, which halves the start of a node and of every command. Only for this
    // platform, since no test here can run another's.
    bytecode: !platform || platform.target === `bun-${process.platform}-${process.arch}`,
    format: "esm",
    plugins: platform ? [crcAddon(platform.crcAddonPath)] : [],
    compile: {
      outfile: draft,
      // A node's behaviour must not depend on the folder it happens to be started from.
      autoloadDotenv: false,
      autoloadBunfig: false,
      ...(platform && { target: platform.target, executablePath: platform.bunPath }),
    },
  });
  renameSync(draft, outfile);
  // The executable holds its own copy.
  rmSync(`${draft}.map`, { force: true });
}
