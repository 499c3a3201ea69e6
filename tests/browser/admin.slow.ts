// One admin's day in real Chromium: every page, and every action on it.
import { expect } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { PASSWORD, printedLink, setAdmin } from "../cluster/admin-client.ts";
import { JsonClient } from "../cluster/clients.ts";
import { onCluster, TIMEOUT_MS } from "../cluster/cluster-test.ts";
import { handsOn } from "./admin-hands.ts";
import { browserTest, launchChromium, openPage } from "./chromium.ts";

const ROOM = "<i>café</i> / ?&";
const MARKUP = '<img src=x onerror="alert(1)"> stays text';

async function tendRooms(page, hands, node) {
  const { see, follow, press, submit, confirm, inspect } = hands;
  await follow("Rooms");
  await see("No rooms yet");
  await node.send("general", "1", "Good morning");
  await node.send(ROOM, "1", MARKUP);
  await submit("Save limits", { "Days to keep": "30" });
  await confirm();
  await see("limits are saved");
  expect((await node.request("/v1/retention")).body.max_age_seconds).toBe(30 * 86_400);
  await inspect("rooms");
  await submit("Search", { "Find a room": "CAFÉ" });
  await page.waitForURL(/q=/);
  expect(await page.locator("tbody a").allTextContents()).toEqual([ROOM]);

  await follow(ROOM);
  await see(MARKUP);
  await submit("Send", { Message: "x".repeat(3000) });
  await see("2048");
  expect(await page.getByLabel("Message", { exact: true }).inputValue()).toHaveLength(3000);
  await submit("Send", { Message: "From the page", "Send as": "grace" });
  await see("From the page");
  await node.send(ROOM, "2", "Arrives by itself");
  await see("Arrives by itself");
  await press("Delete message 3");
  await press("Cancel");
  await press("Delete message 2");
  await confirm();
  await see("This message was deleted.");
  await inspect("room");
  const [download] = await Promise.all([page.waitForEvent("download"), follow("Export")]);
  const lines = readFileSync(await download.path(), "utf8")
    .trim()
    .split("\n");
  expect(lines.slice(0, 3).map((line) => JSON.parse(line).body)).toEqual([
    MARKUP,
    "",
    "Arrives by itself",
  ]);
  await submit("Search", { "Find a message": "arrives" });
  await see("Matching messages");
  expect(await page.locator(".body").allTextContents()).toEqual(["Arrives by itself"]);

  await follow("Members");
  await page.getByLabel("Role").selectOption("moderator");
  await submit("Set role", { "User id": "bob" });
  await see("is now moderator");
  await inspect("members");
  await press("Remove bob");
  await see("No members");

  await follow("Retention");
  await submit("Save limits", { "Events per room": "500" });
  await confirm();
  await see("has its own limits");
  await inspect("retention");
  await press("Follow the cluster");
  await confirm();
  await see("This room follows the cluster's limits");
}

async function tendUsers(hands, node) {
  const { see, follow, press, submit, confirm, inspect, secret } = hands;
  const statusWith = async (token) =>
    (
      await node.request("/v1/rooms/general/events", {
        headers: { authorization: `Bearer ${token}` },
      })
    ).status;
  await follow("Users");
  await see("Nobody is connected");
  await submit("Issue token", { "User id": "carol", Rooms: "general" });
  const stolen = await secret("Token");
  expect(await statusWith(stolen)).toBe(200);
  await submit("Revoke token", { "The token, or its id": stolen });
  await confirm();
  await see("The token is revoked");
  expect(await statusWith(stolen)).toBe(401);

  await submit("Issue token", { "User id": "alice", Rooms: "general, team-*" });
  const token = await secret("Token");
  const client = await JsonClient.connect(node.url, token);
  await see("Online now: 1");
  await inspect("users");
  await follow("alice");
  await submit("Ban", { "Room to ban from": "general" });
  await see("is banned from general");
  expect(await statusWith(token)).toBe(403);
  await inspect("user");
  await press("Unban from general");
  await see("no longer banned");
  await press("Disconnect");
  await client.closed;
  await see("Not connected");
  expect(await statusWith(token)).toBe(200);
  await press("Revoke all tokens");
  await confirm();
  await see("Every token of alice is revoked");
  expect(await statusWith(token)).toBe(401);
}

async function tendWebhooks(hands, node) {
  const { see, follow, press, submit, confirm, inspect, secret } = hands;
  let status = 500;
  using receiver = Bun.serve({
    hostname: "127.0.0.1",
    port: 0,
    fetch: () => new Response("", { status }),
  });
  await follow("Webhooks");
  await see("No webhooks");
  await submit("Add webhook", { URL: receiver.url.href, Rooms: "general" });
  expect(await secret("Secret")).toStartWith("whsec_");
  await node.send("general", "2", "For the webhook");
  await see("Failing");
  await inspect("webhooks");
  status = 200;
  await see("Delivering");
  await press(`Remove ${receiver.url.href}`);
  await confirm();
  await see("No webhooks");
}

async function tendAdmins(hands, node) {
  const { see, follow, press, submit, confirm, inspect, secret } = hands;
  await setAdmin(node, "grace");
  await follow("Admins");
  await press("Invite an admin");
  expect(await secret("Link")).toContain("/admin/link/");
  await press("Copy");
  await inspect("admins");
  await press("Remove grace");
  await confirm();
  await see("grace is no longer an admin");
  await submit("Change password", {
    "Current password": "wrong",
    "New password": "a newer password",
  });
  await see("is wrong");
  await submit("Change password", {
    "Current password": PASSWORD,
    "New password": "a newer password",
  });
  await see("Your password is changed");
}

browserTest(
  "the first admin signs in, drains a node, and is told when the majority is lost",
  onCluster({}, async (cluster) => {
    await using browser = await launchChromium();
    const { page, problems } = await openPage(browser);
    const hands = handsOn(page);
    const { see, follow, press, submit, confirm, inspect } = hands;
    const [a, b, c] = cluster.nodes;

    await page.goto(await printedLink(a));
    await inspect("link");
    await page.getByLabel("Name").focus();
    await page.keyboard.type("Ada");
    await page.keyboard.press("Tab");
    await page.keyboard.type(`${PASSWORD}\n`);
    await page.locator(".chart canvas").nth(3).waitFor();
    await see("All 3 nodes are up");
    await inspect("overview");

    await follow("Nodes");
    await press("Drain a");
    await confirm();
    await see("Node a is drained");
    expect((await a.request("/readyz")).status).toBe(503);
    await inspect("nodes");
    await press("Resume a");
    await see("taking clients again");

    await press("Sign out");
    await see("Forgot your password?");
    await Promise.all([b.kill(), c.kill()]);
    await page.goto(`${a.url}/admin/nodes`);
    await submit("Sign in", { Name: "ada", Password: "not the password" });
    await see("is wrong");
    await inspect("sign-in");
    await submit("Sign in", { Password: PASSWORD });
    await see("It does not answer");
    await follow("See what is wrong");
    await see("can't reach nodes b and c");
    await inspect("no-majority");
    b.start();
    await see("Node c is down. Chat is working");
    expect(problems).toEqual([]);

    await a.kill();
    await see("Node a is not answering");
  }),
  TIMEOUT_MS,
);

browserTest(
  "an admin tends rooms, users, webhooks, admins and backups, and the audit log has it",
  onCluster({ size: 1 }, async (cluster) => {
    await using browser = await launchChromium();
    const { page, problems } = await openPage(browser);
    const hands = handsOn(page);
    const { see, follow, press, submit, inspect } = hands;
    const [node] = cluster.nodes;
    await setAdmin(node, "ada");
    await page.goto(`${node.url}/admin`);
    await submit("Sign in", { Name: "ada", Password: PASSWORD });
    await see("This is the only node");

    await tendRooms(page, hands, node);
    await tendUsers(hands, node);
    await tendWebhooks(hands, node);
    await tendAdmins(hands, node);

    await follow("Backups");
    await see("No backup here yet");
    await press("Back up now");
    await see("Holds everything up to");
    expect(await Bun.file(join(node.folder, "backup", "tigerchat-backup.json")).exists()).toBe(
      true,
    );
    await inspect("backups");
    await follow("Settings");
    await see("cluster.failure_timeout_ms");
    await inspect("settings");
    await follow("Audit log");
    const ownDeeds = await page.locator("tbody tr", { hasText: /^\S.*ada/ }).allInnerTexts();
    for (const deed of ["Exported a room", "Issued a token", "Set a role", "Deleted a message"]) {
      expect(ownDeeds.join("\n")).toContain(deed);
    }
    await inspect("audit");
    expect(problems).toEqual([]);
  }),
  TIMEOUT_MS,
);
