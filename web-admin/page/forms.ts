// Asking before what can't be undone, sending a form only once, and copying a secret.

function submitOnce(form: HTMLFormElement): void {
  if (form.ariaBusy) return;
  form.ariaBusy = "true";
  form.submit();
}

function askFirst(form: HTMLFormElement, question: string): void {
  const dialog = document.querySelector("dialog");
  const [text, yes] = [dialog?.querySelector("p"), dialog?.querySelector(".primary")];
  if (!dialog || !text || !yes) return;
  text.textContent = question;
  yes.textContent = form.querySelector("button")?.textContent ?? "Yes";
  dialog.returnValue = "";
  dialog.onclose = () => dialog.returnValue === "yes" && submitOnce(form);
  dialog.showModal();
}

async function copySecret(button: Element): Promise<void> {
  const input = button.parentElement?.querySelector("input");
  if (!input) return;
  input.select();
  try {
    await navigator.clipboard.writeText(input.value);
    button.textContent = "Copied";
  } catch {
    // There is no clipboard over plain HTTP.
    button.textContent = "Press Ctrl+C";
  }
}

export function enhanceForms(): void {
  document.addEventListener("submit", (event) => {
    const form = event.target;
    if (!(form instanceof HTMLFormElement) || form.method !== "post") return;
    event.preventDefault();
    if (form.dataset.confirm) askFirst(form, form.dataset.confirm);
    else submitOnce(form);
  });
  // The Back button may bring a page back just as it was left.
  addEventListener("pageshow", () => {
    for (const form of document.forms) form.ariaBusy = null;
  });
  for (const button of document.querySelectorAll("[data-copy]")) {
    button.addEventListener("click", () => copySecret(button));
  }
  // Otherwise a reload would post the form that led here again.
  history.replaceState(null, "");
}
