import type { WatchOptions } from "./audience.ts";
import type { Connection } from "./connection.ts";
import { TigerChatError } from "./error.ts";
import { checkCursor, type SubscribeOptions, type Subscription } from "./feed.ts";
import type { Feeds } from "./feeds.ts";
import type { Http } from "./http.ts";
import type { Stop } from "./listeners.ts";
import type { Content, Outbox } from "./outbox.ts";
import type {
  Ack,
  Attachment,
  BlobRef,
  EventPage,
  Kind,
  Member,
  MessagePage,
  Post,
  ReadMarker,
  Role,
} from "./types.ts";

const NAME_MAX_BYTES = 128;
const BODY_MAX_BYTES = 2048;
/** What a rich body's header takes besides its list of attachments. */
const HEADER_BYTES = 17;
const TYPING_RENEWAL_MS = 2000;

export interface ContentOptions {
  /** Names the send, so that it is stored once even if a later run of the program repeats it. */
  readonly key?: string | number | undefined;
  /** Uploaded first, while the send keeps its place in line. */
  readonly files?: readonly File[] | undefined;
  /** Files that the room has already: from `upload`, or from another message. */
  readonly attachments?: readonly Attachment[] | undefined;
}

export interface SendOptions extends ContentOptions {
  /** The id of the message that this replies to. */
  readonly parentId?: string | undefined;
}

export type EventQuery = { after?: number; limit?: number; include?: "stored" };

export type MessageQuery = {
  before?: number | undefined;
  limit?: number;
  /** Only the replies to the message with this id. */
  thread?: string;
  /** No replies. */
  roots?: boolean;
  /** Only messages that hold this text. */
  q?: string;
};

/** What the rooms of one client share. */
export interface Parts {
  readonly connection: Connection;
  readonly feeds: Feeds;
  readonly http: Http;
  readonly outbox: Outbox;
}

function sizeBytesOf(text: string): number {
  return new TextEncoder().encode(text).length;
}

/** A handle on a room. It costs nothing until it is used, and there may be any number of them. */
export class Room {
  /** In NFC, as the server has it. */
  readonly name: string;

  readonly #parts: Parts;
  readonly #path: string;
  #typedAtMs = 0;

  constructor(parts: Parts, name: string) {
    this.name = name.normalize();
    if (!/^[^\p{Cc}\p{Cs}]+$/u.test(name) || sizeBytesOf(this.name) > NAME_MAX_BYTES) {
      const rule = `1 to ${NAME_MAX_BYTES} bytes of text with no control characters`;
      throw new TigerChatError("invalid", `a room name must be ${rule}`);
    }
    this.#parts = parts;
    this.#path = `/v1/rooms/${encodeURIComponent(this.name)}`;
  }

  subscribe(options: SubscribeOptions): Subscription {
    checkCursor(options.after);
    return this.#parts.feeds.of(this.name).subscribe(options);
  }

  /** Makes the user present in the room, and hears of presence, typing and read markers. */
  watch(options: WatchOptions): Stop {
    return this.#parts.feeds.of(this.name).watch(options);
  }

  /** Resolves once a majority has it on disk. Text over 2048 bytes becomes a blob. */
  send(body: string, options: SendOptions = {}): Promise<Ack> {
    return this.#post("message", options.parentId, body, options);
  }

  /** Replaces a message's text, and its attachments too. */
  edit(id: string, body: string, options: ContentOptions = {}): Promise<Ack> {
    return this.#post("edit", id, body, options);
  }

  delete(id: string): Promise<Ack> {
    return this.#mark("delete", id, "");
  }

  react(id: string, emoji: string): Promise<Ack> {
    return this.#mark("react", id, emoji);
  }

  unreact(id: string, emoji: string): Promise<Ack> {
    return this.#mark("unreact", id, emoji);
  }

  /** It may be called at every key. It lasts 6 s, and is not sent while offline. */
  typing(isTyping = true): void {
    if (isTyping ? Date.now() - this.#typedAtMs < TYPING_RENEWAL_MS : this.#typedAtMs === 0) return;
    this.#typedAtMs = isTyping ? Date.now() : 0;
    this.#parts.connection.request({ type: "typing", room: this.name, typing: isTyping });
  }

  /** Raises the user's read marker. */
  async markRead(op: number): Promise<void> {
    await this.#parts.http.json("PUT", `${this.#path}/read`, { body: { op } });
  }

  readMarkers(): Promise<ReadMarker[]> {
    return this.#parts.http.list(`${this.#path}/read`, "markers");
  }

  /** A page of raw history, oldest first. */
  events(query: EventQuery = {}): Promise<EventPage> {
    return this.#parts.http.json("GET", `${this.#path}/events`, { query });
  }

  /** A page of a chat window, a thread or a search, newest first. */
  messages(query: MessageQuery = {}): Promise<MessagePage> {
    return this.#parts.http.json("GET", `${this.#path}/messages`, { query });
  }

  /** Stores a file, for a send to attach within an hour. */
  async upload(file: File): Promise<Attachment> {
    const type = file.type || "application/octet-stream";
    return { ...(await this.#store(file)), name: file.name, type };
  }

  download({ id }: BlobRef): Promise<Blob> {
    const path = `${this.#path}/blobs/${encodeURIComponent(id)}`;
    return this.#parts.http.request("GET", path, {}, (response) => response.blob());
  }

  /** A URL for an `<img>` or an `<a>`. It needs no token, and lasts an hour at most. */
  async link({ id, name, type }: Attachment): Promise<string> {
    const path = `${this.#path}/blobs/${encodeURIComponent(id)}/link`;
    return await this.#parts.http.request(
      "GET",
      path,
      { query: { name, type } },
      async (answer) => {
        const { url } = await answer.json();
        return answer.url.slice(0, answer.url.lastIndexOf("/v1/rooms/")) + url;
      },
    );
  }

  /** The whole text of an event or a message, fetched if it is long. */
  async textOf({ body, long_text }: Pick<Post, "body" | "long_text">): Promise<string> {
    if (!long_text) return body;
    const bytes = await (await this.download(long_text)).arrayBuffer();
    return new TextDecoder("utf-8", { ignoreBOM: true }).decode(bytes);
  }

  members(): Promise<Member[]> {
    return this.#parts.http.list(`${this.#path}/members`, "members");
  }

  /** Adds a member or changes a role. Null removes the member. */
  async setRole(user: string, role: Role | null): Promise<void> {
    const path = `${this.#path}/members/${encodeURIComponent(user)}`;
    await this.#parts.http.json(role ? "PUT" : "DELETE", path, role ? { body: { role } } : {});
  }

  #store(blob: Blob): Promise<BlobRef> {
    return this.#parts.http.json("POST", `${this.#path}/blobs`, { body: blob });
  }

  #mark(kind: Kind, parent_id: string, body: string): Promise<Ack> {
    return this.#parts.outbox.add(this.name, undefined, () => ({ kind, parent_id, body }));
  }

  #post(
    kind: Kind,
    parent: string | undefined,
    body: string,
    options: ContentOptions,
  ): Promise<Ack> {
    return this.#parts.outbox.add(this.name, options.key, async (): Promise<Content> => {
      if (typeof body !== "string" || /\p{Cs}/u.test(body)) {
        throw new TigerChatError("invalid", "body must be a string of valid Unicode");
      }
      const all = [...(options.attachments ?? [])];
      for (const file of options.files ?? []) all.push(await this.upload(file));
      const attachments = all.length > 0 ? all : undefined;
      const content = { kind, parent_id: parent, body, attachments };
      const headerBytes = attachments ? HEADER_BYTES + sizeBytesOf(JSON.stringify(all)) : 0;
      if (headerBytes + sizeBytesOf(body) <= BODY_MAX_BYTES) return content;
      const { read } = new TextEncoder().encodeInto(body, new Uint8Array(BODY_MAX_BYTES));
      const long_text = await this.#store(new Blob([body]));
      return { ...content, body: body.slice(0, read), long_text };
    });
  }
}
