// A child in a process group of its own, which cannot outlive this process.

import { closeSync, writeSync } from "node:fs";
import { killOnHangUp, pipe } from "./libc.ts";
import { type Env, isScript } from "./settings.ts";

const GATE_FD = 3;
const LIFELINE_FD = 41;
const GRACE_MS = 2000;

export type Child = Bun.Subprocess<Bun.Spawn.Writable, Bun.Spawn.Readable, Bun.Spawn.Readable>;

export const commandFor = (path: string): string[] =>
  isScript(path) ? [process.execPath, "--no-env-file", path] : [path];

function signalGroup(child: Child, signal: NodeJS.Signals): void {
  try {
    process.kill(-child.pid, signal);
  } catch {
    // Nobody is left in it.
  }
}

/** `fds` gives the child's descriptors by number. When the child ends, so does the rest of its group. */
export function spawn(command: string[], env: Env, fds: Record<number, number | "inherit" | "pipe">): Child {
  const [gate, openGate] = pipe();
  const [lifeline, held] = pipe();
  const all: typeof fds = { ...fds, [GATE_FD]: gate, [LIFELINE_FD]: lifeline };
  const stdio = Array.from({ length: Math.max(...Object.keys(all).map(Number)) + 1 }, (_, fd) => all[fd] ?? "ignore");
  // The shell holds the child at the gate until the lifeline is armed, then becomes it.
  const gated = ["/bin/sh", "-c", `read _ <&${GATE_FD} && exec "$@" ${GATE_FD}<&-`, "planckclaw", ...command];
  const child: Child = Bun.spawn(gated, { env, stdio: stdio as ["ignore", "ignore", "ignore"], detached: true });
  killOnHangUp(lifeline, child.pid);
  writeSync(openGate, "\n");
  for (const fd of [gate, openGate, lifeline]) closeSync(fd);
  child.exited.then(() => {
    signalGroup(child, "SIGKILL");
    closeSync(held);
  });
  return child;
}

/** Ends a child and its group, by force if it lingers. */
export async function end(child: Child | undefined, signal: NodeJS.Signals = "SIGKILL"): Promise<void> {
  if (!child || child.exitCode !== null || child.signalCode) return;
  signalGroup(child, signal);
  const timer = setTimeout(() => signalGroup(child, "SIGKILL"), GRACE_MS);
  await child.exited;
  clearTimeout(timer);
}
