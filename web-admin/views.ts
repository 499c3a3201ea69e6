import type { IconName } from "./icons.tsx";
import type { View } from "./view.ts";
import { admins } from "./views/admins.tsx";
import { audit } from "./views/audit.tsx";
import { backups } from "./views/backups.tsx";
import { members } from "./views/members.tsx";
import { nodes } from "./views/nodes.tsx";
import { overview } from "./views/overview.tsx";
import { plan } from "./views/plan.tsx";
import { roomRetention } from "./views/retention.tsx";
import { room } from "./views/room.tsx";
import { rooms } from "./views/rooms.tsx";
import { settings } from "./views/settings.tsx";
import { shards } from "./views/shards.tsx";
import { user } from "./views/user.tsx";
import { users } from "./views/users.tsx";
import { webhooks } from "./views/webhooks.tsx";

const IN_MENU: readonly [View, IconName][] = [
  [overview, "pulse"],
  [nodes, "servers"],
  [shards, "grid"],
  [rooms, "chat"],
  [users, "person"],
  [webhooks, "bolt"],
  [backups, "box"],
  [audit, "list"],
  [admins, "shield"],
  [settings, "sliders"],
];

export const MENU = IN_MENU.map(([{ path, title }, icon]) => ({
  path,
  label: title(() => ""),
  icon,
}));

export const VIEWS = [...IN_MENU.map(([view]) => view), room, members, roomRetention, user, plan];
