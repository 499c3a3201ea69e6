// A new host's side of joining: it makes its keys, asks to be let in, and writes its folder.
import { generateKeyPairSync } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, readFileSync, rmdirSync, rmSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { ChatError, OperatorError } from "../../net/errors.ts";
import { generateSigningSeed, signerFromSeed } from "../../net/signing.ts";
import type { InviteCode } from "../roster/invite-code.ts";
import {
  type JoinRequest,
  joinRequest,
  openWelcome,
  type Welcome,
} from "../roster/join-protocol.ts";
import { hexKey } from "../roster/roster.ts";
import { formatAddress, type NodeAddress, parseAddress } from "./address.ts";
import { replacePrivateFile, syncFolder } from "./durable-file.ts";
import { DATA_FOLDER, IDENTITY_FOLDER, SETTINGS_FILE } from "./folder.ts";
import { checkUnused, FolderWriter } from "./folder-writer.ts";
import { encodeIdentity } from "./identity.ts";
import { KEY_FILE } from "./keys.ts";
import { lockFolder } from "./lock.ts";
import { initialSettingsText } from "./settings.ts";
import { explainSystemError } from "./system-error.ts";

/** The node's signing key, from before the cluster hears of it until the folder is whole. */
export const JOINING_FILE = "joining.key";

/**
 * Takes the request to the cluster, and gives the first answer that `open` accepts. Rejects with a
 * `ChatError` if the cluster refuses.
 */
export type AskToJoin = (
  request: JoinRequest,
  open: (sealed: string) => Promise<Welcome | undefined>,
) => Promise<Welcome>;

/** It may be run again on the same folder after any failure. */
export async function joinCluster(
  code: InviteCode,
  address: NodeAddress,
  folderPath: string,
  ask: AskToJoin,
): Promise<Welcome> {
  const path = resolve(folderPath);
  const seedFile = join(path, JOINING_FILE);
  const [isNewFolder, isRepeat] = [!existsSync(path), existsSync(seedFile)];
  try {
    mkdirSync(path, { recursive: true });
    syncFolder(dirname(path));
    const lock = lockFolder(path);
    using _ = { [Symbol.dispose]: () => lock.release() };
    if (isRepeat) clearUnfinished(path);
    checkUnused([path]);
    if (!isRepeat) replacePrivateFile(seedFile, `${generateSigningSeed().toHex()}\n`);

    const welcome = await writeJoined(code, address, path, ask);
    rmSync(seedFile);
    return welcome;
  } catch (error) {
    // With a code that is no good, the key can be of no use. After anything else, it may be.
    if (error instanceof ChatError && error.code === "forbidden" && !isRepeat) {
      rmSync(seedFile);
      if (isNewFolder) rmdirSync(path);
    }
    throw explainSystemError(error, `write ${path}`);
  }
}

/** The settings file is written last, so without it the node has never run. */
function clearUnfinished(path: string): void {
  if (existsSync(join(path, SETTINGS_FILE))) return;
  if (existsSync(join(path, DATA_FOLDER))) rmdirSync(join(path, DATA_FOLDER));
  for (const name of readdirSync(path)) {
    const isOurs = name === IDENTITY_FOLDER || name.startsWith(FolderWriter.DRAFT_PREFIX);
    if (isOurs) rmSync(join(path, name), { recursive: true });
  }
}

function readSeed(file: string): Uint8Array {
  const { data } = hexKey.safeParse(readFileSync(file, "utf8").trim());
  if (data) return Uint8Array.fromHex(data);
  throw new OperatorError(`${file} is damaged`, "Delete it, and join with a new code.");
}

async function writeJoined(
  code: InviteCode,
  address: NodeAddress,
  path: string,
  ask: AskToJoin,
): Promise<Welcome> {
  const signingSeed = readSeed(join(path, JOINING_FILE));
  const tls = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const reply = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const request = joinRequest(code, formatAddress(address), {
    signer: signerFromSeed(signingSeed),
    tls: tls.publicKey,
    reply: reply.publicKey,
  });
  const welcome = await ask(request, (sealed) =>
    openWelcome(sealed, request, reply.privateKey, code.pin),
  );

  const { clusterId, nodeId, roster, certificatePem, keyFile } = welcome;
  const files = encodeIdentity({
    clusterId,
    nodeId,
    roster,
    isEncrypted: keyFile !== undefined,
    signingSeed,
    tokenKey: Uint8Array.fromHex(welcome.tokenKey),
    tls: {
      certificatePem,
      keyPem: tls.privateKey.export({ format: "pem", type: "pkcs8" }).toString(),
    },
    authority: { certificatePem: welcome.authorityPem, keyPem: welcome.authorityKeyPem },
  });
  if (keyFile !== undefined) files[KEY_FILE] = keyFile;
  const settingsText = initialSettingsText(
    clusterId,
    welcome.addresses.map(parseAddress),
    welcome.settings,
  );
  new FolderWriter().write(path, files, settingsText);
  return welcome;
}
