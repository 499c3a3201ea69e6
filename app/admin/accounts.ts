// The people who may sign in to the admin page, and the one-time links that let them in at first.
import { randomBytes } from "node:crypto";
import { z } from "zod";
import { ChatError } from "../../net/errors.ts";
import type { Directory } from "../directory/directory.ts";
import { defineRegister, type Key } from "../directory/kind.ts";
import { promised } from "../edge/promised.ts";
import { checkedPassword, hashPassword } from "./passwords.ts";

const NAME_PATTERN = /^[\p{L}\p{N}][\p{L}\p{M}\p{N}._@+-]{0,63}$/u;
const ACCOUNTS_MAX = 1000;

const ACCOUNT = defineRegister(
  "admin",
  z.object({ passwordHash: z.string(), changedAtMs: z.int() }),
  { isAnnounced: true },
);

/** Keyed by the hash of its code, so that a backup holds no link that works. */
const LINK = defineRegister(
  "admin_link",
  z.object({ expiresAtMs: z.int(), isFirst: z.boolean() }),
  { isAnnounced: true, expiryOf: ({ expiresAtMs }) => expiresAtMs },
);

export interface Account {
  readonly name: string;
  readonly passwordHash: string;
  readonly changedAtMs: number;
}

/** Names differ by more than case, so that the audit log never shows two that look alike. */
export function foldedName(text: string): string {
  return text.trim().toLowerCase().normalize("NFC");
}

function checkedAdminName(text: string): string {
  const name = foldedName(text);
  if (NAME_PATTERN.test(name)) return name;
  const rule = "1 to 64 letters, digits or . _ @ + -, starting with a letter or a digit";
  throw new ChatError("invalid", `an admin's name is ${rule}`);
}

function linkKey(code: string): Key {
  return ["", Bun.SHA256.hash(code, "hex")];
}

/** Reads come from this node's copy, and need no majority. Changes reject with a `ChatError`. */
export class Accounts {
  readonly #directory: Directory;

  constructor(directory: Directory) {
    this.#directory = directory;
  }

  get isEmpty(): boolean {
    return this.#directory.records.list(ACCOUNT, { scope: "", limit: 1 }).length === 0;
  }

  get(name: string): Account | undefined {
    const stored = this.#directory.records.get(ACCOUNT, ["", name]);
    return stored && { name, ...stored };
  }

  list(): Account[] {
    const entries = this.#directory.records.list(ACCOUNT, { scope: "" });
    return entries.map(([[, name], stored]) => ({ name, ...stored }));
  }

  /** Adds the admin, or gives them a new password, which ends their sessions. */
  async set(nameText: string, password: string): Promise<Account> {
    const name = checkedAdminName(nameText);
    return await this.#store(name, await hashPassword(checkedPassword(password)));
  }

  /** Ends their sessions too. */
  async remove(name: string): Promise<void> {
    const { records } = this.#directory;
    const change = (stored: unknown): ChatError | undefined =>
      stored ? undefined : new ChatError("not_found", `there is no admin ${JSON.stringify(name)}`);
    await promised((done) => records.update(ACCOUNT, ["", name], change, done));
  }

  /** A link that `isFirst` was printed unasked, so it stops working once there is any admin. */
  async createLink(ttlMs: number, isFirst = false): Promise<{ code: string; expiresAtMs: number }> {
    const code = randomBytes(24).toString("base64url");
    const expiresAtMs = Date.now() + ttlMs;
    const { records } = this.#directory;
    await promised((done) => records.put(LINK, linkKey(code), { expiresAtMs, isFirst }, done));
    return { code, expiresAtMs };
  }

  isLinkOpen(code: string): boolean {
    const link = this.#directory.records.get(LINK, linkKey(code));
    return link !== undefined && (!link.isFirst || this.isEmpty);
  }

  /** Uses the link up, and does as `set`. A refused name or password leaves the link unused. */
  async redeemLink(code: string, nameText: string, password: string): Promise<Account> {
    const directory = this.#directory;
    const key = linkKey(code);
    const name = checkedAdminName(nameText);
    const spent = new ChatError("forbidden", "this link has expired or has been used");
    if (!this.isLinkOpen(code)) throw spent;
    const passwordHash = await hashPassword(checkedPassword(password));

    // The name is the claimant, so that whoever was cut off half-way can try again.
    const isWon = await promised<boolean>((done) => directory.claim(`link ${key[1]}`, done, name));
    await promised((done) => directory.fresh(done));
    if (!isWon || !this.isLinkOpen(code)) throw spent;
    await promised((done) => directory.records.remove(LINK, key, done));
    return await this.#store(name, passwordHash);
  }

  async #store(name: string, passwordHash: string): Promise<Account> {
    const stored = { passwordHash, changedAtMs: Date.now() };
    const change = (old: unknown): typeof stored | ChatError =>
      old || this.list().length < ACCOUNTS_MAX
        ? stored
        : new ChatError("invalid", `the cluster has ${ACCOUNTS_MAX} admins already`);
    await promised((done) => this.#directory.records.update(ACCOUNT, ["", name], change, done));
    return { name, ...stored };
  }
}
