// Works out a replica's log from its superblock and WAL. It changes nothing on disk.
import { NO_BYTES } from "../net/bytes.ts";
import type { Damage } from "./disk.ts";
import { EntryId, ROOT_ID, viewEntry } from "./entry.ts";
import { EntryIndex } from "./entry-index.ts";
import { checkKeys } from "./key-checks.ts";
import { type Owner, Superblock, type SuperblockState } from "./superblock.ts";
import { RecordType } from "./wal/record.ts";
import { type Replay, replayWal } from "./wal/replay.ts";
import type { WalPlace } from "./wal/segment.ts";

export interface JournalPlace extends WalPlace {
  readonly owner: Owner;
}

export interface LoadedJournal {
  readonly superblock: Superblock;
  readonly replay: Replay;
  readonly index: EntryIndex;
  /** The superblock's state, with the head and the doubt that the WAL adds to it. */
  readonly state: SuperblockState;
  /** Whatever was found wrong. A folder that was never written has nothing wrong with it. */
  readonly damage: Damage[];
}

const FORGOTTEN: SuperblockState = {
  view: 0,
  lastNormalView: 0,
  doubt: "amnesia",
  isClosed: false,
  head: ROOT_ID,
  checkpoint: ROOT_ID,
  walStart: 0,
  syncedPosition: 0,
  nextLsn: 0,
  keyChecks: NO_BYTES,
  manifest: NO_BYTES,
};

/** The log follows from entries' headers alone, so `keptBytes` may cut records short after those. */
export function loadJournal(place: JournalPlace, keptBytes?: number): LoadedJournal {
  const superblock = new Superblock(place.disk, place.owner);
  const { found } = superblock;
  if (found) checkKeys(place.keyring, found.keyChecks, place.disk.pathOf(""));
  const replay = replayWal(place, found, keptBytes);
  const stored = found ?? { ...FORGOTTEN, walStart: replay.segments[0]?.start ?? 0 };

  const index = new EntryIndex();
  let { head } = stored;
  // Damage before this position can't have hidden a later head.
  let headPosition = stored.syncedPosition;
  for (const { type, position, content } of replay.records) {
    let newHead: EntryId | undefined;
    if (type === RecordType.head) newHead = EntryId.decode(content);
    if (type === RecordType.append || type === RecordType.hold) {
      const { id } = index.put(viewEntry(content), position);
      if (type === RecordType.append) newHead = id;
    }
    if (newHead && position >= headPosition) [head, headPosition] = [newHead, position];
  }

  const isLost = stored.doubt === "none" && !stored.isClosed && mayHideHead(replay, headPosition);
  const doubt = isLost ? "lost" : stored.doubt;
  const isNew = !found && replay.records.length === 0;
  const damage = [...(isNew ? [] : superblock.damage), ...replay.damage];
  return { superblock, replay, index, state: { ...stored, head, doubt }, damage };
}

/** Whether damage may have taken a record that moved the head on from where it is known to be. */
function mayHideHead({ damage, records }: Replay, headPosition: number): boolean {
  const lastPosition = records.at(-1)?.position ?? -1;
  return damage.some(
    ({ position, end }) =>
      end > headPosition && (position >= headPosition || position > lastPosition),
  );
}
