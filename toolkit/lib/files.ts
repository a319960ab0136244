// Reading files as people save them, and replacing files without ever tearing them.

import { isUtf8 } from "node:buffer";
import { existsSync, mkdirSync, readFileSync, realpathSync, renameSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";

/** Decodes UTF-8, UTF-16 or Windows-1252, with any line ends. A file may mix the first and the last. */
export function decode(bytes: Buffer): string {
  const head = bytes.toString("latin1", 0, 4);
  let text: string;
  if (/^(\xff\xfe|[^\0]\0[^\0]\0)/.test(head)) text = new TextDecoder("utf-16le").decode(bytes);
  else if (/^(\xfe\xff|\0[^\0]\0[^\0])/.test(head)) text = new TextDecoder("utf-16be").decode(bytes);
  else if (isUtf8(bytes)) text = new TextDecoder().decode(bytes);
  else {
    const sequences = /[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}|[\x80-\xff]/g;
    text = bytes
      .toString("latin1")
      .replace(sequences, (raw) =>
        new TextDecoder(raw.length > 1 ? "utf-8" : "windows-1252").decode(Buffer.from(raw, "latin1")),
      );
  }
  return text.replace(/\r\n?/g, "\n");
}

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
