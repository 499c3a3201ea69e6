// What applications say about their rooms and users. Each is replaced whole.
import { z } from "zod";
import { defineRegister } from "./kind.ts";

const metadata = z.record(z.string(), z.json()).optional();

/** Keyed by `[room.key, ""]`. `name` is for display: the room's own name never changes. */
export const ROOM_PROFILE = defineRegister(
  "room",
  z.object({ room: z.string(), name: z.string().optional(), metadata }),
);

/** Keyed by `[user, ""]`. */
export const USER_PROFILE = defineRegister(
  "user",
  z.object({ name: z.string().optional(), metadata }),
);
