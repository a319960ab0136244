// The launcher's children. Each has a process group of its own, and cannot outlive the launcher.
//
// A launcher that is killed with SIGKILL cannot clean up, so the kernel has to. Each child holds the read end of a
// pipe, its lifeline, and only the launcher holds the write end. The read end is set to send SIGKILL to the child's
// group when that writer goes. This can only be armed once the child exists, so a shell holds the child at a second
// pipe, the gate, until then. If the launcher dies in between, the gate closes and the child never starts.

import { closeSync, openSync, writeSync } from "node:fs";
import { killOnHangUp, pipe } from "./toolkit/lib/libc.ts";
import type { Env } from "./toolkit/lib/settings.ts";

const GATE_FD = 3;
const LIFELINE_FD = 41;
const WAIT_AT_GATE = `read _ <&${GATE_FD} && exec "$@" ${GATE_FD}<&-`;
const GRACE_MS = 2000;

export type Child = Bun.Subprocess<Bun.Spawn.Writable, Bun.Spawn.Readable, Bun.Spawn.Readable>;
/** A child's descriptors by number: one of ours, or a FIFO to open. Those left out are /dev/null or closed. */
export type Descriptors = Record<number, number | "inherit" | "pipe" | { path: string }>;

function signalGroup(child: Child, signal: NodeJS.Signals): void {
  try {
    process.kill(-child.pid, signal);
  } catch {
    // Nobody is left in it.
  }
}

/** When the child ends, so does the rest of its group. */
export function spawn(command: string[], env: Env, descriptors: Descriptors): Child {
  const [gate, gateWriter] = pipe();
  const [lifeline, lifelineWriter] = pipe();
  const toClose = [gate, gateWriter, lifeline];
  const stdio: unknown[] = Array(LIFELINE_FD).fill("ignore");
  for (const [number, given] of Object.entries({
    ...descriptors,
    [GATE_FD]: gate,
    [LIFELINE_FD]: lifeline,
  } as Descriptors)) {
    const fd = typeof given === "object" ? openSync(given.path, "r+") : given;
    if (fd !== given) toClose.push(fd as number);
    stdio[Number(number)] = fd;
  }

  const gated = ["/bin/sh", "-c", WAIT_AT_GATE, "planckclaw", ...command];
  const child: Child = Bun.spawn(gated, { env, stdio: stdio as ["ignore", "ignore", "ignore"], detached: true });
  killOnHangUp(lifeline, child.pid);
  writeSync(gateWriter, "\n");
  for (const fd of toClose) closeSync(fd);
  child.exited.then(() => {
    signalGroup(child, "SIGKILL");
    closeSync(lifelineWriter);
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

/** Copies a child's stderr to ours, if it is a pipe. `mask` gets whole lines, so that no key is split between two. */
export async function copyStderr({ stderr }: Child, mask: (lines: string) => string): Promise<void> {
  if (!stderr || typeof stderr === "number") return;
  const decoder = new TextDecoder();
  let unfinished = "";
  for await (const chunk of stderr) {
    const text = unfinished + decoder.decode(chunk, { stream: true });
    const linesEnd = text.lastIndexOf("\n") + 1;
    unfinished = text.slice(linesEnd);
    await Bun.write(Bun.stderr, mask(text.slice(0, linesEnd)));
  }
}
