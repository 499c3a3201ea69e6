// Bugs to plant, to show that the simulator finds them. Preloaded with PLANTED_BUG set, this file
// edits the source as Bun loads it; the shipping code has no switch for any of them.
import { readFileSync } from "node:fs";

type Edit = readonly [file: string, sound: string, broken: string];

export const PLANTED_BUGS: Readonly<Record<string, readonly Edit[]>> = {
  "choosing the longest log": [
    ["app/vsr/state.ts", "claim.lastNormalView - best.lastNormalView || ", ""],
  ],
  "acknowledging before the sync": [
    ["app/vsr/backup.ts", "= journal.durableHead;", "= journal.head;"],
  ],
  "not persisting the view": [
    ["app/vsr/voting.ts", "journal.save({ view }, ", "journal.save({}, "],
    ["app/vsr/view-change.ts", "{ view, lastNormalView: view }", "{ lastNormalView: view }"],
  ],
  "accepting a late start_view": [
    [
      "app/vsr/view-change.ts",
      'if (role.name !== "changing" || role.isAdopting) {',
      "if (false) {",
    ],
    ["app/vsr/view-change.ts", "lastNormalView === view ? journal.head : head", "view && head"],
  ],
  "voting after a wipe": [["storage/journal-load.ts", 'doubt: "amnesia",', 'doubt: "none",']],
  "treating a damaged entry as absent": [
    [
      "storage/journal-load.ts",
      "for (const { type, position, content } of replay.records) {",
      `const lostAt = replay.damage.find(({ end }) => end > 0)?.position;
       if (found && lostAt !== undefined) [head, headPosition] = [found.checkpoint, 0];
       for (const { type, position, content } of replay.records) {
         if (position > (lostAt ?? position)) break;`,
    ],
    ["storage/journal-load.ts", 'isLost ? "lost" : stored.doubt', "stored.doubt"],
  ],
  "moving a vShard with no fence": [["app/migration/transfer.ts", "yield* this.#fence();", ""]],
  "writing past a fence": [
    [
      "app/rooms/decide.ts",
      'holding.state === "owned" && isCurrent ?',
      'holding.state === "fenced" || (holding.state === "owned" && isCurrent) ?',
    ],
  ],
  "leaving erasures behind in a move": [
    [
      "app/migration/copier.ts",
      "room.erasures.splice(0, ERASURES_PER_ITEM)",
      "room.erasures.splice(0).slice(0, 0)",
    ],
  ],
  "leaving erasures off a mirror": [
    ["app/mirror/pieces.ts", "erasures.push(...this.#erasedBy(note, events));", ""],
  ],
  "sending a mirror events without their notes": [
    ["app/mirror/pieces.ts", "note.roomOp <= events.head ?", "events.head === events.room.head ?"],
    ["app/mirror/pieces.ts", "config.batchBytes / 4", "1"],
  ],
  "forgetting keys on failover": [
    [
      "app/rooms/machine.ts",
      "this.#staging.abandon(this.appliedOp);",
      "this.#staging.abandon(this.appliedOp); this.store.keysFrom = undefined;",
    ],
    [
      "app/rooms/room-store.ts",
      "const hash = hashKey(room.hash, bytes, at);",
      `const hash = hashKey(room.hash, bytes, at);
       if (tail.find("key", hash) < (this.keysFrom ??= tail.end)) return undefined;`,
    ],
  ],
};

/** Throws if the source has moved on, so that no bug is ever silently left out. */
export function plant(edits: readonly Edit[], file: string): string {
  let source = readFileSync(new URL(`../../${file}`, import.meta.url), "utf8");
  for (const [, sound, broken] of edits.filter(([edited]) => edited === file)) {
    if (source.split(sound).length !== 2) throw new Error(`${file} must hold this once: ${sound}`);
    source = source.replace(sound, () => broken);
  }
  return source;
}

const name = process.env.PLANTED_BUG;
if (name !== undefined) {
  const edits = PLANTED_BUGS[name];
  if (!edits) throw new Error(`there is no planted bug called "${name}"`);
  Bun.plugin({
    name: "planted bug",
    setup(build) {
      for (const file of new Set(edits.map(([file]) => file))) {
        const contents = plant(edits, file);
        build.onLoad({ filter: new RegExp(`/${file}$`) }, () => ({ contents, loader: "ts" }));
      }
    },
  });
}
