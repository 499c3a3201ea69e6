import { expect, test } from "bun:test";
import { DecodeError } from "../../net/errors.ts";
import { DrainStart, DrainStatus } from "./drain-frames.ts";

test("the drain frames have their published bytes", () => {
  const start = DrainStart.encode({ operatorId: 0xf102030405060708n, timeoutMs: 5000 });
  expect(start.toHex()).toBe("08070605040302f1" + "88130000" + "00000000");
  const status = DrainStatus.encode({
    status: "timeout",
    pendingOps: 3,
    lastOp: 258,
    lastCommit: 255,
  });
  expect(status.toHex()).toBe("02000000" + "03000000" + "0201000000000000" + "ff00000000000000");
});

test("a short frame and an unknown status are refused", () => {
  expect(() => DrainStart.decode(new Uint8Array(15))).toThrow(DecodeError);
  expect(() => DrainStatus.decode(Uint8Array.of(3, ...new Uint8Array(23)))).toThrow(DecodeError);
});
