import { afterEach, beforeEach, describe, expect, test } from "bun:test";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fromUtf8, toUtf8 } from "../net/bytes.ts";
import { OperatorError } from "../net/errors.ts";
import { eventually } from "../tests/cluster/eventually.ts";
import { entryAfter, OWNER } from "../tests/journal-fixture.ts";
import { DiskFullError } from "./disk.ts";
import { FileDisk } from "./file-disk.ts";
import { Journal } from "./journal.ts";
import { finishTask } from "./task.ts";

let root: string;
let disk: FileDisk;

beforeEach(() => {
  root = fs.mkdtempSync(join(tmpdir(), "tigerchat-disk-"));
  disk = new FileDisk(join(root, "data", "group-1"));
});
afterEach(() => fs.rmSync(root, { recursive: true }));

function fileWith(name, text) {
  const file = disk.create(name);
  file.write(0, toUtf8(text));
  return file;
}

describe("Bun.mmap", () => {
  test("shows later writes by position, with no sync and no new mapping", () => {
    const file = fileWith("a", "before");
    const mapping = file.map();
    file.write(0, toUtf8("after!"));
    expect(fromUtf8(mapping)).toBe("after!");
    expect(file.map()).toBe(mapping);
    file.close();
  });

  test("keeps its length, and its bytes after the file is removed", () => {
    const path = disk.pathOf("a");
    fs.writeFileSync(path, "kept");
    const mapping = Bun.mmap(path);
    fs.appendFileSync(path, " and more");
    fs.rmSync(path);
    expect(fromUtf8(mapping)).toBe("kept");
  });

  test("refuses an empty file", () => {
    fs.writeFileSync(disk.pathOf("a"), "");
    expect(() => Bun.mmap(disk.pathOf("a"))).toThrow();
  });

  test("kills a process that touches a mapping past the end of its file", () => {
    const script = `
      const path = process.env.MAPPED;
      require("fs").writeFileSync(path, new Uint8Array(65536));
      const mapping = Bun.mmap(path);
      require("fs").truncateSync(path, 0);
      console.log("truncated");
      console.log(mapping[32768]);`;
    // With no report to send and no core to write, the crash leaves nothing behind.
    const env = { MAPPED: disk.pathOf("a"), BUN_ENABLE_CRASH_REPORTING: "0", DO_NOT_TRACK: "1" };
    const command = ["/bin/sh", "-c", 'ulimit -c 0; exec "$0" -e "$1"', process.execPath, script];
    const child = Bun.spawnSync(command, { cwd: root, env });
    expect(child.stdout.toString()).toBe("truncated\n");
    expect(child.signalCode).toMatch(/^SIG/);
  });
});

test("a file is mapped at its present size, so one that was cut short is safe to read", () => {
  const file = fileWith("a", "x".repeat(65_536));
  expect(file.map().length).toBe(65_536);
  fs.truncateSync(disk.pathOf("a"), 3);
  expect(fromUtf8(file.map())).toBe("xxx");
  fs.truncateSync(disk.pathOf("a"), 0);
  expect(file.map().length).toBe(0);
  file.close();
});

test("a file that was removed under its handle maps as nothing", () => {
  const file = fileWith("a", "text");
  disk.remove("a");
  expect(file.map().length).toBe(0);
  file.close();
});

test("creating a file again leaves the old one whole for its readers", () => {
  const old = fileWith("a", "old text");
  const mapping = old.map();
  fileWith("a", "new").close();
  expect(fromUtf8(mapping)).toBe("old text");
  expect(fs.readFileSync(disk.pathOf("a"), "utf8")).toBe("new");
  old.close();
});

test("closing a removed file gives its space back, although it was mapped", async () => {
  const file = fileWith("a", "x".repeat(65_536));
  file.map();
  const witness = fs.openSync(disk.pathOf("a"), "r");
  disk.remove("a");
  file.close();
  await eventually("the file is emptied", () => fs.fstatSync(witness).size === 0);
  expect(fs.fstatSync(witness).blocks).toBe(0);
  fs.closeSync(witness);
});

test("a sync calls back in a later turn, also if the file is closed meanwhile", async () => {
  const file = fileWith("a", "text");
  const order = [];
  await new Promise((done) => {
    file.sync(() => done(order.push("synced")));
    file.close();
    order.push("returned");
  });
  expect(order).toEqual(["returned", "synced"]);
});

test("names are sorted and private, and a read is short at the end", () => {
  fileWith("b", "text").close();
  fileWith("c", "").close();
  disk.rename("c", "a");
  expect(disk.list()).toEqual(["a", "b"]);
  expect(disk.open("c")).toBeUndefined();
  expect([".", "b"].map((name) => fs.statSync(disk.pathOf(name)).mode & 0o077)).toEqual([0, 0]);
  const file = disk.open("b");
  expect(file.read(1, new Uint8Array(10))).toBe(3);
  file.close();
});

test("a read-only disk makes no folder, and takes no write", () => {
  expect(new FileDisk(join(root, "absent"), { readOnly: true }).list()).toEqual([]);
  expect(fs.existsSync(join(root, "absent"))).toBe(false);
  fileWith("a", "text").close();
  const file = new FileDisk(disk.pathOf(""), { readOnly: true }).open("a");
  expect(() => file.write(0, toUtf8("no"))).toThrow(OperatorError);
  file.close();
});

test.if(fs.existsSync("/dev/full"))("no space is a DiskFullError that names the file", () => {
  fs.symlinkSync("/dev/full", disk.pathOf("a"));
  const file = disk.open("a");
  expect(() => file.write(0, toUtf8("text"))).toThrow(new DiskFullError(disk.pathOf("a")));
  file.close();
});

test("a journal is read back from real files", async () => {
  const place = { disk, group: 1, owner: OWNER, segmentBytes: 65_536, randomU32: () => 1 };
  const open = () => finishTask(disk, Journal.open({ ...place, onProgress() {}, onDamage() {} }));
  const first = await open();
  const entry = entryAfter(first.head, "hello");
  first.append(entry);
  await new Promise((done) => first.close(done));

  const second = await open();
  expect(second.read(second.head)).toEqual(entry);
  await new Promise((done) => second.close(done));
});
