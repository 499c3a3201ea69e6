/** @jsxImportSource hono/jsx */
import { raw } from "hono/html";
import type { FC, PropsWithChildren } from "hono/jsx";
import { sentence } from "./format.ts";
import { ActionButton } from "./forms.tsx";
import { Icon } from "./icons.tsx";
import { Live, Notice } from "./parts.tsx";
import type { Outcome } from "./view.ts";
import { MENU } from "./views.ts";

const Document: FC<PropsWithChildren<{ title: string }>> = ({ title, children }) => (
  <>
    {raw("<!doctype html>")}
    <html lang="en">
      <head>
        <meta charset="utf-8" />
        <meta name="viewport" content="width=device-width, initial-scale=1" />
        <meta name="color-scheme" content="light dark" />
        <title>{`${title} · TigerChat`}</title>
        <link rel="icon" href="/admin/assets/icon.svg" />
        <link rel="stylesheet" href="/admin/assets/admin.css" />
        <script type="module" src="/admin/assets/admin.js" />
      </head>
      <body>{children}</body>
    </html>
  </>
);

const Brand: FC = () => (
  <span class="brand">
    <img src="/admin/assets/icon.svg" alt="" width="26" height="26" />
    TigerChat
  </span>
);

/** A page for someone who is not signed in. */
export const Doorway: FC<PropsWithChildren<{ title: string; error?: string | undefined }>> = ({
  title,
  error,
  children,
}) => (
  <Document title={title}>
    <main class="doorway">
      <Brand />
      <div class="card">
        <h1>{title}</h1>
        {error && <Notice tone="critical">{sentence(error)}</Notice>}
        {children}
      </div>
    </main>
  </Document>
);

export interface FrameProps {
  readonly title: string;
  /** The path of the menu's current entry. */
  readonly section: string;
  readonly admin: string;
  readonly node: string;
  readonly isCutOff: boolean;
  readonly outcome?: Outcome | undefined;
  readonly error?: string | undefined;
}

const Result: FC<Outcome> = ({ notice, secret }) => (
  <Notice tone="ok">
    {notice}
    {secret && (
      <div class="secret">
        <input readonly aria-label={secret.label} value={secret.value} />
        <button type="button" data-copy>
          Copy
        </button>
      </div>
    )}
  </Notice>
);

export const Frame: FC<PropsWithChildren<FrameProps>> = (props) => (
  <Document title={props.title}>
    <div class="frame">
      <header class="sidebar">
        <a class="skip" href="#main">
          Skip to the content
        </a>
        <Brand />
        <nav aria-label="Pages">
          {MENU.map(({ path, label, icon }) => (
            <a href={path} aria-current={path === props.section ? "page" : undefined}>
              <Icon name={icon} />
              {label}
            </a>
          ))}
        </nav>
        <div class="account">
          <p>
            <strong>{props.admin}</strong>
            <span>on node {props.node}</span>
          </p>
          <ActionButton action="signOut" to="/admin/sign-out" label="Sign out" />
        </div>
      </header>
      <main id="main">
        <div id="offline" hidden>
          <Notice tone="critical">
            Node {props.node} is not answering, so this page is out of date. It will carry on when
            the node is back; any other node serves it too.
          </Notice>
        </div>
        {props.section !== "/admin" && (
          <Live id="cut-off">
            {props.isCutOff && (
              <Notice tone="warning">
                This node can't reach enough of the others. You are seeing its own copy, and can't
                change anything. <a href="/admin">See what is wrong</a>
              </Notice>
            )}
          </Live>
        )}
        {props.outcome && <Result {...props.outcome} />}
        {props.error && <Notice tone="critical">{sentence(props.error)}</Notice>}
        {props.children}
      </main>
    </div>
    <dialog id="confirm" aria-labelledby="question">
      <form method="dialog">
        <p id="question" />
        <button type="submit" value="">
          Cancel
        </button>
        <button type="submit" value="yes" class="primary">
          Yes
        </button>
      </form>
    </dialog>
  </Document>
);
