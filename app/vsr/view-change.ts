// Starting a view: its primary takes the best log of a majority, and the backups take that.
import { DecodeError } from "../../net/errors.ts";
import { Command, type Frame } from "../../net/frame.ts";
import { EntryId } from "../../storage/entry.ts";
import { hearLeader } from "./backup.ts";
import { DoViewChange, decodeHead, StartView } from "./messages.ts";
import { becomePrimary } from "./primary.ts";
import { adoptLog } from "./repair.ts";
import {
  assume,
  bestClaim,
  type Changing,
  currentPrimary,
  majorityOf,
  type ReplicaState,
  send,
} from "./state.ts";
import { mayLead } from "./voting.ts";

export function onDoViewChange(replica: ReplicaState, frame: Frame): void {
  const { newView, lastNormalView, op, commit } = DoViewChange.decode(frame.body);
  const head = decodeHead(frame.body.subarray(DoViewChange.sizeBytes), op);
  if (commit > op) throw new DecodeError("a log is said to be committed past its head");
  const { role, config } = replica;
  if (newView !== replica.view || currentPrimary(replica) !== config.self) return;
  if (role.name === "primary" && frame.sender !== config.self) sendStartView(replica, frame.sender);
  if (role.name !== "changing" || role.isAdopting || !mayLead(replica)) return;

  role.claims.set(frame.sender, { node: frame.sender, lastNormalView, head, commit });
  // Its own offer comes only once its view is durable.
  if (role.claims.size < majorityOf(replica) || !role.claims.has(config.self)) return;

  const claims = [...role.claims.values()];
  const best = bestClaim(claims);
  adopt(replica, role, best.head, best.node, () => {
    replica.commit = Math.max(replica.commit, ...claims.map((claim) => claim.commit));
    becomePrimary(replica);
    for (const peer of replica.peers) sendStartView(replica, peer);
  });
}

export function onStartView(replica: ReplicaState, frame: Frame): void {
  const { op } = StartView.decode(frame.body);
  const head = decodeHead(frame.body.subarray(StartView.sizeBytes), op);
  if (!hearLeader(replica, frame)) return;
  const { role, journal, effects, view } = replica;
  if (role.name !== "changing" || role.isAdopting) {
    effects.note("late_start_view", { view });
    return;
  }

  // A log that is this view's already may reach past `head`, and may have been acknowledged.
  const target = journal.viewState.lastNormalView === view ? journal.head : head;
  if (head.op > replica.leader.head.op) replica.leader.head = head;
  adopt(replica, role, target, frame.sender, () => {
    assume(replica, { name: "backup", acknowledgedOp: 0 });
    effects.note("view_joined", { view });
  });
}

/** Installs a log, and only when that is durable records that it is this view's. */
function adopt(
  replica: ReplicaState,
  role: Changing,
  head: EntryId,
  peer: number,
  done: () => void,
): void {
  const { view, journal } = replica;
  role.isAdopting = true;
  adoptLog(replica, head, peer, (isInstalled) => {
    role.isAdopting = isInstalled;
    if (!isInstalled) return;
    journal.save({ view, lastNormalView: view }, () => {
      if (replica.role === role) done();
    });
  });
}

function sendStartView(replica: ReplicaState, to: number): void {
  const { view, commit, journal } = replica;
  const fields = { newView: view, op: journal.head.op, commit };
  send(replica, to, Command.startView, StartView.encode(fields, EntryId.encode(journal.head)));
}
