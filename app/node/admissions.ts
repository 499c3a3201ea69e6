// The cluster's side of joining: it gives out codes, and takes in whoever proves one.
import { z } from "zod";
import { present } from "../../net/assert.ts";
import { ChatError, OperatorError } from "../../net/errors.ts";
import { certifyKey } from "../../net/peer/certificates.ts";
import { formatKeyFile, type MasterKeys } from "../../storage/keyring.ts";
import type { Directory } from "../directory/directory.ts";
import { defineRegister } from "../directory/kind.ts";
import { promised } from "../edge/promised.ts";
import { admission, type Change, liveNodeNamed } from "../roster/changes.ts";
import { formatCode, newCode, pinOf, signerOf } from "../roster/invite-code.ts";
import { curveKeyOf, isAuthentic, type JoinRequest, sealWelcome } from "../roster/join-protocol.ts";
import {
  groupNumbered,
  nodeNamed,
  ROLES,
  type Role,
  type Roster,
  type RosterNode,
} from "../roster/roster.ts";
import type { RosterLog } from "../roster/roster-log.ts";
import { CONTROL_GROUP } from "../routing/groups.ts";
import { checkDistinct, formatAddress, type NodeAddress, parseAddress } from "./address.ts";
import { type LocatedNode, locateNodes, type NodeFolder } from "./folder.ts";
import { sharedSettings } from "./settings.ts";

const inviteSchema = z.object({
  role: z.enum(ROLES),
  replaces: z.string().optional(),
  expiresAtMs: z.int(),
});

/** By cluster, since a restored one must not honour it, and by the code's public key. */
const INVITE = defineRegister("invite", inviteSchema, {
  expiryOf: ({ expiresAtMs }) => expiresAtMs,
});

export interface AdmissionsOptions {
  readonly folder: NodeFolder;
  readonly keys: MasterKeys | undefined;
  readonly roster: RosterLog;
  readonly directory: Directory;
  /** True of this node too. */
  isUp(node: number): boolean;
}

export interface InviteRequest {
  readonly role?: Role | undefined;
  /** The node whose place the newcomer takes. */
  readonly replaces?: string | undefined;
  readonly ttlMs: number;
}

function addressOf({ name, host, clientPort }: LocatedNode): NodeAddress {
  return { name, host, port: clientPort };
}

function asRefusal<Result>(check: () => Result): Result {
  try {
    return check();
  } catch (error) {
    throw error instanceof OperatorError ? new ChatError("invalid", error.message) : error;
  }
}

/** Its methods reject with a `ChatError`. */
export class Admissions {
  readonly #options: AdmissionsOptions;

  constructor(options: AdmissionsOptions) {
    this.#options = options;
  }

  async invite({
    replaces,
    ttlMs,
    ...asked
  }: InviteRequest): Promise<{ code: string; expiresAtMs: number }> {
    const { roster: log, directory, folder } = this.#options;
    const { clusterId, authority } = folder.identity;
    const roster = await log.fresh();
    const old = replaces === undefined ? undefined : this.#replaceable(roster, replaces);
    const role = asked.role ?? old?.role;
    if (role === undefined)
      throw new ChatError("invalid", "an invite needs a role, or a node to replace");
    if (old && old.role !== role) {
      throw new ChatError("invalid", `node ${old.name}'s role is ${old.role}, and stays so`);
    }
    const { members } = present(groupNumbered(roster, CONTROL_GROUP));
    if (role === "replica" && members.length === 1) {
      const cause =
        "a cluster of one takes no replicas, because its control group would stay on one disk";
      throw new ChatError("invalid", `${cause}; restore a backup of it into a cluster of three`);
    }

    const urls = locateNodes(roster, folder.settings)
      .filter(({ id }) => members.includes(id) && id !== old?.id)
      .map(({ url }) => url);
    const code = newCode(pinOf(authority.certificatePem), urls);
    const invite = { role, ...(old && { replaces: old.name }), expiresAtMs: Date.now() + ttlMs };
    const key = [clusterId, signerOf(code).publicKey.toHex()] as const;
    await promised((done) => directory.records.put(INVITE, key, invite, done));
    return { code: formatCode(code), expiresAtMs: invite.expiresAtMs };
  }

  /** The same keys may ask again, and get the same place, for as long as the code lasts. */
  async admit(request: JoinRequest): Promise<{ node: RosterNode; welcome: string }> {
    const { roster: log, directory, folder } = this.#options;
    const { clusterId, authority } = folder.identity;
    if (!isAuthentic(request, pinOf(authority.certificatePem))) {
      throw new ChatError("forbidden", "the code is not one of this cluster's");
    }
    if (authority.keyPem === undefined) {
      throw new ChatError("invalid", `node ${folder.self.name} is no replica, and admits nobody`);
    }
    await promised((done) => directory.fresh(done));
    const invite = directory.records.get(INVITE, [clusterId, request.invite_key]);
    if (!invite) throw new ChatError("forbidden", "the code has expired, or was never given out");

    const address = asRefusal(() => parseAddress(request.node));
    const decide = (roster: Roster): Change | undefined =>
      this.#decide(roster, invite, address, request.signing_key);
    // A slip in the name or the address must not use the code up.
    decide(await log.fresh());
    const isWon = await promised<boolean>((done) =>
      directory.claim(`invite ${request.invite_key}`, done, request.signing_key),
    );
    if (!isWon) throw new ChatError("forbidden", "the code has been used");
    const roster = await log.change(decide);
    const node = present(nodeNamed(roster, address.name));
    return { node, welcome: await this.#welcome(roster, node, request) };
  }

  #decide(
    roster: Roster,
    { role, replaces }: z.infer<typeof inviteSchema>,
    address: NodeAddress,
    publicKey: string,
  ): Change | undefined {
    const { name, ...place } = address;
    const change = admission(roster, { name, role, publicKey, place }, replaces);
    if (!change) return undefined;
    if (replaces !== undefined) this.#replaceable(roster, replaces);
    const others = locateNodes(roster, this.#options.folder.settings).filter(
      ({ id }) => id !== change.admit?.id,
    );
    for (const other of others) asRefusal(() => checkDistinct([addressOf(other), address]));
    return change;
  }

  #replaceable(roster: Roster, name: string): RosterNode {
    const node = liveNodeNamed(roster, name);
    if (!this.#options.isUp(node.id)) return node;
    throw new ChatError("invalid", `node ${node.name} is running; stop it before replacing it`);
  }

  async #welcome(
    roster: Roster,
    { id, name, role }: RosterNode,
    request: JoinRequest,
  ): Promise<string> {
    const { folder, keys } = this.#options;
    const { clusterId, tokenKey, authority: own } = folder.identity;
    const authority = { ...own, keyPem: present(own.keyPem) };
    const subject = { clusterId, nodeId: id, name };
    const founders = locateNodes(roster, folder.settings).filter(({ place }) => !place);
    const welcome = {
      clusterId,
      nodeId: id,
      roster,
      addresses: founders.map((node) => formatAddress(addressOf(node))),
      certificatePem: await certifyKey(authority, subject, curveKeyOf(request.tls_key)),
      authorityPem: authority.certificatePem,
      authorityKeyPem: role === "replica" ? authority.keyPem : undefined,
      tokenKey: tokenKey.toHex(),
      keyFile: keys && role !== "edge" ? formatKeyFile(keys) : undefined,
      settings: sharedSettings(folder.settings),
    };
    return await sealWelcome(welcome, request, authority);
  }
}
