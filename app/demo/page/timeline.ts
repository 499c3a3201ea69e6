// A room's messages: pages of the server's folded view, kept current by folding in live events.
import type { ChatEvent, Message, Room, Subscription } from "../../../net/client/index.ts";
import { showFailure } from "./dom.ts";

const PAGE_MESSAGES = 100;

export class Timeline {
  /** The `before` of the next older page, if there is one. */
  older: number | undefined;
  isLoaded = false;

  readonly #room: Room;
  readonly #user: string;
  readonly #onChange: (event?: ChatEvent) => void;
  /** `asOf` is the head when the message's page was read, so no event counts twice. */
  readonly #entries = new Map<string, { message: Message; asOf: number }>();
  #subscription: Subscription | undefined;
  /** What arrived while a page was on its way, and may be missing from it. */
  #meanwhile: ChatEvent[] | undefined;
  #isClosed = false;

  constructor(room: Room, user: string, onChange: (event?: ChatEvent) => void) {
    this.#room = room;
    this.#user = user;
    this.#onChange = onChange;
  }

  get cursor(): number {
    return this.#subscription?.cursor ?? 0;
  }

  get(id: string): Message | undefined {
    return this.#entries.get(id)?.message;
  }

  /** The direct replies to a message, or with null those that are no reply. Oldest first. */
  under(parentId: string | null): Message[] {
    return [...this.#entries.values()]
      .map(({ message }) => message)
      .filter((message) => message.parent_id === parentId)
      .sort((a, b) => a.op - b.op);
  }

  /** Loads the newest page and goes live from it, or later on the next older page. */
  async load(): Promise<void> {
    if (this.#meanwhile) return;
    this.#meanwhile = [];
    try {
      const page = await this.#room.messages({ before: this.older, limit: PAGE_MESSAGES });
      if (this.#isClosed) return;
      for (const message of page.messages) {
        this.#entries.set(message.id, { message, asOf: page.head });
      }
      const loaded = new Set(page.messages.map(({ id }) => id));
      for (const event of this.#meanwhile) this.#fold(event, loaded);
      this.older = page.next ?? undefined;
      this.isLoaded = true;
      this.#subscription ??= this.#follow(page.head);
    } catch (error) {
      showFailure(error);
    } finally {
      this.#meanwhile = undefined;
    }
    if (!this.#isClosed) this.#onChange();
  }

  close(): void {
    this.#isClosed = true;
    this.#subscription?.stop();
  }

  #follow(after: number): Subscription {
    return this.#room.subscribe({
      after,
      onEvent: (event) => {
        this.#meanwhile?.push(event);
        if (event.kind === "message") {
          this.#entries.set(event.id, { message: messageOf(event), asOf: event.op });
        }
        this.#fold(event);
        this.#onChange(event);
      },
      onTruncated: () => showFailure("Some messages expired before they could be shown."),
      onError: showFailure,
    });
  }

  #fold(event: ChatEvent, only?: ReadonlySet<string>): void {
    const change = (id: string | null, fields: (old: Message) => Partial<Message>): void => {
      const entry = this.#entries.get(id ?? "");
      if (!entry || event.op <= entry.asOf || only?.has(entry.message.id) === false) return;
      entry.message = { ...entry.message, ...fields(entry.message) };
    };
    const { kind, parent_id: target, body, attachments = [], long_text, timestamp } = event;
    if (kind === "message") {
      change(target, (old) => ({ reply_count: old.reply_count + 1 }));
    } else if (kind === "edit") {
      change(target, () => ({ body, attachments, long_text, edited_at: timestamp }));
    } else if (kind === "delete") {
      change(target, () => ({ deleted: true, body: "", attachments: [], reactions: [] }));
      const parent = this.get(target ?? "")?.parent_id ?? null;
      change(parent, (old) => ({ reply_count: old.reply_count - 1 }));
    } else {
      change(target, (old) => ({ reactions: this.#reacted(old.reactions, event) }));
    }
  }

  #reacted(reactions: Message["reactions"], event: ChatEvent): Message["reactions"] {
    const isOn = event.kind === "react";
    const isKnown = reactions.some(({ emoji }) => emoji === event.body);
    return [...reactions, ...(isKnown ? [] : [{ emoji: event.body, count: 0, mine: false }])]
      .map((reaction) => {
        if (reaction.emoji !== event.body) return reaction;
        const mine = event.author === this.#user ? isOn : reaction.mine;
        return { ...reaction, mine, count: reaction.count + (isOn ? 1 : -1) };
      })
      .filter(({ count }) => count > 0);
  }
}

function messageOf(event: ChatEvent): Message {
  const unchanged = { edited_at: null, deleted: false, reactions: [], reply_count: 0 };
  return { ...event, attachments: event.attachments ?? [], ...unchanged };
}
