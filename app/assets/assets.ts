// What browsers are served. The executable holds it ready-made; from source it is made on first use.
import { extname, join } from "node:path";
import { present } from "../../net/assert.ts";

/** Each asset's name, and its source from the project's root. */
const ASSETS = {
  "demo.html": "app/demo/page/index.html",
  "demo.js": "app/demo/page/main.ts",
  "demo.css": "app/demo/page/style.css",
  "admin.js": "web-admin/page/main.ts",
  "admin.css": "web-admin/page/style.css",
  "icon.svg": "app/demo/page/icon.svg",
} as const;

export type AssetName = keyof typeof ASSETS;

/** Defined by `scripts/build.ts`, and so only in the executable. */
declare const EMBEDDED_ASSETS: Record<AssetName, string> | undefined;

const texts = new Map<string, Promise<string> | string>(
  typeof EMBEDDED_ASSETS === "undefined" ? [] : Object.entries(EMBEDDED_ASSETS),
);

/** Scripts and style sheets are bundled with what they import. Other files are taken as they are. */
async function make(name: AssetName): Promise<string> {
  const source = join(import.meta.dir, "../..", ASSETS[name]);
  if (![".js", ".css"].includes(extname(name))) return await Bun.file(source).text();
  const { outputs } = await Bun.build({ entrypoints: [source], target: "browser", minify: true });
  return await present(outputs[0]).text();
}

/** Every asset's text, for embedding. */
export async function makeAssets(): Promise<Record<string, string>> {
  const names = Object.keys(ASSETS) as AssetName[];
  return Object.fromEntries(await Promise.all(names.map(async (name) => [name, await make(name)])));
}

/** The asset, with the media type that its name implies. */
export async function assetResponse(name: AssetName): Promise<Response> {
  const text = texts.get(name) ?? make(name);
  texts.set(name, text);
  const headers = {
    "Content-Type": Bun.file(name).type,
    "Cache-Control": "no-cache",
    "X-Content-Type-Options": "nosniff",
  };
  return new Response(await text, { headers });
}
