// The backup that a node keeps in a folder of its own, for those who have only a browser. The
// `backup` command takes it, in another process: checking an earlier backup reads all of it, and
// neither that nor a slow backup disk may hold up the node.
import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { z } from "zod";
import { ChatError } from "../../net/errors.ts";
import { FileDisk } from "../../storage/file-disk.ts";
import { readManifest } from "../backup/backup-folder.ts";
import type { NodeFolder } from "../node/folder.ts";
import type { AuditLog } from "./audit-log.ts";

export const localBackupStatus = z.object({
  node: z.string(),
  folder: z.string(),
  is_running: z.boolean(),
  error: z.string().nullable().describe("Why the last attempt failed."),
  latest: z
    .object({
      created_at: z.iso.datetime(),
      files: z.int(),
      size_bytes: z.number(),
      is_encrypted: z.boolean(),
    })
    .nullable(),
});

export type LocalBackupStatus = z.infer<typeof localBackupStatus>;

function ownCommand(): string[] {
  return Bun.isStandaloneExecutable ? [process.execPath] : [process.execPath, Bun.main];
}

export class LocalBackup {
  readonly #folder: NodeFolder;
  readonly #audit: AuditLog;
  readonly #path: string;
  #child: Bun.Subprocess | undefined;
  #error: string | null = null;

  constructor(folder: NodeFolder, audit: AuditLog) {
    this.#folder = folder;
    this.#audit = audit;
    this.#path = resolve(folder.path, folder.settings.admin.backup_folder);
  }

  status(): LocalBackupStatus {
    const status = {
      node: this.#folder.self.name,
      folder: this.#path,
      is_running: this.#child !== undefined,
      error: this.#error,
      latest: null,
    };
    try {
      const manifest = existsSync(this.#path) && readManifest(new FileDisk(this.#path));
      if (!manifest) return status;
      const { created_at, files, key } = manifest;
      const size_bytes = files.reduce((sum, file) => sum + file.size_bytes, 0);
      const latest = { created_at, files: files.length, size_bytes, is_encrypted: key !== null };
      return { ...status, latest };
    } catch (error) {
      if (!(error instanceof Error)) throw error;
      return { ...status, error: this.#error ?? error.message };
    }
  }

  /** Starts bringing the folder up to date. `status` tells how it goes. */
  start(): void {
    if (this.#child) throw new ChatError("rate_limited", "a backup is being taken already");
    const command = [...ownCommand(), "backup", this.#path, "--data", this.#folder.path];
    const child = Bun.spawn(command, { stdin: "ignore", stdout: "ignore", stderr: "pipe" });
    this.#child = child;
    this.#error = null;
    void Promise.all([child.exited, child.stderr.text()]).then(([status, complaint]) => {
      this.#child = undefined;
      if (status !== 0) {
        this.#error = /^error: (.*)/ms.exec(complaint)?.[1]?.trim() ?? "it was interrupted";
      }
      const action = status === 0 ? "backupFinished" : "backupFailed";
      this.#audit.record(action, undefined, { folder: this.#path, cause: this.#error });
    });
  }

  /** The folder keeps its earlier backup whole. */
  abort(): void {
    this.#child?.kill();
  }
}
