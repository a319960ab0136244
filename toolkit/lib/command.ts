// What the commands share: their arguments, questions to the owner, and what they print.

import { rmSync } from "node:fs";
import { type ParseArgsOptionsConfig, parseArgs } from "node:util";
import { COMMAND } from "./install.ts";

const KIB = 1024;
const MIB = 1024 * KIB;
const EXIT_INTERRUPTED = 130;

export const FLAG = { type: "boolean" } as const;
export const TEXT = { type: "string" } as const;

type Parsed<T extends ParseArgsOptionsConfig> = ReturnType<typeof parseArgs<{ options: T; allowPositionals: true }>>;

/** An error in the arguments, which exits with 2 like those of `parseArgs`. */
export const usageError = (message: string): Error =>
  Object.assign(new Error(`${message} Try --help.`), { code: "ERR_PARSE_ARGS" });

/** Parses a command's flags and up to `most` other words. For --help it prints `usage` and exits. */
export function parse<T extends ParseArgsOptionsConfig>(
  args: string[],
  usage: string,
  options: T,
  most = 0,
): Parsed<T> {
  if (args.includes("--help") || args.includes("-h")) {
    console.log(COMMAND === "planckclaw" ? usage : `${usage}\n\nHere, write "${COMMAND}" for "planckclaw".`);
    process.exit(0);
  }
  const parsed = parseArgs({ args, options, allowPositionals: true });
  if (parsed.positionals.length > most) throw usageError("Too many arguments.");
  return parsed;
}

/** The answer to a prompt, unless the owner cancelled it. */
export async function answered<T>(prompt: Promise<T>): Promise<Exclude<T, symbol>> {
  const answer = await prompt;
  if (typeof answer === "symbol") throw new Error("Cancelled. Nothing was written.");
  return answer as Exclude<T, symbol>;
}

/** Text that a terminal only shows: no escape sequences, other control characters or changes of direction. */
export const printable = (text: string): string => text.replace(/(?![\n\t])[\p{Cc}\p{Bidi_Control}]/gu, "\ufffd");

/** JSON that is as harmless as `printable` text, and loses nothing. */
export function printableJson(value: unknown): string {
  const escaped = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return JSON.stringify(value).replace(/[\p{Cc}\p{Bidi_Control}]/gu, escaped);
}

/** Has a half-made file or folder removed however the command ends, Ctrl-C included. */
export function removeAtExit(path: string): void {
  process.on("exit", () => rmSync(path, { recursive: true, force: true }));
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => process.exit(EXIT_INTERRUPTED));
}

/** The time, for a file's name. */
export const timestamp = (): string => new Date().toISOString().replace(/[-:.Z]/g, "");

export function bytesText(bytes: number): string {
  if (bytes < KIB) return `${bytes} B`;
  if (bytes < MIB) return `${Math.round(bytes / KIB)} KiB`;
  return `${(bytes / MIB).toFixed(1)} MiB`;
}
