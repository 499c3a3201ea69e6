import type { Logger } from "../../net/logger.ts";
import type { BackupSource } from "../backup/ports.ts";
import type { RoomsById } from "./auth/rooms-by-id.ts";
import type { TokenVerifier } from "./auth/token-verifier.ts";
import type { Chat } from "./chat.ts";
import type { Feeds } from "./feed/feeds.ts";
import type { SendGate } from "./send-gate.ts";
import type { EdgeSettings } from "./settings.ts";

/** What all of a node's routes and connections share. */
export interface Services {
  readonly chat: Chat;
  readonly backups: BackupSource;
  readonly settings: EdgeSettings;
  readonly logger: Logger;
  readonly tokens: TokenVerifier;
  readonly gate: SendGate;
  readonly feeds: Feeds;
  readonly roomsById: RoomsById;
}
