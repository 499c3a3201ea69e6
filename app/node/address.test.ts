import { expect, test } from "bun:test";
import { checkDistinct, formatAddress, parseAddress } from "./address.ts";

test.each([
  ["a=10.0.0.1", "a=10.0.0.1:7400"],
  ["node-2 = chat_2.example.com:80", "node-2=chat_2.example.com:80"],
  ["c=[::1]:7410", "c=[::1]:7410"],
  ["c=fd00::1", "c=[fd00::1]:7400"],
])("%s is %s", (text, expected) => {
  expect(formatAddress(parseAddress(text))).toBe(expected);
});

test.each([
  ["host:7400", "is not NAME=HOST"],
  ["../up=h", "needs a name"],
  ["..=h", "needs a name"],
  ["a=", "no valid host"],
  ["a=http://h", "no valid host"],
  ['a=h"x', "no valid host"],
  ["a=10.0.0.256", "no valid host"],
  ["a=0.0.0.0", "wildcard"],
  ["a=h:", "needs a port"],
  ["a=h:65535", "needs a port"],
  ["a=h:1e3", "needs a port"],
])("%s is refused", (text, cause) => {
  expect(() => parseAddress(text)).toThrow(cause);
});

test("nodes may share neither a name nor a port, the peer port included", () => {
  const check = (texts) => () => checkDistinct(texts.map(parseAddress));
  expect(check(["a=one", "A=two"])).toThrow("two nodes are named");
  expect(check(["a=localhost:7400", "b=127.0.0.1:7401"])).toThrow("both use localhost:7401");
  expect(check(["a=127.0.0.1", "b=127.0.0.2", "c=127.0.0.1:7402"])).not.toThrow();
});
