/** @jsxImportSource hono/jsx */
import type { RoomMatches } from "../../app/admin/room-search.ts";
import { formatNumber } from "../format.ts";
import { Search } from "../forms.tsx";
import { Card, Empty, Heading, More, Table } from "../parts.tsx";
import { link, type View } from "../view.ts";
import { type Policy, PolicyForm, policyIn } from "./retention.tsx";

export const rooms: View = {
  path: "/admin/rooms",
  title: () => "Rooms",
  async render({ api, query, isCutOff }) {
    const q = query("q").trim();
    const stale = String(isCutOff);
    const [found, policy] = await Promise.all([
      api.get<RoomMatches>(link("/v1/room-search", { q, cursor: query("cursor"), stale })),
      isCutOff ? undefined : api.get<Policy>("/v1/retention"),
    ]);
    const openIt = (
      <a href={link("/admin/room", { room: q || "general" })}>Open “{q || "general"}”</a>
    );
    return (
      <>
        <Heading title="Rooms" lead="A room comes into being with its first message.">
          <Search label="Find a room" name="q" value={q} />
        </Heading>
        <Card>
          {found.rooms.length > 0 ? (
            <Table
              columns={["Room", "Events kept", "Events ever"]}
              rows={found.rooms.map(({ room, head, first }) => [
                <a href={link("/admin/room", { room })}>{room}</a>,
                formatNumber(head - first + 1),
                formatNumber(head),
              ])}
            />
          ) : (
            <Empty
              icon="chat"
              title={q ? `No room matches${found.next ? " so far" : ""}` : "No rooms yet"}
            >
              {openIt} and send a message to start it.
            </Empty>
          )}
          <More href={found.next ? link("/admin/rooms", { q, cursor: found.next }) : undefined}>
            {q ? "Search further" : "More rooms"}
          </More>
        </Card>
        {policy && (
          <Card
            title="Retention"
            lead="Older events are deleted for good, in every room that has no limits of its own. Leave a box empty for no limit."
          >
            <PolicyForm {...policy} />
          </Card>
        )}
      </>
    );
  },
  actions: {
    async setRetention({ api }, form) {
      await api.call("PUT", "/v1/retention", policyIn(form));
      return { notice: "The retention limits are saved." };
    },
  },
};
