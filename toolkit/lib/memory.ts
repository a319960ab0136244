// The memory folder: who has it, and putting the core's files in order before the core reads them.

import * as fs from "node:fs";
import { join } from "node:path";
import { hostsBundledClaws, type Part, type Settings } from "./bridges.ts";
import { SetupError } from "./config.ts";
import { decode, encodingOf, isGarbled, readBytes, readText, replaceFile } from "./files.ts";
import { COMMAND } from "./install.ts";
import { lock } from "./libc.ts";

export const DEFAULT_SOUL = "You are a helpful personal assistant.\n";
const CORE_FILES = { "soul.md": DEFAULT_SOUL, "summary.md": "", "history.jsonl": "" };
const LOCK_TRIES = 20;
const LOCK_PAUSE_MS = 10;
const DAMAGED_LINES_SHOWN = 10;
const LINE_FEED = 0x0a;
const LATIN1_BOM = /^\xef\xbb\xbf/;

/** What a running launcher keeps in RUN_FILE. */
export type RunState = {
  pid: number;
  started: number;
  fifoDir: string;
  parts: Record<Part, { name: string; pid?: number; restarts: number }>;
};
export const RUN_FILE = ".run.json";

const log = (line: string): void => console.error(`planckclaw: ${line}`);
const modified = (path: string): number => fs.statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;

// ---------------------------------------------------------------- Who has it

/** Takes the memory folder for this process. It waits a moment, for a launcher that is just ending. */
export async function lockMemory(dir: string): Promise<void> {
  fs.mkdirSync(dir, { recursive: true, mode: 0o700 });
  for (let tries = 0; tries < LOCK_TRIES; tries++) {
    if (lock(dir) !== undefined) return;
    await Bun.sleep(LOCK_PAUSE_MS);
  }
  throw new SetupError(
    `An agent is already running on ${dir}. Talk to it with: ${COMMAND} ask "hello". Or stop it first, or set another PLANCKCLAW_DIR.`,
  );
}

export function isRunning(dir: string): boolean {
  if (!fs.existsSync(dir)) return false;
  const fd = lock(dir);
  if (fd !== undefined) fs.closeSync(fd);
  return fd === undefined;
}

// ---------------------------------------------------------------- Before the core starts

/**
 * An agent started in the wrong folder seems to have forgotten everything, so the owner is told of a new one.
 * Only a script that pipes messages through the default folder is not: it may take any line on stderr for a failure.
 */
export async function announceNewMemory({ memoryDir, env, bridges }: Settings): Promise<void> {
  if (fs.existsSync(memoryDir)) return;
  const isRemoteChat = bridges.interact.bundled && bridges.interact.name !== "terminal";
  if (!isRemoteChat && !env.PLANCKCLAW_DIR && !(await import("node:tty")).isatty(2)) return;
  log(`Making a new memory folder, ${memoryDir}`);
}

/** The core reads only UTF-8, so a file that was saved in another encoding is rewritten, and the original kept. */
function convertToUtf8({ memoryDir, bridges }: Settings, name: string): void {
  const path = join(memoryDir, name);
  const bytes = fs.readFileSync(path);
  const text = decode(bytes);
  if (text === new TextDecoder().decode(bytes).replaceAll("\r\n", "\n")) return;
  if (encodingOf(bytes) === "8-bit") {
    if (hostsBundledClaws(bridges.claw)) return; // The history claw does it, and can tell code pages apart.
    if (isGarbled(text)) return void log(`${name} is not UTF-8, so the model cannot read it. Save it as UTF-8.`);
  }
  // Damage can look like UTF-16, so history is converted only if that reveals its lines.
  if (name === "history.jsonl" && !text.includes('"role"')) return;
  replaceFile(`${path}.orig`, bytes);
  replaceFile(path, text);
  log(`${name} was not UTF-8 and has been converted. The original is ${name}.orig.`);
}

/** Makes the core's files if they are missing, and readable to it if they are not. */
export function prepareMemory(settings: Settings): void {
  const dir = settings.memoryDir;
  for (const [name, initial] of Object.entries(CORE_FILES)) {
    if (fs.existsSync(join(dir, name))) convertToUtf8(settings, name);
    else fs.writeFileSync(join(dir, name), initial, { mode: 0o600 });
  }
  const damage = historyDamage(dir);
  if (damage) log(`${damage}.`);
}

function isDamaged(line: string): boolean {
  try {
    return line.trim() !== "" && !JSON.parse(line).role;
  } catch {
    return true;
  }
}

/** Names the lines of history that the core will pass over, if there are any. */
export function historyDamage(dir: string): string | undefined {
  const lines = readText(join(dir, "history.jsonl")).split("\n");
  const numbers = lines.flatMap((line, index) => (isDamaged(line) ? index + 1 : []));
  if (!numbers.length) return;
  const shown = numbers.slice(0, DAMAGED_LINES_SHOWN).join(", ");
  return `history.jsonl has damaged lines, which the model does not see: ${shown}`;
}

// ---------------------------------------------------------------- Undoing a compaction
//
// The core compacts in this order:
//   1. It writes the lines that stay to history.jsonl.tmp.
//   2. It appends the others to archive.jsonl.
//   3. It renames the new summary and, last, the new history into place.
// So if history.jsonl.tmp is there, history is still whole, and the archive may end in a copy of its first lines.
// Left there, they would be archived twice. The copy is at most as long as history less the lines that stay.

/** The folders that hold a history: the memory folder itself, and each thread's. */
function conversationDirs(memoryDir: string): string[] {
  const threads = join(memoryDir, "threads");
  if (!fs.statSync(threads, { throwIfNoEntry: false })?.isDirectory()) return [memoryDir];
  const folders = fs.readdirSync(threads, { withFileTypes: true }).filter((entry) => entry.isDirectory());
  return [memoryDir, ...folders.map(({ name }) => join(threads, name))];
}

/** Where the archive's copy of history's first lines begins, if it ends in one of at most `maxBytes`. */
function startOfCopy(archive: string, history: string, maxBytes: number): number | undefined {
  const { size } = fs.statSync(archive);
  // One byte more is read, to see whether a line begins at the earliest place.
  const tail = Buffer.alloc(Math.min(size, maxBytes + 1));
  const from = size - tail.length;
  const fd = fs.openSync(archive, "r");
  fs.readSync(fd, tail, 0, tail.length, from);
  fs.closeSync(fd);
  const text = tail.toString("latin1");
  for (let at = Math.max(0, tail.length - maxBytes); at < tail.length; at++) {
    const beginsLine = from + at === 0 || tail[at - 1] === LINE_FEED;
    if (beginsLine && history.startsWith(text.slice(at))) return from + at;
  }
}

function undoCompactionIn(dir: string): void {
  const staged = join(dir, "history.jsonl.tmp");
  const archive = join(dir, "archive.jsonl");
  if (!fs.existsSync(staged)) return;
  if (fs.existsSync(archive) && modified(archive) >= modified(staged)) {
    const history = readBytes(join(dir, "history.jsonl")).toString("latin1").replace(LATIN1_BOM, "");
    const start = startOfCopy(archive, history, Math.max(0, history.length - fs.statSync(staged).size));
    if (start !== undefined) fs.truncateSync(archive, start);
  }
  fs.rmSync(join(dir, "summary.md.tmp"), { force: true });
  fs.rmSync(staged, { force: true });
}

/** Takes back what an interrupted compaction added to an archive. The core must not be running. */
export function undoCompaction(memoryDir: string): void {
  for (const dir of conversationDirs(memoryDir)) undoCompactionIn(dir);
}
