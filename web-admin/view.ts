// What a page of the admin site is. A new page is one file in `views/`, and a line in `views.ts`.
import type { Child } from "hono/jsx";
import type { Api } from "./api.ts";

/** A query or a posted form. A field that was not sent is empty. */
export type Fields = (name: string) => string;

export interface Visit {
  /** The HTTP API, as the admin who is signed in. A page can do nothing that it can't. */
  readonly api: Api;
  readonly admin: string;
  readonly query: Fields;
  /** The node may be out of date, so reads take its own copy and changes are refused. */
  readonly isCutOff: boolean;
  /** Adds to the audit log what the API would not: it leaves out sends and reads. */
  record(action: string, details: Record<string, string>): void;
  /** Rejects unless `current` is the admin's password. Other sessions end, and this one goes on. */
  changePassword(current: string, next: string): Promise<void>;
}

/** What to tell the admin after an action. */
export interface Outcome {
  readonly notice: string;
  /** Shown once, in the answer to the action, and never stored. */
  readonly secret?: { readonly label: string; readonly value: string };
}

/** It rejects with a `ChatError` to have the page shown again, with that and what was typed. */
export type Action = (visit: Visit, form: Fields) => Promise<Outcome | undefined>;

export interface View {
  readonly path: string;
  /** The path of the entry in the menu that it belongs under, if that is not its own. */
  readonly section?: string;
  title(query: Fields): string;
  render(visit: Visit): Promise<Child>;
  /** By the name that a `Form` gives. */
  readonly actions?: Readonly<Record<string, Action>>;
  /** Those that write nothing to the cluster, and may be what it takes to mend it. */
  readonly actionsWhenCutOff?: readonly string[];
}

/** An address with a query. Names go there, since a path can't spell every one of them. */
export function link(path: string, query: Record<string, string | number | undefined>): string {
  const pairs = Object.entries(query).flatMap(([name, value]): [string, string][] =>
    value === undefined || value === "" ? [] : [[name, String(value)]],
  );
  return pairs.length > 0 ? `${path}?${new URLSearchParams(pairs)}` : path;
}

/** The items of a comma-separated field, or undefined if it has none. */
export function listIn(text: string): string[] | undefined {
  const items = text.split(",").flatMap((item) => item.trim() || []);
  return items.length > 0 ? items : undefined;
}
