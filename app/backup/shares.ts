// Which file set each vShard is restored from. Groups are cut at different moments, so a vShard on
// the move may be in two sets, or whole in none.
import { VSHARD_COUNT } from "../../net/ids.ts";
import { ALL_VSHARDS, type Holding, hasBegun } from "../rooms/holding.ts";

export interface Holder {
  readonly id: number;
  /** By vShard, as of the cut. */
  readonly holdings: readonly Holding[];
}

/**
 * The vShards of each holder, or undefined if the cuts missed a move. Each cut must have all that
 * its group had acknowledged when the backup began.
 */
export function sharesOf(holders: readonly Holder[]): number[][] | undefined {
  const chosen = ALL_VSHARDS.map((vshard) => choose(holders, vshard));
  if (chosen.includes(undefined)) return undefined;
  return holders.map(({ id }) => ALL_VSHARDS.filter((vshard) => chosen[vshard] === id));
}

function choose(holders: readonly Holder[], vshard: number): number | undefined {
  const claims = holders
    .flatMap(({ id, holdings }) => (holdings[vshard] ? { id, ...holdings[vshard] } : []))
    .sort((a, b) => b.epoch - a.epoch);
  const owner = claims.find(({ state }) => state === "owned");
  if (owner) return owner.id;
  // A ghost lacks nothing only if its successor's own cut shows that it had not taken over.
  const ghost = claims.find(({ state }) => state === "fenced");
  const successor = claims.find(({ id }) => id === ghost?.peer);
  return ghost && successor && !hasBegun(successor, ghost.epoch) ? ghost.id : undefined;
}

/** vShard 0 is the top bit of the first byte. */
export function encodeShare(vshards: readonly number[]): string {
  const bits = new Uint8Array(VSHARD_COUNT / 8);
  for (const vshard of vshards) bits[vshard >> 3] = (bits[vshard >> 3] ?? 0) | bitOf(vshard);
  return bits.toHex();
}

export function decodeShare(text: string): number[] {
  const bits = Uint8Array.fromHex(text);
  return ALL_VSHARDS.filter((vshard) => (bits[vshard >> 3] ?? 0) & bitOf(vshard));
}

function bitOf(vshard: number): number {
  return 0x80 >> (vshard & 7);
}
