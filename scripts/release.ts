// Writes an executable for each platform, and their checksums, to dist/release.
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { present } from "../net/assert.ts";
import { compile } from "./bundle.ts";

const OUTDIR = "dist/release";

/** Each platform, as Bun's compiler, Bun's packages and the CRC addon's packages name it. */
const PLATFORMS = [
  { name: "linux-x64", target: "bun-linux-x64", bun: "linux-x64", addon: "linux-x64-gnu" },
  {
    name: "linux-arm64",
    target: "bun-linux-arm64",
    bun: "linux-aarch64",
    addon: "linux-arm64-gnu",
  },
  { name: "macos-x64", target: "bun-darwin-x64", bun: "darwin-x64", addon: "darwin-x64" },
  { name: "macos-arm64", target: "bun-darwin-arm64", bun: "darwin-aarch64", addon: "darwin-arm64" },
] as const;

const lock: { packages: Record<string, { version: string; integrity: string }> } =
  await Bun.file("package-lock.json").json();
const scratch = mkdtempSync(join(tmpdir(), "tigerchat-release-"));
process.on("exit", () => rmSync(scratch, { recursive: true }));

/** Unpacks the very bytes that the lock file names, whatever platform they are for. */
async function fetchPackage(name: string): Promise<string> {
  const { version, integrity } = present(lock.packages[`node_modules/${name}`], name);
  const folder = mkdtempSync(join(scratch, "package-"));
  const packed = await Bun.$`npm pack ${name}@${version} --loglevel=error`.cwd(folder).text();
  const tarball = join(folder, packed.trim());
  if (`sha512-${Bun.SHA512.hash(readFileSync(tarball), "base64")}` !== integrity) {
    throw new Error(`${name}@${version} does not match its hash in package-lock.json`);
  }
  await Bun.$`tar -xzf ${tarball} -C ${folder}`;
  return join(folder, "package");
}

rmSync(OUTDIR, { recursive: true, force: true });
mkdirSync(OUTDIR, { recursive: true });
let checksums = "";
for (const { name, target, bun, addon } of PLATFORMS) {
  const file = `tigerchat-${name}`;
  const bunPath = join(await fetchPackage(`@oven/bun-${bun}`), "bin/bun");
  const crcAddonPath = join(await fetchPackage(`@node-rs/crc32-${addon}`), `crc32.${addon}.node`);
  await compile(join(OUTDIR, file), { target, bunPath, crcAddonPath });

  // Most of these can't be run here, and one with the wrong addon would fail only at its first start.
  const bytes = readFileSync(join(OUTDIR, file));
  if (!bytes.includes(readFileSync(crcAddonPath))) throw new Error(`${file} lacks its CRC addon`);
  checksums += `${Bun.SHA256.hash(bytes, "hex")}  ${file}\n`;
  console.error(`Built ${join(OUTDIR, file)}`);
}
writeFileSync(join(OUTDIR, "SHA256SUMS"), checksums);
