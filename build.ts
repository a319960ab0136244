// Assembles agent.asm into the core, with no system assembler or linker.
// agent.asm is NASM source; `translate` rewrites it, line for line, for @defasm/core.

import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { parseArgs } from "node:util";

export const SIZE_MAX_BYTES = 4096;

const USAGE = `Usage: bun build.ts [--out FILE] [--standalone]

  --out FILE    where to write (default: planckclaw, or dist/planckclaw with --standalone)
  --standalone  build one executable that holds the whole product and needs no Bun`;

const ROOT = import.meta.dirname;
const INSTALL_FIRST = `PlanckClaw's packages are not installed. Run "bun install" in ${ROOT} first.`;

const TOKEN = /'[^']*'|"[^"]*"|;.*|[\w.]+|>>|<<|\S/g;
const OPERATOR = /^(?:[-+*/|(),[\]]|>>|<<)$/;
const NUMBER = /^(?:\d+|0x[\da-f]+)$/i;
const SIZE = /^(?:byte|word|dword|qword)$/;
const REGISTER = /^(?:[re]?(?:[a-d]x|[sd]i|[sb]p)|[a-d][lh]|(?:[sd]i|[sb]p)l|r(?:[89]|1[0-5])[bwd]?)$/;
const DATA = /^d[bwdq]$/;
const BRANCH = /^(?:j|call|loop)/;
const REPEAT = /^rep(?:n?e)?$/;
const STRING = /^(['"]).+\1$/;
const OPERAND_SIZE_PREFIX = 0x66;
/** The opcodes that move between the accumulator and a bare address. */
const MOV_ABSOLUTE = [0xa0, 0xa1, 0xa2, 0xa3];

/** Loaded at first use, so that its absence can be explained. The package has no types. */
function assembler() {
  try {
    return createRequire(import.meta.url)("@defasm/core");
  } catch (cause) {
    throw new Error(INSTALL_FIRST, { cause });
  }
}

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

/** The names that the source defines, and its `org` once that has been read. */
type Names = { labels: Set<string | undefined>; constants: Set<string | undefined>; origin: string };

/** A prefix keeps names such as `read` and `start` apart from the assembler's own words. */
const symbol = (name: string): string => `_${name.replaceAll(".", "__")}`;

function translateWord(word: string, op: string, names: Names): string {
  if (STRING.test(word)) {
    const bytes = Buffer.from(word.slice(1, -1));
    if (op === "db") return bytes.join(",");
    if (bytes.length <= 4) return String(bytes.readUIntLE(0, bytes.length));
  }
  if (names.constants.has(word)) return symbol(word);
  if (names.labels.has(word)) return `(${names.origin}+(${symbol(word)}-origin))`;
  if (OPERATOR.test(word) || NUMBER.test(word) || SIZE.test(word) || REGISTER.test(word)) return word;
  throw new Error(`unknown name or syntax: ${word}`);
}

/** Without `offset`, an operand that has a name in it would be a memory load. */
function markImmediate(operand: string): string {
  return operand.includes("_") && !operand.includes("[") ? `offset ${operand}` : operand;
}

function translateStatement([op, ...rest]: string[], names: Names): string {
  const [first = ""] = rest;
  if (!op || (op === "bits" && first === "64")) return "";
  const translated = (words: string[]): string => words.map((word) => translateWord(word, op, names)).join(" ");
  if (op === "org") {
    names.origin = translated(rest);
    return "origin:";
  }
  if (first === "equ") return `${symbol(op)} equ ${translated(rest.slice(1))}`;
  if (DATA.test(op)) return `${op} ${translated(rest)}`;
  if (REPEAT.test(op)) return `${op} ${translateStatement(rest, names)}`;
  if (!assembler().fetchMnemonic(op, true, false, 64).length) throw new Error(`unknown instruction: ${op}`);
  if (BRANCH.test(op) && rest.length === 1 && names.labels.has(first)) return `${op} ${symbol(first)}`;
  return `${op} ${translated(rest).split(" , ").map(markImmediate).join(", ")}`;
}

/** Rewrites the NASM that agent.asm uses, and refuses the rest, so that nothing is misread. */
export function translate(source: string): string {
  const lines = scan(source);
  const labels = new Set(lines.map(({ label }) => label));
  const constants = new Set(lines.filter(({ words }) => words[1] === "equ").map(({ words }) => words[0]));
  const names: Names = { labels, constants, origin: "0" };
  const translated = lines.map(({ label, words }, index) => {
    try {
      return (label ? `${symbol(label)}: ` : "") + translateStatement(words, names);
    } catch (error) {
      throw lineError(index + 1, (error as Error).message);
    }
  });
  return translated.join("\n");
}

const isPrefix = (byte: number): boolean => byte === OPERAND_SIZE_PREFIX || byte >> 4 === 4; // 40 to 4F are REX.

export function assemble(source: string): Uint8Array {
  const { AssemblyState } = assembler();
  const text = translate(source);
  const state = new AssemblyState({ syntax: { intel: true, prefix: false } });
  state.compile(text);
  const [error] = state.errors;
  if (error) throw lineError(text.slice(0, error.range.start).split("\n").length, error.message);
  const lines = text.split("\n");
  // The assembler wrongly encodes `mov al, [rcx+ADDRESS]` as `mov al, [ADDRESS]`.
  state.iterate((statement: { bytes: Uint8Array }, line: number) => {
    const opcode = statement.bytes.find((byte) => !isPrefix(byte)) ?? 0;
    if (/\bmov /.test(lines[line - 1] ?? "") && MOV_ABSOLUTE.includes(opcode)) {
      throw lineError(line, "mov between the accumulator and a 32-bit address is not supported; use another register");
    }
  });
  const core = state.head.dump();
  if (core.length > SIZE_MAX_BYTES) {
    throw new Error(`The core is ${core.length} bytes; the limit is ${SIZE_MAX_BYTES}.`);
  }
  return core;
}

const assembleCore = (): Uint8Array => assemble(readFileSync(join(ROOT, "agent.asm"), "utf8"));

/** Writes the core to `out`, by rename, since an older one may be running. Returns its size. */
export function build(out: string): number {
  const core = assembleCore();
  mkdirSync(dirname(out), { recursive: true });
  writeFileSync(`${out}.${process.pid}`, core, { mode: 0o755 });
  renameSync(`${out}.${process.pid}`, out);
  return core.length;
}

async function buildStandalone(out: string): Promise<number> {
  // Without node_modules Bun fetches a package when it is imported, but its bundler does not.
  if (!existsSync(join(ROOT, "node_modules")) && !ROOT.includes("/node_modules/")) throw new Error(INSTALL_FIRST);
  const { compile } = await import("./standalone.ts");
  return compile(out, assembleCore());
}

function describeFailure(error: Error): string {
  if (error instanceof ResolveMessage) return `${error.message}. ${INSTALL_FIRST}`;
  if (error instanceof AggregateError) return error.errors.map(({ message }) => message).join("\n");
  return error.message;
}

async function main(): Promise<void> {
  const { values } = parseArgs({
    options: { out: { type: "string" }, standalone: { type: "boolean" }, help: { type: "boolean" } },
  });
  if (values.help) return console.log(USAGE);
  const out = values.out ?? join(ROOT, values.standalone ? "dist" : "", "planckclaw");
  const size = values.standalone ? await buildStandalone(out) : build(out);
  console.log(`${out}: ${size} bytes`);
}

if (import.meta.main) {
  await main().catch((error: Error) => {
    console.error(describeFailure(error));
    process.exit(1);
  });
}
