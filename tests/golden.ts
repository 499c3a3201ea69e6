// Expected bytes, written as the format's own table: hex at offsets, and zeros elsewhere.

export function hex(text: string): Uint8Array {
  return Uint8Array.fromHex(text.replaceAll(" ", ""));
}

export function golden(sizeBytes: number, fields: Record<number, string>): Uint8Array {
  const bytes = new Uint8Array(sizeBytes);
  for (const [at, text] of Object.entries(fields)) bytes.set(hex(text), Number(at));
  return bytes;
}

/** A message in which every field differs, and its compact form. */
export const GOLDEN_MESSAGE = {
  roomId: hex("11".repeat(16)),
  id: hex("22".repeat(16)),
  authorId: 0x8877665544332211n,
  parentId: hex("33".repeat(16)),
  timestampUs: 0x060504030201,
  sequence: 0xf1f2f3f4f5f6f7f8n,
  flags: 2,
  body: hex("6869"),
  prevHash: hex("44".repeat(32)),
  author: "bob",
};

export const GOLDEN_MESSAGE_HEAD = {
  0: "11".repeat(16),
  16: "22".repeat(16),
  32: "1122334455667788",
  48: "33".repeat(16),
  64: "0102030405060000",
  72: "f8f7f6f5f4f3f2f1",
  80: "02000000",
  84: "02000000",
  88: "6869",
};

export const GOLDEN_COMPACT = golden(126, {
  ...GOLDEN_MESSAGE_HEAD,
  90: "44".repeat(32),
  122: "03 626f62",
});
