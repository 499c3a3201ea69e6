import { ChatError } from "../../../net/errors.ts";
import type { Room } from "../../../net/ids.ts";
import type { MemberChange } from "../../directory/members.ts";
import type { Caller } from "../auth/access.ts";
import type { Range } from "../feed/subscription.ts";
import { cachedRoom } from "../names.ts";
import { refusalFor } from "../refusal.ts";
import { Channel, type Interest, type Line } from "./channel.ts";
import type { FollowCommand, Ref } from "./codec.ts";
import { HistoryTurns } from "./history-turns.ts";

/** The rooms that one connection reads. */
export class Subscriptions {
  readonly #line: Line;
  /** By room key. */
  readonly #channels = new Map<string, Channel>();
  readonly #counts = { subscribed: 0, followed: 0 };
  #history: Channel | undefined;
  #following: Interest | undefined;

  constructor(line: Omit<Line, "turns">) {
    this.#line = { ...line, turns: new HistoryTurns(line.outbox, line.services.turns) };
  }

  get size(): number {
    return this.#channels.size;
  }

  /**
   * Resolves once the client has its answer; until then the room must not be asked for again.
   * A second subscription to a room replaces the first, and by default goes on from its cursor.
   */
  subscribe(interest: Interest, room: Room, after: number | undefined): Promise<void> {
    if (!this.#channels.get(room.key)?.subscribed) {
      const limit = this.#line.services.settings.limits.subscriptions_per_connection;
      if (this.#counts.subscribed >= limit) throw overLimit(`${limit} subscriptions`);
      this.#counts.subscribed++;
    }
    return this.#channelOf(room).subscribe(interest, room, { after });
  }

  unsubscribe(room: Room): void {
    this.#drop(this.#channels.get(room.key), "subscribed");
  }

  /** Resolves once the client has heard of each room that the user is a member of now. */
  async follow({ ref, isLive, cursors }: FollowCommand): Promise<void> {
    const { services, user } = this.#line;
    const limit = services.settings.limits.followed_rooms;
    const memberships = services.directory.members
      .ofUser(user)
      .filter(({ role }) => role !== "banned");
    if (memberships.length > limit) throw overLimit(`${limit} followed rooms`);

    const following = { ref, isLive };
    this.#following = following;
    const keys = new Set(memberships.map(({ roomKey }) => roomKey));
    for (const { room } of cursors.values()) if (!keys.has(room.key)) this.#sayLeft(room);
    await Promise.all(
      memberships.map(({ room, roomKey }) =>
        this.#join(following, cachedRoom(room), { after: cursors.get(roomKey)?.after }),
      ),
    );
  }

  unfollow(): void {
    this.#following = undefined;
    for (const channel of this.#channels.values()) this.#drop(channel, "followed");
  }

  /** Sends a stretch of history, one at a time. Resolves when all of it is on its way. */
  sendHistory(ref: Ref, room: Room, range: Range): Promise<void> {
    return new Promise((resolve) => {
      this.#history = new Channel(this.#line, room, resolve);
      void this.#history.subscribe({ ref, isLive: false }, room, range);
    });
  }

  onRoleChange(caller: Caller, { room, roomKey, role }: MemberChange): void {
    const channel = this.#channels.get(roomKey);
    const isMember = role !== undefined && role !== "banned";
    if (channel?.followed && !isMember) {
      this.#sayLeft(channel.room);
      this.#drop(channel, "followed");
    }
    this.#recheck(caller, [channel, this.#history]);
    if (isMember && this.#following && !channel?.followed) {
      this.#joinLater(this.#following, cachedRoom(room));
    }
  }

  /** Ends, with an error, each subscription that `caller` may not have. */
  recheck(caller: Caller): void {
    this.#recheck(caller, [...this.#channels.values(), this.#history]);
  }

  clear(): void {
    for (const channel of this.#channels.values()) channel.cancel();
    this.#channels.clear();
    this.#following = undefined;
    this.#history?.cancel();
    this.#line.turns.clear();
  }

  readOn(): void {
    this.#line.turns.readOn();
  }

  #recheck(caller: Caller, channels: readonly (Channel | undefined)[]): void {
    for (const channel of channels) {
      const refusal = channel && this.#line.services.authority.refusalToRead(caller, channel.room);
      if (refusal) channel.fail(refusal);
    }
  }

  #join(following: Interest, room: Room, range: Range): Promise<void> {
    const channel = this.#channelOf(room);
    if (!channel.followed) this.#counts.followed++;
    return channel.follow(following, range);
  }

  #joinLater(following: Interest, room: Room): void {
    const { services, codec, outbox } = this.#line;
    const limit = services.settings.limits.followed_rooms;
    if (this.#counts.followed < limit) {
      // A welcome that is sent as soon as the user has been added must not slip by.
      void this.#join(following, room, { after: undefined, isFromNow: true });
    } else {
      const refusal = refusalFor(overLimit(`${limit} followed rooms`), services);
      outbox.push(codec.error(following.ref, refusal, { room: room.name }));
    }
  }

  #sayLeft(room: Room): void {
    this.#line.outbox.push(JSON.stringify({ type: "left", room: room.name }));
  }

  #channelOf(room: Room): Channel {
    return this.#channels.getOrInsertComputed(room.key, () => {
      const channel: Channel = new Channel(this.#line, room, () => {
        this.#drop(channel, "subscribed");
        this.#drop(channel, "followed");
      });
      return channel;
    });
  }

  #drop(channel: Channel | undefined, interest: "subscribed" | "followed"): void {
    if (!channel?.[interest]) return;
    channel[interest] = undefined;
    this.#counts[interest]--;
    if (channel.subscribed || channel.followed) channel.retap();
    else {
      channel.cancel();
      this.#channels.delete(channel.room.key);
    }
  }
}

function overLimit(limit: string): ChatError {
  return new ChatError("too_large", `this connection is at its limit of ${limit}`);
}
