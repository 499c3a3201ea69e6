import type { Logger } from "../../net/logger.ts";
import type { BackupSource } from "../backup/ports.ts";
import type { Blobs } from "../blobs/blobs.ts";
import type { Directory } from "../directory/directory.ts";
import type { Live } from "../live/live.ts";
import type { Webhooks } from "../webhooks/webhooks.ts";
import { Authority } from "./auth/authority.ts";
import { BlobLinks } from "./auth/blob-links.ts";
import { RoomsById } from "./auth/rooms-by-id.ts";
import { TokenVerifier } from "./auth/token-verifier.ts";
import type { Chat } from "./chat.ts";
import { Counters } from "./counters.ts";
import { Feeds } from "./feed/feeds.ts";
import { SendGate } from "./send-gate.ts";
import { Sessions } from "./sessions.ts";
import type { EdgeSettings } from "./settings.ts";
import { Turns } from "./turns.ts";

/** A request that changed something, made with an admin token. It holds no secret or message. */
export interface AdminAction {
  readonly user: string;
  readonly address: string | undefined;
  /** The route's `name`, such as `setMember`. */
  readonly action: string;
  /** The path's parameters, and what the route adds. */
  readonly details: Record<string, string>;
}

/** What the rest of the node gives the edge. */
export interface Backend {
  readonly chat: Chat;
  readonly directory: Directory;
  readonly live: Live;
  readonly blobs: Blobs;
  readonly webhooks: Webhooks;
  readonly backups: BackupSource;
  /** The Ed25519 seed that signs the cluster's own tokens. */
  readonly tokenKey: Uint8Array;
  readonly settings: EdgeSettings;
  readonly logger: Logger;
  /** Called once the action has succeeded. */
  readonly onAdminAction?: (action: AdminAction) => void;
  /** Hears how long a sample of the sends took to be acknowledged. */
  readonly onCommit?: (latencyMs: number) => void;
  /** Called from inside a turn of the event loop that clients have made long. */
  readonly onLongTurn?: () => void;
}

/** What all of a node's routes and connections share. */
export interface Services extends Backend {
  readonly tokens: TokenVerifier;
  readonly links: BlobLinks;
  readonly authority: Authority;
  readonly gate: SendGate;
  readonly feeds: Feeds;
  readonly roomsById: RoomsById;
  readonly sessions: Sessions;
  readonly counters: Counters;
  readonly turns: Turns;
}

/** Throws an `OperatorError` if `public_key` is unusable. */
export function servicesOver(backend: Backend): Services {
  const { chat, directory, live, tokenKey, settings, logger } = backend;
  const tokens = new TokenVerifier(tokenKey, settings.auth, logger);
  const authority = new Authority(directory, chat);
  const counters = new Counters(backend.onCommit);
  return {
    ...backend,
    tokens,
    authority,
    counters,
    turns: new Turns(backend.onLongTurn),
    links: new BlobLinks(tokenKey),
    gate: new SendGate(authority, counters, settings.limits),
    feeds: new Feeds(chat, counters),
    roomsById: new RoomsById(chat, authority),
    sessions: new Sessions({ directory, live, authority, limit: settings.limits.connections }),
  };
}
