import { expect, test } from "bun:test";
import { expectEverywhere, numbered, onCluster, TIMEOUT_MS } from "./cluster/cluster-test.ts";
import { eventually } from "./cluster/eventually.ts";
import { connect, recorder } from "./sdk-fixture.ts";

const env = { TIGERCHAT_LIMITS_SENDS_PER_SECOND: "400", TIGERCHAT_LIMITS_SEND_BURST: "20" };

test(
  "sends keep their order through rate limits, a killed node and a frozen one",
  onCluster({ env }, async (cluster) => {
    const primary = await cluster.primary();
    const chat = connect(cluster, "alice", { first: primary, timeoutMs: 1500 });
    const causes = [];
    chat.onError(({ message }) => causes.push(message));
    const room = chat.room("general");
    const heard = recorder();
    room.subscribe({ after: 0, ...heard });

    const bodies = numbered("m", 600);
    const sent = Promise.all(bodies.map((body) => room.send(body)));
    await heard.until(50);
    expect(chat.unacknowledged).toBeGreaterThan(0);
    await primary.kill();
    const acks = await sent;
    expect(acks.map(({ op }) => op)).toEqual(bodies.map((_, index) => index + 1));

    await cluster.start();
    const frozen = cluster.nodes.find(({ url }) => url === chat.url);
    frozen.freeze();
    const more = numbered("n", 50);
    await Promise.all(more.map((body) => room.send(body)));
    expect(causes).toContain(`${frozen.url} does not answer`);
    // It wakes up with the first copies of those sends still in its socket.
    frozen.thaw();
    await cluster.settled();

    await heard.until(650);
    expect(heard.bodies()).toEqual([...bodies, ...more]);
    await expectEverywhere(cluster, "general", [...bodies, ...more]);
  }),
  TIMEOUT_MS,
);

test(
  "with no majority sends wait, and an idle reader leaves a frozen node",
  onCluster({}, async (cluster) => {
    const [a, b, c] = cluster.nodes;
    const writer = connect(cluster, "alice", { timeoutMs: 20_000 });
    const room = writer.room("general");
    await room.send("before");
    const causes = [];
    writer.onError(({ message }) => causes.push(message));
    await Promise.all([b.kill(), c.kill()]);
    const sent = Promise.all(["one", "two", "three"].map((body) => room.send(body)));
    await eventually("the node to give the sends up", () => causes.length > 0);
    await cluster.start();
    await sent;
    await expectEverywhere(cluster, "general", ["before", "one", "two", "three"]);

    const reader = connect(cluster, "bob", { first: a, timeoutMs: 800 });
    const heard = recorder();
    await reader.room("general").subscribe(heard).ready;
    const frozen = cluster.nodes.find(({ url }) => url === reader.url);
    frozen.freeze();
    const [other] = cluster.others(frozen);
    await eventually("a send", async () => (await other.send("general", "k", "after")).body.op);
    await heard.until(1);
    expect(heard.bodies()).toEqual(["after"]);
    expect((await reader.room("general").events()).head).toBe(5);
  }),
  TIMEOUT_MS,
);
