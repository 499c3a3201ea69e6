// What people and clients write.
import { createPublicKey } from "node:crypto";
import { SignJWT } from "jose";
import { certify } from "../../../app/backup/certification.ts";
import { parseManifest, signManifest } from "../../../app/backup/manifest.ts";
import { parseHistoryLine } from "../../../app/cli/history/history-line.ts";
import { decodeRecord, encodeRecord } from "../../../app/directory/kind.ts";
import { MEMBER } from "../../../app/directory/members.ts";
import { clusterSigningKey } from "../../../app/edge/auth/issue-token.ts";
import { parsePublicKey } from "../../../app/edge/auth/public-key.ts";
import { TokenVerifier } from "../../../app/edge/auth/token-verifier.ts";
import { parseTimestamp } from "../../../app/edge/timestamps.ts";
import { jsonCommands } from "../../../app/edge/ws/json-commands.ts";
import { parseAddress } from "../../../app/node/address.ts";
import { initialSettingsText } from "../../../app/node/settings.ts";
import { readSettings } from "../../../app/node/settings-reader.ts";
import { splitLines } from "../../../app/node/text-lines.ts";
import { fromUtf8, toUtf8 } from "../../../net/bytes.ts";
import { ChatError, OperatorError } from "../../../net/errors.ts";
import { createAuthority, issueCertificate } from "../../../net/peer/certificates.ts";
import { signerFromSeed } from "../../../net/signing.ts";
import { formatKeyFile, parseKeyFile } from "../../../storage/keyring.ts";
import type { Target } from "../target.ts";
import { decodeCommands } from "./wire.ts";

const UUID = "01890a5d-ac96-774b-bcce-b302099a8057";
const TIME = "2026-12-20T10:00:00.123456+01:00";
const AUTHORITY = await createAuthority(UUID);
const CREDENTIAL = await issueCertificate(AUTHORITY, { clusterId: UUID, nodeId: 1, name: "a" });
const SECRET = "a long random secret, a long random secret";
const SIGNER = signerFromSeed(new Uint8Array(32).fill(1));
const VERIFIER = new TokenVerifier(new Uint8Array(32), { hmac_secret: SECRET });
const MESSAGE = { room: "general", author: "bob", body: "hé", key: "k", timestamp: TIME, id: UUID };
const CLAIMS = { sub: "bob", exp: 4e9, jti: "1", tigerchat: { rooms: ["a*"], admin: true } };
const TOKEN = await new SignJWT(CLAIMS).setProtectedHeader({ alg: "HS256" }).sign(toUtf8(SECRET));
const SETTINGS = `${initialSettingsText(UUID, ["a=[::1]", "b=host:7410", "c=10.0.0.1"].map(parseAddress)).replace(/^#.*\n/gm, "")}
[storage]\nsnapshot_ops = 100\n[auth]\nhmac_secret = "${SECRET}"\n[log]\nlevel = "info"\n`;

const utf16 = (text: string): Uint8Array => Buffer.from(`\ufeff${text}`, "utf16le");

function ofText(name: string, samples: () => string[], parse, error): Target {
  return { name, samples, decode: (bytes) => parse(fromUtf8(bytes)), errors: [error] };
}

function signedToken(claims: string): string {
  const signed = `${TOKEN.split(".")[0]}.${Buffer.from(claims).toString("base64url")}`;
  return `${signed}.${new Bun.CryptoHasher("sha256", SECRET).update(signed).digest("base64url")}`;
}

export const TARGETS: Target[] = [
  {
    name: "JSON items",
    samples: () =>
      [
        { type: "send", ref: 1, kind: "edit", parent_id: UUID, ...MESSAGE },
        [
          { type: "subscribe", ref: "a", room: UUID, after: 3 },
          { type: "unsubscribe", room: "general" },
          { type: "auth", token: "a.b.c" },
        ],
      ].map((items) => JSON.stringify(items)),
    decode: (bytes) => decodeCommands(jsonCommands(bytes)),
    errors: [ChatError],
  },
  {
    name: "import lines",
    samples() {
      const lines = [MESSAGE, { ...MESSAGE, timestamp: 1.7e9, reply_to: 7, parent_id: UUID }];
      const text = lines.map((line) => JSON.stringify(line)).join("\r\n");
      return [text, utf16(text)];
    },
    decode: (bytes) =>
      splitLines(bytes).every(({ text }) => text !== undefined && parseHistoryLine(text, () => {})),
    errors: [ChatError],
  },
  {
    name: "a settings file",
    samples: () => [SETTINGS, SETTINGS, utf16(SETTINGS)],
    decode: (bytes) => readSettings("file", bytes, {}),
    errors: [OperatorError],
    // Suggesting the nearest name takes a row of distances for each letter of each setting.
    allocationMaxBytes: 1024 * 1024,
    slowness: 2,
  },
  ofText(
    "a setting in the environment",
    () => ["a=host:7400", '["a=[::1]"]'],
    (text) => readSettings("file", toUtf8(SETTINGS), { TIGERCHAT_CLUSTER_NODES: text }),
    OperatorError,
  ),
  ofText("a timestamp", () => [TIME], parseTimestamp, ChatError),
  ofText(
    "a key file",
    () => [formatKeyFile({ currentId: 2, keys: [{ id: 2, key: new Uint8Array(32).fill(2) }] })],
    (text) => parseKeyFile(text, "file"),
    OperatorError,
  ),
  ofText(
    "an issuer's public key",
    () => {
      const key = createPublicKey(clusterSigningKey(new Uint8Array(32)));
      return [
        key.export({ type: "spki", format: "pem" }),
        JSON.stringify(key.export({ format: "jwk" })),
      ];
    },
    parsePublicKey,
    OperatorError,
  ),
  ofText(
    "a token",
    () => [TOKEN],
    (text) => VERIFIER.verify(text),
    ChatError,
  ),
  ofText(
    "a token's claims, under a good signature",
    () => [JSON.stringify(CLAIMS)],
    (text) => VERIFIER.verify(signedToken(text)),
    ChatError,
  ),
  ofText(
    "a backup's manifest",
    () => {
      const nodes = [{ id: 0, name: "a", public_key: SIGNER.publicKey.toHex() }];
      const files = [
        { name: `group-1.snapshot-0-9.${"ab".repeat(8)}`, size_bytes: 9, sha256: "ab".repeat(32) },
      ];
      const origin = { format: 1, cluster_id: UUID, created_at: "2026-12-20T10:00:00Z", nodes };
      const groups = [{ id: 1, snapshots: "AAAA", vshards: "ff".repeat(128), control_rooms: [] }];
      const certification = certify(SIGNER.publicKey.toHex(), CREDENTIAL, AUTHORITY.certificatePem);
      return [
        signManifest({ ...origin, signer: 0, certification, key: null, groups, files }, SIGNER),
      ];
    },
    (text) => parseManifest(text, "file"),
    OperatorError,
  ),
  {
    name: "a directory record",
    samples: () => [encodeRecord(MEMBER.name, [UUID, "bob"], ["owner", 2n ** 60n, 0n, "general"])],
    decode: (bytes) => decodeRecord(bytes) !== undefined,
    errors: [],
  },
];
