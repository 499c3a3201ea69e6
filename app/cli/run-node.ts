import type { NodeFolder } from "../node/folder.ts";
import { createLogger } from "../node/logging.ts";
import { type NodeOptions, startNode } from "../node/node.ts";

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
  await Promise.race([signalled, node.ready.then(() => onReady?.(node.url))]);
  logger.info("stopping", { signal: await signalled });
  await node.stop();
}
