// Growing and shrinking a cluster from the admin page, in real Chromium.
import { expect } from "bun:test";
import { join } from "node:path";
import { roomNamed } from "../../net/ids.ts";
import { PASSWORD, setAdmin } from "../cluster/admin-client.ts";
import { numbered, onCluster, sendAll, TIMEOUT_MS } from "../cluster/cluster-test.ts";
import { executable, outputOf } from "../cluster/executable.ts";
import { freePort } from "../cluster/free-port.ts";
import { handsOn } from "./admin-hands.ts";
import { browserTest, launchChromium, openPage } from "./chromium.ts";

async function signIn(browser, node) {
  const { page, problems } = await openPage(browser);
  const hands = handsOn(page);
  await setAdmin(node, "ada");
  await page.goto(`${node.url}/admin`);
  await hands.submit("Sign in", { Name: "ada", Password: PASSWORD });
  return { page, problems, ...hands };
}

const env = {
  TIGERCHAT_MIGRATION_GHOST_MS: "100",
  // The large room below then takes a minute, and the others no time.
  TIGERCHAT_MIGRATION_COPY_BYTES_PER_SECOND: String(64 * 1024),
};

browserTest(
  "an admin empties a group, moves a vShard, rebalances, and withdraws a move",
  onCluster({ size: 1, init: ["--shards", "3"], env }, async (cluster) => {
    const [a] = cluster.nodes;
    const owners = async () => (await a.request("/v1/moves")).body.owners;
    await using browser = await launchChromium();
    const { page, problems, see, follow, press, submit, confirm, inspect } = await signIn(
      browser,
      a,
    );
    async function move(room, to) {
      await page.getByRole("combobox", { name: "To" }).selectOption(String(to));
      await submit("Move", { vShard: "", "Or a room": room });
      await see(`vShard ${roomNamed(room).vshard} goes to Rooms ${to}`);
    }
    async function runPlan() {
      await press("Run this plan");
      await see(/Started moving \d{3} vShards/);
      await page.getByRole("heading", { name: "Moves" }).waitFor({ state: "detached" });
    }

    await follow("Shards");
    await follow("Rebalance");
    await see("There is nothing to move");
    for (const room of ["one", "two", "three"]) await sendAll(cluster, a, room, numbered("m", 2));
    await follow("Shards");
    await follow("Empty Rooms 3");
    await see("341 → 0");
    await inspect("plan");
    await runPlan();
    await see("It holds nothing");
    expect(await page.locator(".shard-map i").count()).toBe(1024);

    await submit("Move", { vShard: "1024" });
    await page.getByRole("alert").getByText("vshard").waitFor();
    await move("one", 3);
    await see(/^1\svShard · 2\sevents/);
    await follow("Rebalance");
    await runPlan();
    expect((await owners()).filter((group) => group === 3).length).toBeGreaterThan(100);

    await sendAll(cluster, a, "large", numbered("large", 2000, 2000));
    const { vshard } = roomNamed("large");
    const home = (await owners())[vshard];
    await move("large", (home % 3) + 1);
    await see(/Copying: [\d,]+ of 2,000 events/);
    expect(await page.locator(".shard-map .shade-4.leaving").getAttribute("title")).toStartWith(
      `vShard ${vshard}: `,
    );
    await inspect("shards");
    await press("Withdraw moves");
    await confirm();
    await see("The moves are withdrawn");
    expect((await owners())[vshard]).toBe(home);
    await follow("Traffic");
    await see("The busiest");
    expect(problems).toEqual([]);
  }),
  TIMEOUT_MS,
);

browserTest(
  "an admin grows a cluster to seven nodes and three groups, replaces a host, and shrinks it",
  onCluster({ env }, async (cluster) => {
    const [a] = cluster.nodes;
    await using browser = await launchChromium();
    const { page, problems, see, follow, press, confirm, inspect, secret } = await signIn(
      browser,
      a,
    );
    /** Runs the command that the page shows, as the new host's operator would. */
    async function joinAs(name) {
      const command = (await secret("Command"))
        .replace("NAME=", `${name}=`)
        .replace("HOST", `127.0.0.1:${freePort()}`)
        .replace("--data node", `--data ${join(cluster.root, `new-${name}`)}`);
      await outputOf(executable(), ...command.split(" ").slice(1));
    }
    const card = (name) => page.locator("section", { has: page.getByRole("heading", { name }) });

    for (const role of ["replica", "replica", "replica", "edge"]) await cluster.join(role);
    await cluster.start();
    await follow("Nodes");
    await see("Replica of Rooms 2");
    await page.getByLabel("Third node").selectOption("d");
    await press("Form a group");
    await confirm();
    await see("A group has 3 different nodes");
    await page.getByLabel("Third node").selectOption("c");
    await press("Form a group");
    await confirm();
    await page.getByRole("row", { name: "Rooms 3 d, e, c Open" }).waitFor();
    await card("Groups").scrollIntoViewIfNeeded();
    await inspect("nodes-groups");

    await cluster.nodes[5].kill();
    await follow("Overview");
    await page.locator(".lane .down").waitFor();
    await page.locator(".lane .primary").nth(3).waitFor();
    expect(await page.locator(".diagram .node").count()).toBe(7);
    await page.locator(".diagram").scrollIntoViewIfNeeded();
    await inspect("overview-seven");

    await follow("Nodes");
    await press("Replace f");
    await inspect("nodes-replace");
    await joinAs("f");
    await page.getByLabel("Role").selectOption("edge");
    await press("Invite a node");
    await see("its name and address");
    await joinAs("h");
    await card(/^h Down/)
      .getByText(/^Edge/)
      .waitFor();
    await press("Retire h");
    await confirm();
    await see("Node h is retired");

    await follow("Shards");
    await press("Retire Rooms 3");
    await confirm();
    await see("Rooms 3 is retired");
    const { nodes, groups } = (await a.request("/v1/roster")).body;
    expect(nodes.map(({ name }) => name).join("")).toBe("abcdefg");
    expect(nodes[5].url).not.toBe(cluster.nodes[5].url);
    expect(groups.map(({ id }) => id)).toEqual([0, 1, 2]);
    expect(problems).toEqual([]);
  }),
  TIMEOUT_MS,
);
