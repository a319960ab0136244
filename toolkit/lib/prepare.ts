// What must be in place before the processes start: the core, the memory folder and the FIFOs.

import {
  chmodSync,
  closeSync,
  existsSync,
  lstatSync,
  mkdirSync,
  readFileSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { SetupError } from "./config.ts";
import { cacheDir, decode, readBytes, readText, replaceFile } from "./files.ts";
import { lock, makeFifo } from "./libc.ts";
import { expandHome, ROOT, type Settings } from "./settings.ts";

export const FIFOS = ["interact_in", "interact_out", "brain_in", "brain_out", "claw_in", "claw_out"] as const;
export const DEFAULT_SOUL = "You are a helpful personal assistant.\n";
const DEFAULT_FIFO_DIR = "/tmp/planckclaw";
const LOCK_TRIES = 20;

const modified = (path: string): number => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
const digest = (data: string | Buffer): string => Bun.hash(data).toString(36);

/** The core's path, built if it is missing or stale. An installed package is never written to. */
export async function prepareCore(): Promise<string> {
  const source = join(ROOT, "agent.asm");
  const installed = ROOT.includes("/node_modules/");
  const core = join(installed ? cacheDir(digest(readFileSync(source))) : ROOT, "planckclaw");
  if (installed ? existsSync(core) : modified(core) >= modified(source)) return core;
  try {
    (await import("../../build.ts")).build(core);
  } catch (error) {
    const hint = error instanceof ResolveMessage ? ` Run bun install in ${ROOT}.` : "";
    throw new SetupError(`Cannot build the core: ${(error as Error).message}${hint}`);
  }
  return core;
}

/** Takes the memory folder for this process. It waits a moment, for a launcher that is just ending. */
export async function lockMemory(dir: string): Promise<void> {
  mkdirSync(dir, { recursive: true, mode: 0o700 });
  for (let tries = 0; tries < LOCK_TRIES; tries++) {
    if (lock(dir) !== undefined) return;
    await Bun.sleep(10);
  }
  throw new SetupError(`An agent is already running on ${dir}. Stop it first, or set another PLANCKCLAW_DIR.`);
}

export function isRunning(dir: string): boolean {
  if (!existsSync(dir)) return false;
  const fd = lock(dir);
  if (fd !== undefined) closeSync(fd);
  return fd === undefined;
}

/** Makes the core's files, and rewrites as UTF-8, which is all that it reads, any that were saved otherwise. */
export function prepareMemory(dir: string): void {
  for (const [name, initial] of Object.entries({ "soul.md": DEFAULT_SOUL, "summary.md": "", "history.jsonl": "" })) {
    const path = join(dir, name);
    if (!existsSync(path)) writeFileSync(path, initial, { mode: 0o600 });
    const bytes = readFileSync(path);
    const text = decode(bytes);
    if (text === new TextDecoder().decode(bytes).replaceAll("\r\n", "\n")) continue;
    // Damage can look like UTF-16, so history is converted only if that reveals its lines.
    if (name === "history.jsonl" && !text.includes('"role"')) continue;
    replaceFile(`${path}.orig`, bytes);
    replaceFile(path, text);
    console.error(`planckclaw: ${name} was not UTF-8 and has been converted. The original is ${name}.orig.`);
  }
  const damage = historyDamage(dir);
  if (damage) console.error(`planckclaw: ${damage}.`);
}

/** Names the lines of history that the core will pass over, if there are any. */
export function historyDamage(dir: string): string | undefined {
  const damaged = readText(join(dir, "history.jsonl"))
    .split("\n")
    .flatMap((line, i) => {
      try {
        return !line.trim() || JSON.parse(line).role ? [] : i + 1;
      } catch {
        return i + 1;
      }
    });
  if (damaged.length)
    return `history.jsonl has damaged lines, which the model does not see: ${damaged.slice(0, 10).join(", ")}`;
}

/** Takes back what an interrupted compaction added to the archive: those lines are still in history. */
export function undoCompaction(dir: string): void {
  const [staged, archive] = [join(dir, "history.jsonl.tmp"), join(dir, "archive.jsonl")];
  if (!existsSync(staged)) return;
  if (modified(archive) >= modified(staged)) {
    const history = readBytes(join(dir, "history.jsonl"))
      .toString("latin1")
      .replace(/^\xef\xbb\xbf/, "");
    const archived = readFileSync(archive);
    const from = Math.max(0, archived.length - history.length + statSync(staged).size);
    const tail = archived.toString("latin1", from);
    const starts = Array.from(tail.matchAll(/^/gm), (line) => line.index);
    const copy = starts.find((at) => (archived[from + at - 1] ?? 10) === 10 && history.startsWith(tail.slice(at)));
    if (copy !== undefined) truncateSync(archive, from + copy);
  }
  for (const path of [join(dir, "summary.md.tmp"), staged]) rmSync(path, { force: true });
}

/** The folders that may hold the FIFOs, best first. */
export function fifoDirs({ env, memoryDir }: Settings): string[] {
  const dir = expandHome(env.PLANCKCLAW_FIFO_DIR ?? DEFAULT_FIFO_DIR);
  return env.PLANCKCLAW_FIFO_DIR ? [dir] : [dir, `${dir}-${digest(memoryDir)}`];
}

/** Why a folder is no safe place for the FIFOs, if it is not. */
export function fifoDirFault(dir: string): string | undefined {
  const stats = lstatSync(dir, { throwIfNoEntry: false });
  if (!stats) return;
  if (stats.isSymbolicLink()) return "is a symlink";
  if (!stats.isDirectory()) return "is not a folder";
  if (stats.uid !== process.getuid?.()) return "belongs to someone else";
  // Its mode is about to become 0700, which would lock everyone else out of /tmp.
  if (stats.mode & 0o1000) return "is shared with other users";
}

/** Makes the FIFOs in the first folder that is free, and returns it. */
export function prepareFifos(settings: Settings): string {
  let refusal = "";
  for (const dir of fifoDirs(settings)) {
    if (!fifoDirFault(dir)) mkdirSync(dir, { recursive: true, mode: 0o700 });
    const fault = fifoDirFault(dir) ?? (lock(dir) === undefined && "is in use by another agent");
    if (fault) {
      refusal = `The FIFO folder ${dir} ${fault}. Set PLANCKCLAW_FIFO_DIR to another.`;
      if (fault === "is a symlink") break;
      continue;
    }
    chmodSync(dir, 0o700);
    for (const name of FIFOS) {
      const stats = lstatSync(join(dir, name), { throwIfNoEntry: false });
      if (stats?.isFIFO() && stats.uid === process.getuid?.() && !(stats.mode & 0o077)) continue;
      rmSync(join(dir, name), { force: true });
      makeFifo(join(dir, name));
    }
    return dir;
  }
  throw new SetupError(refusal);
}
