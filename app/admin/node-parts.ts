import type { Logger } from "../../net/logger.ts";
import type { Mesh } from "../../net/peer/mesh.ts";
import type { Cluster } from "../cluster/cluster.ts";
import type { Directory } from "../directory/directory.ts";
import type { RoomGroup } from "../group/room-group.ts";
import type { Migrations } from "../migration/migrations.ts";
import type { Admissions } from "../node/admissions.ts";
import type { Copies } from "../node/copies.ts";
import type { NodeFolder } from "../node/folder.ts";
import type { Role } from "../roster/roster.ts";
import type { RosterLog } from "../roster/roster-log.ts";
import type { Steward } from "../roster/steward.ts";
import type { Routes } from "../routing/routes.ts";

export interface KnownNode {
  readonly id: number;
  readonly name: string;
  readonly role: Role;
  /** Where clients reach it. */
  readonly url: string;
}

/** What the admin services need from the node that they run on. */
export interface NodeParts {
  readonly folder: NodeFolder;
  readonly logger: Logger;
  readonly cluster: Cluster;
  readonly directory: Directory;
  /** Its host reaches the other nodes. */
  readonly control: RoomGroup;
  readonly routes: Routes;
  readonly migrations: Migrations;
  readonly roster: RosterLog;
  readonly steward: Steward;
  readonly copies: Copies;
  readonly admissions: Admissions;
  readonly linkCounters: Readonly<Mesh["counters"]>;
  /** Every open group of the cluster as of now, whether or not this node holds a replica. */
  groups(): readonly RoomGroup[];
  /** Every node of the cluster as of now, this one included. */
  nodes(): readonly KnownNode[];
  /** True of this node too. */
  isUp(node: number): boolean;
}
