import type { Room } from "../../net/ids.ts";
import { promised } from "./promised.ts";
import type { Services } from "./services.ts";

/** Raises a user's marker, and gives where it stands. It can't be lowered, so it stops at the head. */
export async function markRead(
  { chat, directory: { markers } }: Services,
  room: Room,
  user: string,
  op: number,
): Promise<number> {
  let { head } = await chat.read(room, 0, 0, "stale");
  if (head < op) ({ head } = await chat.read(room, 0, 0, "fresh"));
  await promised((done) => markers.raise(room, user, Math.min(op, head), done));
  return markers.get(room, user);
}
