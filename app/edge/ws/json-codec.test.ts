import { expect, test } from "bun:test";
import { jsonCodec } from "./json-codec.ts";

test("a number comes back as a ref with all of its digits", () => {
  const refs = ["1797749588123456789", "-9007199254740993", "1234567890123456", "1.5", '"7"'];
  const frame = `[${refs.map((ref) => `{"type":"ping","ref":${ref}}`)}]`;
  for (const message of [frame, Buffer.from(frame)]) {
    const answers = [...jsonCodec.decode(message)].map(({ ref }) => jsonCodec.ok(ref));
    expect(answers).toEqual(refs.map((ref) => `{"type":"ok","ref":${ref}}`));
  }
});
