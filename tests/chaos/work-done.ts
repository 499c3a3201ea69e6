import { DEFAULT_ARCHIVE_OPTIONS } from "../../app/history/options.ts";
import type { Cluster } from "../cluster/cluster.ts";

/** What a run should bring about, and the message that a node logs for each. */
const WORK: Readonly<Record<string, string>> = {
  "views started": "leading",
  "snapshots written": "snapshot_written",
  "snapshots merged": "snapshot_merged",
  "snapshots put under a new key": "snapshot_rewritten",
  "snapshots fetched": "snapshot_fetched",
  "state transfers": "caught up from a peer's snapshots",
  "snapshot damage found": "found damage in a snapshot",
  "snapshot repairs": "repaired a snapshot",
  "log damage found": "found damage in the log",
  "log rewrites": "rewrote the log",
};

const ENTRY = /^\S+ [A-Z]+ +(.+?) group=(\d+)(.*)$/gm;

/** A purge is not logged as such. It shows as a merge of a number of files that no tiers add up to. */
function isPurge([, message, , fields = ""]: RegExpExecArray): boolean {
  const inputs = Number(/ inputs=(\d+)/.exec(fields)?.[1]);
  return message === "snapshot_merged" && (inputs - 1) % (DEFAULT_ARCHIVE_OPTIONS.fanIn - 1) !== 0;
}

/**
 * How often each was logged by all the nodes together, and how often in the control group. The nodes
 * must log text, at debug level.
 */
export function workDoneBy(cluster: Cluster): [string, number, number][] {
  const entries = cluster.nodes.flatMap((node) => [...node.wholeLog.matchAll(ENTRY)]);
  function row(name: string, found: RegExpExecArray[]): [string, number, number] {
    return [name, found.length, found.filter(([, , group]) => group === "0").length];
  }
  const logged = Object.entries(WORK).map(([name, wanted]) =>
    row(
      name,
      entries.filter(([, message]) => message === wanted),
    ),
  );
  return [...logged, row("purges, at least", entries.filter(isPurge))];
}
