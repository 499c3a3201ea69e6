// The five steps, from the side that asks. Its pages are far below the caps, so that neither side
// spends long on one message.
import { concatBytes, equalBytes } from "../../net/bytes.ts";
import { ChatError } from "../../net/errors.ts";
import { VSHARD_COUNT } from "../../net/ids.ts";
import type { Steps } from "../migration/steps.ts";
import type { Listed, View } from "./domain.ts";
import type { Exchange } from "./exchange.ts";
import { Listing } from "./listing.ts";
import { LEAF_COUNT } from "./merkle-tree.ts";
import { type MessageOf, splitIds } from "./protocol.ts";

const INNER_NODES_PER_PAGE = 16;
const IDS_PER_PAGE = 1024;

export function* initiate(exchange: Exchange): Steps {
  const view = yield* exchange.domain.open(exchange.peer);
  exchange.view = view;
  const { tree, op, digests } = view;
  const root = yield* tree.rehash(exchange.pace);
  const theirs = yield* exchange.ask(
    { type: "RootExchange", root, msg_count: tree.count, ...(op !== undefined && { op }) },
    "RootResult",
  );
  if (theirs.in_sync) {
    if (!equalBytes(theirs.root, root)) throw new ChatError("invalid", "the roots are not in sync");
    exchange.isAgreed = true;
    return;
  }

  const { indices, vshards = [] } = yield* exchange.ask(
    { type: "Level1Exchange", hashes: tree.inner, ...(digests && { digests }) },
    "DifferingL1",
  );
  const buckets = new Set<number>();
  for (const l1_indices of pagesOf(indices, INNER_NODES_PER_PAGE)) {
    const hashes = concatBytes(l1_indices.map((index) => tree.leavesOf(index)));
    const leaves = yield* exchange.ask(
      { type: "LeafExchange", l1_indices, hashes },
      "DifferingLeaves",
    );
    for (const bucket of leaves.buckets) buckets.add(bucket);
  }

  const perBucket = Math.max(tree.count, theirs.msg_count, LEAF_COUNT / 2) / LEAF_COUNT;
  if (digests) {
    const perVshard = (perBucket * buckets.size) / VSHARD_COUNT;
    for (const page of pagesOf(vshards, IDS_PER_PAGE / perVshard)) {
      yield* mend(exchange, view, buckets, page);
    }
  } else {
    for (const page of pagesOf([...buckets], IDS_PER_PAGE / perBucket)) {
      yield* mend(exchange, view, new Set(page), undefined);
    }
  }
  exchange.send({ type: "Done", differences: exchange.counts.differences });
}

/** Steps 4 and 5, for one page. With `vshards`, empty buckets go without saying. */
function* mend(
  exchange: Exchange,
  view: View,
  wanted: ReadonlySet<number>,
  vshards: number[] | undefined,
): Steps {
  const listing = new Listing(yield* view.list(wanted, vshards ?? []));
  for (let from = 0; from < LEAF_COUNT; ) {
    const end = listing.endOf(from);
    const named = vshards
      ? listing.buckets(from, end)
      : [...wanted].filter((bucket) => bucket >= from && bucket < end);
    const buckets = named.map((bucket): [number, Uint8Array] => [
      bucket,
      concatBytes(listing.in(bucket).map(({ id }) => id)),
    ]);
    const isWhole = from === 0 && end === LEAF_COUNT;
    const scope = {
      ...(vshards && { vshards }),
      ...(!isWhole && { range: [from, end] as [number, number] }),
    };
    const diff = yield* exchange.ask({ type: "BucketIds", buckets, ...scope }, "BucketDiff");
    const { until = end } = diff;
    if (until <= from || until > end) throw new ChatError("invalid", "a diff is out of its range");
    yield* settle(exchange, diff, listing.within(from, until));
    from = until;
  }
}

function* settle(exchange: Exchange, diff: MessageOf<"BucketDiff">, listed: Listed[]): Steps {
  const { domain, peer } = exchange;
  const [lacked, owed] = [splitIds(diff.a_missing), splitIds(diff.b_missing)];
  exchange.counts.differences += lacked.length + owed.length;

  const owedIds = new Set(owed.map((id) => id.toHex()));
  const surplus = listed.filter(({ id }) => owedIds.has(id.toHex()));
  const believes = domain.believes(peer);
  yield* trade(exchange, believes ? lacked : [], domain.isBelievedBy(peer) ? [...surplus] : []);
  if (!believes || !domain.onSurplus) return;
  for (const { encode } of surplus) {
    exchange.counts[yield* domain.onSurplus(encode(), peer)]++;
    yield* exchange.pace.spend(4);
  }
}

function* trade(exchange: Exchange, fetches: Uint8Array[], pushes: Listed[]): Steps {
  while (fetches.length + pushes.length > 0) {
    const asked = fetches.slice(0, IDS_PER_PAGE);
    const push = yield* exchange.page(pushes.slice(0, IDS_PER_PAGE));
    const { messages, has_more } = yield* exchange.ask(
      { type: "FetchAndPush", fetch: concatBytes(asked), push },
      "Messages",
    );
    if (has_more && messages.length === 0) throw new ChatError("invalid", "a page is empty");
    yield* exchange.accept(messages);
    fetches.splice(0, has_more ? messages.length : asked.length);
    pushes.splice(0, push.length);
  }
}

function pagesOf<Item>(items: readonly Item[], size: number): Item[][] {
  const count = Math.max(1, Math.floor(Math.min(size, items.length)));
  return Array.from({ length: Math.ceil(items.length / count) }, (_, page) =>
    items.slice(page * count, (page + 1) * count),
  );
}
