/** @jsxImportSource hono/jsx */
// A few nodes stand on a ring, with an arrow from each leader to each node that copies from it. With
// more, the arrows would cross, so each node gets a row, and each group a line through its members.
import type { FC } from "hono/jsx";
import type { Survey } from "../../app/admin/survey.ts";
import { counted, groupName } from "../format.ts";

const RING_NODES_MAX = 3;
/** More would not be legible. The table beside it says the same, for any number. */
const NODES_MAX = 12;
const GROUPS_MAX = 6;
const LANE = { top: 22, row: 58, column: 62 };
const BOX = { width: 124, height: 52 };
const NAME_MAX_LENGTH = 11;

interface Point {
  readonly x: number;
  readonly y: number;
}

function placeOf(index: number, count: number): Point {
  const radius = count === 1 ? 0 : 60 + 18 * count;
  const angle = (2 * Math.PI * index) / count;
  return { x: 1.25 * radius * Math.sin(angle), y: -0.85 * radius * Math.cos(angle) };
}

/** From the edge of one box to the edge of the other, keeping right, so that two can pass. */
function arrowBetween(from: Point, to: Point): string {
  const [dx, dy] = [to.x - from.x, to.y - from.y];
  const inset = Math.min((BOX.width / 2 + 10) / Math.abs(dx), (BOX.height / 2 + 10) / Math.abs(dy));
  const aside = 5 / Math.hypot(dx, dy);
  const at = (share: number): string =>
    `${(from.x + dx * share - dy * aside).toFixed(1)} ${(from.y + dy * share + dx * aside).toFixed(1)}`;
  return `M${at(inset)}L${at(1 - inset)}`;
}

function describe(
  { name, role, report }: Survey["nodes"][number],
  { groups }: Survey,
): [string, string] {
  const led = groups.filter(({ primary }) => primary === name).length;
  if (!report) return ["critical", "Down"];
  if (report.drain !== "serving") return ["warning", "Drained"];
  if (led > 0) return ["ok leader", `Leads ${counted(led, "group")}`];
  if (role === "mirror") return ["ok", "Mirrors it all"];
  return ["ok", report.replicas.length > 0 ? "Keeps a copy" : "Serves clients"];
}

function labelOf(survey: Survey): string {
  return survey.nodes.map((node) => `${node.name}: ${describe(node, survey)[1]}`).join(". ");
}

const NodeBox: FC<Point & { node: Survey["nodes"][number]; survey: Survey }> = (props) => {
  const [tone, role] = describe(props.node, props.survey);
  const { name } = props.node;
  const corner = `${props.x - BOX.width / 2} ${props.y - BOX.height / 2}`;
  return (
    <g class={`node ${tone}`} transform={`translate(${corner})`}>
      <rect width={BOX.width} height={BOX.height} rx="10" />
      <circle cx="17" cy="18" r="4" />
      <text x="28" y="22.5" class="name">
        {name.length > NAME_MAX_LENGTH ? `${name.slice(0, NAME_MAX_LENGTH - 1)}…` : name}
      </text>
      <text x="13" y="40">
        {role}
      </text>
    </g>
  );
};

const Ring: FC<Survey> = (survey) => {
  const { nodes, groups } = survey;
  const places = nodes.map((node, index) => ({ node, ...placeOf(index, nodes.length) }));
  const arrows = places.flatMap((from) =>
    places.flatMap((to) => {
      const copy = groups
        .flatMap(({ primary, replicas }) => (primary === from.node.name ? replicas : []))
        .find(({ node, role }) => node === to.node.name && role !== "primary");
      return copy ? { path: arrowBetween(from, to), isBroken: copy.role === "down" } : [];
    }),
  );
  const [xs, ys] = [places.map(({ x }) => x), places.map(({ y }) => y)];
  const width = Math.max(2 * Math.max(...xs) + BOX.width, 360) + 8;
  const top = Math.min(...ys) - BOX.height / 2 - 4;
  const height = Math.max(...ys) + BOX.height / 2 + 4 - top;

  return (
    <svg class="diagram" viewBox={`${-width / 2} ${top} ${width} ${height}`} role="img">
      <title>{labelOf(survey)}</title>
      <marker
        id="tip"
        viewBox="0 0 8 8"
        refX="6"
        refY="4"
        markerWidth="5"
        markerHeight="5"
        orient="auto"
      >
        <path d="M0 0 8 4 0 8z" />
      </marker>
      <g>
        {arrows.map(({ path, isBroken }) => (
          <path d={path} class={isBroken ? "arrow broken" : "arrow"} />
        ))}
      </g>
      {places.map(({ node, x, y }) => (
        <NodeBox node={node} survey={survey} x={x} y={y} />
      ))}
    </svg>
  );
};

const Lanes: FC<Survey> = (survey) => {
  const { nodes, groups } = survey;
  const rowOf = (name: string): number =>
    LANE.top + LANE.row * (nodes.findIndex((node) => node.name === name) + 0.5);
  const width = BOX.width + 8 + LANE.column * groups.length;
  const height = LANE.top + LANE.row * nodes.length;
  return (
    <svg class="diagram" viewBox={`-2 0 ${width + 4} ${height}`} role="img">
      <title>{labelOf(survey)}</title>
      {nodes.map((node) => (
        <g>
          <path class="rule" d={`M${BOX.width} ${rowOf(node.name)}H${width}`} />
          <NodeBox node={node} survey={survey} x={BOX.width / 2} y={rowOf(node.name)} />
        </g>
      ))}
      {groups.map(({ id, replicas }, index) => {
        const rows = replicas.map(({ node }) => rowOf(node));
        return (
          <g class="lane" transform={`translate(${BOX.width + 8 + LANE.column * (index + 0.5)})`}>
            <text y="14">{groupName(id)}</text>
            <path d={`M0 ${Math.min(...rows)}V${Math.max(...rows)}`} />
            {replicas.map(({ node, role }) => (
              <g class={role} transform={`translate(0 ${rowOf(node)})`}>
                {role === "primary" ? (
                  <>
                    <rect x="-24" y="-10" width="48" height="20" rx="10" />
                    <text y="4">Leads</text>
                  </>
                ) : (
                  <circle r="6" />
                )}
              </g>
            ))}
          </g>
        );
      })}
    </svg>
  );
};

export const Diagram: FC<Survey> = (survey) => {
  const { nodes, groups } = survey;
  if (nodes.length <= RING_NODES_MAX) return <Ring {...survey} />;
  return nodes.length > NODES_MAX || groups.length > GROUPS_MAX ? null : <Lanes {...survey} />;
};
