import { z } from "zod";
import { formatAddress } from "../node/address.ts";
import { SECTIONS, type Settings } from "../node/settings.ts";
import type { Environment } from "../node/settings-reader.ts";

const SECRET_NAME = /secret|password|private/;

export const effectiveSetting = z.object({
  name: z.string(),
  value: z.string().nullable().describe("Null if it is not set, or is a secret."),
  is_secret: z.boolean(),
  source: z.enum(["default", "file", "environment"]),
  description: z.string().nullable(),
});

export type EffectiveSetting = z.infer<typeof effectiveSetting>;

/** A URL may carry a credential before its host or in its query. */
function withoutCredentials(text: string): string {
  return text.replace(/^(https?:\/\/)[^/]*@/i, "$1…@").replace(/^(https?:[^?]*\?).*/is, "$1…");
}

function shown(value: unknown): string {
  return Array.isArray(value) ? value.join(", ") : withoutCredentials(String(value));
}

/** Every setting that the node runs with. One that is given its default counts as `default`. */
export function effectiveSettings(settings: Settings, env: Environment): EffectiveSetting[] {
  const cluster = { ...settings.cluster, nodes: settings.cluster.nodes.map(formatAddress) };
  const values: Record<string, Record<string, unknown>> = { ...settings, cluster };
  return Object.entries(SECTIONS).flatMap(([section, { shape }]) =>
    Object.entries<z.ZodType>(shape).map(([key, schema]): EffectiveSetting => {
      const value = values[section]?.[key];
      const isDefault = Bun.deepEquals(value, schema.safeParse(undefined).data);
      const isInEnv = Boolean(env[`TIGERCHAT_${section}_${key}`.toUpperCase()]);
      // A JWK that was pasted whole may include its private half.
      const isSecret = SECRET_NAME.test(key) || /"[dk]"\s*:|PRIVATE KEY/.test(String(value));
      return {
        name: `${section}.${key}`,
        value: value === undefined || isSecret ? null : shown(value),
        is_secret: isSecret && value !== undefined,
        source: isInEnv ? "environment" : isDefault ? "default" : "file",
        description: schema.description ?? null,
      };
    }),
  );
}
