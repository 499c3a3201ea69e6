// How a blob is served: its bytes are a user's, and must never run as a page of this origin.
import { FILE_NAME_MAX_BYTES } from "../../../net/rich-body.ts";

/** Types that a browser shows without running anything. SVG and PDF can hold scripts. */
const SHOWN_INLINE =
  /^(?:image\/(?:png|jpeg|gif|webp|avif|bmp)|audio\/(?:mpeg|ogg|wav|webm|mp4|aac|flac)|video\/(?:mp4|webm|ogg)|text\/plain)$/;

/** The headers of every answer for this blob. `name` and `type` are the client's word. */
export function blobHeaders(id: string, name = "", type = ""): Headers {
  const essence = type.split(";")[0]?.trim().toLowerCase() ?? "";
  const isInline = SHOWN_INLINE.test(essence);
  const charset = essence === "text/plain" ? "; charset=utf-8" : "";
  return new Headers({
    "Content-Type": isInline ? essence + charset : "application/octet-stream",
    "Content-Disposition": (isInline ? "inline" : "attachment") + fileNameParameters(name),
    "Content-Security-Policy": "default-src 'none'; sandbox",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    // The content never changes, but a delete or a ban must take effect.
    "Cache-Control": "private, no-cache",
    "Accept-Ranges": "bytes",
    ETag: `"${id}"`,
  });
}

/** As RFC 6266 has it, without paths, or the marks that make `exe.png` out of `gnp.exe`. */
function fileNameParameters(given: string): string {
  const name = given
    .slice(0, FILE_NAME_MAX_BYTES)
    .toWellFormed()
    .replace(/[\p{Cc}\p{Bidi_Control}/\\]/gu, "_");
  if (name === "") return "";
  const plain = name.replace(/[^\w .()+,=@~-]/gu, "_");
  const escaped = encodeURIComponent(name).replace(
    /['()*]/g,
    (mark) => `%${mark.charCodeAt(0).toString(16).toUpperCase()}`,
  );
  return `; filename="${plain}"; filename*=UTF-8''${escaped}`;
}

/** Whether the client has the content already. */
export function isCached(request: Headers, id: string): boolean {
  const tags = request.get("If-None-Match")?.split(",") ?? [];
  return tags.some((tag) => ["*", `"${id}"`, `W/"${id}"`].includes(tag.trim()));
}

/**
 * The part that is asked for, without its `end`; it is empty if the blob has none of it. Undefined
 * means the whole, which HTTP allows as the answer to several ranges or a malformed one.
 */
export function rangeOf(
  request: Headers,
  id: string,
  sizeBytes: number,
): { start: number; end: number } | undefined {
  if ((request.get("If-Range") ?? `"${id}"`) !== `"${id}"`) return undefined;
  const [, first, last] = /^bytes=(\d*)-(\d*)$/i.exec(request.get("Range") ?? "") ?? [];
  if (!first && !last) return undefined;
  if (!first) return { start: Math.max(0, sizeBytes - Number(last)), end: sizeBytes };
  if (last && Number(last) < Number(first)) return undefined;
  const end = last ? Math.min(Number(last) + 1, sizeBytes) : sizeBytes;
  return { start: Math.min(Number(first), end), end };
}
