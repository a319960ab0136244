// Runs the core and its three bridges, and restarts what dies. No message passes through here.
// docs/protocol.md says what each restart does to the pipes, and why.

import { closeSync, openSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { type Child, commandFor, end, spawn } from "./child.ts";
import { EX_CONFIG } from "./config.ts";
import { drain, holdPipe, pipe } from "./libc.ts";
import { FIFOS, undoCompaction } from "./prepare.ts";
import { envFor, mask, type Role, type Settings } from "./settings.ts";

export const RUN_FILE = ".run.json";
export type Part = Role | "core";
export type RunState = { pid: number; started: number; fifoDir: string; parts: Record<Part, PartState> };
type PartState = { name: string; pid?: number; restarts: number };

const PARTS: Part[] = ["claw", "brain", "interact", "core"];
const TURN_FD = 42;
const DROP_MARK = Buffer.from([0xff, 0x18, 0x0a]);
const NOTICE =
  "I was interrupted while working on that, and did not try again: a tool may have acted. Ask again if you like.";
const BACKOFF_MS = 100;
const BACKOFF_MAX_MS = 1600;
const STEADY_MS = 10_000;
const CRASHES_MAX = 5;
const EXIT_INTERRUPTED = 130;

const log = (line: string): void => console.error(`planckclaw: ${line}`);

async function copyMasked(stream: ReadableStream<Uint8Array>, settings: Settings): Promise<void> {
  const decoder = new TextDecoder();
  let rest = "";
  for await (const chunk of stream) {
    const text = rest + decoder.decode(chunk, { stream: true });
    rest = text.slice(text.lastIndexOf("\n") + 1);
    await Bun.write(Bun.stderr, mask(text.slice(0, text.length - rest.length), settings.env));
  }
}

/** Resolves with the exit code, once every process has ended. */
export async function supervise(settings: Settings, core: string, fifoDir: string): Promise<number> {
  const { bridges, memoryDir } = settings;
  const path = (name: string): string => join(fifoDir, name);
  // Held open here, the FIFOs keep their contents while the processes at their ends come and go.
  const held = Object.fromEntries(FIFOS.map((name) => [name, holdPipe(path(name))])) as Record<
    (typeof FIFOS)[number],
    number
  >;
  const turnEnds = pipe();
  const turn = holdPipe(`/proc/self/fd/${turnEnds[0]}`);
  turnEnds.forEach(closeSync);

  const parts = Object.fromEntries(
    PARTS.map((part) => [part, { name: part === "core" ? core : bridges[part].name, restarts: 0 }]),
  ) as RunState["parts"];
  const state: RunState = { pid: process.pid, started: Date.now(), fifoDir, parts };
  const children: Partial<Record<Part, Child>> = {};
  const streaks = { core: 0, brain: 0, claw: 0, interact: 0 };
  const done = Promise.withResolvers<number>();
  let stopping = false;
  let recovery = Promise.resolve();

  function start(part: Part): void {
    const env = envFor(part, settings);
    const stderr = env.PLANCKCLAW_DEBUG === "1" ? "pipe" : "inherit";
    let child: Child;
    if (part === "core") child = spawn([core], env, { 2: "inherit", [TURN_FD]: turn });
    else {
      const fifos = [path(`${part}_in`), path(`${part}_out`)];
      const chat = part === "interact";
      const command = [...commandFor(bridges[part].path), ...(chat ? fifos.reverse() : fifos)];
      // Without the variable, an idle Bun wakes several times a second to collect garbage.
      child = spawn(
        command,
        { BUN_GC_TIMER_DISABLE: "1", ...env },
        chat ? { 0: "inherit", 1: "inherit", 2: stderr } : { 1: 2, 2: stderr },
      );
    }
    const logged = child.stderr instanceof ReadableStream ? copyMasked(child.stderr, settings) : undefined;
    const started = Date.now();
    children[part] = child;
    parts[part].pid = child.pid;
    child.exited.then(async () => {
      await logged;
      const lived = Date.now() - started;
      recovery = recovery.then(() => recover(part, child, lived)).catch(done.reject);
    });
  }

  function startMissing(): void {
    if (stopping) return;
    if (!children.core) {
      undoCompaction(memoryDir);
      for (const fd of [held.brain_in, held.brain_out]) drain(fd);
    }
    if (!children.claw) for (const fd of [held.claw_in, held.claw_out]) drain(fd);
    for (const part of PARTS) if (!children[part]) start(part);
    try {
      writeFileSync(join(memoryDir, RUN_FILE), JSON.stringify(state), { mode: 0o600 });
    } catch (error) {
      log(`Cannot write to the memory folder: ${(error as Error).message}`);
    }
  }

  async function retire(part: Part): Promise<void> {
    const child = children[part];
    delete children[part];
    await end(child);
  }

  /** Writes to an interact FIFO, waiting for room if it is full. */
  async function tell(name: string, bytes: string | Buffer): Promise<void> {
    await Bun.write(Bun.file(path(name)), bytes);
  }

  /** The core answers an empty message only when all before it is done, compaction included. */
  async function settle(): Promise<void> {
    await tell("interact_in", Buffer.concat([DROP_MARK, Buffer.from("launcher#?\t\n")]));
    for await (const chunk of Bun.file(openSync(path("interact_out"), "r+")).stream()) {
      if (Buffer.from(chunk).includes("launcher#?\t")) return done.resolve(0);
    }
  }

  async function recover(part: Part, child: Child, livedMs: number): Promise<void> {
    if (stopping || children[part] !== child) return;
    const { exitCode, signalCode } = child;
    if (exitCode === EX_CONFIG) return done.resolve(EX_CONFIG); // It has said why.
    if (part === "interact" && exitCode === EXIT_INTERRUPTED) return done.resolve(0);
    if (part === "interact" && exitCode === 0) return void settle().catch(done.reject);

    const death = `${part === "core" ? "The core" : `The ${part} bridge`} ${signalCode ? `died of ${signalCode}` : `exited with ${exitCode}`}`;
    streaks[part] = livedMs < STEADY_MS ? streaks[part] + 1 : 1;
    await retire(part);
    if (part === "interact") await tell("interact_in", DROP_MARK);
    else {
      await retire("core");
      await retire("brain"); // It may be in the middle of a summary.
      const channel = drain(turn);
      if (channel.length) {
        await retire("claw");
        await tell("interact_out", Buffer.concat([channel, Buffer.from(`${NOTICE}\n`)]));
      }
      if (children.interact?.exitCode === 0) return done.resolve(0);
      children.interact?.kill("SIGURG");
    }
    const killed = signalCode === "SIGKILL" || signalCode === "SIGTERM";
    if (streaks[part] >= CRASHES_MAX && !killed) {
      log(`${death}, ${CRASHES_MAX} times in a row. Giving up on ${parts[part].name}.`);
      return done.resolve(1);
    }
    log(`${death}. Restarting it.`);
    parts[part].restarts++;
    await Bun.sleep(Math.min(BACKOFF_MS * 2 ** (streaks[part] - 1), BACKOFF_MAX_MS));
    startMissing();
  }

  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => done.resolve(0));
  process.on("SIGWINCH", () => children.interact?.kill("SIGWINCH"));
  startMissing();
  try {
    return await done.promise;
  } finally {
    stopping = true;
    await Promise.all(PARTS.map((part) => end(children[part], "SIGTERM")));
    undoCompaction(memoryDir);
    rmSync(join(memoryDir, RUN_FILE), { force: true });
  }
}
