import { expect } from "bun:test";
import { readFileSync } from "node:fs";
import { demoApp } from "../../app/demo/demo-app.ts";
import { numbered, onCluster, TIMEOUT_MS } from "../cluster/cluster-test.ts";
import { eventually } from "../cluster/eventually.ts";
import { tokenKeyOf } from "../sdk-fixture.ts";
import { browserTest, expectPresentable, launchChromium, openPage } from "./chromium.ts";

const MARKUP = '<img src=x onerror="window.wasRun=1">';
const PHONE = { viewport: { width: 375, height: 720 }, hasTouch: true, isMobile: true };

/** The demo, for a page that tries `first` before the other nodes. `backEnd` must stay up. */
function serveDemo(cluster, first, backEnd) {
  const app = demoApp({
    tokenKey: tokenKeyOf(cluster),
    nodeUrls: [first, ...cluster.others(first)].map(({ url }) => url),
    api: (request) => fetch(new Request(backEnd.url + new URL(request.url).pathname, request)),
  });
  return Bun.serve({ hostname: "127.0.0.1", port: 0, fetch: app.fetch });
}

/** Someone at the demo's page. */
async function visit(browser, url, options) {
  const { page, problems } = await openPage(browser, options);
  const origins = new Set();
  page.on("request", (request) => origins.add(new URL(request.url()).origin));
  await page.goto(String(url));
  const message = (text) => page.locator(".message:not(.pending)", { hasText: text }).last();
  return {
    page,
    problems,
    origins,
    message,
    sees: (selector, text) => page.locator(selector, { hasText: text }).first().waitFor(),
    bodies: () => page.locator(".room .body").allTextContents(),
    async signIn(name) {
      await page.getByLabel("Your name").fill(name);
      await page.keyboard.press("Enter");
      await page.getByText("Welcome to #general").waitFor();
    },
    async say(text) {
      await page.locator("textarea").last().fill(text);
      await page.keyboard.press("Enter");
    },
    async act(text, action) {
      await message(text).hover();
      await message(text).getByRole("button", { name: action, exact: true }).click();
    },
  };
}

browserTest(
  "two users on different nodes chat, and see each message once when a node is killed",
  onCluster({}, async (cluster) => {
    const doomed = await cluster.primary();
    const [other] = cluster.others(doomed);
    await using adasSite = serveDemo(cluster, doomed, other);
    await using evesSite = serveDemo(cluster, other, other);
    await using browser = await launchChromium();
    const ada = await visit(browser, adasSite.url);
    const eve = await visit(browser, evesSite.url);
    await ada.signIn("Ada");
    await eve.signIn("<b>Eve</b>");
    const nodeOf = ({ page }) => page.locator("[data-status=online]").getAttribute("title");
    expect([await nodeOf(ada), await nodeOf(eve)]).toEqual([doomed.url, other.url]);
    await Promise.all([ada.sees(".people li", "<b>Eve</b>"), eve.sees(".people li", "Ada")]);

    await eve.page.locator("textarea").pressSequentially("hm");
    await ada.sees(".typing", "<b>Eve</b> is typing");
    await eve.say(MARKUP);
    await ada.message(MARKUP).waitFor();
    await ada.say("helo");
    await ada.act("helo", "Edit");
    await ada.say("hello");
    await eve.sees(".body", "hello (edited)");
    await eve.act("hello", "React with 👍");
    await ada.act("hello", "React with 👍");
    await Promise.all([ada, eve].map((user) => user.sees(".chip", "👍 2")));
    await eve.act("hello", "Reply in thread");
    await eve.say("in a thread");
    await ada.page.getByRole("button", { name: "1 reply" }).click();
    await ada.sees(".thread .body", "in a thread");
    for (const { page } of [ada, eve]) await page.keyboard.press("Escape");

    const file = { name: `${MARKUP}.html`, mimeType: "text/html", buffer: Buffer.from(MARKUP) };
    await ada.page.locator("input[type=file]").setInputFiles(file);
    await ada.say("a file");
    const [download] = await Promise.all([
      eve.page.waitForEvent("download"),
      eve.page.locator(".file", { hasText: file.name }).click(),
    ]);
    expect(readFileSync(await download.path(), "utf8")).toBe(MARKUP);
    expect([...ada.problems, ...eve.problems]).toEqual([]);

    // Frozen first, the node is sure to die with some of Ada's messages unanswered.
    const [adas, eves] = [numbered("ada", 9), numbered("eve", 9)];
    for (const [index, text] of adas.entries()) {
      if (index === 3) doomed.freeze();
      await Promise.all([ada.say(text), eve.say(eves[index])]);
      if (index !== 4) continue;
      await ada.sees(".pending", text);
      await doomed.kill();
    }
    for (const user of [ada, eve]) {
      await Promise.all([user.message(adas[8]).waitFor(), user.message(eves[8]).waitFor()]);
    }
    const bodies = await ada.bodies();
    expect(bodies.slice(0, 3)).toEqual([MARKUP, "hello (edited)", "a file"]);
    expect(bodies.filter((body) => body.startsWith("<ada"))).toEqual(adas);
    expect(bodies.filter((body) => body.startsWith("<eve"))).toEqual(eves);
    expect(await eve.bodies()).toEqual(bodies);
    expect(await nodeOf(ada)).not.toBe(doomed.url);

    await eve.page.reload();
    await eve.sees(".chip[aria-pressed=true]", "👍 2");
    expect(await eve.bodies()).toEqual(bodies);
    for (const { page, problems } of [ada, eve]) {
      expect(await page.locator("b, img[src=x]").count()).toBe(0);
      expect(await page.evaluate("window.wasRun")).toBeUndefined();
      expect(problems.filter((text) => !/net::ERR_|WebSocket connection/.test(text))).toEqual([]);
    }
    await ada.page.close();
    await eve.sees(".count", "1 here");
  }),
  TIMEOUT_MS,
);

browserTest(
  "dev serves the demo whole: light and dark, on a phone and by keyboard",
  onCluster({ size: 1, isStopped: true }, async (cluster) => {
    const [node] = cluster.nodes;
    await node.start(["dev"]).ready();
    await using browser = await launchChromium();
    const ada = await visit(browser, node.url);
    const grace = await visit(browser, node.url, { ...PHONE, colorScheme: "dark" });
    await expectPresentable(ada.page, "demo-sign-in");
    const picture = await ada.page.locator(".sign-in").screenshot();
    await ada.signIn("Ada");
    await grace.signIn("Grace");

    await ada.say("The new sign-in page is up. What do you think?");
    const file = { name: "sign-in.png", mimeType: "image/png", buffer: picture };
    await ada.page.locator("input[type=file]").setInputFiles(file);
    await ada.page.keyboard.press("Enter");
    await grace.page.locator(".file img").waitFor();
    await grace.message("What do you think?").tap();
    await grace.page.getByRole("button", { name: "React with 🎉" }).tap();
    await grace.say("Lovely. Can we ship it on Friday?");
    await ada.message("Friday?").waitFor();

    await ada.say("Wrong room");
    await ada.message("Wrong room").waitFor();
    await ada.page.keyboard.press("ArrowUp");
    await ada.sees(".tag", "Editing");
    await ada.say("Wrong room, sorry");
    await ada.message("sorry").waitFor();
    ada.page.once("dialog", (dialog) => dialog.accept());
    await ada.act("sorry", "Delete");
    await grace.sees(".body", "This message was deleted.");

    await ada.page.mouse.move(0, 0);
    await ada.page.getByRole("log").focus();
    for (const key of ["ArrowUp", "ArrowUp", ...Array(5).fill("Tab"), "Enter"]) {
      await ada.page.keyboard.press(key);
    }
    await ada.say("Thursday, if the tests pass.");
    await grace.sees(".replies", "1 reply");

    await Promise.all(["one", "two"].map((key) => node.send("random", key, "psst")));
    await Promise.all([ada, grace].map((user) => user.sees("a[href='#random']", "2 unread")));
    await grace.page.locator("textarea").pressSequentially("Even better");
    await ada.sees(".typing", "Grace is typing");
    await expectPresentable(ada.page, "demo-light");
    await expectPresentable(grace.page, "demo-phone");
    await ada.page.emulateMedia({ colorScheme: "dark" });
    await expectPresentable(ada.page, "demo-dark");
    await grace.page.getByRole("button", { name: "1 reply" }).tap();
    await expectPresentable(grace.page, "demo-phone-thread");

    await ada.page.getByRole("link", { name: "random" }).click();
    await ada.message("psst").waitFor();
    await eventually("the read marker", async () => {
      const { markers } = (await node.request("/v1/rooms/random/read")).body;
      return markers.some(({ user, op }) => user === "Ada" && op === 2);
    });
    expect([...ada.problems, ...grace.problems]).toEqual([]);
    expect([...ada.origins]).toEqual([node.url]);
  }),
  TIMEOUT_MS,
);
