import { expect, test } from "bun:test";
import { fromUtf8, toUtf8 } from "./bytes.ts";
import { Flag } from "./message.ts";
import { decodeContent, encodeContent } from "./rich-body.ts";

const ID = "ab".repeat(32);
const FILE = { id: ID, name: '<b>"é".png', type: "image/png", size: 7 };

test("a rich body is a line of JSON and then the text as it is", () => {
  const content = { text: 'two\n"lines"', attachments: [FILE] };
  const { body, flags } = encodeContent(content);
  expect(flags).toBe(16);
  expect(fromUtf8(body)).toBe(
    `{"attachments":[{"id":"${ID}","name":"<b>\\"é\\".png","type":"image/png","size":7}]}\ntwo\n"lines"`,
  );
  expect(decodeContent(body, flags)).toEqual(content);
});

test("text alone is a plain body, even if it looks like a header", () => {
  const content = { text: '{"attachments":[]}\nx', attachments: [] };
  expect(encodeContent(content)).toEqual({ body: toUtf8(content.text), flags: 0 });
  expect(decodeContent(toUtf8(content.text), 0)).toEqual(content);
});

test("a long text's beginning is cut between characters", () => {
  const longText = { id: ID, size: 4000 };
  const { body, flags } = encodeContent({ text: "🐯".repeat(1000), attachments: [], longText });
  expect(body.length).toBeWithin(2045, 2049);
  expect(decodeContent(body, flags)).toMatchObject({
    text: expect.stringMatching(/^🐯+$/u),
    longText,
  });
});

test.each([
  [[{ ...FILE, id: ID.toUpperCase() }], "SHA-256"],
  [[{ ...FILE, size: -1 }], "count of bytes"],
  [[{ ...FILE, name: "a\r\nb" }], "control characters"],
  [[{ ...FILE, name: "é".repeat(128) }], "1 to 255 bytes"],
  [[{ ...FILE, type: "text/html\r\nX: y" }], "media type"],
  [Array(11).fill(FILE), "at most 10"],
  [Array(10).fill({ ...FILE, name: "n".repeat(200) }), "do not fit"],
])("bad attachments %# are refused", (attachments, cause) => {
  expect(() => encodeContent({ text: "", attachments })).toThrow(cause);
});

test.each(["", "{}", "{\n", "[]\n", '{"attachments":[1]}\n', '{"long_text":null}\n'])(
  "the rich body %p is invalid",
  (body) => {
    expect(() => decodeContent(toUtf8(body), Flag.rich)).toThrow(
      expect.objectContaining({ code: "invalid" }),
    );
  },
);
