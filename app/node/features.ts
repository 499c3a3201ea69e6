// What a chat has besides its log: members, live state, files and webhooks.
import { Blobs } from "../blobs/blobs.ts";
import type { Cluster } from "../cluster/cluster.ts";
import { Directory } from "../directory/directory.ts";
import { eventsJson } from "../edge/event-json.ts";
import { Live } from "../live/live.ts";
import { fetchPost } from "../webhooks/post.ts";
import { Webhooks } from "../webhooks/webhooks.ts";
import type { ClusterChat } from "./chat.ts";
import type { Settings } from "./settings.ts";

export interface Features {
  readonly directory: Directory;
  readonly live: Live;
  readonly blobs: Blobs;
  readonly webhooks: Webhooks;
}

export function featuresOver(chat: ClusterChat, cluster: Cluster, settings: Settings): Features {
  const trustMs = settings.cluster.directory_trust_ms;
  const directory = new Directory({ group: chat.control, cluster, trustMs });
  const maxBytes = settings.limits.blob_bytes;
  return {
    directory,
    live: new Live(cluster, directory.markers),
    blobs: new Blobs({ groupOf: (room) => chat.groupOf(room), maxBytes }),
    webhooks: new Webhooks({
      directory,
      cluster,
      host: chat.control.host,
      groups: () => chat.roomGroups,
      eventJson: (room, event) => eventsJson(room, [event]),
      post: fetchPost,
    }),
  };
}
