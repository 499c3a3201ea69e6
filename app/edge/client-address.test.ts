import { expect, test } from "bun:test";
import { clientAddress } from "./client-address.ts";

test.each([
  ["a stranger's header is ignored", "127.0.0.9", "127.0.0.5", "127.0.0.9"],
  ["a trusted proxy names the client", "127.0.0.1", "127.0.0.5", "127.0.0.5"],
  ["also in mapped form", "::ffff:127.0.0.1", "127.0.0.5", "127.0.0.5"],
  ["what the client put first is ignored", "127.0.0.1", "127.0.0.6, 127.0.0.5", "127.0.0.5"],
  ["a second trusted proxy is passed", "127.0.0.1", "127.0.0.5, 127.0.0.2", "127.0.0.5"],
  ["text that is no address is not taken", "127.0.0.1", "<b>", "127.0.0.1"],
])("%s", (_, farEnd, header, expected) => {
  const request = new Request("http://localhost/", { headers: { "x-forwarded-for": header } });
  expect(clientAddress(request, farEnd, ["127.0.0.1", "127.0.0.2"])).toBe(expected);
});
