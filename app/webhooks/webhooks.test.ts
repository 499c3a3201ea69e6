import { expect, test } from "bun:test";
import { roomNamed } from "../../net/ids.ts";
import { ServicesFixture } from "../../tests/services-fixture.ts";
import { eraseOrder, trimOrder } from "../rooms/writes.ts";
import { DUE_ROOMS_MAX } from "./backlog.ts";
import { ROOMS_AT_ONCE } from "./courier.ts";
import { CURSOR } from "./endpoint.ts";

// Requests go no further than the simulated `post` below.
const [A, B] = ["http://127.0.0.1/a", "http://127.0.0.1/b"];

const numbered = (room, count) => Array.from({ length: count }, (_, at) => [room, `${at + 1}`]);

/** `receiver.answer(event, url)` gives a failure, "hang", or nothing to accept the event. */
function begin(options = {}) {
  const receiver = { answer: () => undefined, tried: [], accepted: [], open: 0, mostOpen: 0 };
  const post = ({ url, body }, done, node) => {
    const event = { ...JSON.parse(body), url };
    const failure = receiver.answer(event, url);
    receiver.tried.push(event);
    receiver.mostOpen = Math.max(receiver.mostOpen, ++receiver.open);
    if (failure === undefined) receiver.accepted.push(event);
    if (failure !== "hang") {
      node.after(5, () => {
        receiver.open--;
        done(failure);
      });
    }
    return () => receiver.open--;
  };
  const sim = new ServicesFixture({ post, ...options });
  const primary = sim.world.primary(1).id;
  const other = (primary % 3) + 1;
  const { webhooks } = sim.node(other);
  return {
    sim,
    receiver,
    primary,
    other,
    endpoints: webhooks.endpoints,
    add: (settings) => sim.run((done) => webhooks.endpoints.add(settings, done)),
    status: (url = A) => sim.run((done) => webhooks.status(done)).find((one) => one.url === url),
    got: (url = A) =>
      receiver.accepted
        .filter((event) => event.url === url)
        .map(({ room, body }) => `${room}:${body}`),
  };
}

test("an endpoint starts from now, whatever the events' times, with the rooms that it names", () => {
  const { sim, add, got, status, endpoints } = begin();
  sim.send(1, ["general", "old"], ["team-a", "old"], ["random", "old"]);
  const { id } = add({ url: A, rooms: ["general", "team-*"] });
  sim.send(
    1,
    ["general", "imported", { timestampUs: 1 }],
    ["random", "unwanted"],
    ["team-b", "new"],
  );
  sim.wait(500);
  expect(got().toSorted()).toEqual(["general:imported", "team-b:new"]);
  expect(status()).toMatchObject({ delivered: 2, backlog: 0, isBacklogPartial: false });
  expect(status()).not.toHaveProperty("secret");

  sim.run((done) => endpoints.update(id, { rooms: undefined }, done));
  sim.send(1, ["random", "wanted"]).wait(500);
  sim.run((done) => endpoints.remove(id, done));
  sim.send(1, ["random", "too late"]).wait(500);
  expect(got().slice(2)).toEqual(["random:wanted"]);
  expect(sim.outcome((done) => endpoints.remove(id, done)).code).toBe("not_found");
});

test("each room arrives in order through failures, several rooms at a time", () => {
  const { sim, receiver, add, got } = begin();
  add({ url: A });
  receiver.answer = () => (sim.world.random.chance(0.1) ? "the endpoint answered 500" : undefined);
  const rooms = Array.from({ length: 30 }, (_, at) => `room-${at}`);
  sim.send(1, ...rooms.flatMap((room) => numbered(room, 10))).until(() => got().length === 300);
  for (const room of rooms) {
    const lines = got().filter((line) => line.startsWith(`${room}:`));
    expect(lines).toEqual(numbered(room, 10).map((parts) => parts.join(":")));
  }
  expect(receiver.mostOpen).toBe(ROOMS_AT_ONCE);
});

test("a new primary goes on from the saved cursors, and finds rooms that grew meanwhile", () => {
  const { sim, receiver, add, got, primary, other } = begin();
  add({ url: A });
  sim.send(other, ...numbered("general", 3)).wait(2000);
  receiver.answer = () => "hang";
  sim.send(other, ["general", "4"], ["quiet", "1"]).wait(100).kill(primary);
  receiver.answer = () => undefined;
  sim.wait(3000);
  expect(got().toSorted()).toEqual(["general:1", "general:2", "general:3", "general:4", "quiet:1"]);
});

test("a room that is refused backs off alone, and skips what expires or is erased meanwhile", () => {
  const { sim, receiver, add, got, status } = begin();
  add({ url: A });
  receiver.answer = ({ room }) => (room === "bad" ? "the endpoint answered 422" : undefined);
  sim
    .send(1, ...numbered("bad", 4))
    .wait(20_000)
    .send(1, ["good", "1"])
    .wait(100);
  expect(got()).toEqual(["good:1"]);
  expect(receiver.tried.filter(({ room }) => room === "bad")).toHaveLength(5);
  expect(status()).toMatchObject({
    backlog: 4,
    lastError: { room: "bad", message: "the endpoint answered 422" },
  });

  const orders = [trimOrder(roomNamed("bad"), 3), eraseOrder(roomNamed("bad"), 3)];
  sim.runAll(orders, (order, done) => sim.node(1).rooms.write(order, done));
  receiver.answer = () => undefined;
  sim.until(() => got().length === 3);
  expect(got()).toEqual(["good:1", "bad:", "bad:4"]);
});

test("a dead endpoint holds up nobody, is bounded, and gets everything when it is back", () => {
  const { sim, receiver, add, got, status } = begin({ webhooks: { timeoutMs: 2000 } });
  add({ url: A });
  add({ url: B });
  receiver.answer = (_, url) => (url === A ? "hang" : undefined);
  const count = DUE_ROOMS_MAX + 300;
  sim.send(1, ...Array.from({ length: count }, (_, at) => [`room-${at}`, "hi"])).wait(10_000);
  expect(got(B)).toHaveLength(count);
  expect(status(A)).toMatchObject({
    isBacklogPartial: true,
    lastError: { message: "no answer within 2 s" },
  });
  expect(status(A).backlog).toBeLessThanOrEqual(DUE_ROOMS_MAX);
  expect(receiver.tried.filter(({ url }) => url === A).length).toBeLessThan(ROOMS_AT_ONCE + 10);

  receiver.answer = () => undefined;
  sim.wait(5000);
  expect(new Set(got(A)).size).toBe(count);
  expect(status(A)).toMatchObject({ backlog: 0, isBacklogPartial: false });
});

test("a removed endpoint's cursors leave the directory", () => {
  const { sim, add, endpoints } = begin({ directory: { slackEvents: 0 } });
  sim.send(1, ["general", "old"]);
  const [gone, kept] = [add({ url: A }), add({ url: B })];
  sim.run((done) => endpoints.remove(gone.id, done));
  for (let count = 0; count < 5; count++) sim.send(1, ["general", "new"]).wait(1100);
  const { directory } = sim.node(1);
  sim.wait(2000).run((done) => directory.fresh(done));
  const cursors = directory.records.states(CURSOR, { name: roomNamed("general").key });
  expect(cursors.map(([[id], op]) => [id, op])).toEqual([[kept.id, 6]]);
});

test.each([
  [{ url: "ftp://127.0.0.1/a" }, "url: expected an http or https URL"],
  [{ url: "http://user:word@127.0.0.1/a" }, "no user or password"],
  [{ url: A, secret: "whsec_c2hvcnQ=" }, "24 to 64 bytes"],
  [{ url: A, rooms: [""] }, "rooms[0]: expected a room name"],
])("%j is refused", (settings, message) => {
  const { add, endpoints } = begin();
  expect(() => add(settings)).toThrow(message);
  expect(endpoints.list()).toEqual([]);
});
