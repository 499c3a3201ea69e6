const NOT_ASCII = /[^\0-\x7f]/;
/** Invisible characters, and the dot that tells Turkish İ from I. */
const IGNORED = /\p{Default_Ignorable_Code_Point}|(?<=I)\u0307/gu;

/** Text as search compares it: case, width, ligatures and composition don't count; accents do. */
export function searchForm(text: string): string {
  if (!NOT_ASCII.test(text)) return text.toUpperCase();
  // Down and then up again joins ẞ with ß and ss, and ς with σ, which neither does alone.
  return text.normalize("NFKD").toLowerCase().toUpperCase().replace(IGNORED, "").normalize("NFKC");
}
