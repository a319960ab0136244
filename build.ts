// Assembles agent.asm into the core, with no system assembler or linker.
// agent.asm is NASM source; `translate` rewrites it, line for line, for @defasm/core.

import { mkdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { parseArgs } from "node:util";
// @ts-expect-error The package has no types.
import { AssemblyState, fetchMnemonic } from "@defasm/core";

export const SIZE_MAX_BYTES = 4096;

const USAGE = `Usage: bun build.ts [--out FILE] [--standalone]

  --out FILE    where to write (default: planckclaw, or dist/planckclaw with --standalone)
  --standalone  build one executable that holds the whole product and needs no Bun`;

const TOKEN = /'[^']*'|"[^"]*"|;.*|[\w.]+|>>|<<|\S/g;
const OPERATOR = /^(?:[-+*/|(),[\]]|>>|<<)$/;
const NUMBER = /^(?:\d+|0x[\da-f]+)$/i;
const SIZE = /^(?:byte|word|dword|qword)$/;
const REGISTER = /^(?:[re]?(?:[a-d]x|[sd]i|[sb]p)|[a-d][lh]|(?:[sd]i|[sb]p)l|r(?:[89]|1[0-5])[bwd]?)$/;
const DATA = /^d[bwdq]$/;
const BRANCH = /^(?:j|call|loop)/;

function lineError(line: number, message: string): Error {
  return new Error(`agent.asm:${line}: ${message}`);
}

/** Splits each line into its label, if it has one, and the words after it. */
function scan(source: string): { label?: string; words: string[] }[] {
  let scope = "";
  const qualify = (word: string): string => (word.startsWith(".") ? scope + word : word);
  return source.split("\n").map((line) => {
    const words = (line.match(TOKEN) ?? []).filter((word) => !word.startsWith(";"));
    const label = words[1] === ":" ? words.splice(0, 2)[0] : undefined;
    if (label && !label.startsWith(".")) scope = label;
    return { label: label && qualify(label), words: words.map(qualify) };
  });
}

/** Rewrites the NASM that agent.asm uses, and refuses the rest, so that nothing is misread. */
export function translate(source: string): string {
  const lines = scan(source);
  const labels = new Set(lines.map((line) => line.label));
  const constants = new Set(lines.filter((l) => l.words[1] === "equ").map((l) => l.words[0]));
  // A prefix keeps names such as `read` and `start` apart from the assembler's own words.
  const symbol = (name: string): string => `_${name.replaceAll(".", "__")}`;
  let origin = "0";

  const statement = ([op, ...rest]: string[], line: number): string => {
    const value = (word: string): string => {
      if (/^(['"]).+\1$/.test(word)) {
        const bytes = Buffer.from(word.slice(1, -1));
        if (op === "db") return bytes.join(",");
        if (bytes.length <= 4) return String(bytes.readUIntLE(0, bytes.length));
      }
      if (constants.has(word)) return symbol(word);
      if (labels.has(word)) return `(${origin}+(${symbol(word)}-origin))`;
      if (OPERATOR.test(word) || NUMBER.test(word) || SIZE.test(word) || REGISTER.test(word)) return word;
      throw lineError(line, `unknown name or syntax: ${word}`);
    };
    const values = (words: string[]): string => words.map(value).join(" ");

    if (!op || (op === "bits" && rest[0] === "64")) return "";
    if (op === "org") {
      origin = values(rest);
      return "origin:";
    }
    if (rest[0] === "equ") return `${symbol(op)} equ ${values(rest.slice(1))}`;
    if (DATA.test(op)) return `${op} ${values(rest)}`;
    if (/^rep(?:n?e)?$/.test(op)) return `${op} ${statement(rest, line)}`;
    if (!fetchMnemonic(op, true, false, 64).length) throw lineError(line, `unknown instruction: ${op}`);
    if (BRANCH.test(op) && rest.length === 1 && labels.has(rest[0])) return `${op} ${symbol(rest[0] as string)}`;
    // Without `offset`, an operand that has a name in it would be a memory load.
    const operands = values(rest).split(" , ");
    const immediate = (operand: string): boolean => operand.includes("_") && !operand.includes("[");
    return `${op} ${operands.map((operand) => (immediate(operand) ? `offset ${operand}` : operand)).join(", ")}`;
  };
  return lines.map(({ label, words }, i) => (label ? `${symbol(label)}: ` : "") + statement(words, i + 1)).join("\n");
}

export function assemble(source: string): Uint8Array {
  const text = translate(source);
  const state = new AssemblyState({ syntax: { intel: true, prefix: false } });
  state.compile(text);
  const [error] = state.errors;
  if (error) throw lineError(text.slice(0, error.range.start).split("\n").length, error.message);
  const lines = text.split("\n");
  state.iterate((statement: { bytes: Uint8Array }, line: number) => {
    // The assembler encodes `mov al, [rcx+ADDRESS]` as `mov al, [ADDRESS]`, opcodes A0 to A3.
    const opcode = statement.bytes.find((byte) => byte !== 0x66 && byte >> 4 !== 4) ?? 0;
    if (/\bmov /.test(lines[line - 1] ?? "") && opcode >> 2 === 0xa0 >> 2) {
      throw lineError(line, "mov between the accumulator and a 32-bit address is not supported; use another register");
    }
  });
  const core = state.head.dump();
  if (core.length > SIZE_MAX_BYTES)
    throw new Error(`The core is ${core.length} bytes; the limit is ${SIZE_MAX_BYTES}.`);
  return core;
}

/** Writes the core to `out`, by rename, since an older one may be running. Returns its size. */
export function build(out: string): number {
  const core = assemble(readFileSync(join(import.meta.dirname, "agent.asm"), "utf8"));
  mkdirSync(dirname(out), { recursive: true });
  writeFileSync(`${out}.${process.pid}`, core, { mode: 0o755 });
  renameSync(`${out}.${process.pid}`, out);
  return core.length;
}

async function main(): Promise<void> {
  const { values } = parseArgs({
    options: { out: { type: "string" }, standalone: { type: "boolean" }, help: { type: "boolean" } },
  });
  if (values.help) return console.log(USAGE);
  const out = values.out ?? join(import.meta.dirname, values.standalone ? "dist" : "", "planckclaw");
  const size = values.standalone ? await (await import("./standalone.ts")).compile(out, build) : build(out);
  console.log(`${out}: ${size} bytes`);
}

if (import.meta.main) {
  await main().catch((error: Error) => {
    console.error(error.message);
    process.exit(1);
  });
}
