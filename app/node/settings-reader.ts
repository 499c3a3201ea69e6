// Turns a settings file and the environment into checked settings, or into one plain error.
import { z } from "zod";
import { OperatorError } from "../../net/errors.ts";
import { nearestName } from "./nearest-name.ts";
import { SECTIONS, type Settings, settingsSchema } from "./settings.ts";
import { splitLines } from "./text-lines.ts";

export type Environment = Readonly<Record<string, string | undefined>>;

type Table = Record<string, unknown>;

interface Setting {
  readonly section: string;
  readonly key: string;
  /** `section.key` */
  readonly name: string;
  readonly variable: string;
  /** Its type in JSON Schema's words, which says how to read it from a variable. */
  readonly type: unknown;
}

const variablePrefix = (section: string): string => `TIGERCHAT_${section.toUpperCase()}_`;

export const SETTINGS: readonly Setting[] = Object.entries(SECTIONS).flatMap(([section, table]) =>
  Object.entries<z.ZodType>(table.shape).map(([key, schema]) => ({
    section,
    key,
    name: `${section}.${key}`,
    variable: variablePrefix(section) + key.toUpperCase(),
    type: z.toJSONSchema(schema, { io: "input" }).type,
  })),
);

function tomlProblem(lines: readonly string[]): string | undefined {
  try {
    Bun.TOML.parse(`${lines.join("\n")}\n`);
    return undefined;
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error;
    return error.message
      .replace(/^TOML Parse error: /, "")
      .replace(/\(0x[C-F].\)/, "a character such as a no-break space or a curly quote");
  }
}

function parseToml(file: string, bytes: Uint8Array): Table {
  const lines = splitLines(bytes).map((line) => {
    if (line.problem === undefined) return line.text;
    throw new OperatorError(`${file}, line ${line.number}: ${line.problem}`);
  });
  const problem = tomlProblem(lines);
  if (problem === undefined) return Bun.TOML.parse(lines.join("\n")) as Table;

  // The parser gives no position, so find the last line that the same failure needs.
  let number = lines.length;
  while (number > 1 && tomlProblem(lines.slice(0, number - 1)) === problem) number--;
  const hint = problem.startsWith("Cannot redefine table")
    ? "Move these settings up, under the table's first heading."
    : 'The file is TOML: key = "text" in straight quotes, or key = 123, under a [section].';
  throw new OperatorError(`${file}, line ${number}: ${problem}`, hint);
}

function isTable(value: unknown): value is Table {
  return Object.prototype.toString.call(value) === "[object Object]";
}

function unknownSetting(file: string, name: string, key: string): OperatorError {
  // The right key under the wrong heading is the likeliest slip.
  const misplaced = SETTINGS.find((setting) => setting.key === key);
  const names = SETTINGS.map((setting) => setting.name);
  const hint = misplaced
    ? `Did you mean ${misplaced.name}? Put ${key} under [${misplaced.section}].`
    : `Did you mean ${nearestName(name, names)}?`;
  return new OperatorError(`${file}: unknown setting ${name}`, hint);
}

/** One table for each section, holding known keys only. */
function sectionsOf(file: string, document: Table): Record<string, Table> {
  const sections = Object.keys(SECTIONS);
  const tables: Record<string, Table> = Object.fromEntries(sections.map((name) => [name, {}]));
  for (const [section, table] of Object.entries(document)) {
    if (!isTable(table)) throw unknownSetting(file, section, section);
    if (!sections.includes(section)) {
      const hint = `Did you mean [${nearestName(section, sections)}]?`;
      throw new OperatorError(`${file}: unknown section [${section}]`, hint);
    }
    for (const key of Object.keys(table)) {
      const name = `${section}.${key}`;
      if (!SETTINGS.some((setting) => setting.name === name)) throw unknownSetting(file, name, key);
    }
    tables[section] = table;
  }
  return tables;
}

/** Text that doesn't fit its type is left as text, for the schema to refuse. */
function valueOfVariable(text: string, type: unknown): unknown {
  if (type === "string") return text;
  try {
    const { value } = Bun.TOML.parse(`value = ${text}`) as Table;
    if (type !== "array" || Array.isArray(value)) return value;
  } catch {
    // Not a TOML value: a list may also be given bare, with commas.
  }
  return type === "array" ? text.split(",").flatMap((item) => item.trim() || []) : text;
}

function overridesIn(env: Environment): Map<Setting, unknown> {
  const prefixes = Object.keys(SECTIONS).map(variablePrefix);
  const overrides = new Map<Setting, unknown>();
  for (const [variable, text] of Object.entries(env)) {
    // Compose and shells pass on a variable that was never set as an empty one.
    if (!text || !prefixes.some((prefix) => variable.startsWith(prefix))) continue;
    const setting = SETTINGS.find((known) => known.variable === variable);
    if (setting === undefined) {
      const variables = SETTINGS.map((known) => known.variable);
      const hint = `Did you mean ${nearestName(variable, variables)}?`;
      throw new OperatorError(`unknown setting ${variable} in the environment`, hint);
    }
    overrides.set(setting, valueOfVariable(text, setting.type));
  }
  return overrides;
}

/** The settings that `bytes`, read from `file`, and `env` give. Throws an `OperatorError`. */
export function readSettings(file: string, bytes: Uint8Array, env: Environment): Settings {
  const tables = sectionsOf(file, parseToml(file, bytes));
  const overrides = overridesIn(env);
  for (const [{ section, key }, value] of overrides) {
    tables[section] = { ...tables[section], [key]: value };
  }

  const result = settingsSchema.safeParse(tables);
  if (result.success) return result.data;

  const [issue] = result.error.issues as [z.core.$ZodIssue];
  const [section = "", key = ""] = issue.path.map(String);
  const name = `${section}.${key}`;
  if (tables[section]?.[key] === undefined) throw new OperatorError(`${file}: ${name} is missing`);
  const override = [...overrides.keys()].find((setting) => setting.name === name);
  const place = override ? `${override.variable} in the environment` : `${file}: ${name}`;
  const cause = issue.message.replace(/^(?:Invalid \w+|Too small|Too big): /, "");
  const hint = issue.code === "custom" ? issue.params?.hint : undefined;
  throw new OperatorError(`${place}: ${cause}`, hint);
}
