// One open room: its messages, the thread beside them, and its live state.
import type { ChatEvent, Message, Room, Stop } from "../../../net/client/index.ts";
import { Attachments } from "./attachments.ts";
import { fill, h, iconButton } from "./dom.ts";
import type { Context } from "./message-view.ts";
import { Pane } from "./pane.ts";
import { Timeline } from "./timeline.ts";

const NAMES = new Intl.ListFormat("en");

export class RoomView {
  readonly name: string;

  readonly #context: Context;
  readonly #timeline: Timeline;
  readonly #main: Pane;
  readonly #stopWatching: Stop;
  #thread: { pane: Pane; element: HTMLElement } | undefined;
  readonly #stage: HTMLElement;
  #frame: number | undefined;
  #readOp = 0;

  constructor(room: Room, user: string, stage: HTMLElement, onPeople: (names: string[]) => void) {
    this.name = room.name;
    this.#stage = stage;
    this.#timeline = new Timeline(room, user, (event) => this.#onChange(event));
    this.#context = {
      room,
      user,
      attachments: new Attachments(room),
      openThread: (message) => this.#openThread(message),
    };
    this.#main = new Pane(this.#context, this.#timeline, null);

    const count = h("p", { class: "count" });
    const header = h("div", { class: "bar" }, h("h2", { class: "name" }, room.name), count);
    fill(stage, h("div", { class: "pane room" }, header, ...this.#main.elements));
    if (matchMedia("(hover: hover)").matches) this.#main.focus();

    this.#stopWatching = room.watch({
      onPresence: (presence) => {
        count.textContent = `${presence.count} here`;
        onPeople([...presence.users].sort());
      },
      onTyping: (users) => {
        const text = typingText(users.filter((typist) => typist !== user));
        for (const pane of this.#panes) pane.showTyping(text);
      },
    });
    void this.#timeline.load();
  }

  get #panes(): Pane[] {
    return this.#thread ? [this.#main, this.#thread.pane] : [this.#main];
  }

  markRead(): void {
    const { cursor } = this.#timeline;
    if (document.hidden || cursor <= this.#readOp) return;
    this.#readOp = cursor;
    this.#context.room.markRead(cursor).catch(() => {
      this.#readOp = 0;
    });
  }

  close(): void {
    if (this.#frame !== undefined) cancelAnimationFrame(this.#frame);
    this.#timeline.close();
    this.#stopWatching();
    this.#context.attachments.release();
  }

  #onChange(event: ChatEvent | undefined): void {
    for (const pane of this.#panes) if (event) pane.onEvent(event);
    this.#frame ??= requestAnimationFrame(() => {
      this.#frame = undefined;
      for (const pane of this.#panes) pane.render();
      this.markRead();
    });
  }

  #openThread(root: Message): void {
    const close = (): void => {
      element.remove();
      this.#thread = undefined;
      this.#main.focus(root.id);
    };
    const pane = new Pane(this.#context, this.#timeline, root.id);
    const title = h("h2", {}, "Thread");
    const bar = h("div", { class: "bar" }, title, iconButton("close", "Close thread", close));
    const element = h(
      "section",
      { class: "pane thread", "aria-label": "Thread" },
      bar,
      ...pane.elements,
    );
    element.addEventListener("keydown", (event) => {
      if (event.key === "Escape" && !event.defaultPrevented) close();
    });
    this.#thread?.element.remove();
    this.#thread = { pane, element };
    this.#stage.append(element);
    pane.render();
    pane.focus();
  }
}

function typingText(users: string[]): string {
  if (users.length === 0) return "";
  if (users.length > 3) return "Several people are typing";
  return `${NAMES.format(users)} ${users.length === 1 ? "is" : "are"} typing`;
}
