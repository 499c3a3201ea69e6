import { describe, expect, test } from "bun:test";
import { Command } from "../../net/frame.ts";
import { CLUSTER_ID } from "./keys.ts";
import { Story } from "./story.ts";

const mostAtOnce = (timesMs) =>
  Math.max(
    ...Map.groupBy(timesMs, (atMs) => atMs)
      .values()
      .map(({ length }) => length),
  );

describe("1: only what a majority has on disk is acknowledged", () => {
  test("a send waits for a second disk, and until then no one sees it", () => {
    const story = Story.begin().holdSyncs(1, 3).send(2, "hello").wait(100);
    expect(story.outcomes.get("hello")).toBeUndefined();
    expect(story.read(2)).toEqual([]);
    expect(story.fannedOut.get(2)).toEqual([]);

    story.releaseSyncs(3).wait(20);
    expect(story.outcomes.get("hello")).toBe(1);
    expect(story.fannedOut.get(2)).toEqual(["hello"]);
  });

  test("a primary whose disk hangs acknowledges nothing, and makes way", () => {
    const story = Story.begin().wait(100).holdSyncs(2).send(1, "hello").wait(1000);
    expect(story.outcomes.get("hello")).toBeUndefined();
    expect(story.untilLeading(3).wait(100).outcomes.get("hello")).toBe(1);
  });

  test("one backup that acknowledges twice is not two disks", () => {
    const story = Story.begin().holdSyncs(2, 3);
    const acknowledgements = story.withhold("prepareOk");
    story.send(2, "hello");
    expect(acknowledgements).toHaveLength(1);
    for (const deliver of [...acknowledgements, ...acknowledgements]) deliver();
    expect(story.wait(100).outcomes.get("hello")).toBeUndefined();
  });

  test("a deposed primary does not answer a read from what it has", () => {
    const story = Story.begin().commit(2, "old").isolate(2);
    story.world.node(2).pause();
    story.untilLeading(3).commit(3, "new");
    story.world.node(2).resume();
    expect(story.role(2)).toBe("primary");
    expect(story.read(2)).toBe("unavailable");
    expect(story.read(2, "stale")).toEqual(["old"]);
  });
});

describe("2: views are durable and never go back", () => {
  test("a replica offers its log only once its new view is on disk", () => {
    const story = Story.begin().holdSyncs(1);
    const offers = story.withhold("doViewChange", { from: 1 });
    story.kill(2).wait(100);
    expect(story.view(1)).toBeGreaterThan(story.replica(3).journal.viewState.lastNormalView);
    expect(offers).toHaveLength(0);

    story.releaseSyncs(1).until(() => offers.length > 0);
    const view = story.view(1);
    expect(story.isolate(1).losePower(1).start(1).view(1)).toBe(view);
  });

  test("a restarted primary does not resume its view, though no one noticed it go", () => {
    const story = Story.begin().commit(2, "before");
    const view = story.view(2);
    story.losePower(2).start(2).settle();
    expect(story.view(2)).toBeGreaterThan(view);
    expect(story.commit(2, "after").read(1)).toEqual(["before", "after"]);
  });
});

describe("3: the latest view's log wins", () => {
  test("a longer log from an older view loses the view change", () => {
    const story = Story.begin().isolate(2).send(2, "lost-1", "lost-2").kill(2);
    story.untilLeading(3).commit(3, "kept");
    story.kill(3).heal().start(2);
    expect(story.read(2)).toEqual(["kept"]);
  });

  test("a new primary fetches what it lacks before it starts its view", () => {
    const story = Story.begin().isolate(3).commit(2, "one", "two").kill(2).heal();
    expect(story.untilLeading(3).replica(3).journal.head.op).toBe(2);
    expect(story.read(3)).toEqual(["one", "two"]);
  });
});

describe("4: a late start_view changes nothing", () => {
  test("a duplicate that arrives after more has been committed does not truncate", () => {
    const story = Story.begin();
    const startViews = story.withhold("startView", { to: 1 });
    story.kill(2).until(() => startViews.length > 0);
    startViews[0]?.();
    story.commit(3, "kept");

    startViews[0]?.();
    expect(story.wait(5).replica(1).journal.head.op).toBe(1);
    expect(story.kill(3).heal().start(2).read(2)).toEqual(["kept"]);
  });
});

describe("5: it takes a majority to change the view", () => {
  test("a backup that is cut off for a minute disturbs no one, going or coming back", () => {
    const story = Story.begin();
    const view = story.view(2);
    story.isolate(1).wait(60_000).commit(2, "meanwhile").heal().settle();
    expect([1, 2, 3].map((node) => story.view(node))).toEqual([view, view, view]);
  });

  test("a backup that can speak and not hear votes in vain", () => {
    const story = Story.begin();
    const view = story.view(2);
    expect(story.cut(2, 1).cut(3, 1).wait(10_000).view(2)).toBe(view);
  });

  test("a primary that is too busy to tick keeps its view by its pulse", () => {
    const story = Story.begin();
    const view = story.view(2);
    story.world.node(2).pause();
    for (let count = 0; count < 25; count++) story.wait(40).replica(2).replica.pulse();
    expect([story.view(1), story.view(3)]).toEqual([view, view]);
    expect(story.wait(300).view(3)).toBe(view + 1);
  });

  test("pulses between its ticks do not keep a primary from asking for answers", () => {
    const story = Story.begin();
    const view = story.view(2);
    for (let count = 0; count < 100; count++) story.wait(20).replica(2).replica.pulse();
    expect([story.role(2), story.view(2)]).toEqual(["primary", view]);
  });

  test("a primary that can speak and not hear makes way", () => {
    const story = Story.begin().cut(1, 2).cut(3, 2).commit(1, "hello");
    expect(story.primary).not.toBe(2);
  });
});

describe("6: a log is replaced only when the replacement is in hand", () => {
  test("an old primary neither applies nor drops its own entry while it waits for the new one", () => {
    const story = Story.begin().isolate(2).send(2, "stale").kill(2);
    story.untilLeading(3).commit(3, "committed").heal();
    story.withhold("entries", { to: 2 });
    const { head } = story.start(2).replica(2).journal;

    story.wait(1000);
    expect(story.view(2)).toBe(story.view(3));
    expect(story.replica(2).journal.head).toEqual(head);
    expect(story.replica(2).journal.viewState.lastNormalView).toBeLessThan(story.view(2));
    expect(story.read(2, "stale")).toEqual([]);
    expect(story.heal().settle().read(2, "stale")).toEqual(["committed"]);
  });
});

describe("7: a torn tail is cut, and other damage is repaired", () => {
  test("after a torn write on every node, two of them are enough to go on", () => {
    const story = Story.begin().commit(2, "kept").wait(10).holdSyncs(1, 2, 3);
    story.send(2, `torn${"x".repeat(1500)}`);
    for (const node of [1, 2, 3]) {
      const { inode, at } = story.kill(node).find(node, "torn");
      inode.bytes.fill(0, Math.ceil(at / 512) * 512, Math.ceil(at / 512) * 512 + 512);
      story.world.node(node).heldSyncs = undefined;
    }
    expect(story.start(1, 3).commit(1, "next").read(3)).toEqual(["kept", "next"]);
  });

  test("three nodes, each damaged in another place, mend one another", () => {
    const story = Story.begin().commit(2, "first", "second", "third").settle().kill(1, 2, 3);
    story.flip(1, "first").flip(2, "second").flip(3, "third").start(1, 2, 3).settle();
    for (const node of [1, 2, 3])
      expect(story.read(node, "stale")).toEqual(["first", "second", "third"]);
  });

  test("a damaged entry does not count as one that was never had", () => {
    const story = Story.begin().isolate(3).commit(2, "precious").wait(10).kill(1, 2);
    story.flip(1, "precious").heal().start(1).wait(30_000);
    expect(story.primary).toBeUndefined();
    expect(story.start(2).settle().read(3)).toEqual(["precious"]);
  });

  test("a replica whose very last record is damaged does not take it for torn", () => {
    const story = Story.begin().isolate(3).commit(2, "precious").kill(1, 2);
    const { inode, at } = story.flip(1, "precious").find(1, "recious");
    inode.bytes.fill(0, Buffer.from(inode.content).indexOf("WNYS", at));
    story.heal().start(1).wait(30_000);
    expect([story.role(1), story.primary]).toEqual(["recovering", undefined]);
    expect(story.start(2).settle().read(3)).toEqual(["precious"]);
  });

  test("nor does it when the record is mostly zeros", () => {
    const text = `precious${"\0".repeat(2000)}`;
    const story = Story.begin().isolate(3).commit(2, text).kill(1, 2);
    const { inode, at } = story.flip(1, "precious").find(1, "recious");
    inode.bytes.fill(0, Buffer.from(inode.content).indexOf("WNYS", at));
    expect(story.heal().start(1).wait(30_000).primary).toBeUndefined();
    expect(story.start(2).settle().read(3)).toEqual([text]);
  });

  test("damage behind the head that the superblock knows costs nothing, even on all three", () => {
    const story = Story.begin().commit(2, "kept").wait(2000).kill(1, 2, 3);
    for (const node of [1, 2, 3]) {
      const { inode } = story.find(node, "kept");
      const at = Buffer.from(inode.content).lastIndexOf("WNYS") + 10;
      inode.bytes[at] = (inode.bytes[at] as number) ^ 1;
    }
    expect(story.start(1, 2, 3).read(1)).toEqual(["kept"]);
  });

  test("a damaged entry that no one else ever had is dropped", () => {
    const story = Story.begin().commit(2, "kept").isolate(2).send(2, "doomed").kill(1, 2, 3);
    story.flip(2, "doomed").heal();
    story.withhold("startViewChange");
    story.start(1, 2, 3).until(() => story.role(2) !== "recovering");
    expect(story.heal().read(2)).toEqual(["kept"]);
  });

  test("with no good copy, every node stops and names the file and the offset", () => {
    const story = Story.begin().commit(2, "gone", "later").settle().kill(1, 2, 3).allowFailure();
    for (const node of [1, 2, 3]) story.flip(node, "gone");
    story.start(1, 2, 3).until(() => [1, 2, 3].every((node) => story.failure(node)));
    expect(story.failure(1)).toMatch(
      /node-1\/group-1\/wal-0+\.log at offset 16: .*no node has a good copy/,
    );
  });

  test("a lone node stops at once", () => {
    const story = Story.begin({ nodeCount: 1, groups: [{ id: 1, members: [1] }] }).allowFailure();
    story.commit(1, "gone").kill(1).flip(1, "gone").start(1).wait(100);
    expect(story.failure(1)).toMatch(/wal-0+\.log at offset 16/);
  });
});

describe("8: an empty folder is amnesia", () => {
  test("a wiped node does not help a lagging one to forget", () => {
    const story = Story.begin().isolate(3).commit(2, "precious");
    story.kill(2).wipe(1).heal().start(1).wait(30_000);
    expect([story.role(1), story.primary]).toEqual(["recovering", undefined]);
    expect(story.start(2).settle().read(1, "stale")).toEqual(["precious"]);
  });

  test("a wiped node does not acknowledge until it has heard from both peers", () => {
    const story = Story.begin().commit(2, "one").kill(3).wipe(1).start(1).send(2, "two").wait(6000);
    expect(story.outcomes.get("two")).toBe("unavailable");
    expect(story.start(3).commit(1, "two").read(1)).toEqual(["one", "two"]);
  });

  test("a new cluster starts only when all three say that they are new", () => {
    const story = new Story().start(1, 2).wait(30_000);
    expect(story.primary).toBeUndefined();
    expect(story.start(3).settle().commit(1, "hello").read(3)).toEqual(["hello"]);
  });

  test("two wiped nodes are no new cluster, and wait for the operator", () => {
    const story = Story.begin().commit(2, "precious").wipe(1, 3).start(1, 3).wait(30_000);
    expect([story.primary, story.replica(1).replica.isBlocked]).toEqual([undefined, true]);
    expect(story.read(2, "stale")).toEqual(["precious"]);
  });

  test("told to accept the loss, they take what the survivor has", () => {
    const story = Story.begin({ acceptsDataLoss: true })
      .commit(2, "precious")
      .wipe(1, 3)
      .restart(2);
    expect(story.start(1, 3).settle().read(3)).toEqual(["precious"]);
  });
});

describe("9: a full disk refuses writes and resumes", () => {
  function fill(story: Story, nodes: number[], isFull: boolean) {
    for (const node of nodes) story.disk(node).isFull = isFull;
  }
  const bulk = Array.from({ length: 100 }, (_, index) => `${index}`.padEnd(2000, "."));

  test("on every node: sends are refused, reads go on, and room brings writes back", () => {
    const story = Story.begin().wait(100);
    fill(story, [1, 2, 3], true);
    story.send(1, ...bulk).wait(200);
    const stored = bulk.filter((text) => typeof story.outcomes.get(text) === "number");
    expect(story.outcomes.get(bulk[99] as string)).toBe("disk_full");
    expect(story.read(3)).toEqual(stored);

    fill(story, [1, 2, 3], false);
    expect(story.wait(500).commit(1, "again").read(3)).toEqual([...stored, "again"]);
  });

  test("on the primary alone: another leads, and the full node still answers reads", () => {
    const story = Story.begin().wait(100);
    fill(story, [2], true);
    story.commit(1, ...bulk);
    expect(story.primary).not.toBe(2);
    expect(story.read(2)).toEqual(bulk);
  });
});

describe("10: queues are bounded, and bad input is only an error", () => {
  test("with no majority a send is refused after five seconds, and its key lands once later", () => {
    const story = Story.begin().kill(1, 3).send(2, "hello").wait(4900);
    expect(story.outcomes.get("hello")).toBeUndefined();
    expect(story.wait(200).outcomes.get("hello")).toBe("unavailable");
    expect(story.start(1).commit(1, "hello").read(2)).toEqual(["hello"]);
  });

  test("a send that gives up takes its connection's later ones with it, so none can pass it", () => {
    const story = Story.begin().kill(1, 3).send(2, "first").wait(4000).send(2, "second").wait(1100);
    expect([...story.outcomes.values()]).toEqual(["unavailable", "unavailable"]);
  });

  test("a primary that can't commit stops preparing", () => {
    const story = Story.begin();
    story.withhold("prepareOk");
    story.send(1, ..."abcdefghijklmnop").send(3, ..."ABCDEFGHIJKLMNOP");
    expect(story.replica(2).journal.head.op).toBe(story.world.setup.pipelineOps);
    expect(
      story
        .heal()
        .until(() => story.outcomes.size === 32)
        .read(2),
    ).toHaveLength(32);
  });

  test("a thousand reads that fall due together are answered a few in each turn", () => {
    const story = Story.begin().commit(2, "hello");
    const answers = [];
    for (let count = 0; count < 1000; count++) {
      story.beginRead(1, "fresh", (texts) =>
        answers.push({ texts, atMs: story.world.clock.nowMs }),
      );
    }
    story.until(() => answers.length === 1000);
    expect(answers.map(({ texts }) => texts)).toEqual(new Array(1000).fill(["hello"]));
    expect(mostAtOnce(answers.map(({ atMs }) => atMs))).toBe(15);
  });

  test("so are those that a peer has passed on", () => {
    const story = Story.begin();
    for (const command of ["prepare", "entries"]) story.withhold(command, { to: 1 });
    const questions = story.commit(2, "hello").withhold("query");
    const results = [];
    for (let count = 0; count < 1000; count++) {
      story.beginRead(1, "fresh", (texts) => results.push(texts));
    }
    story.until(() => questions.length === 1000);

    const answeredAtMs = [];
    const { network, clock } = story.world;
    const earlier = network.interceptor;
    network.interceptor = (from, to, packet, deliver) => {
      if (packet.command === Command.queryResult) answeredAtMs.push(clock.nowMs);
      earlier(from, to, packet, deliver);
    };
    story.world.node(2).pause();
    for (const deliver of questions) deliver();
    story.wait(20).world.node(2).resume();
    story.until(() => results.length === 1000);
    expect(results).toEqual(new Array(1000).fill(["hello"]));
    expect(answeredAtMs).toHaveLength(1000);
    expect(mostAtOnce(answeredAtMs)).toBe(150);
  });

  test("a malformed frame from a peer is dropped, and the node goes on", () => {
    const story = Story.begin();
    const header = { group: 1, view: story.view(2), op: 0, commit: 0, nonce: 0n, timestampUs: 0 };
    for (const command of [Command.request, Command.prepare, Command.doViewChange]) {
      story.world.node(2).onFrame({
        ...header,
        clusterId: CLUSTER_ID,
        sender: 1,
        command,
        body: new Uint8Array(13),
      });
    }
    expect(story.world.counts.get("malformed_frame")).toBe(3);
    expect(story.commit(1, "hello").read(3)).toEqual(["hello"]);
  });
});
