import type { Message, Room } from "../../../net/client/index.ts";
import type { Attachments } from "./attachments.ts";
import { avatar, h, icon, iconButton, showFailure } from "./dom.ts";

const QUICK_REACTIONS = ["👍", "❤️", "😂", "🎉"];
const TIME = new Intl.DateTimeFormat(undefined, { timeStyle: "short" });

/** What everything in one open room shares. */
export interface Context {
  readonly room: Room;
  readonly user: string;
  readonly attachments: Attachments;
  openThread(message: Message): void;
}

export function messageView(message: Message, context: Context, edit: () => void): HTMLElement {
  const { author, timestamp, deleted, attachments, reactions, reply_count: replies } = message;
  const time = h("time", { datetime: timestamp }, TIME.format(new Date(timestamp)));
  const chips = reactions.map(({ emoji, count, mine }) => {
    const click = (): void => toggleReaction(message, emoji, context);
    const attributes = { class: "chip", "aria-pressed": String(mine), click };
    return h("button", attributes, `${emoji} ${count}`);
  });
  const thread =
    replies > 0 &&
    h(
      "button",
      { class: "replies", click: () => context.openThread(message) },
      icon("reply"),
      `${replies} ${replies === 1 ? "reply" : "replies"}`,
    );
  return frame(
    "message",
    author,
    time,
    deleted ? h("p", { class: "body gone" }, "This message was deleted.") : body(message, context),
    h("div", { class: "files" }, ...attachments.map((file) => context.attachments.view(file))),
    h("div", { class: "notes" }, ...chips, thread),
    ...(deleted ? [] : [toolbar(message, context, edit)]),
  );
}

export function pendingView(user: string, text: string, files: readonly File[]): HTMLElement {
  const shown = text || files.map(({ name }) => name).join(", ");
  const state = h("span", {}, "Sending…");
  return frame("message pending", user, state, h("p", { class: "body" }, shown));
}

function frame(classes: string, author: string, when: Node, ...parts: Node[]): HTMLElement {
  const heading = h("p", { class: "heading" }, h("bdi", {}, author), when);
  const content = h("div", { class: "content" }, heading, ...parts);
  return h("article", { class: classes, tabindex: "-1" }, avatar(author), content);
}

function body(message: Message, { room }: Context): HTMLElement {
  const text = h("bdi", {}, message.body);
  const more = h("button", { class: "more" }, "… show all");
  more.addEventListener("click", () => {
    room.textOf(message).then((whole) => {
      text.textContent = whole;
      more.remove();
    }, showFailure);
  });
  const edited = message.edited_at !== null && h("small", {}, " (edited)");
  return h("p", { class: "body" }, text, message.long_text ? more : undefined, edited);
}

function toolbar(message: Message, context: Context, edit: () => void): HTMLElement {
  const remove = (): void => {
    if (confirm("Delete this message for everyone?")) {
      context.room.delete(message.id).catch(showFailure);
    }
  };
  const reactions = QUICK_REACTIONS.map((emoji) => {
    const click = (): void => toggleReaction(message, emoji, context);
    return h("button", { class: "tool", "aria-label": `React with ${emoji}`, click }, emoji);
  });
  const isMine = message.author === context.user;
  return h(
    "div",
    { class: "toolbar" },
    ...reactions,
    iconButton("reply", "Reply in thread", () => context.openThread(message)),
    isMine && iconButton("edit", "Edit", edit),
    isMine && iconButton("delete", "Delete", remove),
  );
}

function toggleReaction({ id, reactions }: Message, emoji: string, { room }: Context): void {
  const isOn = reactions.some((reaction) => reaction.emoji === emoji && reaction.mine);
  (isOn ? room.unreact(id, emoji) : room.react(id, emoji)).catch(showFailure);
}
