import { type RowReport, withUnit } from "./report.ts";
import { SYSTEM_TITLES } from "./rows.ts";

const WIDTH = 640;
const BAR_LEFT = 110;
const BAR_MAX = 430;
const LINE = 20;
const GAP = 14;
/** Middle tones, which show on white and on near-black, since an image can't know its page's theme. */
const INK = "#757d87";
const OURS = "#e2701a";

/** A group of bars for each row that compares systems. Each group has its own scale, from zero. */
export function chartOf(rows: readonly RowReport[]): string {
  const shapes: string[] = [];
  let y = 0;
  for (const { title, unit, better, figures } of rows.filter((row) => row.figures.length > 1)) {
    y += LINE;
    const hint = `<tspan font-weight="400">(${better} is better)</tspan>`;
    shapes.push(`<text y="${y - 5}" font-weight="600">${title} ${hint}</text>`);
    const most = Math.max(...figures.map(({ median }) => median)) || 1;
    for (const { system, median } of figures) {
      const width = Math.max(1, Math.round((BAR_MAX * median) / most));
      const fill = system === "tigerchat" ? OURS : INK;
      y += LINE;
      shapes.push(
        `<text y="${y - 5}">${SYSTEM_TITLES[system]}</text>`,
        `<rect x="${BAR_LEFT}" y="${y - 17}" width="${width}" height="15" rx="2" fill="${fill}"/>`,
        `<text x="${BAR_LEFT + width + 6}" y="${y - 5}">${withUnit(median, unit)}</text>`,
      );
    }
    y += GAP;
  }
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${y}" viewBox="0 0 ${WIDTH} ${y}" role="img" font-family="system-ui, sans-serif" font-size="13" fill="${INK}">
<title>TigerChat beside NATS JetStream, three nodes each on one machine</title>
${shapes.join("\n")}
</svg>
`;
}
