/** @jsxImportSource hono/jsx */
// The pieces that pages are made of.
import type { Child, FC, PropsWithChildren } from "hono/jsx";
import { Icon, type IconName } from "./icons.tsx";

export type Tone = "ok" | "warning" | "critical" | "plain";

export const Heading: FC<PropsWithChildren<{ title: string; lead?: Child; back?: Child }>> = ({
  title,
  lead,
  back,
  children,
}) => (
  <header class="heading">
    <div>
      {back && <p class="back">{back}</p>}
      <h1>{title}</h1>
      {lead && <p>{lead}</p>}
    </div>
    {children}
  </header>
);

export const Card: FC<PropsWithChildren<{ title?: Child; lead?: Child; aside?: Child }>> = ({
  title,
  lead,
  aside,
  children,
}) => (
  <section class="card">
    {title && (
      <header>
        <div>
          <h2>{title}</h2>
          {lead && <p>{lead}</p>}
        </div>
        {aside}
      </header>
    )}
    {children}
  </section>
);

/** The browser keeps its content current, for as long as the page is looked at. */
export const Live: FC<PropsWithChildren<{ id: string }>> = ({ id, children }) => (
  <div id={id} class="live" data-live>
    {children}
  </div>
);

export const Badge: FC<PropsWithChildren<{ tone: Tone }>> = ({ tone, children }) => (
  <span class={`badge ${tone}`}>{children}</span>
);

export const Notice: FC<PropsWithChildren<{ tone: Exclude<Tone, "plain"> }>> = ({
  tone,
  children,
}) => (
  <div class={`notice ${tone}`} role={tone === "critical" ? "alert" : "status"}>
    <Icon name={tone} />
    <div>{children}</div>
  </div>
);

export const Empty: FC<PropsWithChildren<{ icon: IconName; title: string }>> = ({
  icon,
  title,
  children,
}) => (
  <div class="empty">
    <Icon name={icon} />
    <strong>{title}</strong>
    <p>{children}</p>
  </div>
);

/** On a narrow screen each row becomes a block, with its columns' names beside the values. */
export const Table: FC<{ columns: readonly string[]; rows: readonly Child[][] }> = ({
  columns,
  rows,
}) => (
  <table>
    <thead>
      <tr>
        {columns.map((column) => (
          <th scope="col">{column || <span class="unseen">Actions</span>}</th>
        ))}
      </tr>
    </thead>
    <tbody>
      {rows.map((cells) => (
        <tr>
          {cells.map((cell, index) => (
            <td data-column={columns[index]}>
              <div>{cell}</div>
            </td>
          ))}
        </tr>
      ))}
    </tbody>
  </table>
);

export const Facts: FC<{ facts: Readonly<Record<string, Child>> }> = ({ facts }) => (
  <dl class="facts">
    {Object.entries(facts).map(([name, value]) => (
      <div>
        <dt>{name}</dt>
        <dd>{value}</dd>
      </div>
    ))}
  </dl>
);

/** The browser rewrites it in the reader's time zone. */
export const Time: FC<{ at: string | number }> = ({ at }) => {
  const iso = new Date(at).toISOString();
  return <time datetime={iso}>{`${iso.slice(0, 10)} ${iso.slice(11, 19)} UTC`}</time>;
};

/** A link to the following page, if there is one. */
export const More: FC<PropsWithChildren<{ href: string | undefined }>> = ({ href, children }) =>
  href === undefined ? null : (
    <p class="more">
      <a href={href}>{children}</a>
    </p>
  );
