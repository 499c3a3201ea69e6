// `tigerchat/client`, for browsers, Node and Bun. docs/sdk.md is its manual.
export type { WatchOptions } from "./audience.ts";
export type { Status, WebSocketClass } from "./connection.ts";
export { TigerChatError, type TigerChatErrorCode } from "./error.ts";
export type { SubscribeOptions, Subscription } from "./feed.ts";
export type { Following, FollowOptions } from "./feeds.ts";
export type { RequestOptions } from "./http.ts";
export type { Stop } from "./listeners.ts";
export type { ContentOptions, EventQuery, MessageQuery, Room, SendOptions } from "./room.ts";
export { TigerChat, type TigerChatOptions } from "./tiger-chat.ts";
export type * from "./types.ts";
