import { ChatError } from "../../net/errors.ts";

export const PASSWORD_MIN_LENGTH = 10;
const PASSWORD_MAX_LENGTH = 256;

/** Each hash takes 19 MiB and a thread that the log's syncs also use, so few may be under way. */
const HASHES_MAX = 4;
const ARGON2 = { algorithm: "argon2id", memoryCost: 19_456, timeCost: 2 } as const;

let hashes = 0;

async function bounded<Result>(work: () => Promise<Result>): Promise<Result> {
  if (hashes >= HASHES_MAX) {
    throw new ChatError("rate_limited", "too many passwords are being checked; try again", 1000);
  }
  hashes++;
  try {
    return await work();
  } finally {
    hashes--;
  }
}

/** Throws `invalid` unless it may be chosen as a password. */
export function checkedPassword(password: string): string {
  const { length } = [...password];
  if (length >= PASSWORD_MIN_LENGTH && length <= PASSWORD_MAX_LENGTH) return password;
  const range = `${PASSWORD_MIN_LENGTH} to ${PASSWORD_MAX_LENGTH}`;
  throw new ChatError("invalid", `a password has ${range} characters; this one has ${length}`);
}

/** Keyboards compose accents in different ways, so the text is normalised first. */
export function hashPassword(password: string): Promise<string> {
  return bounded(() => Bun.password.hash(password.normalize("NFKC"), ARGON2));
}

/** With no `hash` it takes as long to say no, so that timing does not show which names exist. */
export async function isPassword(password: string, hash: string | undefined): Promise<boolean> {
  if (password === "") return false;
  if (hash === undefined) return await hashPassword(password).then(() => false);
  return await bounded(() => Bun.password.verify(password.normalize("NFKC"), hash));
}
