// The admin page's script. Every page and form works without it; it makes them live.
import { drawCharts } from "./charts.ts";
import { enhanceForms } from "./forms.ts";
import { keepLive } from "./live.ts";

const TIME_FORMAT = new Intl.DateTimeFormat(undefined, {
  dateStyle: "medium",
  timeStyle: "medium",
});

function localiseTimes(page: Document): void {
  for (const time of page.querySelectorAll("time")) {
    time.textContent = TIME_FORMAT.format(new Date(time.dateTime));
  }
}

localiseTimes(document);
enhanceForms();
keepLive({ prepare: localiseTimes, onUpdate: drawCharts() });
// On a phone the menu is a strip that scrolls.
const current = document.querySelector<HTMLElement>(".sidebar [aria-current]");
current?.parentElement?.scrollTo({ left: current.offsetLeft - innerWidth / 3 });
