import uPlot from "uplot";

const HEIGHT = 112;
/** A young node's charts are stretched over this much, and grow from there. */
const SPAN_MIN_SECONDS = 30;
const COMPACT = new Intl.NumberFormat(undefined, {
  notation: "compact",
  maximumSignificantDigits: 3,
});

/** The value of a colour in the style sheet, in the present scheme. */
function colour(name: string): () => string {
  return () => getComputedStyle(document.documentElement).getPropertyValue(name);
}

/** Seconds before now, and the values that the server put in the page. */
function dataOf(holder: HTMLElement): uPlot.AlignedData {
  const source = document.querySelector<HTMLElement>(`#${holder.dataset.chart} [data-values]`);
  const values: (number | null)[] = JSON.parse(source?.dataset.values ?? "[]");
  return [values.map((_, index) => index + 1 - values.length), values];
}

function age(seconds: number): string {
  if (seconds === 0) return "now";
  return seconds % 60 === 0 ? `${-seconds / 60} min` : `${-seconds} s`;
}

function createChart(holder: HTMLElement): uPlot {
  const isShare = holder.dataset.unit === "%";
  const font = `11px ${getComputedStyle(holder).fontFamily}`;
  const axis = { font, stroke: colour("--muted"), ticks: { show: false }, gap: 6 };
  // A value with a gap on each side makes no line, so a chart with gaps shows its points.
  const points = {
    show: (chart: uPlot) => [...(chart.data[1] ?? [])].some((value) => value === null),
    size: 3,
    fill: colour("--chart"),
  };
  const options: uPlot.Options = {
    width: holder.clientWidth,
    height: HEIGHT,
    padding: [8, 12, 0, 0],
    legend: { show: false },
    cursor: { show: false },
    scales: {
      x: { time: false, range: (chart) => [Math.min(chart.data[0][0] ?? 0, -SPAN_MIN_SECONDS), 0] },
      y: { range: (_, __, max) => [0, isShare ? 100 : Math.max(max * 1.2, 2)] },
    },
    axes: [
      {
        ...axis,
        size: 22,
        space: 48,
        incrs: [15, 30, 60, 120, 240],
        grid: { show: false },
        values: (_, ticks) => ticks.map(age),
      },
      {
        ...axis,
        size: 34,
        space: 24,
        grid: { stroke: colour("--line"), width: 1 },
        values: (_, ticks) => ticks.map((tick) => COMPACT.format(tick)),
      },
    ],
    series: [{}, { stroke: colour("--chart"), fill: colour("--chart-fill"), width: 1.5, points }],
  };
  const chart = new uPlot(options, dataOf(holder), holder);
  new ResizeObserver(() => chart.setSize({ width: holder.clientWidth, height: HEIGHT })).observe(
    holder,
  );
  return chart;
}

/** Draws the page's charts, and gives the function that draws them again. */
export function drawCharts(): () => void {
  const holders = [...document.querySelectorAll<HTMLElement>("[data-chart]")];
  const charts = holders.map((holder) => ({ holder, chart: createChart(holder) }));
  const redraw = (): void => {
    for (const { holder, chart } of charts) chart.setData(dataOf(holder));
  };
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);
  return redraw;
}
