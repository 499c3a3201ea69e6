import { expectPresentable } from "./chromium.ts";

const LOOKS = [
  { name: "wide-light", width: 1280, height: 860, colorScheme: "light" },
  { name: "narrow-dark", width: 380, height: 860, colorScheme: "dark" },
  { name: "wide-dark", width: 1280, height: 860, colorScheme: "dark" },
  { name: "narrow-light", width: 380, height: 860, colorScheme: "light" },
];

/** What a person does on a page. */
export function handsOn(page) {
  let checks = 0;
  async function press(name) {
    const button = page.getByRole("button", { name, exact: true });
    await button.waitFor();
    // Until the script has run, a form is sent with no question asked.
    await page.waitForLoadState();
    await button.click();
  }
  return {
    press,
    see: (text) => page.getByText(text).first().waitFor(),
    follow: (name) => page.getByRole("link", { name, exact: true }).first().click(),
    secret: (label) => page.getByRole("textbox", { name: label, exact: true }).inputValue(),
    async submit(button, fields) {
      for (const [label, text] of Object.entries(fields)) {
        await page
          .getByRole("textbox", { name: label, exact: true })
          .or(page.getByLabel(label, { exact: true }))
          .fill(text);
      }
      await press(button);
    },
    confirm: () => page.getByRole("dialog").getByRole("button").last().click(),
    /** Each page gets the next look in turn, or all of them when pictures are wanted. */
    async inspect(name) {
      await page.waitForLoadState();
      const looks = process.env.TEST_SCREENSHOTS ? LOOKS : [LOOKS[checks++ % 2]];
      for (const { name: look, width, height, colorScheme } of looks) {
        await page.setViewportSize({ width, height });
        await page.emulateMedia({ colorScheme });
        await expectPresentable(page, `admin-${name}-${look}`);
      }
    },
  };
}
