/** @jsxImportSource hono/jsx */
import type { FC } from "hono/jsx";

/** Strokes on a grid of 24. */
const PATHS = {
  pulse: "M3 12h4l3-7 4 14 3-7h4",
  servers: "M4 4h16v6.5H4zM4 13.5h16V20H4zM7.5 7.25h.01M7.5 16.75h.01",
  grid: "M4 4h6.5v6.5H4zM13.5 4H20v6.5h-6.5zM4 13.5h6.5V20H4zM13.5 13.5H20V20h-6.5z",
  chat: "M4 5h16v11H10l-4.5 4v-4H4z",
  person: "M12 11.5a3.75 3.75 0 1 0 0-7.5 3.75 3.75 0 0 0 0 7.5M4.5 20c1-7 14-7 15 0",
  bolt: "M13 3 5 13.5h6L10.5 21 19 10h-6z",
  box: "M3.5 4.5h17V9h-17zM5 9v10.5h14V9M10 13h4",
  list: "M9 6h11M9 12h11M9 18h11M4.5 6h.01M4.5 12h.01M4.5 18h.01",
  shield: "M12 3 4.5 6v6c0 4.5 3.5 7.5 7.5 9 4-1.5 7.5-4.5 7.5-9V6z",
  sliders: "M4 7h9M17 7h3M15 4.5v5M4 17h3M11 17h9M9 14.5v5",
  ok: "m6 12.5 4 4 8-9",
  warning: "M12 6v8M12 18h.01",
  critical: "m7 7 10 10M17 7 7 17",
} as const;

export type IconName = keyof typeof PATHS;

export const Icon: FC<{ name: IconName }> = ({ name }) => (
  <svg class="icon" viewBox="0 0 24 24" aria-hidden="true">
    <path d={PATHS[name]} />
  </svg>
);
