import { parseArgs } from "node:util";

/**
 * Reads a script's `--name value` flags, which are whole numbers or text as their defaults are.
 * Prints `usage` and exits for `--help` or a wrong flag.
 */
export function readFlags<Flags extends Record<string, number | string>>(
  usage: string,
  defaults: Flags,
): Flags {
  if (process.argv.includes("--help")) {
    console.log(usage);
    process.exit(0);
  }
  try {
    const names = Object.keys(defaults);
    const options = Object.fromEntries(names.map((name) => [name, { type: "string" as const }]));
    const given = Object.entries(parseArgs({ options }).values).map(([name, text]) => {
      if (typeof defaults[name] === "string") return [name, text];
      if (!/^[1-9]\d{0,9}$/.test(String(text)))
        throw new Error(`--${name} takes a whole number from 1`);
      return [name, Number(text)];
    });
    return { ...defaults, ...Object.fromEntries(given) };
  } catch (error) {
    console.error(`error: ${(error as Error).message}\n\n${usage}`);
    process.exit(2);
  }
}
