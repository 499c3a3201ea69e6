import type { z } from "zod";
import { ChatError } from "../../../net/errors.ts";
import { BODY_MAX_BYTES } from "../../../net/message.ts";
import type { newProfile } from "./requests.ts";

const DEPTH_MAX = 32;

type Profile = {
  name: string | undefined;
  metadata: Record<string, z.core.util.JSONType> | undefined;
};

/** A profile as the directory stores it. Its schema recurses, so the size is bounded first. */
export function storedProfile({ name, metadata }: z.infer<typeof newProfile>): Profile {
  let values = 0;
  function check(value: unknown, depth: number): void {
    if (depth > DEPTH_MAX) {
      throw new ChatError("invalid", `metadata is nested over ${DEPTH_MAX} deep`);
    }
    if (++values > BODY_MAX_BYTES) {
      throw new ChatError("too_large", `the profile is over the limit of ${BODY_MAX_BYTES} bytes`);
    }
    if (typeof value !== "object" || value === null) return;
    for (const inner of Object.values(value)) check(inner, depth + 1);
  }
  check(metadata, 0);
  return { name: name ?? undefined, metadata: (metadata ?? undefined) as Profile["metadata"] };
}
