// This copy of PlanckClaw: where it is, how it is run, and its core.

import { existsSync, readFileSync, realpathSync, statSync } from "node:fs";
import { join, resolve } from "node:path";
import { SetupError } from "./config.ts";

export const ROOT = resolve(import.meta.dirname, "../..");
/** It is a clone, a package that a package manager installed, or the standalone executable. */
export const IS_PACKAGE = ROOT.includes("/node_modules/");
export const IS_STANDALONE = Bun.main.startsWith("/$bunfs/");

export const homeDir = (): string => process.env.HOME || require("node:os").homedir();

const shellWord = (word: string): string => (/^[\w/.@+-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);

/** Whether a path lies in what npx, bunx or `bun run` make for one run, and may delete at any time. */
export const isDisposable = (path: string): boolean => /\/(_npx|bunx-\d+-[^/]+|bun-node-[^/]+)\//.test(path);

function isOnPath(program: string): boolean {
  const found = Bun.which("planckclaw");
  return Boolean(found && !isDisposable(found) && existsSync(program) && realpathSync(found) === realpathSync(program));
}

function bunCommand(): string {
  if (process.execPath.includes("/_npx/") || process.env.npm_command === "exec") return "npx bun";
  return Bun.which("bun") ? "bun" : shellWord(process.execPath);
}

function commandHere(): string {
  const program = process.env.PLANCKCLAW_BIN; // Set by the installed command, and by the standalone executable.
  if (program) return isOnPath(program) ? "planckclaw" : shellWord(program);
  if (IS_PACKAGE) return "planckclaw";
  const launcher = process.cwd() === ROOT ? "launch.ts" : shellWord(join(ROOT, "launch.ts"));
  return `${bunCommand()} ${launcher}`;
}

/** What the owner types to run PlanckClaw from this folder. Every hint names it. */
export const COMMAND = commandHere();

export function requirePlatform(): void {
  if (process.platform === "linux" && process.arch === "x64") return;
  const here = `${process.platform} on ${process.arch}`;
  throw new SetupError(`This needs Linux on x86-64, not ${here}: use an x86-64 server or virtual machine, or WSL 2.`);
}

/** A package is never written to, so what is built from it is kept in the owner's cache. */
export const cacheDir = (id = ""): string =>
  join(process.env.XDG_CACHE_HOME || join(homeDir(), ".cache"), "planckclaw", id);

export const bytecodeDir = (): string => join(IS_PACKAGE ? cacheDir() : ROOT, ".bytecode");

function corePath(source: string): string {
  if (!IS_PACKAGE) return join(ROOT, "planckclaw");
  return join(cacheDir(Bun.hash(readFileSync(source)).toString(36)), "planckclaw");
}

/** The core's path. It is built if it is missing or stale, by a process of its own that takes its memory with it. */
export function prepareCore(): string {
  const source = join(ROOT, "agent.asm");
  const core = corePath(source);
  if (existsSync(core) && (IS_PACKAGE || statSync(core).mtimeMs >= statSync(source).mtimeMs)) return core;
  const { success, stderr } = Bun.spawnSync([process.execPath, "--no-env-file", join(ROOT, "build.ts"), "--out", core]);
  if (!success) throw new SetupError(`Cannot build the core: ${stderr.toString().trim()}`);
  return core;
}
