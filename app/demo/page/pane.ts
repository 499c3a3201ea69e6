// A list of messages with a composer under it: a room, or one thread.
import type { ChatEvent, Message } from "../../../net/client/index.ts";
import { Composer, type Draft } from "./composer.ts";
import { h, showFailure } from "./dom.ts";
import { type Context, messageView, pendingView } from "./message-view.ts";
import type { Timeline } from "./timeline.ts";

/** One author's messages within this time share a heading. */
const RUN_MS = 5 * 60_000;
const DAY = new Intl.DateTimeFormat(undefined, { weekday: "long", month: "long", day: "numeric" });

/** A message that has been sent, and not yet seen to come back. */
interface Pending {
  readonly body: string;
  readonly element: HTMLElement;
  id?: string;
}

export class Pane {
  readonly elements: HTMLElement[];

  readonly #context: Context;
  readonly #timeline: Timeline;
  readonly #rootId: string | null;
  readonly #composer: Composer;
  readonly #list = h("div", { class: "messages" });
  readonly #start = h("div", { class: "start" });
  readonly #typing = h("p", { class: "typing" });
  readonly #views = new Map<string, { message: Message; element: HTMLElement }>();
  #pending: Pending[] = [];

  constructor(context: Context, timeline: Timeline, rootId: string | null) {
    this.#context = context;
    this.#timeline = timeline;
    this.#rootId = rootId;
    this.#composer = new Composer({
      label: rootId ? "Reply" : `Message #${context.room.name}`,
      onDraft: (draft) => this.#submit(draft),
      onTyping: (isTyping) => context.room.typing(isTyping),
      lastOwn: () =>
        timeline
          .under(rootId)
          .findLast(({ author, deleted }) => author === context.user && !deleted),
      textOf: (message) => context.room.textOf(message),
    });
    const label = rootId ? "Replies" : "Messages";
    const attributes = { class: "log", role: "log", "aria-label": label, tabindex: "0" };
    const log = h("div", attributes, h("div", {}, this.#start, this.#list));
    log.addEventListener("keydown", (event) => this.#moveFocus(event));
    this.elements = [log, this.#typing, this.#composer.element];
  }

  /** On a message, or else in the composer. */
  focus(messageId = ""): void {
    (this.#views.get(messageId)?.element ?? this.#composer).focus();
  }

  showTyping(text: string): void {
    this.#typing.textContent = text;
  }

  /** After a failover a message can come back before its acknowledgement names it. */
  onEvent({ kind, author, parent_id, body, long_text, id }: ChatEvent): void {
    if (kind !== "message" || author !== this.#context.user || parent_id !== this.#rootId) return;
    const pending = this.#pending.find(
      (each) => !each.id && (long_text ? each.body.startsWith(body) : each.body === body),
    );
    if (pending) pending.id = id;
  }

  /** Touches only what has changed, so that focus, selection and loaded images stay. */
  render(): void {
    const root = this.#timeline.get(this.#rootId ?? "");
    const messages = [...(root ? [root] : []), ...this.#timeline.under(this.#rootId)];
    this.#pending = this.#pending.filter(({ id }) => !this.#timeline.get(id ?? ""));
    const elements = messages.map((message, index) => {
      const previous = messages[index - 1];
      const element = this.#viewOf(message);
      const day = DAY.format(new Date(message.timestamp));
      const isNewDay = !previous || DAY.format(new Date(previous.timestamp)) !== day;
      if (isNewDay && !root) element.dataset.day = day;
      else delete element.dataset.day;
      const isRun = !isNewDay && previous !== root && continues(previous, message);
      element.classList.toggle("run", isRun);
      element.classList.toggle("root", message === root);
      return element;
    });
    const wanted = new Set([...elements, ...this.#pending.map(({ element }) => element)]);
    for (const child of [...this.#list.children]) {
      if (!wanted.has(child as HTMLElement)) child.remove();
    }
    let next = this.#list.firstChild;
    for (const element of wanted) {
      if (element === next) next = next.nextSibling;
      else this.#list.insertBefore(element, next);
    }
    if (!root) this.#renderStart();
  }

  #renderStart(): void {
    const { isLoaded, older } = this.#timeline;
    const state = isLoaded && older === undefined ? "beginning" : "more";
    if (this.#start.dataset.state === state) return;
    this.#start.dataset.state = state;
    const click = (): void => void this.#timeline.load();
    if (state === "more")
      this.#start.replaceChildren(h("button", { click }, "Show earlier messages"));
    else {
      this.#start.replaceChildren(
        h("h3", {}, `Welcome to #${this.#context.room.name}`),
        h("p", {}, "Say something, then stop the server and start it again. It will all be here."),
      );
    }
  }

  #viewOf(message: Message): HTMLElement {
    const old = this.#views.get(message.id);
    if (old?.message === message) return old.element;
    const element = messageView(message, this.#context, () => void this.#composer.edit(message));
    this.#views.set(message.id, { message, element });
    const hadFocus = old?.element.contains(document.activeElement);
    old?.element.replaceWith(element);
    if (hadFocus) element.focus({ preventScroll: true });
    return element;
  }

  async #submit(draft: Draft): Promise<void> {
    const { room, user } = this.#context;
    const { body, files, edited } = draft;
    const pending: Pending = { body, element: pendingView(user, body, files) };
    try {
      if (edited) {
        await room.edit(edited.id, body, { files, attachments: edited.attachments });
        return;
      }
      this.#pending.push(pending);
      this.render();
      pending.element.scrollIntoView({ block: "end" });
      pending.id = (await room.send(body, { files, parentId: this.#rootId ?? undefined })).id;
    } catch (error) {
      this.#pending = this.#pending.filter((each) => each !== pending);
      this.#composer.restore(draft);
      showFailure(error);
    }
    this.render();
  }

  #moveFocus(event: KeyboardEvent): void {
    if (event.key !== "ArrowUp" && event.key !== "ArrowDown") return;
    event.preventDefault();
    const current = document.activeElement?.closest(".message");
    const step = event.key === "ArrowUp" ? "previousElementSibling" : "nextElementSibling";
    const target = current ? current[step] : this.#list.lastElementChild;
    if (target instanceof HTMLElement) target.focus();
    else if (event.key === "ArrowDown") this.#composer.focus();
  }
}

function continues(previous: Message, message: Message): boolean {
  const gapMs = Date.parse(message.timestamp) - Date.parse(previous.timestamp);
  return previous.author === message.author && gapMs < RUN_MS;
}
