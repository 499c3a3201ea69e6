// The demo chat. The name is kept for each tab, so two tabs are two people.
import { TigerChat } from "../../../net/client/index.ts";
import { fill, h } from "./dom.ts";
import { workspace } from "./workspace.ts";

const NAME_KEY = "tigerchat-demo-name";

interface Grant {
  readonly token: string;
  readonly user: string;
  readonly rooms: string[];
  readonly urls: string[];
}

/** In a real application, this is a route of your own back end. */
async function askForToken(user: string): Promise<Grant> {
  const response = await fetch("/demo/token", { method: "POST", body: JSON.stringify({ user }) });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error.message);
  return answer;
}

async function signIn(name: string): Promise<void> {
  const { user, rooms, urls } = await askForToken(name);
  sessionStorage.setItem(NAME_KEY, user);
  const chat = new TigerChat({ urls, getToken: async () => (await askForToken(user)).token });
  workspace(chat, user, rooms, () => {
    sessionStorage.removeItem(NAME_KEY);
    location.reload();
  });
}

function showSignIn(problem?: Error): void {
  const name = h("input", { id: "name", required: true, maxlength: "32", autocomplete: "off" });
  const alert = h("p", { class: "problem", role: "alert" }, problem?.message);
  const join = h("button", { class: "primary" }, "Join the chat");
  const form = h("form", {}, h("label", { for: "name" }, "Your name"), name, join, alert);
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    join.disabled = true;
    signIn(name.value.trim()).catch((error: Error) => {
      join.disabled = false;
      alert.textContent = error.message;
    });
  });
  const card = h(
    "main",
    { class: "sign-in" },
    h("img", { src: "/demo/icon.svg", alt: "" }),
    h("h1", {}, "TigerChat"),
    h("p", {}, "Pick a name. Then open this page in a second tab, and be someone else."),
    form,
  );
  fill(document.body, card);
  name.focus();
}

const savedName = sessionStorage.getItem(NAME_KEY);
if (savedName) signIn(savedName).catch(showSignIn);
else showSignIn();
