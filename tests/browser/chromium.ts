// Real Chromium for tests: the program that `TEST_CHROMIUM` names, or else one on the path.
import { expect, test } from "bun:test";
import { join } from "node:path";
import AxeBuilder from "@axe-core/playwright";
import { type Browser, type BrowserContextOptions, chromium, type Page } from "playwright-core";

const WAIT_MS = 30_000;

const executablePath =
  process.env.TEST_CHROMIUM ||
  ["chromium", "chromium-browser", "google-chrome"].map((name) => Bun.which(name)).find(Boolean);

/** A test that needs Chromium. Without it, it is skipped aloud, or fails under CI. */
export function browserTest(name: string, body: () => Promise<void>, timeoutMs: number) {
  if (executablePath) return test(name, body, timeoutMs);
  const need = "Chromium, on the path or in TEST_CHROMIUM";
  if (process.env.CI) return test(name, () => Promise.reject(new Error(`CI needs ${need}`)));
  console.warn(`Skipping "${name}": it needs ${need}.`);
  return test.skip(name, body);
}

/** Hold it with `await using`. */
export function launchChromium(): Promise<Browser> {
  const args = ["--disable-gpu", "--disable-quic", "--disable-background-networking"];
  return chromium.launch({ executablePath, args: [...args, "--disable-component-update"] });
}

/** A page with storage of its own. `problems` gathers its exceptions and console errors. */
export async function openPage(browser: Browser, options: BrowserContextOptions = {}) {
  const context = await browser.newContext({ viewport: { width: 1200, height: 760 }, ...options });
  const page = await context.newPage();
  page.setDefaultTimeout(WAIT_MS);
  const problems: string[] = [];
  page.on("pageerror", (error) => problems.push(String(error)));
  page.on("console", (message) => message.type() === "error" && problems.push(message.text()));
  return { page, problems };
}

/** Expects no axe finding and no sideways scroll. With `TEST_SCREENSHOTS`, saves a picture there. */
export async function expectPresentable(page: Page, name: string): Promise<void> {
  const folder = process.env.TEST_SCREENSHOTS;
  if (folder) await page.screenshot({ path: join(folder, `${name}.png`) });
  const { violations } = await new AxeBuilder({ page }).analyze();
  expect(violations.flatMap(({ id, nodes }) => nodes.map(({ html }) => [id, html]))).toEqual([]);
  expect(await page.evaluate("document.documentElement.scrollWidth - innerWidth")).toBe(0);
}
