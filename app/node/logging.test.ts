import { expect, test } from "bun:test";
import { BACKLOG_MAX_ENTRIES, createLogger } from "./logging.ts";

const HOSTILE = "a\n\x1b[2J\x9b\u202eb";

function logged(isTTY, write) {
  const lines = [];
  write(createLogger({ level: "info", format: "auto" }, { isTTY, write: (l) => lines.push(l) }));
  return lines;
}

test("off a terminal, entries at the level or above are JSON lines with their values intact", () => {
  const lines = logged(false, (logger) => {
    logger.debug("hidden");
    logger.warn("refused", { user: HOSTILE, level: "forged" });
  });
  expect(lines).toHaveLength(1);
  expect(lines[0]).toMatch(/^[ -~]+\n$/);
  expect(JSON.parse(lines[0])).toMatchObject({ level: "warn", message: "refused", user: HOSTILE });
});

test("on a terminal, entries are text with controls escaped", () => {
  const [line] = logged(true, (logger) => logger.info("joined", { op: 3, user: HOSTILE }));
  expect(line).toEndWith(' joined op=3 user="a\\n\\u001b[2J\\u009b\\u202eb"\n');
});

test("entries past the backlog's bound are dropped, and counted once the reader is back", () => {
  const writes = [];
  const sink = { write: (line, onWritten) => writes.push({ line, onWritten }) };
  const logger = createLogger({ level: "info", format: "json" }, sink);
  for (let i = 0; i < BACKLOG_MAX_ENTRIES + 5; i++) logger.info("busy");
  expect(writes).toHaveLength(BACKLOG_MAX_ENTRIES);
  for (const { onWritten } of writes.splice(0)) onWritten();
  expect(writes.map(({ line }) => JSON.parse(line))).toMatchObject([{ level: "warn", count: 5 }]);
});
