/** @jsxImportSource hono/jsx */
import type { LocalBackupStatus } from "../../app/admin/local-backup.ts";
import { counted, formatBytes, sentence } from "../format.ts";
import { Form, Submit } from "../forms.tsx";
import { Card, Empty, Facts, Heading, Live, Notice, Time } from "../parts.tsx";
import type { View } from "../view.ts";

export const backups: View = {
  path: "/admin/backups",
  title: () => "Backups",
  async render({ api }) {
    const { node, folder, is_running, error, latest } =
      await api.get<LocalBackupStatus>("/v1/local-backup");
    return (
      <>
        <Heading
          title="Backups"
          lead="A backup is a signed copy of the whole cluster, taken while chat goes on. Each one copies only what is new, and replaces the one before."
        >
          <Form action="backUp" layout="bare">
            <Submit>Back up now</Submit>
          </Form>
        </Heading>
        <Live id="backup">
          {error && <Notice tone="critical">The last backup failed. {sentence(error)}</Notice>}
          <Card title={`On node ${node}`} lead={<code>{folder}</code>}>
            {is_running && <progress aria-label="Backing up" />}
            {latest ? (
              <Facts
                facts={{
                  "Holds everything up to": <Time at={latest.created_at} />,
                  Size: `${formatBytes(latest.size_bytes)} in ${counted(latest.files, "file")}`,
                  Encrypted: latest.is_encrypted ? "Yes; keep the key file elsewhere" : "No",
                }}
              />
            ) : (
              <Empty icon="box" title={is_running ? "Backing up…" : "No backup here yet"}>
                Copies on other nodes don't undo a mistake. A backup does.
              </Empty>
            )}
          </Card>
        </Live>
        <Card title="Keep a copy somewhere else">
          <p>
            Point the setting <code>admin.backup_folder</code> at another disk, or take backups from
            another machine, on a schedule:
          </p>
          <pre>tigerchat backup /backups/chat --url URL --token TOKEN</pre>
          <p>To restore one, load it into the nodes of a new cluster before they start:</p>
          <pre>tigerchat restore /backups/chat --data FOLDER</pre>
        </Card>
      </>
    );
  },
  actions: {
    async backUp({ api }) {
      await api.call("POST", "/v1/local-backup");
      return undefined;
    },
  },
};
