// Every setting, with its default and its bounds.
import { z } from "zod";
import { OperatorError } from "../../net/errors.ts";
import { adminSettings, metricsSettings } from "../admin/settings.ts";
import { authSettings, httpSettings, limitSettings } from "../edge/settings.ts";
import { checkDistinct, formatAddress, isHost, type NodeAddress, parseAddress } from "./address.ts";
import { LOG_FORMATS, LOG_LEVELS } from "./logging.ts";

const MIB = 1024 * 1024;

const addresses = z.array(z.string()).transform((texts, context): NodeAddress[] => {
  try {
    const parsed = texts.map(parseAddress);
    checkDistinct(parsed);
    return parsed;
  } catch (error) {
    if (!(error instanceof OperatorError)) throw error;
    context.addIssue({ code: "custom", message: error.message, params: { hint: error.hint } });
    return z.NEVER;
  }
});

const clusterSettings = z.strictObject({
  id: z.uuid("expected the UUID that init wrote").toLowerCase(),
  nodes: addresses,
  failure_timeout_ms: z.int().min(100).max(60_000).default(200),
  max_clock_skew_ms: z.int().min(1000).default(600_000),
  directory_trust_ms: z.int().min(1000).default(30_000),
  accept_data_loss: z.boolean().default(false),
});

const nodeSettings = z.strictObject({
  listen_host: z.string().refine(isHost, "expected an IP address or a host name").optional(),
});

const storageSettings = z.strictObject({
  key_file: z.string().min(1).optional(),
  segment_bytes: z
    .int()
    .min(2 * MIB)
    // A segment is scrubbed in one tick.
    .max(64 * MIB)
    .default(16 * MIB),
  snapshot_ops: z.int().min(10).max(1_000_000).default(10_000),
  snapshot_bytes: z
    .int()
    .min(16 * 1024)
    .max(256 * MIB)
    .default(16 * MIB),
  cache_bytes: z
    .int()
    .min(MIB)
    .default(24 * MIB),
  erase_within_seconds: z.int().min(2).default(86_400),
  scrub_interval_seconds: z.int().min(1).default(86_400),
  scrub_bytes_per_second: z
    .int()
    .min(64 * 1024)
    .default(4 * MIB),
});

const migrationSettings = z.strictObject({
  copy_bytes_per_second: z
    .int()
    .min(64 * 1024)
    .default(8 * MIB),
  ghost_ms: z.int().min(100).default(10_000),
  spread_seconds: z.int().min(0).default(30),
});

const syncSettings = z.strictObject({
  interval_seconds: z.int().min(0).max(86_400).default(30),
});

const logSettings = z.strictObject({
  level: z.string().toLowerCase().pipe(z.enum(LOG_LEVELS)).default("info"),
  format: z.string().toLowerCase().pipe(z.enum(LOG_FORMATS)).default("auto"),
});

/** The tables of the settings file. A new setting needs no more than a line in its table. */
export const SECTIONS = {
  cluster: clusterSettings,
  node: nodeSettings,
  storage: storageSettings,
  migration: migrationSettings,
  sync: syncSettings,
  log: logSettings,
  auth: authSettings,
  limits: limitSettings,
  http: httpSettings,
  admin: adminSettings,
  metrics: metricsSettings,
};

export const settingsSchema = z.strictObject(SECTIONS);

export type Settings = z.output<typeof settingsSchema>;

type Tables = Record<string, Record<string, unknown>>;

/** The settings that should be the same on every node, where they are not the defaults. */
export function sharedSettings(settings: Settings): Tables {
  const { auth, limits, migration, sync, cluster, storage, http } = settings;
  const { failure_timeout_ms, max_clock_skew_ms, directory_trust_ms } = cluster;
  const shared: Tables = {
    cluster: { failure_timeout_ms, max_clock_skew_ms, directory_trust_ms },
    storage: { erase_within_seconds: storage.erase_within_seconds },
    http: { cors_origins: http.cors_origins },
    migration,
    sync,
    auth,
    limits,
  };
  const empty = Object.fromEntries(Object.keys(SECTIONS).map((section) => [section, {}]));
  const defaults: Tables = settingsSchema.parse({
    ...empty,
    cluster: { id: cluster.id, nodes: [] },
  });
  const tables = Object.entries(shared).flatMap(([section, table]) => {
    const changed = Object.entries(table).filter(
      ([key, value]) => !Bun.deepEquals(value, defaults[section]?.[key]),
    );
    return changed.length > 0 ? [[section, Object.fromEntries(changed)]] : [];
  });
  return Object.fromEntries(tables);
}

/** A new node's settings file. It opens no table but `[cluster]` and `shared`'s, so others can be appended. */
export function initialSettingsText(
  clusterId: string,
  nodes: readonly NodeAddress[],
  { cluster, ...shared }: Tables = {},
): string {
  return `# TigerChat's settings for this node. Changes take effect at its next start.
# An environment variable TIGERCHAT_<SECTION>_<KEY> wins over this file.

[cluster]
id = "${clusterId}"
# Where each founding node is reached: clients on PORT, peers on PORT + 1.
# When a host moves, change its address on every node.
nodes = [
${nodes.map((node) => `  "${formatAddress(node)}",`).join("\n")}
]
${cluster ? Bun.TOML.stringify(cluster) : "# failure_timeout_ms = 200\n"}
${Object.keys(shared).length > 0 ? Bun.TOML.stringify(shared) : EXAMPLES}`;
}

const EXAMPLES = `# To accept tokens from your own back end:
# [auth]
# hmac_secret = "a long random secret"

# [limits]
# sends_per_second = 50

# [log]
# level = "info"
`;
