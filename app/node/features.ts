// What a node builds on its groups: the directory, routing, live state, files and webhooks.
import { present } from "../../net/assert.ts";
import { Blobs } from "../blobs/blobs.ts";
import { Directory } from "../directory/directory.ts";
import { eventsJson } from "../edge/event-json.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { Live } from "../live/live.ts";
import { Migrations } from "../migration/migrations.ts";
import { CONTROL_GROUP } from "../routing/groups.ts";
import { Router } from "../routing/router.ts";
import { fetchPost } from "../webhooks/post.ts";
import { Webhooks } from "../webhooks/webhooks.ts";
import type { NodeFolder } from "./folder.ts";
import type { Rooms } from "./hosted-mirror.ts";
import type { Topology } from "./topology.ts";

export interface Features {
  readonly control: RoomGroup;
  readonly directory: Directory;
  readonly router: Router;
  readonly rooms: Rooms;
  readonly migrations: Migrations;
  readonly live: Live;
  readonly blobs: Blobs;
  readonly webhooks: Webhooks;
}

/** `mayLead` is false while the node is drained. */
export function featuresOver(
  { settings, identity }: NodeFolder,
  { host, cluster, mirror, groups: { serving: groups } }: Topology,
  mayLead: () => boolean,
): Features {
  const control = present(groups.get(CONTROL_GROUP));
  const trustMs = settings.cluster.directory_trust_ms;
  const options = { group: control, cluster, trustMs };
  const directory = mirror?.directoryOver(options) ?? new Directory(options);
  const router = new Router({
    groups,
    directory,
    host,
    founders: identity.roster.founders,
  });
  const rooms: Rooms = mirror ?? router;
  const { copy_bytes_per_second, ghost_ms, spread_seconds } = settings.migration;
  return {
    control,
    directory,
    router,
    rooms,
    migrations: new Migrations({
      cluster,
      groups,
      directory,
      routes: router.routes,
      host,
      mayLead,
      settings: {
        copyBytesPerSecond: copy_bytes_per_second,
        ghostMs: ghost_ms,
        spreadMs: spread_seconds * 1000,
      },
    }),
    live: new Live(cluster, directory.markers),
    blobs: new Blobs({ groupOf: (room) => rooms.of(room), maxBytes: settings.limits.blob_bytes }),
    webhooks: new Webhooks({
      directory,
      cluster,
      host,
      groups: () => groups.roomGroups,
      eventJson: (room, event) => eventsJson(room, [event]),
      post: fetchPost,
    }),
  };
}
