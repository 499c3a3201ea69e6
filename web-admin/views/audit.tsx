/** @jsxImportSource hono/jsx */
import type { FC } from "hono/jsx";
import type { AuditEntryJson } from "../../app/admin/routes/cluster-routes.ts";
import { Badge, Card, Empty, Heading, More, Table, Time } from "../parts.tsx";
import { link, type View } from "../view.ts";

/** An action that is not here is spelt out from its name. */
const WORDS: Readonly<Record<string, string>> = {
  signIn: "Signed in",
  signOut: "Signed out",
  signInFailed: "A sign-in failed",
  createAdminLink: "Made a one-time link",
  useAdminLink: "Used a one-time link",
  setAdmin: "Set an admin's password",
  removeAdmin: "Removed an admin",
  drainNode: "Drained a node",
  resumeNode: "Resumed a node",
  moveShards: "Started moving vShards",
  cancelMoves: "Withdrew the moves",
  moveGivenUp: "A move was given up",
  createInvite: "Invited a node",
  nodeJoined: "A node joined",
  joinRefused: "Refused a node's invite code",
  formGroup: "Formed a group",
  groupOpened: "A new group is ready",
  retireGroup: "Retired a group",
  retireNode: "Retired a node",
  outsiderRefused: "Refused a frame from outside its group",
  sendMessage: "Sent a message",
  editMessage: "Edited a message",
  deleteMessage: "Deleted a message",
  eraseBody: "Erased a message's text",
  exportRoom: "Exported a room",
  setMember: "Set a role",
  removeMember: "Took a role away",
  setRetention: "Set the cluster's retention",
  setRoomRetention: "Set a room's retention",
  resetRoomRetention: "Reset a room's retention",
  issueToken: "Issued a token",
  revoke: "Revoked access",
  disconnectUser: "Disconnected a user",
  addWebhook: "Added a webhook",
  changeWebhook: "Changed a webhook",
  removeWebhook: "Removed a webhook",
  startLocalBackup: "Asked for a backup",
  beginBackup: "Began copying a backup",
  finishBackup: "Finished copying a backup",
  backupFinished: "A backup was saved",
  backupFailed: "A backup failed",
  viewChange: "This node became a group's leader",
  recovered: "Recovered its data from other nodes",
  recoveryBlocked: "Can't recover: most nodes have lost their data",
  caughtUp: "Caught up from another node",
  peerRefused: "Refused a connection or a frame",
  frameRefused: "Dropped a malformed frame",
  snapshotRefused: "Refused another node's file",
  clockSkew: "Another node's clock differs",
  diskFull: "The disk is full",
  forkFound: "A room's history differs from another node's",
  eventsRefused: "A mirror refused unsound events",
  damageFound: "Found damage on disk",
  damageRepaired: "Repaired damage on disk",
  entriesDropped: "Entries were lost: too many were waiting",
};

const Who: FC<AuditEntryJson> = ({ actor }) => {
  if (actor === null) return <span class="muted">TigerChat</span>;
  if (actor.startsWith("admin:")) return <bdi>{actor.slice("admin:".length)}</bdi>;
  return (
    <>
      <bdi>{actor}</bdi> <Badge tone="plain">token</Badge>
    </>
  );
};

const What: FC<AuditEntryJson> = ({ action, details, op }) => (
  <>
    {WORDS[action] ?? action.replace(/[A-Z]/g, (capital) => ` ${capital.toLowerCase()}`)}{" "}
    {op === null && <Badge tone="warning">not stored yet</Badge>}
    <span class="details">
      {Object.entries(details).map(([name, value]) => (
        <span>
          {name.replaceAll("_", " ")} <bdi>{String(value)}</bdi>
        </span>
      ))}
    </span>
  </>
);

export const audit: View = {
  path: "/admin/audit",
  title: () => "Audit log",
  async render({ api, query, isCutOff }) {
    const { entries, next } = await api.get<{ entries: AuditEntryJson[]; next: number | null }>(
      link("/v1/audit", { before: query("before"), limit: 50, stale: String(isCutOff) }),
    );
    return (
      <>
        <Heading
          title="Audit log"
          lead="What admins did, and what happened to the cluster. Newest first."
        />
        <Card>
          {entries.length > 0 ? (
            <Table
              columns={["When", "Who", "What", "On node"]}
              rows={entries.map((entry) => [
                <Time at={entry.at} />,
                <Who {...entry} />,
                <What {...entry} />,
                entry.node,
              ])}
            />
          ) : (
            <Empty icon="list" title="No entries">
              The oldest are dropped as new ones come.
            </Empty>
          )}
          <More href={next ? link("/admin/audit", { before: next }) : undefined}>
            Older entries
          </More>
        </Card>
      </>
    );
  },
};
