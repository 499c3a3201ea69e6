// Where a message is written or edited.
import type { Message } from "../../../net/client/index.ts";
import { fill, h, icon, iconButton, showFailure } from "./dom.ts";

export interface Draft {
  readonly body: string;
  readonly files: readonly File[];
  /** The message that this replaces. */
  readonly edited?: Message | undefined;
}

export interface ComposerOptions {
  readonly label: string;
  onDraft(draft: Draft): void;
  onTyping(isTyping: boolean): void;
  lastOwn(): Message | undefined;
  textOf(message: Message): Promise<string>;
}

const EMPTY: Draft = { body: "", files: [] };

export class Composer {
  readonly element: HTMLElement;

  readonly #options: ComposerOptions;
  readonly #text: HTMLTextAreaElement;
  readonly #tray = h("div", { class: "tray" });
  #files: readonly File[] = [];
  #edited: Message | undefined;
  /** What was being written when an edit began. */
  #setAside = EMPTY;

  constructor(options: ComposerOptions) {
    this.#options = options;
    const { label } = options;
    const text = h("textarea", { rows: "1", dir: "auto", placeholder: label, "aria-label": label });
    this.#text = text;
    text.addEventListener("input", () => options.onTyping(text.value !== ""));
    text.addEventListener("keydown", (event) => this.#onKey(event));
    text.addEventListener("paste", (event) => this.#attach(event.clipboardData?.files));

    const picker = h("input", { type: "file", multiple: true, hidden: true });
    picker.addEventListener("change", () => {
      this.#attach(picker.files);
      picker.value = "";
    });
    const attach = iconButton("attach", "Attach a file", () => picker.click());
    const send = iconButton("send", "Send", () => this.#submit());
    send.classList.add("primary");
    this.element = h("div", { class: "composer" }, this.#tray, picker, attach, text, send);
  }

  get #draft(): Draft {
    return { body: this.#text.value, files: this.#files, edited: this.#edited };
  }

  focus(): void {
    this.#text.focus();
  }

  async edit(message: Message): Promise<void> {
    try {
      const body = await this.#options.textOf(message);
      if (!this.#edited) this.#setAside = this.#draft;
      this.#show({ body, files: [], edited: message });
    } catch (error) {
      showFailure(error);
    }
  }

  /** Gives back what could not be sent, before anything written since. */
  restore({ body, files, edited }: Draft): void {
    const joined = [body, this.#text.value].filter(Boolean).join("\n");
    this.#show({ body: joined, files: [...files, ...this.#files], edited });
  }

  #onKey(event: KeyboardEvent): void {
    if (event.isComposing) return;
    const own = event.key === "ArrowUp" && this.#text.value === "" && this.#options.lastOwn();
    if (event.key === "Enter" && !event.shiftKey) this.#submit();
    else if (event.key === "Escape" && this.#edited) this.#clear();
    else if (own) void this.edit(own);
    else return;
    event.preventDefault();
  }

  #submit(): void {
    const draft = this.#draft;
    if (draft.body.trim() === "" && draft.files.length === 0) return;
    this.#clear();
    this.#options.onDraft(draft);
  }

  #clear(): void {
    this.#show(this.#setAside);
    this.#setAside = EMPTY;
    this.#options.onTyping(false);
  }

  #attach(files: FileList | null | undefined): void {
    if (files?.length) this.#show({ ...this.#draft, files: [...this.#files, ...files] });
  }

  #show({ body, files, edited }: Draft): void {
    if (this.#text.value !== body) this.#text.value = body;
    this.#files = files;
    this.#edited = edited;
    const tag = (start: Node, name: string, label: string, click: () => void): HTMLElement =>
      h("span", { class: "tag" }, start, h("bdi", {}, name), iconButton("close", label, click));
    fill(
      this.#tray,
      edited && tag(icon("edit"), "Editing", "Stop editing", () => this.#clear()),
      ...files.map((file) =>
        tag(icon("file"), file.name, `Remove ${file.name}`, () =>
          this.#show({ ...this.#draft, files: files.filter((other) => other !== file) }),
        ),
      ),
    );
    this.focus();
  }
}
