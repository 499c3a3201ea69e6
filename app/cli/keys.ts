import { existsSync, realpathSync } from "node:fs";
import { type Command, Option } from "commander";
import { OperatorError } from "../../net/errors.ts";
import type { MasterKeys } from "../../storage/keyring.ts";
import type { NodeFolder } from "../node/folder.ts";
import { UsageError } from "./failure.ts";
import { examples, integerIn } from "./options.ts";
import { alignColumns, printReport } from "./output.ts";

interface KeysOptions {
  readonly data?: string;
  readonly keyFile?: string;
  readonly add?: boolean;
  readonly remove?: number;
  readonly json?: boolean;
}

export function addKeys(program: Command): void {
  program
    .command("keys")
    .summary("list, add or remove encryption keys")
    .description(
      "List the keys in a key file, or change it. A node reads the file when it starts, and then " +
        "rewrites its data under the current key.",
    )
    .addOption(new Option("--data <folder>", "use this node's key file").conflicts("keyFile"))
    .option("--key-file <file>", "use this file; --add makes it if absent")
    .addOption(new Option("--add", "add a new key, and make it current").conflicts("remove"))
    .option("--remove <id>", "remove a key that the node no longer uses", integerIn(1, 255))
    .option("--json", "report as JSON")
    .addHelpText(
      "after",
      examples("keys --add --data cluster/a", "keys --remove 1 --data cluster/a"),
    )
    .action(keys);
}

async function locate({
  data,
  keyFile,
}: KeysOptions): Promise<{ file: string; folder?: NodeFolder }> {
  if (keyFile !== undefined) return { file: keyFile };
  if (data === undefined)
    throw new UsageError("no key file was named", "Pass --data or --key-file.");
  const { openFolder } = await import("../node/folder.ts");
  const { keyFileOf } = await import("../node/keys.ts");
  const folder = openFolder(data, process.env);
  const file = keyFileOf(folder);
  if (file !== undefined) return { file, folder };
  throw new OperatorError(
    `${folder.path} is not encrypted`,
    "Make a key file with --add --key-file FILE, and set storage.key_file to it.",
  );
}

async function withoutKey(all: MasterKeys, id: number, folder: NodeFolder): Promise<MasterKeys> {
  const rest = { ...all, keys: all.keys.filter((key) => key.id !== id) };
  if (rest.keys.length === all.keys.length) throw new OperatorError(`there is no key ${id}`);
  if (id === all.currentId) throw new OperatorError(`key ${id} is current`, "Add a key first.");
  const { checkedKeyring } = await import("../node/keys.ts");
  checkedKeyring(folder, all);
  try {
    checkedKeyring(folder, rest);
  } catch (error) {
    if (!(error instanceof OperatorError)) throw error;
    throw new OperatorError(
      `node ${folder.self.name} still has files under key ${id}`,
      "Restart it, and wait until its status shows no other key in use.",
    );
  }
  return rest;
}

async function keys(options: KeysOptions): Promise<void> {
  const { formatKeyFile, keyCheckValue, withNewKey } = await import("../../storage/keyring.ts");
  const { replacePrivateFile } = await import("../node/durable-file.ts");
  const { readKeyFile } = await import("../node/keys.ts");
  const { add, remove } = options;
  const { file, folder } = await locate(options);
  // A node's missing file must be found again: a new one would only hide that it is lost.
  const isNew = add && !folder && !existsSync(file);
  let all = isNew ? withNewKey() : readKeyFile(file);
  if (add && !isNew) all = withNewKey(all);
  if (remove !== undefined) {
    if (!folder) throw new UsageError("--remove needs --data, to check that the key is unused");
    all = await withoutKey(all, remove, folder);
  }
  if (add || remove !== undefined) {
    replacePrivateFile(isNew ? file : realpathSync(file), formatKeyFile(all));
  }

  const listed = all.keys.map((key) => ({ id: key.id, check: keyCheckValue(key).toHex() }));
  await printReport(options, { key_file: file, current_key: all.currentId, keys: listed }, [
    ...alignColumns([
      ["KEY", "CHECK", "USE"],
      ...listed.map(({ id, check }) => [
        String(id),
        check,
        id === all.currentId ? "current" : "old",
      ]),
    ]),
    ...(add
      ? ["", `Keep a copy of ${file}. Give it to every node, and restart them in turn.`]
      : []),
  ]);
}
