// Makes a cluster's groups the source of backups, through whichever node is asked.
import { z } from "zod";
import { present } from "../../net/assert.ts";
import { ChatError } from "../../net/errors.ts";
import { formatUuid } from "../../net/ids.ts";
import { signerFromSeed } from "../../net/signing.ts";
import { DamageError } from "../../storage/disk.ts";
import type { MasterKeys } from "../../storage/keyring.ts";
import { certify } from "../backup/certification.ts";
import { type FileSetHold, holdPin, type Role, type Sealer } from "../backup/file-set-hold.ts";
import type { Origin } from "../backup/manifest.ts";
import { HoldServer, holdOnPeer } from "../backup/peer-holds.ts";
import { roomsOf } from "../backup/restored-rooms.ts";
import { type Issuer, LocalBackupSource } from "../backup/source.ts";
import type { Cluster } from "../cluster/cluster.ts";
import type { RoomGroup } from "../group/room-group.ts";
import type { Pin } from "../history/ports.ts";
import { ALL_VSHARDS, holdingRoomId, readHolding } from "../rooms/holding.ts";
import { defineQuery } from "../rooms/queries.ts";
import { checkpointOrder } from "../rooms/writes.ts";
import { CONTROL_GROUP } from "../routing/groups.ts";
import type { NodeFolder } from "./folder.ts";
import { ask, order } from "./group-calls.ts";
import type { Identity } from "./identity.ts";
import type { Ticker } from "./ticker.ts";

const SNAPSHOT_PATIENCE_MS = 30_000;

const appliedOpQuery = defineQuery({
  name: "applied_op",
  args: z.null(),
  run: ({ appliedOp }): number => appliedOp,
});

export interface BackupSetup {
  readonly folder: NodeFolder;
  readonly keys: MasterKeys | undefined;
  readonly cluster: Cluster;
  readonly ticker: Ticker;
  /** Every group of the cluster, with a replica here or not. */
  groups(): readonly RoomGroup[];
}

export function originOf({ clusterId, authority }: Identity): Origin {
  return { cluster_id: clusterId, certification: { authority: authority.certificatePem } };
}

export function issuerOf({ identity, self }: NodeFolder): Issuer {
  const { clusterId, nodeId, signingSeed, tls, authority } = identity;
  const signer = signerFromSeed(signingSeed);
  const public_key = signer.publicKey.toHex();
  const fields = {
    cluster_id: clusterId,
    nodes: [{ id: nodeId, name: self.name, public_key }],
    signer: nodeId,
    certification: certify(public_key, tls, authority.certificatePem),
  };
  return { fields, signer };
}

/** It also holds this node's groups for the backups that are taken through other nodes. */
export function backupSourceOf(setup: BackupSetup): LocalBackupSource {
  const { folder, keys, cluster, ticker, groups } = setup;
  const issuer = issuerOf(folder);
  const sealer = { keys, nodeId: cluster.self, signer: issuer.signer };
  const server = new HoldServer(cluster, async (id) => {
    const group = groups().find(({ config, local }) => local && config.group === id);
    if (group) return await holdOwn(group, ticker, sealer);
    throw new ChatError("unavailable", `node ${cluster.self} has no replica of group ${id}`);
  });
  const hold = (group: RoomGroup): Promise<FileSetHold> =>
    group.local ? holdOwn(group, ticker, sealer) : holdOnMember(cluster, group);
  return new LocalBackupSource({
    issuer,
    holdAll: () => groups().map(hold),
    onClose: () => server.close(),
  });
}

async function holdOnMember(cluster: Cluster, { config }: RoomGroup): Promise<FileSetHold> {
  const { group, members } = config;
  let refusal = new ChatError("unavailable", `no node of group ${group} can be reached`, 1000);
  for (const node of members.filter((node) => cluster.reachablePeers.includes(node))) {
    try {
      return await holdOnPeer(cluster, node, group);
    } catch (error) {
      if (!(error instanceof ChatError)) throw error;
      refusal = error;
    }
  }
  throw refusal;
}

async function holdOwn(group: RoomGroup, ticker: Ticker, sealer: Sealer): Promise<FileSetHold> {
  const pin = await pinOf(group, ticker);
  try {
    return holdPin(pin, { ...roleOf(group, pin), ...sealer });
  } catch (error) {
    pin.release();
    throw error instanceof DamageError ? new ChatError("unavailable", error.message) : error;
  }
}

/** A backup holds snapshots only, so this first has the group write one, if it has to. */
async function pinOf(group: RoomGroup, ticker: Ticker): Promise<Pin> {
  const { archive } = present(group.local);
  const logOp = await ask(group, appliedOpQuery, null, "fresh");
  const isArchived = (): boolean => archive.checkpoint.op >= logOp;
  if (!isArchived()) await order(group, checkpointOrder());
  await ticker.until(isArchived, SNAPSHOT_PATIENCE_MS);
  if (isArchived()) return archive.pin();
  const problem = `group ${group.config.group} has not written its snapshot`;
  const cause = `node ${group.config.self} is catching up, or its disk is full`;
  throw new ChatError("unavailable", `${problem}: ${cause}`);
}

function roleOf({ config: { group: id }, isFounder }: RoomGroup, { history }: Pin): Role {
  if (id === CONTROL_GROUP) {
    const controlRooms = [...roomsOf(history)].map(({ state }) => formatUuid(state.id));
    return { id, holdings: [], controlRooms };
  }
  const holdings = ALL_VSHARDS.map((vshard) =>
    readHolding(history.room(holdingRoomId(vshard), 0)?.attributes, isFounder(vshard)),
  );
  return { id, holdings, controlRooms: [] };
}
