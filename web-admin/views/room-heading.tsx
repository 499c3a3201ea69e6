/** @jsxImportSource hono/jsx */
import type { FC } from "hono/jsx";
import { Heading } from "../parts.tsx";
import { link } from "../view.ts";

const TABS = {
  "/admin/room": "Messages",
  "/admin/room/members": "Members",
  "/admin/room/retention": "Retention",
} as const;

/** The top of each of a room's pages. */
export const RoomHeading: FC<{ room: string; tab: keyof typeof TABS }> = ({ room, tab }) => (
  <>
    <Heading title={room} back={<a href="/admin/rooms">Rooms</a>}>
      <a class="button" href={link("/admin/room/export", { room })} download>
        Export
      </a>
    </Heading>
    <nav class="tabs" aria-label="This room">
      {Object.entries(TABS).map(([path, label]) => (
        <a href={link(path, { room })} aria-current={path === tab ? "page" : undefined}>
          {label}
        </a>
      ))}
    </nav>
  </>
);
