import type { Route } from "../../edge/http/route.ts";
import type { Admin } from "../admin.ts";
import { accountRoutes } from "./account-routes.ts";
import { chatRoutes } from "./chat-routes.ts";
import { clusterRoutes } from "./cluster-routes.ts";
import { rosterRoutes } from "./roster-routes.ts";
import { shardRoutes } from "./shard-routes.ts";

/** The routes that operating a cluster adds to the API. */
export function adminRoutes(admin: Admin): Route[] {
  return [
    ...clusterRoutes(admin),
    ...shardRoutes(admin.parts),
    ...rosterRoutes(admin),
    ...accountRoutes(admin),
    ...chatRoutes,
  ];
}
