// Building the page. Strings only ever become text nodes and attribute values, never markup.

type Child = Node | string | false | undefined;
type Attributes = Record<string, string | boolean | undefined | (() => void)>;

const SVG = "http://www.w3.org/2000/svg";
const AVATAR_HUES = [20, 150, 260, 45, 190, 335, 100, 220, 295];

const ICONS = {
  attach:
    "M20 11l-8.5 8.5a5 5 0 0 1-7-7L13 4a3.4 3.4 0 0 1 5 5l-8.5 8.5a1.8 1.8 0 0 1-2.5-2.5l7.5-7.5",
  close: "M6 6l12 12M18 6L6 18",
  delete: "M4 7h16M9 7V4h6v3M6 7l1 13h10l1-13M10 11v5M14 11v5",
  edit: "M4 20l1-4L16 5a2.1 2.1 0 0 1 3 3L8 19zM14 7l3 3",
  file: "M14 3H6v18h12V7zM14 3v4h4M9 13h6M9 17h4",
  leave: "M10 4H5v16h5M15 8l4 4-4 4M19 12H9",
  reply: "M20 12a8 8 0 0 1-11.6 7.1L4 20l1-4.2A8 8 0 1 1 20 12z",
  send: "M12 19V5M6 11l6-6 6 6",
} as const;

/** An element. A function among the attributes listens for the event of that name. */
export function h<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  attributes: Attributes = {},
  ...children: Child[]
): HTMLElementTagNameMap[Tag] {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value === true) element.setAttribute(name, "");
    else if (typeof value === "string") element.setAttribute(name, value);
  }
  fill(element, ...children);
  return element;
}

export function fill(element: Element, ...children: Child[]): void {
  element.replaceChildren(...children.filter((child) => child !== false && child !== undefined));
}

export function icon(name: keyof typeof ICONS): SVGElement {
  const svg = document.createElementNS(SVG, "svg");
  svg.setAttribute("viewBox", "0 0 24 24");
  svg.setAttribute("aria-hidden", "true");
  svg.appendChild(document.createElementNS(SVG, "path")).setAttribute("d", ICONS[name]);
  return svg;
}

export function iconButton(
  name: keyof typeof ICONS,
  label: string,
  click: () => void,
): HTMLButtonElement {
  const attributes = { type: "button", class: "tool", "aria-label": label, title: label, click };
  return h("button", attributes, icon(name));
}

export function avatar(user: string): HTMLElement {
  const hash = [...user].reduce((sum, letter) => (sum * 31 + letter.charCodeAt(0)) % 9973, 0);
  const initial = /[\p{L}\p{N}]/u.exec(user)?.[0].toUpperCase() ?? "?";
  const element = h("span", { class: "avatar", "aria-hidden": "true" }, initial);
  element.style.setProperty("--hue", String(AVATAR_HUES[hash % AVATAR_HUES.length]));
  return element;
}

/** Tells of a failure for a few seconds. */
export function showFailure(error: unknown): void {
  const text = error instanceof Error ? error.message : String(error);
  const toast = h("p", { class: "toast", role: "alert" }, text);
  document.querySelector(".toast")?.remove();
  document.body.append(toast);
  setTimeout(() => toast.remove(), 6000);
}
