// What a protocol must do to be spoken on a connection: translate, and nothing else.
import type { ChatError } from "../../../net/errors.ts";
import type { Room } from "../../../net/ids.ts";
import type { Receipt, RoomEvent } from "../chat.ts";
import type { EventFormat, Piece } from "../feed/event-batch.ts";
import type { Opening, Range } from "../feed/subscription.ts";
import type { SendRequest } from "../send-gate.ts";

/** What ties an answer to its request: a JSON `ref`, or a binary `client_seq`. */
export type Ref = string | number | bigint | null;

/** A room, or the UUID of one whose name the client did not give. */
export type RoomAddress = Room | string;

export interface SendCommand extends SendRequest {
  readonly type: "send";
  readonly ref: Ref;
  readonly room: RoomAddress;
  /** The author's id as the client states it, which must be the token's own. */
  readonly authorId?: bigint | undefined;
  /** On an ordered connection: lifts the room's halt. */
  readonly isResuming?: boolean | undefined;
}

export type RoomCommand =
  | SendCommand
  | ({
      readonly type: "subscribe" | "history";
      readonly ref: Ref;
      readonly room: RoomAddress;
      readonly isLive?: boolean;
    } & Range)
  | { readonly type: "typing"; readonly ref: Ref; readonly room: Room; readonly isTyping: boolean }
  | { readonly type: "read"; readonly ref: Ref; readonly room: Room; readonly op: number }
  | { readonly type: "unsubscribe"; readonly ref: Ref; readonly room: RoomAddress };

export interface FollowCommand {
  readonly type: "follow";
  readonly ref: Ref;
  /** By room key. */
  readonly cursors: ReadonlyMap<string, { readonly room: Room; readonly after: number }>;
  readonly isLive: boolean;
}

export type Command =
  | RoomCommand
  | FollowCommand
  | { readonly type: "ping" | "unfollow"; readonly ref: Ref }
  | { readonly type: "auth"; readonly ref: Ref; readonly token: string }
  | { readonly type: "malformed"; readonly ref: Ref; readonly error: unknown };

/** A method that returns undefined has nothing to say in its protocol. Only JSON shows `more`. */
export interface Codec<P extends Piece = Piece> extends EventFormat {
  readonly name: string;
  /** The commands in one WebSocket message, decoded as they are asked for. It never throws. */
  decode(message: Piece): Iterator<Command, void>;
  ack(ref: Ref, room: Room, receipt: Receipt): P;
  error(ref: Ref, error: ChatError, more?: object): P;
  ok(ref: Ref): P | undefined;
  opened(ref: Ref, room: Room, opening: Opening, more?: object): P | undefined;
  backlog(room: Room, events: readonly RoomEvent[], hasMore: boolean): P;
  events(room: Room, events: readonly RoomEvent[]): P;
  /** One WebSocket message. It may add a byte for each piece, and one more. */
  join(pieces: readonly P[]): P;
}
