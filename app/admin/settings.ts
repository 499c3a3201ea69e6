// The sections of the settings file that the admin page and the metrics read.
import { z } from "zod";

function isOrigin(text: string): boolean {
  const url = URL.parse(text);
  return url !== null && /^https?:$/.test(url.protocol) && url.href === `${url.origin}/`;
}

export const adminSettings = z.strictObject({
  url: z
    .string()
    .refine(isOrigin, "expected an address with no path, such as https://chat.example.com")
    .transform((text) => new URL(text).origin)
    .optional()
    .describe("Where browsers reach this node. With https, cookies are marked Secure."),
  session_hours: z.number().positive().max(720).default(12).describe("How long a sign-in lasts."),
  backup_folder: z
    .string()
    .min(1)
    .default("backup")
    .describe("Where the admin page puts backups. A relative path starts at the node's folder."),
  audit_entries: z
    .int()
    .min(10)
    .max(10_000_000)
    .default(100_000)
    .describe("How many entries the audit log keeps."),
});

export const metricsSettings = z.strictObject({
  public: z.boolean().default(false).describe("Serve /metrics with no token."),
});
