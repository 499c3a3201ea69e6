// Following a primary.
import { Command, type Frame } from "../../net/frame.ts";
import { decodeEntry, type EntryId, sameId } from "../../storage/entry.ts";
import { Ping, Pong, PrepareOk } from "./messages.ts";
import { adoptLog } from "./repair.ts";
import { type Backup, currentPrimary, isFull, type ReplicaState, send } from "./state.ts";

const ROUND_TRIP_MAX_MS = 1000;

/** Notes a sign that the view's primary is leading. False if the frame is not from it. */
export function hearLeader(replica: ReplicaState, frame: Frame): boolean {
  if (frame.view !== replica.view || frame.sender !== currentPrimary(replica)) return false;
  replica.leader.isHeard = true;
  replica.leader.heardAtMs = replica.nowMs;
  replica.leader.commit = Math.max(replica.leader.commit, frame.commit);
  replica.failedViews = 0;
  return true;
}

export function onPrepare(replica: ReplicaState, frame: Frame): void {
  const entry = decodeEntry(frame.body);
  replica.machine.checkEntry(entry.body);
  if (!hearLeader(replica, frame)) return;
  hearHead(replica, entry.id);

  const { journal, role, fetch, effects } = replica;
  if (entry.id.op <= journal.checkpoint.op || !journal.hasRoom(entry.bytes.length)) return;
  if (role.name === "backup" && !fetch && sameId(entry.parent, journal.head)) {
    journal.append(entry);
  } else if (!journal.parentOf(entry.id) && !effects.isFetchingCheckpoint()) {
    // It can't join the log yet. Kept now, it need not be fetched when it can.
    journal.hold(entry);
  }
}

export function onPing(replica: ReplicaState, frame: Frame): void {
  const { probe, sentAtMs, roundTripMs, head } = Ping.decode(frame.body);
  if (!hearLeader(replica, frame)) return;
  hearHead(replica, head);
  replica.roundTripMs = Math.min(roundTripMs, ROUND_TRIP_MAX_MS);
  if (probe > replica.leader.answeredProbe) {
    replica.leader.answeredProbe = probe;
    const body = Pong.encode({ probe, sentAtMs, isFull: isFull(replica) });
    send(replica, frame.sender, Command.pong, body);
  }

  // If the primary is still waiting for what is durable here, the acknowledgement may be lost.
  const { role } = replica;
  if (role.name === "backup" && frame.commit < role.acknowledgedOp) role.acknowledgedOp = 0;
}

export function flushBackup(replica: ReplicaState, role: Backup): void {
  const { journal, leader } = replica;
  if (leader.head.op > journal.head.op && !replica.fetch) {
    adoptLog(replica, leader.head, currentPrimary(replica), () => {
      replica.effects.note("caught_up", { op: journal.head.op });
      replica.effects.wake();
    });
  }

  // A backup's log is a prefix of its view's, so the primary's commit number holds for it.
  replica.commit = Math.max(replica.commit, Math.min(leader.commit, journal.head.op));

  // An acknowledgement vouches for every earlier op too.
  const { op, checksum } = journal.durableHead;
  if (op > role.acknowledgedOp) {
    role.acknowledgedOp = op;
    send(replica, currentPrimary(replica), Command.prepareOk, PrepareOk.encode({ op, checksum }));
  }
}

function hearHead({ leader }: ReplicaState, head: EntryId): void {
  if (head.op > leader.head.op) leader.head = head;
}
