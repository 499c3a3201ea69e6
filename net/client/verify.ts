// `tigerchat/client/verify`. It is an entry of its own so that only those who use it load it.
export type { Anchor } from "./verify/chain.ts";
export { type VerifiedRoom, verifyRoom } from "./verify/room.ts";
export { type VerifiedSnapshot, verifySnapshot } from "./verify/snapshot.ts";
