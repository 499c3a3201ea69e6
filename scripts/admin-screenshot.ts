// Takes the README's picture: the overview of three real nodes under load. Build first.
import { chromium } from "playwright-core";
import { SendPipeline } from "../app/cli/client/send-pipeline.ts";
import { present } from "../net/assert.ts";
import { Cluster } from "../tests/cluster/cluster.ts";

const OUTPUT = "docs/images/admin.png";
const LOAD_SECONDS = 45;
const CLIENTS = 60;

await using cluster = await Cluster.init({ init: ["--shards", "2"] });
await cluster.start();
const node = present(cluster.nodes[0]);
const target = { urls: cluster.nodes.map(({ url }) => url), token: async () => cluster.token };
let isOver = false;

/** The clients arrive one after another, and each sends a burst now and then. */
async function chat(client: number): Promise<void> {
  await Bun.sleep((client * LOAD_SECONDS * 700) / CLIENTS);
  using pipeline = new SendPipeline(target, { firstUrlIndex: client, onAnswer() {}, onLost() {} });
  for (let ref = 0; !isOver; await Bun.sleep(Math.random() * 400)) {
    while (pipeline.size < 10) {
      const send = { type: "send", ref: ++ref, key: ref, room: `room-${client}`, body: "Hello" };
      pipeline.submit({ ref, json: JSON.stringify(send) });
    }
    while (pipeline.size > 0) await pipeline.exchange();
  }
}

const executablePath = process.env.TEST_CHROMIUM ?? present(Bun.which("chromium"), "Chromium");
await using browser = await chromium.launch({ executablePath });
const page = await browser.newPage({ viewport: { width: 1280, height: 780 } });
const link = await node.request<{ url: string }>("/v1/admin-links", { method: "POST", body: "{}" });
await page.goto(link.body.url);
await page.getByLabel("Name").fill("admin");
await page.getByLabel("Password").fill(crypto.randomUUID());
await page.getByRole("button").click();

const clients = Array.from({ length: CLIENTS }, (_, client) => chat(client));
await Bun.sleep(LOAD_SECONDS * 1000);
await page.screenshot({ path: OUTPUT });
isOver = true;
await Promise.all(clients);
console.error(`Wrote ${OUTPUT}`);
