/** @jsxImportSource hono/jsx */
import type { FC } from "hono/jsx";
import { formatNumber, sentence } from "../format.ts";
import { ActionButton, Field, Form, Submit } from "../forms.tsx";
import { Badge, Card, Empty, Facts, Heading, Live, Notice, Time } from "../parts.tsx";
import { listIn, type View } from "../view.ts";

interface Webhook {
  readonly id: string;
  readonly url: string;
  readonly rooms: string[] | null;
  readonly active: boolean;
  readonly delivered: number;
  readonly backlog: number;
  readonly backlog_partial: boolean;
  readonly last_success_at: string | null;
  readonly last_error: { at: string; room: string; message: string } | null;
}

const Endpoint: FC<Webhook> = ({ id, url, last_error, last_success_at, ...hook }) => {
  const failure = last_error && last_error.at > (last_success_at ?? "") ? last_error : undefined;
  const [tone, state] = failure
    ? (["critical", "Failing"] as const)
    : last_success_at
      ? (["ok", "Delivering"] as const)
      : (["plain", hook.active ? "Waiting for events" : "Starting"] as const);
  return (
    <Card
      title={
        <>
          {url} <Badge tone={tone}>{state}</Badge>
        </>
      }
      aside={
        <ActionButton
          action="remove"
          hidden={{ id }}
          label="Remove"
          of={url}
          confirm="Remove this webhook? Events that it has not had yet will never be sent to it."
          isDanger
        />
      }
    >
      <Facts
        facts={{
          Rooms: hook.rooms?.join(", ") ?? "All",
          "Delivered by this leader": formatNumber(hook.delivered),
          Waiting: `${formatNumber(hook.backlog)}${hook.backlog_partial ? " or more" : ""}`,
          "Last delivery": last_success_at ? <Time at={last_success_at} /> : "None yet",
        }}
      />
      {failure && (
        <Notice tone="warning">
          {sentence(failure.message)} Events in {failure.room} are kept, and tried again in order.
        </Notice>
      )}
    </Card>
  );
};

export const webhooks: View = {
  path: "/admin/webhooks",
  title: () => "Webhooks",
  async render({ api, isCutOff }) {
    const { webhooks } = await api.get<{ webhooks: Webhook[] }>(`/v1/webhooks?stale=${isCutOff}`);
    return (
      <>
        <Heading
          title="Webhooks"
          lead="Each event is posted to your server, signed and in order, until your server accepts it."
        />
        <Live id="webhooks">
          {webhooks.map((webhook) => (
            <Endpoint {...webhook} />
          ))}
          {webhooks.length === 0 && (
            <Card>
              <Empty icon="bolt" title="No webhooks">
                Add one to send notifications, run a bot or fill a search index.
              </Empty>
            </Card>
          )}
        </Live>
        <Card
          title="Add a webhook"
          lead="To get only some rooms, list them, as in: general, team-*"
        >
          <Form action="add">
            <Field
              label="URL"
              name="url"
              type="url"
              placeholder="https://example.com/chat-events"
              required
              isWide
            />
            <Field label="Rooms" name="rooms" placeholder="All rooms" />
            <Submit>Add webhook</Submit>
          </Form>
        </Card>
      </>
    );
  },
  actions: {
    async add({ api }, form) {
      const settings = { url: form("url"), rooms: listIn(form("rooms")) };
      const { secret } = await api.call<{ secret: string }>("POST", "/v1/webhooks", settings);
      const notice =
        "The webhook is added. Your server checks signatures with this secret, which is not shown again.";
      return { notice, secret: { label: "Secret", value: secret } };
    },
    async remove({ api }, form) {
      await api.call("DELETE", `/v1/webhooks/${encodeURIComponent(form("id"))}`);
      return { notice: "The webhook is removed." };
    },
  },
};
