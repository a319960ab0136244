// The folder that holds the FIFOs. Whoever can open them can speak as the owner, so it must be the owner's alone.

import { chmodSync, lstatSync, mkdirSync, rmSync, statSync, utimesSync } from "node:fs";
import { join } from "node:path";
import type { Settings } from "./bridges.ts";
import { SetupError } from "./config.ts";
import { holdPipe, lock, makeFifo } from "./libc.ts";
import { expandHome } from "./settings.ts";

const DEFAULT_FIFO_DIR = "/tmp/planckclaw";
const STICKY_BIT = 0o1000;
const OTHERS_ACCESS = 0o077;

export type Fifo = { path: string; fd: number };

/** The folders that may hold the FIFOs, best first. */
export function fifoDirs({ env, memoryDir }: Settings): string[] {
  if (env.PLANCKCLAW_FIFO_DIR) return [expandHome(env.PLANCKCLAW_FIFO_DIR)];
  return [DEFAULT_FIFO_DIR, `${DEFAULT_FIFO_DIR}-${Bun.hash(memoryDir).toString(36)}`];
}

/** Why a folder is no safe place for the FIFOs, if it is not. */
export function fifoDirFault(dir: string): string | undefined {
  const stats = lstatSync(dir, { throwIfNoEntry: false });
  if (!stats) return;
  if (stats.isSymbolicLink()) return "is a symlink";
  if (!stats.isDirectory()) return "is not a folder";
  if (stats.uid !== process.getuid?.()) return "belongs to someone else";
  // Its mode is about to become 0700, which would lock everyone else out of /tmp.
  if (stats.mode & STICKY_BIT) return "is shared with other users";
}

/** Makes and locks a folder, or says why it cannot be had. */
function tryClaim(dir: string): string | undefined {
  if (!fifoDirFault(dir)) mkdirSync(dir, { recursive: true, mode: 0o700 });
  const fault = fifoDirFault(dir); // Again, since someone else may have made it first.
  if (fault) return fault;
  if (lock(dir) === undefined) return "is in use by another agent";
  chmodSync(dir, 0o700);
  removeSideChannels(dir);
}

/** Takes the first folder that is free, for as long as this process lives. */
export function claimFifoDir(settings: Settings): string {
  let refusal = "";
  for (const dir of fifoDirs(settings)) {
    const fault = tryClaim(dir);
    if (!fault) return dir;
    refusal = `The FIFO folder ${dir} ${fault}. Set PLANCKCLAW_FIFO_DIR to another.`;
    if (fault === "is a symlink") break;
  }
  throw new SetupError(refusal);
}

/** The chat makes these two beside the FIFOs. A `stop` that outlived its run would cancel the next run's first turn. */
export function removeSideChannels(dir: string): void {
  for (const path of [join(dir, "stop"), join(dir, "progress")]) {
    const stats = lstatSync(path, { throwIfNoEntry: false });
    if (stats?.size === 0 && !stats.isDirectory()) rmSync(path, { force: true });
  }
}

/** Makes a FIFO if need be, and holds it open: so it keeps its contents while the processes at its ends come and go. */
export function holdFifo(path: string): Fifo {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  const isSound = stats?.isFIFO() && stats.uid === process.getuid?.() && !(stats.mode & OTHERS_ACCESS);
  if (!isSound) {
    rmSync(path, { force: true });
    makeFifo(path);
  }
  return { path, fd: holdPipe(path) };
}

/** Clears the FIFO's access time, which the next read sets again. */
export const markUnread = ({ path }: Fifo): void => utimesSync(path, 0, new Date());
export const wasRead = ({ path }: Fifo): boolean => statSync(path).atimeMs > 0;
