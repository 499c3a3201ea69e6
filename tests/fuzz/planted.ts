// Decoders with one bug each, which the fuzzer must find. The format is a u32 length and its bytes.
import { readU32 } from "../../net/bytes.ts";
import { DecodeError } from "../../net/errors.ts";
import type { Target } from "./target.ts";

function planted(name: string, onOverlong: (length: number) => void): Target {
  return {
    name,
    samples: () => [Uint8Array.of(2, 0, 0, 0, 7, 7)],
    errors: [DecodeError],
    decode(bytes) {
      if (readU32(bytes, 0) <= bytes.length - 4) return;
      onOverlong(readU32(bytes, 0));
      throw new DecodeError("it is cut short");
    },
  };
}

export const TARGETS: Target[] = [
  planted("untyped", (length) => new DataView(new ArrayBuffer(4)).getUint8(length)),
  planted("greedy", (length) => new Uint8Array(length)),
  planted("greedy and quiet", (length) => {
    try {
      Buffer.alloc(length);
    } catch {}
  }),
  planted("endless", () => {
    for (;;);
  }),
];
