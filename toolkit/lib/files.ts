// Reading files as people save them, and replacing files without ever tearing them.

import { isUtf8 } from "node:buffer";
import { existsSync, mkdirSync, readFileSync, realpathSync, renameSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";

export { cacheDir } from "./install.ts"; // Version 0.1 had it here.

const UTF16LE_START = /^(\xff\xfe|[^\0]\0[^\0]\0)/;
const UTF16BE_START = /^(\xfe\xff|\0[^\0]\0[^\0])/;
const UTF8_OR_BYTE = /[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}|[\x80-\xff]/g;
const PUNCTUATION = /[‘’“”„«»…–—•·€£°\xa0]/g;
/** Another script read as Windows-1252: words made of accents, or stray signs within them. */
const GARBLED = /[^\0-\x7f]{3}|(?<![a-z])[^\0-\x7f]{2}(?![a-z])|[\x80-\x9fƒ†‡ˆ‰‹›˜]|[a-z][¢-©«-´¶-¹»-¾][a-z]/i;

/** "8-bit" is some code page: which one, the bytes do not say. */
export function encodingOf(bytes: Buffer): "utf-8" | "utf-16le" | "utf-16be" | "8-bit" {
  const head = bytes.toString("latin1", 0, 4);
  if (UTF16LE_START.test(head)) return "utf-16le";
  if (UTF16BE_START.test(head)) return "utf-16be";
  return isUtf8(bytes) ? "utf-8" : "8-bit";
}

/** Two programs may have written to one file, so UTF-8 is read as such among the bytes of Windows-1252. */
function decodeMixed(bytes: Buffer): string {
  const decodePart = (part: string): string =>
    new TextDecoder(part.length > 1 ? "utf-8" : "windows-1252").decode(Buffer.from(part, "latin1"));
  return bytes.toString("latin1").replace(UTF8_OR_BYTE, decodePart);
}

/** Decodes UTF-8, UTF-16 or Windows-1252, and makes every line end LF. */
export function decode(bytes: Buffer): string {
  const encoding = encodingOf(bytes);
  const text = encoding === "8-bit" ? decodeMixed(bytes) : new TextDecoder(encoding as Bun.Encoding).decode(bytes);
  return text.replace(/\r\n?/g, "\n");
}

/** Whether 8-bit text, as `decode` gave it, was plainly in some other code page than Windows-1252. */
export const isGarbled = (text: string): boolean => GARBLED.test(text.replace(PUNCTUATION, " "));

/** A missing file is an empty one. */
export function readBytes(path: string): Buffer {
  return existsSync(path) ? readFileSync(path) : Buffer.alloc(0);
}

export function readText(path: string): string {
  return decode(readBytes(path));
}

/** Replaces a file, or what it links to, by rename. */
export function replaceFile(path: string, data: string | Uint8Array, mode = 0o600): void {
  const target = existsSync(path) ? realpathSync(path) : path;
  const staged = `${target}.${process.pid}.tmp`;
  mkdirSync(dirname(target), { recursive: true, mode: 0o700 });
  writeFileSync(staged, data, { mode, flush: true });
  renameSync(staged, target);
}
