// Fetches the page again while it is looked at, and carries over what has changed in its live parts.
const REFRESH_MS = 1000;
const ANSWER_MS = 8000;

export interface LiveOptions {
  /** Does to a fetched page what was done to this one when it loaded. */
  prepare(page: Document): void;
  onUpdate(): void;
}

/** Changes as little as it can, so that focus, a selection and a click under way all survive. */
function morph(old: Node, fresh: Node): void {
  if (old.isEqualNode(fresh)) return;
  if (!(old instanceof Element && fresh instanceof Element)) {
    old.nodeValue = fresh.nodeValue;
    return;
  }
  for (const name of old.getAttributeNames())
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }

  const keyOf = (node: Node): string =>
    `${node.nodeName} ${node instanceof Element ? node.id : ""}`;
  const unused = [...old.childNodes];
  const pairs = [...fresh.childNodes].map((child) => {
    const index = unused.findIndex((candidate) => keyOf(candidate) === keyOf(child));
    return { child, kept: index === -1 ? undefined : unused.splice(index, 1)[0] };
  });
  for (const node of unused) node.remove();
  for (const [index, { child, kept }] of pairs.entries()) {
    if (kept) morph(kept, child);
    const there = old.childNodes[index] ?? null;
    if (there !== kept) old.insertBefore(kept ?? child, there);
  }
}

async function refresh({ prepare, onUpdate }: LiveOptions): Promise<void> {
  const init = { headers: { "X-Refresh": "1" }, signal: AbortSignal.timeout(ANSWER_MS) };
  const response = await fetch(location.href, init);
  // The session has ended.
  if (response.redirected) location.assign(response.url);
  if (!response.ok) throw new Error(`the node answered ${response.status}`);
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  // The form that the dialog asks about must stay the same one.
  if (document.querySelector("dialog[open]")) return;
  prepare(page);
  for (const region of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(region.id);
    if (fresh) morph(region, fresh);
  }
  onUpdate();
}

export async function keepLive(options: LiveOptions): Promise<void> {
  const offline = document.getElementById("offline");
  // The warning that the node is cut off is not worth asking for, until it has been shown.
  const isWanted = (): boolean =>
    document.querySelector("[data-live]:not(#cut-off:empty)") !== null;
  while (offline && isWanted()) {
    await new Promise((resume) => setTimeout(resume, REFRESH_MS));
    if (document.hidden) continue;
    offline.hidden = await refresh(options).then(
      () => true,
      () => false,
    );
  }
}
