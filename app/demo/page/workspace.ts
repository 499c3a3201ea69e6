// The frame around a room: the list of rooms, who is here, and the state of the connection.
import type { Status, TigerChat } from "../../../net/client/index.ts";
import { avatar, fill, h, iconButton, showFailure } from "./dom.ts";
import { RoomView } from "./room-view.ts";

/** Changes that come closer together than this share one request for the counts. */
const RECOUNT_MS = 150;

const STATUS_TEXT: Record<Status, string> = {
  connecting: "Connecting…",
  online: "Connected",
  closed: "Signed out",
};

export function workspace(chat: TigerChat, user: string, rooms: string[], leave: () => void): void {
  const links = rooms.map((room) => {
    const badge = h("span", { class: "badge" });
    return { room, badge, link: h("a", { href: `#${room}` }, h("span", {}, room), badge) };
  });
  const people = h("ul", { class: "people", "aria-labelledby": "here" });
  const status = h("span", { class: "status", role: "status" });
  const stage = h("main", { class: "stage" });
  let view: RoomView | undefined;
  let isRecountDue = false;

  function showStatus(): void {
    status.dataset.status = chat.status;
    status.title = chat.url;
    status.textContent = STATUS_TEXT[chat.status];
    if (chat.status === "online") recountSoon();
  }

  function showPeople(names: readonly string[]): void {
    fill(people, ...names.map((name) => h("li", {}, avatar(name), h("bdi", {}, name))));
  }

  async function recount(): Promise<void> {
    isRecountDue = false;
    const counts = await chat.rooms();
    let total = 0;
    for (const { room, badge } of links) {
      const isWatched = room === view?.name && !document.hidden;
      const unread = isWatched ? 0 : (counts.find((each) => each.room === room)?.unread ?? 0);
      total += unread;
      if (unread === 0) fill(badge);
      else fill(badge, String(unread), h("span", { class: "spoken" }, " unread"));
    }
    document.title = `${total > 0 ? `(${total}) ` : ""}#${view?.name} · TigerChat`;
  }

  function recountSoon(): void {
    if (isRecountDue) return;
    isRecountDue = true;
    // A count that fails is made again when the connection returns.
    setTimeout(() => recount().catch(() => {}), RECOUNT_MS);
  }

  function openRoom(): void {
    const name = rooms.find((room) => `#${room}` === location.hash) ?? rooms[0] ?? "";
    view?.close();
    showPeople([]);
    view = new RoomView(chat.room(name), user, stage, showPeople);
    for (const { room, link } of links) link.ariaCurrent = room === name ? "page" : null;
    recountSoon();
  }

  const sidebar = h(
    "header",
    { class: "sidebar" },
    h("h1", { class: "brand" }, h("img", { src: "/demo/icon.svg", alt: "" }), "TigerChat"),
    h("nav", { "aria-label": "Rooms" }, ...links.map(({ link }) => link)),
    h("div", { class: "here" }, h("p", { id: "here" }, "Here now"), people),
    h(
      "div",
      { class: "me" },
      avatar(user),
      h("p", {}, h("bdi", {}, user), status),
      iconButton("leave", "Sign out", leave),
    ),
  );
  fill(document.body, h("div", { class: "workspace" }, sidebar, stage));

  chat.onStatus(showStatus);
  chat.onError((error) => error.code === "unavailable" || showFailure(error));
  chat.follow({ onEvent: recountSoon });
  addEventListener("hashchange", openRoom);
  document.addEventListener("visibilitychange", () => {
    view?.markRead();
    recountSoon();
  });
  showStatus();
  openRoom();
}
