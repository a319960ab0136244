// What version 0.1 exported from this path. It is kept for scripts that import it; the product does not.

import { closeSync } from "node:fs";
import { join } from "node:path";
import { type Settings, settingsOf } from "./bridges.ts";
import { claimFifoDir, holdFifo } from "./fifos.ts";
import * as install from "./install.ts";
import * as memory from "./memory.ts";

export { fifoDirFault, fifoDirs } from "./fifos.ts";
export { DEFAULT_SOUL, historyDamage, isRunning, lockMemory, undoCompaction } from "./memory.ts";

export const FIFOS = ["interact_in", "interact_out", "brain_in", "brain_out", "claw_in", "claw_out"] as const;

export const prepareCore = async (): Promise<string> => install.prepareCore();

export const prepareMemory = (dir: string): void => memory.prepareMemory(settingsOf({ PLANCKCLAW_DIR: dir }));

export function prepareFifos(settings: Settings): string {
  const dir = claimFifoDir(settings);
  for (const name of FIFOS) closeSync(holdFifo(join(dir, name)).fd);
  return dir;
}
