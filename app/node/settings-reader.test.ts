import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { initialSettingsText } from "./settings.ts";
import { readSettings, SETTINGS } from "./settings-reader.ts";

const ID = "7d0c2f3e-5a41-4c6b-9e57-0b1a2c3d4e5f";
const INITIAL = initialSettingsText(ID, [{ name: "a", host: "::1", port: 7400 }]);
const NEXT_LINE = INITIAL.split("\n").length;

const read = (text, env = {}) => readSettings("t.toml", Buffer.from(text), env);

function refusal(text, env) {
  try {
    read(text, env);
  } catch (error) {
    return `${error.name}: ${error.message} / ${error.hint}`;
  }
}

test("a new file gives the defaults, and other tables can be appended to it", () => {
  expect(read(`${INITIAL}[auth]\nhmac_secret = "s"\n[limits]\nsend_burst = 7\n`)).toMatchObject({
    cluster: { id: ID, nodes: [{ name: "a", host: "::1", port: 7400 }], failure_timeout_ms: 200 },
    storage: { segment_bytes: 16 << 20 },
    auth: { hmac_secret: "s" },
    limits: { send_burst: 7, sends_per_second: 50 },
  });
});

test("a file saved on Windows reads the same", () => {
  const saved = Buffer.from(`\ufeff${INITIAL.replaceAll("\n", "\r\n")}`, "utf16le");
  expect(readSettings("t.toml", saved, {})).toEqual(read(INITIAL));
});

test("the environment wins, and each variable is read as its setting's type", () => {
  const settings = read(`${INITIAL}[limits]\nsend_burst = 7\n`, {
    TIGERCHAT_LIMITS_SEND_BURST: "1_000",
    TIGERCHAT_AUTH_HMAC_SECRET: "12345",
    TIGERCHAT_CLUSTER_NODES: "a=one, b=two:7410",
    TIGERCHAT_HTTP_CORS_ORIGINS: '["https://a.example"]',
    TIGERCHAT_LOG_LEVEL: "DEBUG",
    TIGERCHAT_LOG_FORMAT: "",
    TIGERCHAT_URL: "not a setting",
    TIGERCHAT_SERVICE_HOST: "nor this",
  });
  expect(settings).toMatchObject({
    limits: { send_burst: 1000 },
    auth: { hmac_secret: "12345" },
    cluster: {
      nodes: [
        { host: "one", port: 7400 },
        { host: "two", port: 7410 },
      ],
    },
    http: { cors_origins: ["https://a.example"] },
    log: { level: "debug", format: "auto" },
  });
});

test.each([
  ["[limits]\nsend_per_second = 1", {}, /limits.send_per_second.*mean limits.sends_per_second/],
  ["[limit]\nsend_burst = 1", {}, /t.toml: unknown section \[limit\].*mean \[limits\]/],
  ['hmac_secret = "s"', {}, /cluster.hmac_secret.*under \[auth\]/],
  ["[storage]\nsegment_bytes = 5", {}, /t.toml: storage.segment_bytes: .*2097152/],
  ['[log]\nlevel = "loud"', {}, /t.toml: log.level: expected one of "debug"/],
  ["[log]\nlevel = loud\n\n", {}, new RegExp(`t.toml, line ${NEXT_LINE + 1}: .*quoted`)],
  ['[log]\nlevel =\u00a0"info"', {}, /no-break space/],
  ["[cluster]\n#", {}, new RegExp(`line ${NEXT_LINE}: .*first heading`)],
  ["", { TIGERCHAT_LOG_LEVL: "info" }, /TIGERCHAT_LOG_LEVL.*mean TIGERCHAT_LOG_LEVEL/],
  ["", { TIGERCHAT_LIMITS_SEND_BURST: "lots" }, /TIGERCHAT_LIMITS_SEND_BURST in the env.*number/],
  ["", { TIGERCHAT_CLUSTER_NODES: "a=h:1,b=h:2" }, /both use h:2.*PORT \+ 1/],
])("%j with %j is refused", (appended, env, expected) => {
  expect(refusal(INITIAL + appended, env)).toStartWith("OperatorError");
  expect(refusal(INITIAL + appended, env)).toMatch(expected);
});

test("a missing setting and a line that is not UTF-8 are named", () => {
  expect(refusal("")).toContain("t.toml: cluster.id is missing");
  expect(refusal(Buffer.from("\n# caf\xe9\n", "latin1"))).toContain("t.toml, line 2");
});

test("the manual lists every setting", () => {
  const manual = readFileSync(new URL("../../docs/settings.md", import.meta.url), "utf8");
  expect(SETTINGS.filter(({ name }) => !manual.includes(`\`${name}\``))).toEqual([]);
});
