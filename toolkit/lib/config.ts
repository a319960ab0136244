// The file config.env: NAME=value lines that are parsed, never executed.

import { decode, encodingOf, isGarbled, readBytes, replaceFile } from "./files.ts";

export const CONFIG = "config.env";

/** A fault that only the owner can mend. It is shown as one line, and exits with EX_CONFIG. */
export class SetupError extends Error {}
export const EX_CONFIG = 78;

const BLANK_OR_COMMENT = /^\s*(#|$)/;
const ASSIGNMENT = /^\s*(?:export\s+)?([A-Za-z_]\w*)\s*=(.*)$/s;
const DOUBLE_QUOTED = /^\s*"((?:[^"\\]|\\.)*)"\s*(?:#.*)?$/;
const SINGLE_QUOTED = /^\s*'([^']*)'\s*(?:#.*)?$/;
/** What a word processor or a phone makes of quotes. It may have changed only one of the two. */
const CURLY_QUOTED = /^\s*(?:["“”„«]([^"“”„«»]*)["“”»]|['‘’‚]([^'‘’]*)['‘’])\s*(?:#.*)?$/;
/** Zero-width spaces and direction marks, which come along when a value is copied from a web page. */
const INVISIBLE_AT_ENDS = /^[\s\u200b-\u200f\u202a-\u202e\u2060]+|[\s\u200b-\u200f\u202a-\u202e\u2060]+$/g;
const LINE_ENDS = /(?<=\n|\r(?!\n))/;

/** `isLiteral`: its quotes say that a `$` in it is just a `$`. */
export type Entry = { name: string; value: string; line: number; isLiteral: boolean };

export const lineError = (line: number, message: string): SetupError =>
  new SetupError(`${CONFIG} line ${line}: ${message}`);
const trimmed = (text: string): string => text.replace(INVISIBLE_AT_ENDS, "");

// ---------------------------------------------------------------- Reading

/** What follows the `=`. Undefined if its quotes do not match. */
function parseValue(text: string): { value: string; isLiteral: boolean } | undefined {
  const single = text.match(SINGLE_QUOTED)?.[1];
  if (single !== undefined) return { value: single, isLiteral: true };
  const double = text.match(DOUBLE_QUOTED)?.[1];
  if (double !== undefined) return { value: double.replace(/\\(["\\$`])/g, "$1"), isLiteral: /\\[$`]/.test(double) };
  const curly = text.match(CURLY_QUOTED);
  if (curly) return { value: curly[1] ?? curly[2] ?? "", isLiteral: false };
  if (/^\s*["']/.test(text)) return;
  return { value: text.replace(/\s#.*/s, ""), isLiteral: false };
}

export function parseConfig(text: string): Entry[] {
  return text.split("\n").flatMap((raw, index) => {
    const line = index + 1;
    if (BLANK_OR_COMMENT.test(trimmed(raw))) return [];
    const [, name, rest = ""] = trimmed(raw).match(ASSIGNMENT) ?? [];
    if (!name) throw lineError(line, "expected NAME=value.");
    const parsed = parseValue(rest);
    if (!parsed) throw lineError(line, `the quotes around ${name}'s value do not match.`);
    return { name, value: trimmed(parsed.value), line, isLiteral: parsed.isLiteral };
  });
}

/** Comments may be in any code page. A value is too short to tell one by, so the owner hears how it was read. */
function checkCodePage(entries: Entry[], bytes: Buffer): void {
  const rawLines = bytes.toString("latin1").split(LINE_ENDS);
  for (const { name, value, line } of entries) {
    const isUtf8 = encodingOf(Buffer.from(rawLines[line - 1] ?? "", "latin1")) === "utf-8";
    if (isUtf8 || !/[^\0-\x7f]/.test(value)) continue;
    if (isGarbled(value)) throw lineError(line, `${name}'s value is in an unknown code page. Save the file as UTF-8.`);
    console.error(`planckclaw: ${CONFIG} line ${line} is not UTF-8, so ${name} is read as Windows-1252.`);
  }
}

export function readConfig(): Entry[] {
  const bytes = readBytes(CONFIG);
  const entries = parseConfig(decode(bytes));
  if (encodingOf(bytes) === "8-bit") checkCodePage(entries, bytes);
  return entries;
}

/** Each name's value, as it is written. The last line that sets it wins. */
export const configValues = (text: string): Record<string, string | undefined> =>
  Object.fromEntries(parseConfig(text).map(({ name, value }) => [name, value]));

// ---------------------------------------------------------------- Writing
//
// Lines that are not changed must keep their bytes, in whatever encoding they are. So the file is not decoded for
// editing: it is taken as a string with one character for each byte, or for each two if it is UTF-16.

/** What stays of a line that is set anew: a BOM and `export` before the name; a comment and the line's end. */
const AROUND_ASSIGNMENT = /^(\W*(?:export\s+)?)[^=]*=(?:\s*(?:"(?:[^"\\]|\\.)*"|'[^']*'))?.*?((?:[ \t]+#.*)?[\r\n]*)$/s;

function quoted(value: string): string {
  return /^[\w.,:/@+=-]*$/.test(value) ? value : `"${value.replace(/["\\$`]/g, "\\$&")}"`;
}

/** Sets these names, each on the line that has it or on a new one. */
export function updateConfig(changes: Record<string, string>): void {
  const bytes = readBytes(CONFIG);
  const entries = parseConfig(decode(bytes));
  const encoding = encodingOf(bytes);
  const units = encoding.startsWith("utf-16") ? "utf16le" : "latin1";
  const inFileOrder = (data: Buffer): Buffer => (encoding === "utf-16be" ? data.swap16() : data);
  const raw = inFileOrder(bytes).toString(units);
  const lineEnd = raw.match(/\r\n?|\n/)?.[0] ?? "\n";
  const lines = raw.replace(/(?<=[^\r\n])$/, lineEnd).split(LINE_ENDS);

  for (const [name, value] of Object.entries(changes)) {
    if (/[\r\n]/.test(value)) throw new SetupError(`${name} must be one line.`);
    const old = entries.findLast((entry) => entry.name === name);
    if (old?.value === value) continue;
    const text = `${name}=${quoted(value)}`;
    const assignment = units === "latin1" ? Buffer.from(text).toString(units) : text;
    const at = old ? old.line - 1 : lines.length;
    const [, before = "", after = lineEnd] = lines[at]?.match(AROUND_ASSIGNMENT) ?? [];
    lines[at] = before + assignment + after;
  }
  replaceFile(CONFIG, inFileOrder(Buffer.from(lines.join(""), units)));
}
