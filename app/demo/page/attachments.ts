import type { Attachment, Room } from "../../../net/client/index.ts";
import { h, icon, showFailure } from "./dom.ts";

/** Not SVG, which can hold a script. */
const PICTURE = /^image\/(?:png|jpeg|gif|webp|avif)$/;
const PREVIEW_MAX_BYTES = 5 * 1024 * 1024;

/** Shows one room's files, and fetches each at most once. */
export class Attachments {
  readonly #room: Room;
  readonly #urls = new Map<string, Promise<string>>();

  constructor(room: Room) {
    this.#room = room;
  }

  view(file: Attachment): HTMLElement {
    const save = (): void => {
      this.#urlOf(file).then((href) => h("a", { href, download: file.name }).click(), showFailure);
    };
    const caption = h("span", {}, h("bdi", {}, file.name), h("small", {}, sizeText(file.size)));
    const card = h(
      "button",
      { class: "file", title: "Download", click: save },
      icon("file"),
      caption,
    );
    if (PICTURE.test(file.type) && file.size <= PREVIEW_MAX_BYTES) {
      const picture = h("img", { alt: "" });
      picture.addEventListener("load", () => card.firstChild?.replaceWith(picture));
      // Without a preview, the card still downloads the file.
      this.#urlOf(file).then(
        (url) => picture.setAttribute("src", url),
        () => {},
      );
    }
    return card;
  }

  release(): void {
    for (const url of this.#urls.values()) url.then(URL.revokeObjectURL, () => {});
  }

  #urlOf(file: Attachment): Promise<string> {
    // A `blob:` URL has this page's origin, so it never gets a type that a browser would run.
    const type = PICTURE.test(file.type) ? file.type : "application/octet-stream";
    const url =
      this.#urls.get(file.id) ??
      this.#room.download(file).then((blob) => URL.createObjectURL(new Blob([blob], { type })));
    this.#urls.set(file.id, url);
    url.catch(() => this.#urls.delete(file.id));
    return url;
  }
}

function sizeText(sizeBytes: number): string {
  if (sizeBytes < 1000) return `${sizeBytes} B`;
  return sizeBytes < 1e6
    ? `${Math.round(sizeBytes / 1e3)} kB`
    : `${(sizeBytes / 1e6).toFixed(1)} MB`;
}
