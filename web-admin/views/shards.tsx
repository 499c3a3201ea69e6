/** @jsxImportSource hono/jsx */
import type { FC, PropsWithChildren } from "hono/jsx";
import type { MovesJson, ShardsJson } from "../../app/admin/routes/shard-routes.ts";
import { ChatError } from "../../net/errors.ts";
import { roomNamed } from "../../net/ids.ts";
import { counted, formatBytes, formatNumber, groupName } from "../format.ts";
import { Choice, Field, Form, Submit } from "../forms.tsx";
import { Badge, Card, Heading, Live, Table } from "../parts.tsx";
import { link, type View } from "../view.ts";
import { growthActions, RetireGroup } from "./growth.tsx";
import { Moves } from "./moves.tsx";
import { formatRate, Legend, type Measure, ShardMap, type Vshard } from "./shard-map.tsx";

const PATH = "/admin/shards";
const PLAN_PATH = "/admin/shards/plan";
const HEAVIEST_COUNT = 5;

type Share = ShardsJson["groups"][number];

const GroupAction: FC<Share> = ({ id, vshards }) =>
  vshards > 0 ? (
    <a class="button" href={link(PLAN_PATH, { empty: id })} aria-label={`Empty ${groupName(id)}`}>
      Empty
    </a>
  ) : (
    <RetireGroup id={id} />
  );

const Group: FC<PropsWithChildren<Share & { isAlone: boolean }>> = (group) => (
  <Card
    title={
      <>
        {groupName(group.id)} {group.is_silent && <Badge tone="critical">No leader</Badge>}
      </>
    }
    lead={[
      counted(group.vshards, "vShard"),
      ...(group.is_silent
        ? []
        : [
            counted(group.events, "event"),
            formatBytes(group.bytes),
            formatRate(group.events_per_second),
          ]),
    ]
      .map((fact) => fact.replace(" ", "\u00a0"))
      .join(" · ")}
    aside={!group.isAlone && <GroupAction {...group} />}
  >
    {group.vshards > 0 ? (
      group.children
    ) : (
      <p class="muted">It holds nothing. Rebalance to give it a share, or retire it.</p>
    )}
  </Card>
);

const Heaviest: FC<{ vshards: readonly Vshard[]; measure: Measure }> = ({ vshards, measure }) => {
  const used = vshards.filter((each) => each[measure] > 0).sort((a, b) => b[measure] - a[measure]);
  return used.length === 0 ? null : (
    <Card title={measure === "bytes" ? "The largest" : "The busiest"}>
      <Table
        columns={["vShard", "Group", "Events", "Size", "Traffic"]}
        rows={used
          .slice(0, HEAVIEST_COUNT)
          .map(({ vshard, group, events, bytes, events_per_second }) => [
            <strong>vShard {vshard}</strong>,
            groupName(group),
            formatNumber(events),
            formatBytes(bytes),
            formatRate(events_per_second),
          ])}
      />
    </Card>
  );
};

const MoveForm: FC<{ groups: readonly Share[] }> = ({ groups }) => (
  <Card title="Move a vShard" lead="Give its number, or any room in it. All its rooms go along.">
    <Form action="move">
      <Field label="vShard" name="vshard" type="number" min={0} />
      <Field label="Or a room" name="room" />
      <Choice
        label="To"
        name="to"
        options={Object.fromEntries(groups.map(({ id }) => [id, groupName(id)]))}
        value={String(groups.at(-1)?.id)}
      />
      <Submit>Move</Submit>
    </Form>
  </Card>
);

export const shards: View = {
  path: PATH,
  title: () => "Shards",
  async render({ api, query, isCutOff }) {
    const [{ groups, vshards }, moves] = await Promise.all([
      api.get<ShardsJson>("/v1/shards"),
      isCutOff ? undefined : api.get<MovesJson>("/v1/moves"),
    ]);
    const bySize = query("by") !== "traffic";
    const measure = bySize ? "bytes" : "events_per_second";
    const most = Math.max(...vshards.map((each) => each[measure]));
    const pending = moves?.moves.filter(({ failure }) => failure === null) ?? [];
    const targets = new Map(pending.map(({ vshard, to }) => [vshard, to]));
    const isAlone = groups.length === 1;
    return (
      <>
        <Heading
          title="Shards"
          lead="Each room belongs to one of 1,024 vShards, and each vShard to one group. They move while in use."
        >
          <a class="button primary" href={isAlone ? "/admin/nodes" : PLAN_PATH}>
            {isAlone ? "Add a group" : "Rebalance"}
          </a>
        </Heading>
        <Live id="moves">{moves && <Moves {...moves} />}</Live>
        <nav class="tabs" aria-label="Shade by">
          <a href={PATH} aria-current={bySize ? "page" : undefined}>
            Size
          </a>
          <a href={link(PATH, { by: "traffic" })} aria-current={bySize ? undefined : "page"}>
            Traffic
          </a>
        </nav>
        <Live id="map">
          <Legend most={bySize ? formatBytes(most) : formatRate(most)} />
          {groups.map((group) => (
            <Group {...group} isAlone={isAlone}>
              <ShardMap
                vshards={vshards.filter((each) => each.group === group.id)}
                {...{ measure, most, targets }}
              />
            </Group>
          ))}
          <Heaviest vshards={vshards} measure={measure} />
        </Live>
        {!isAlone && <MoveForm groups={groups} />}
      </>
    );
  },
  actions: {
    async move({ api }, form) {
      const [number, room, to] = [form("vshard"), form("room"), Number(form("to"))];
      if ((number === "") === (room === "")) {
        throw new ChatError("invalid", "give a vShard or a room, and not both");
      }
      const vshard = room === "" ? Number(number) : roomNamed(room).vshard;
      await api.call("POST", "/v1/moves", { moves: [{ vshard, to }] });
      return { notice: `vShard ${vshard} goes to ${groupName(to)}.` };
    },
    async rebalance({ api }, form) {
      const moves = [...form("moves").matchAll(/(\d+):(\d+)/g)].map(([, vshard, to]) => ({
        vshard: Number(vshard),
        to: Number(to),
      }));
      await api.call("POST", "/v1/moves", { moves });
      return { notice: `Started moving ${counted(moves.length, "vShard")}.` };
    },
    async withdraw({ api }) {
      await api.call("DELETE", "/v1/moves");
      return { notice: "The moves are withdrawn." };
    },
    retireGroup: growthActions.retireGroup,
  },
};
