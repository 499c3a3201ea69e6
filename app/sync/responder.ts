// The five steps, from the side that answers.
import { concatBytes, equalBytes } from "../../net/bytes.ts";
import { ChatError } from "../../net/errors.ts";
import type { Steps } from "../migration/steps.ts";
import type { Listed, View } from "./domain.ts";
import type { Exchange } from "./exchange.ts";
import { Listing } from "./listing.ts";
import { differences, FAN_OUT, LEAF_COUNT, LEVEL_BYTES } from "./merkle-tree.ts";
import {
  type Content,
  type Message,
  type MessageOf,
  splitIds,
  VSHARD_DIGEST_BYTES,
} from "./protocol.ts";

export function* respond(exchange: Exchange, first: MessageOf<"RootExchange">): Steps {
  const view = yield* exchange.domain.join(exchange.peer, first.op);
  exchange.view = view;
  const root = yield* view.tree.rehash(exchange.pace);
  const in_sync = equalBytes(root, first.root);
  exchange.send({ type: "RootResult", root, msg_count: view.tree.count, in_sync });
  exchange.isAgreed = in_sync;
  if (in_sync) return;

  const responder = new Responder(exchange, view);
  for (;;) {
    const request = yield* exchange.receive();
    if (request.type === "Done") {
      exchange.counts.differences = request.differences;
      return;
    }
    exchange.send(yield* responder.answer(request));
  }
}

class Responder {
  readonly #exchange: Exchange;
  readonly #view: View;
  readonly #differing = new Set<number>();
  /** What the initiator was last told that it lacks, by id in hex. */
  #offered = new Map<string, Listed>();
  /** Kept for the next range of the same vShards, since listing them is a scan. */
  #scanned: { vshards: string; listing: Listing } | undefined;

  constructor(exchange: Exchange, view: View) {
    this.#exchange = exchange;
    this.#view = view;
  }

  *answer(request: Message): Steps<Content> {
    switch (request.type) {
      case "Level1Exchange":
        return this.#onLevel1(request);
      case "LeafExchange":
        return yield* this.#onLeaves(request);
      case "BucketIds":
        return yield* this.#onBucketIds(request);
      case "FetchAndPush":
        return yield* this.#onFetchAndPush(request);
      default:
        throw new ChatError("invalid", `${request.type} is out of place`);
    }
  }

  #onLevel1(request: MessageOf<"Level1Exchange">): Content {
    const { tree, digests } = this.#view;
    const indices = differences(tree.inner, request.hashes);
    const inner = splitIds(tree.inner);
    const hashes = concatBytes(indices.map((index) => inner[index] as Uint8Array));
    if (!digests) return { type: "DifferingL1", indices, hashes };
    if (!request.digests) throw new ChatError("invalid", "the digests of the vShards are missing");
    const vshards = differences(digests, request.digests, VSHARD_DIGEST_BYTES);
    return { type: "DifferingL1", indices, hashes, vshards };
  }

  *#onLeaves({ l1_indices, hashes }: MessageOf<"LeafExchange">): Steps<Content> {
    const buckets: number[] = [];
    for (const [at, index] of l1_indices.entries()) {
      const theirs = hashes.subarray(at * LEVEL_BYTES, (at + 1) * LEVEL_BYTES);
      for (const leaf of differences(this.#view.tree.leavesOf(index), theirs)) {
        buckets.push(index * FAN_OUT + leaf);
        this.#differing.add(index * FAN_OUT + leaf);
      }
      yield* this.#exchange.pace.spend(8);
    }
    return { type: "DifferingLeaves", buckets };
  }

  *#onBucketIds(request: MessageOf<"BucketIds">): Steps<Content> {
    const [from, end] = request.range ?? [0, LEAF_COUNT];
    const listing = yield* this.#list(request);
    const until = Math.min(end, listing.endOf(from));
    const offered = new Map(listing.within(from, until).map((one) => [one.id.toHex(), one]));
    const lacked: Uint8Array[] = [];
    for (const [bucket, ids] of request.buckets) {
      if (bucket >= until) continue;
      for (const id of splitIds(ids)) if (!offered.delete(id.toHex())) lacked.push(id);
      yield* this.#exchange.pace.spend(ids.length / 256);
    }
    this.#offered = offered;
    const a_missing = concatBytes([...offered.values()].map(({ id }) => id));
    const b_missing = concatBytes(lacked);
    return { type: "BucketDiff", a_missing, b_missing, ...(until < end && { until }) };
  }

  *#list({ buckets, vshards }: MessageOf<"BucketIds">): Steps<Listing> {
    if (vshards && this.#scanned?.vshards === vshards.join()) return this.#scanned.listing;
    const wanted = vshards ? this.#differing : new Set(buckets.map(([bucket]) => bucket));
    const listing = new Listing(yield* this.#view.list(wanted, vshards ?? []));
    this.#scanned = vshards && { vshards: vshards.join(), listing };
    return listing;
  }

  *#onFetchAndPush({ fetch, push }: MessageOf<"FetchAndPush">): Steps<Content> {
    const wanted = splitIds(fetch).map((id) => {
      const record = this.#offered.get(id.toHex());
      if (!record) throw new ChatError("invalid", "an id was fetched that was not offered");
      return record;
    });
    const messages = yield* this.#exchange.page(wanted);
    yield* this.#exchange.accept(push);
    return { type: "Messages", messages, has_more: messages.length < wanted.length };
  }
}
