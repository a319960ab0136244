// The file config.env: NAME=value lines that are parsed, never executed.

import { readText, replaceFile } from "./files.ts";

export const CONFIG = "config.env";

/** A fault that only the owner can mend. It is shown as one line, and exits with EX_CONFIG. */
export class SetupError extends Error {}
export const EX_CONFIG = 78;

export function parseConfig(text: string): { name: string; value: string; line: number }[] {
  return text.split("\n").flatMap((raw, index) => {
    const line = index + 1;
    if (/^\s*(#|$)/.test(raw)) return [];
    const [, name, rest] = raw.match(/^\s*(?:export\s+)?([A-Za-z_]\w*)\s*=(.*)$/) ?? [];
    if (!name || rest === undefined) throw new SetupError(`${CONFIG} line ${line}: expected NAME=value.`);
    if (!/^\s*["']/.test(rest)) return [{ name, value: rest.replace(/\s#.*/, "").trim(), line }];
    const quoted = rest.match(/^\s*(?:"((?:[^"\\]|\\.)*)"|'([^']*)')\s*(?:#.*)?$/);
    if (!quoted) throw new SetupError(`${CONFIG} line ${line}: the quotes around ${name}'s value do not match.`);
    return [{ name, value: (quoted[2] ?? quoted[1]?.replace(/\\(["\\$`])/g, "$1") ?? "").trim(), line }];
  });
}

/** Each name's value. The last line that sets it wins. */
export const configValues = (text: string): Record<string, string | undefined> =>
  Object.fromEntries(parseConfig(text).map(({ name, value }) => [name, value]));

/** Sets these names, each on the line that has it or on a new one. Every other line stays. */
export function updateConfig(changes: Record<string, string>): void {
  const text = readText(CONFIG);
  const entries = parseConfig(text);
  const lines = text ? text.replace(/\n$/, "").split("\n") : [];
  for (const [name, value] of Object.entries(changes)) {
    if (/[\r\n]/.test(value)) throw new SetupError(`${name} must be one line.`);
    const old = entries.findLast((entry) => entry.name === name);
    if (old?.value === value) continue;
    const at = old ? old.line - 1 : lines.length;
    const quoted = /^[\w.,:/@+=-]*$/.test(value) ? value : `"${value.replace(/["\\$`]/g, "\\$&")}"`;
    const comment = lines[at]?.match(/\s+#[^"']*$/) ?? "";
    lines[at] = `${lines[at]?.match(/^\s*export\s+/) ?? ""}${name}=${quoted}${comment}`;
  }
  replaceFile(CONFIG, `${lines.join("\n")}\n`);
}
