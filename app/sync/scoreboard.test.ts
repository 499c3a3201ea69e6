import { expect, test } from "bun:test";
import { Scoreboard } from "./scoreboard.ts";

function boardWith(...forks) {
  const board = new Scoreboard({ nowUs: () => 1e15, onFork() {} });
  for (const [peer, room] of forks) board.onFork({ group: 1, peer, room, roomOp: 5 });
  return board;
}

function compare(board, peer, { peers, isAgreed = false, failure = undefined }) {
  const domain = { name: "Messages", group: 1, peers: () => peers };
  board.onEnd({ peer, domain, isAgreed, counts: { mended: 0, rejected: 0 } }, failure);
  return board.forks.map(({ room }) => room);
}

test("a room's alert ends once it is mended, though another room still differs", () => {
  const board = boardWith([2, "mended"], [2, "forked"]);
  compare(board, 2, { peers: [2, 3] });
  board.onForkSeen(2, "forked");
  expect(compare(board, 2, { peers: [2, 3], failure: "lost" })).toEqual(["mended", "forked"]);
  expect(compare(board, 2, { peers: [2, 3] })).toEqual(["forked"]);
});

test("agreeing with one peer ends an alert about another only if that one has been left", () => {
  const board = boardWith([2, "general"]);
  expect(compare(board, 3, { peers: [2, 3], isAgreed: true })).toEqual(["general"]);
  expect(compare(board, 3, { peers: [3], isAgreed: true })).toEqual([]);
});
