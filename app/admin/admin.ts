// Operating a cluster: the services behind the admin routes, the admin page and the metrics.
import { ChatError } from "../../net/errors.ts";
import type { Logger } from "../../net/logger.ts";
import { issueToken } from "../edge/auth/issue-token.ts";
import type { Edge, Mount } from "../edge/server.ts";
import type { AdminAction } from "../edge/services.ts";
import type { NodeFolder } from "../node/folder.ts";
import { Accounts } from "./accounts.ts";
import { AuditLog } from "./audit-log.ts";
import { Drain } from "./drain.ts";
import { DrainControl } from "./drain-control.ts";
import type { Incidents } from "./incidents.ts";
import { Latencies } from "./latencies.ts";
import { LocalBackup } from "./local-backup.ts";
import type { NodeParts } from "./node-parts.ts";
import { Reporter } from "./node-report.ts";
import { Sampler, type Traffic } from "./sampler.ts";
import { Sessions } from "./sessions.ts";
import { Surveyor } from "./survey.ts";

export const LINK_TTL_SECONDS = 3600;
const PAGE_TOKEN_TTL_SECONDS = 60;

export class Admin {
  readonly folder: NodeFolder;
  readonly logger: Logger;
  readonly accounts: Accounts;
  readonly sessions: Sessions;
  readonly audit: AuditLog;
  readonly drain: Drain;
  readonly drains: DrainControl;
  readonly reporter: Reporter;
  readonly surveyor: Surveyor;
  readonly backup: LocalBackup;
  readonly latencies = new Latencies();

  readonly #sampler: Sampler;

  /** `edge` is a function because the edge is made later, with this one's routes. */
  constructor(
    readonly parts: NodeParts,
    readonly incidents: Incidents,
    readonly edge: () => Edge,
  ) {
    const { folder, directory, control } = parts;
    const settings = folder.settings.admin;
    this.folder = folder;
    this.logger = parts.logger;
    this.accounts = new Accounts(directory);
    this.sessions = new Sessions({
      directory,
      accounts: this.accounts,
      secret: folder.identity.tokenKey,
      lifetimeMs: settings.session_hours * 3_600_000,
    });
    this.audit = new AuditLog(control, folder.self.name, settings.audit_entries);
    this.drain = new Drain(parts, edge);
    this.drains = new DrainControl(parts, this.drain);
    this.#sampler = new Sampler(() => this.#traffic(), folder.dataPath);
    this.reporter = new Reporter(parts, () => ({
      drain: this.drain.state,
      connections: this.#traffic().connections,
    }));
    this.surveyor = new Surveyor(parts, this.reporter, this.#sampler);
    this.backup = new LocalBackup(folder, this.audit);
  }

  /** Where browsers reach the admin page. */
  get pageUrl(): string {
    return `${this.folder.settings.admin.url ?? this.folder.self.url}/admin`;
  }

  /** Whether this node lacks a majority of the control group, or has not heard from it lately. */
  get isCutOff(): boolean {
    const { config, host } = this.parts.control;
    const reached = config.members.filter((node) => node === config.self || host.isLinked(node));
    return 2 * reached.length <= config.members.length || !this.parts.directory.isTrusted;
  }

  /** The admin page, whose code is loaded when someone first asks for it. */
  mount(): Mount {
    const load = async () => (await import("../../web-admin/site.tsx")).adminSite(this);
    let site: ReturnType<typeof load> | undefined;
    return {
      matches: (path) => path === "/admin" || path.startsWith("/admin/"),
      fetch: async (request, address = "unknown") => {
        site ??= load();
        return await (await site).fetch(request, { address });
      },
    };
  }

  /** The user that one of the page's admins acts as, in the API and so in the audit log. */
  actorOf(name: string): string {
    return `admin:${name}`;
  }

  /** A token with which the page calls the API. It never leaves the node. */
  tokenFor(name: string): Promise<string> {
    const request = { user: this.actorOf(name), admin: true, ttlSeconds: PAGE_TOKEN_TTL_SECONDS };
    return issueToken(this.folder.identity.tokenKey, request);
  }

  async createLink(
    ttlSeconds: number,
    isFirst = false,
  ): Promise<{ url: string; expires_at: string }> {
    const { code, expiresAtMs } = await this.accounts.createLink(ttlSeconds * 1000, isFirst);
    return { url: `${this.pageUrl}/link/${code}`, expires_at: new Date(expiresAtMs).toISOString() };
  }

  /** The page's address, or while there is no admin, a one-time link. */
  async entrance(): Promise<{ url: string; isLink: boolean }> {
    try {
      if (this.accounts.isEmpty) {
        return { url: (await this.createLink(LINK_TTL_SECONDS, true)).url, isLink: true };
      }
    } catch (error) {
      if (!(error instanceof ChatError)) throw error;
      this.logger.warn("could not make the first admin's link", { cause: error.message });
    }
    return { url: this.pageUrl, isLink: false };
  }

  onAction({ action, user, address, details }: AdminAction): void {
    this.audit.record(action, user, { address, ...details });
  }

  tick(elapsedMs: number): void {
    this.drain.tick(elapsedMs);
    this.drains.tick(elapsedMs);
    this.incidents.tick(elapsedMs, this.audit);
    this.audit.tick(elapsedMs);
    this.#sampler.tick();
  }

  #traffic(): Traffic {
    const { sends, connections, streams } = this.edge().counters;
    const { count: timedSends, totalMs: timedMs } = this.latencies;
    return { sends: sends.stored, timedSends, timedMs, connections: connections + streams };
  }
}
