/** @jsxImportSource hono/jsx */
import type { FC } from "hono/jsx";
import type { EffectiveSetting } from "../../app/admin/effective-settings.ts";
import { Badge, Card, Heading } from "../parts.tsx";
import type { View } from "../view.ts";

const SOURCES = { file: "tigerchat.toml", environment: "environment" };

const Setting: FC<EffectiveSetting> = ({ name, value, is_secret, source, description }) => (
  <div>
    <dt>
      <code>{name}</code>
      {description && (
        <p>
          {description.split("`").map((text, at) => (at % 2 === 1 ? <code>{text}</code> : text))}
        </p>
      )}
    </dt>
    <dd>
      {value === null ? (
        <span class="muted">{is_secret ? "Hidden" : "Not set"}</span>
      ) : (
        <code>{value}</code>
      )}
      {source !== "default" && <Badge tone="plain">{SOURCES[source]}</Badge>}
    </dd>
  </div>
);

export const settings: View = {
  path: "/admin/settings",
  title: () => "Settings",
  async render({ api }) {
    const { node, settings } = await api.get<{ node: string; settings: EffectiveSetting[] }>(
      "/v1/settings",
    );
    const sections = Map.groupBy(settings, ({ name }) => name.split(".")[0]);
    return (
      <>
        <Heading
          title="Settings"
          lead={`What node ${node} is running with. To change one, edit tigerchat.toml in each node's folder, and restart the nodes one at a time.`}
        />
        {[...sections].map(([section, members]) => (
          <Card title={`[${section}]`}>
            <dl class="settings">
              {members.map((setting) => (
                <Setting {...setting} />
              ))}
            </dl>
          </Card>
        ))}
      </>
    );
  },
};
