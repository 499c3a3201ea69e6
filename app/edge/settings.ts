// The sections of the settings file that the edge reads.
import { z } from "zod";

const MIB = 1024 * 1024;

export const JWKS_REFRESH_SECONDS = 300;

const count = z.number().int().positive();

export const authSettings = z.strictObject({
  hmac_secret: z.string().min(1).optional().describe("The secret of your own HS256 tokens."),
  public_key: z
    .string()
    .min(1)
    .optional()
    .describe("The public key of your own RS256, ES256 or EdDSA tokens, as PEM or a JWK."),
  jwks_url: z
    .url({ protocol: /^https?$/, error: "expected an http or https URL" })
    .optional()
    .describe("Where your issuer publishes the keys of its RS256, ES256 or EdDSA tokens."),
  jwks_refresh_seconds: count
    .default(JWKS_REFRESH_SECONDS)
    .describe("The age at which those keys are fetched again, and a withdrawn one stops working."),
  issuer: z.string().min(1).optional().describe("The `iss` that your own tokens must have."),
  audience: z.string().min(1).optional().describe("The `aud` that your own tokens must have."),
});

export const limitSettings = z.strictObject({
  frame_bytes: count
    .min(16 * 1024)
    .max(16 * MIB)
    .default(MIB)
    .describe("The largest WebSocket frame or JSON request that a client may send."),
  blob_bytes: count
    .max(1024 * MIB)
    .default(25 * MIB)
    .describe("The largest attachment or long text."),
  sends_per_second: z
    .number()
    .positive()
    .default(50)
    .describe("Sends a second for each user on each node. Admins are not limited."),
  send_burst: count.default(200).describe("Sends that a user may make at once, above that rate."),
  subscriptions_per_connection: count
    .default(1000)
    .describe("Rooms one connection may subscribe to."),
  followed_rooms: count.default(5000).describe("Memberships one connection may follow."),
  unacknowledged_sends: count
    .default(1024)
    .describe("Sends one connection may have in flight. Later ones wait their turn."),
  connection_buffer_bytes: count
    .min(2 * MIB)
    .default(8 * MIB)
    .describe("Unread output past which a connection's requests wait until it reads."),
  connections: count
    .default(50_000)
    .describe("WebSockets and event streams that one node accepts."),
});

export const httpSettings = z.strictObject({
  cors_origins: z
    .array(z.string().min(1))
    .default(["*"])
    .describe("Origins whose pages may call the HTTP API; `*` is any."),
  trusted_proxies: z
    .array(
      z
        .string()
        .refine((text) => z.ipv4().or(z.ipv6()).safeParse(text).success, "expected an IP address"),
    )
    .default([])
    .describe("Addresses whose X-Forwarded-For is believed."),
  tls_certificate_file: z
    .string()
    .min(1)
    .optional()
    .describe("The client port's certificate chain, as PEM."),
  tls_key_file: z.string().min(1).optional().describe("Its private key, as PEM."),
  http3: z.boolean().default(true).describe("With TLS, serve HTTP/3 on the same port over UDP."),
});

export type AuthSettings = z.infer<typeof authSettings>;
export type LimitSettings = z.infer<typeof limitSettings>;
export type HttpSettings = z.infer<typeof httpSettings>;

export interface EdgeSettings {
  readonly auth: AuthSettings;
  readonly limits: LimitSettings;
  readonly http: HttpSettings;
}
