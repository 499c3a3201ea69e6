// An <img> or an <a> can't send a header, and a token in its URL would go wherever the URL is pasted.
import { createHmac } from "node:crypto";
import { errors, jwtVerify, SignJWT } from "jose";
import { ChatError } from "../../../net/errors.ts";
import type { Room } from "../../../net/ids.ts";
import { type Caller, isClaimed } from "./access.ts";
import { callerOf } from "./claims.ts";

const LIFETIME_MS = 3600_000;

/** A ticket stands for its caller's token, for one blob. So bans and revocations reach it too. */
export class BlobLinks {
  readonly #key: Uint8Array;

  constructor(tokenKey: Uint8Array) {
    this.#key = createHmac("sha256", tokenKey).update("tigerchat blob links").digest();
  }

  async issue(
    caller: Caller,
    room: Room,
    blobId: string,
  ): Promise<{ ticket: string; expiresAtMs: number }> {
    const exp = Math.floor(Math.min(Date.now() + LIFETIME_MS, caller.expiresAtMs) / 1000);
    const ticket = await new SignJWT({
      sub: caller.user.name,
      aud: audienceOf(room, blobId),
      exp,
      jti: caller.tokenId,
      iat: caller.issuedAtMs && caller.issuedAtMs / 1000,
      tigerchat: { admin: caller.isAdmin, rooms: isClaimed(caller, room) ? [room.key] : [] },
    })
      .setProtectedHeader({ alg: "HS256" })
      .sign(this.#key);
    return { ticket, expiresAtMs: exp * 1000 };
  }

  /** Rejects with `unauthorized`. */
  async verify(ticket: string, room: Room, blobId: string): Promise<Caller> {
    const demands = { algorithms: ["HS256"], audience: audienceOf(room, blobId) };
    const { payload } = await jwtVerify(ticket, this.#key, demands).catch((error: unknown) => {
      const fault = error instanceof errors.JWTExpired ? "has expired" : "is not one for this blob";
      throw new ChatError("unauthorized", `the link ${fault}`);
    });
    return callerOf(ticket, payload);
  }
}

function audienceOf(room: Room, blobId: string): string {
  return `${room.key}/${blobId}`;
}
