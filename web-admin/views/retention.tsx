/** @jsxImportSource hono/jsx */
import type { FC } from "hono/jsx";
import { roomPath } from "../../app/cli/client/http-client.ts";
import { ChatError } from "../../net/errors.ts";
import { roomNamed } from "../../net/ids.ts";
import { ActionButton, Field, Form, Submit } from "../forms.tsx";
import { Card } from "../parts.tsx";
import type { Fields, View } from "../view.ts";
import { RoomHeading } from "./room-heading.tsx";

const DAY_SECONDS = 86_400;

export interface Policy {
  readonly max_age_seconds: number | null;
  readonly max_count: number | null;
}

export const PolicyForm: FC<Policy> = ({ max_age_seconds, max_count }) => (
  <Form
    action="setRetention"
    confirm="Save these limits? Events past them are deleted for good within seconds."
  >
    <Field
      label="Days to keep"
      name="days"
      type="number"
      min={0}
      step="any"
      placeholder="No limit"
      value={max_age_seconds ? String(Number((max_age_seconds / DAY_SECONDS).toFixed(6))) : ""}
    />
    <Field
      label="Events per room"
      name="count"
      type="number"
      min={1}
      placeholder="No limit"
      value={String(max_count ?? "")}
    />
    <Submit>Save limits</Submit>
  </Form>
);

export function policyIn(form: Fields): Policy {
  function limit(name: string, scale: number): number | null {
    if (form(name).trim() === "") return null;
    const value = Math.round(Number(form(name)) * scale);
    if (Number.isSafeInteger(value) && value > 0) return value;
    throw new ChatError("invalid", "a limit is a number above zero; leave it empty for none");
  }
  return { max_age_seconds: limit("days", DAY_SECONDS), max_count: limit("count", 1) };
}

export const roomRetention: View = {
  path: "/admin/room/retention",
  section: "/admin/rooms",
  title: (query) => `Retention of ${query("room")}`,
  async render({ api, query, isCutOff }) {
    const room = roomNamed(query("room")).name;
    if (isCutOff) throw new ChatError("unavailable", "the limits can't be read while cut off");
    const policy = await api.get<Policy & { inherited: boolean }>(`${roomPath(room)}/retention`);
    return (
      <>
        <RoomHeading room={room} tab="/admin/room/retention" />
        <Card
          title={
            policy.inherited
              ? "This room follows the cluster's limits"
              : "This room has its own limits"
          }
          lead="Older events are deleted for good. Leave a box empty for no limit."
          aside={
            policy.inherited || (
              <ActionButton
                action="inherit"
                label="Follow the cluster"
                confirm="Use the cluster's limits? Events past them are deleted for good."
              />
            )
          }
        >
          <PolicyForm {...policy} />
        </Card>
      </>
    );
  },
  actions: {
    async setRetention({ api, query }, form) {
      await api.call("PUT", `${roomPath(query("room"))}/retention`, policyIn(form));
      return { notice: "The room's limits are saved." };
    },
    async inherit({ api, query }) {
      await api.call("DELETE", `${roomPath(query("room"))}/retention`);
      return { notice: "The room follows the cluster's limits again." };
    },
  },
};
