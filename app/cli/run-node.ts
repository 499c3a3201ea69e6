import type { NodeFolder } from "../node/folder.ts";
import { createLogger } from "../node/logging.ts";
import { type NodeOptions, startNode } from "../node/node.ts";
import { printLines } from "./output.ts";

/**
 * Runs the node of a locked folder until SIGTERM or SIGINT has stopped it.
 * `onReady` is called when it can first serve writes.
 */
export async function runNode(
  folder: NodeFolder,
  onReady?: (url: string) => void,
  options?: NodeOptions,
): Promise<void> {
  const logger = createLogger(folder.settings.log);
  // The listeners stay: under `npm start`, one Ctrl-C arrives twice.
  const signalled = new Promise<string>((resolve) => {
    for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, () => resolve(signal));
  });

  const node = await startNode(folder, logger, options);
  const greeted = node.ready.then(async () => {
    onReady?.(node.url);
    const { url, isLink } = await node.adminEntrance();
    // The link is a credential, so it goes to standard output and not into the log.
    const invitation = [
      "Create the first admin with this link. It works once, within an hour:",
      `  ${url}`,
    ];
    await printLines([
      ...(onReady ? [""] : []),
      ...(isLink ? invitation : [`The admin page is at ${url}`]),
    ]);
  });
  await Promise.race([signalled, greeted]);
  logger.info("stopping", { signal: await signalled });
  await node.stop();
}
