// The restart policy: what the launcher does when one of the four processes ends.
// docs/protocol.md has the same as a table.

import { openSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { type Child, copyStderr, end } from "./child.ts";
import { type Part, type Role, type Settings, unusedSettings } from "./toolkit/lib/bridges.ts";
import { EX_CONFIG } from "./toolkit/lib/config.ts";
import { type Fifo, markUnread, wasRead } from "./toolkit/lib/fifos.ts";
import { drain } from "./toolkit/lib/libc.ts";
import { prepareMemory, RUN_FILE, type RunState, undoCompaction } from "./toolkit/lib/memory.ts";
import { mask } from "./toolkit/lib/settings.ts";

/** In the order of starting. The core comes last, since the FIFOs that it writes to are emptied for the others. */
const PARTS: Part[] = ["claw", "interact", "brain", "core"];
const CHAT_START_MAX_MS = 25;
/** Has the core drop the unfinished line before it, whose writer has died. */
const DROP_MARK = Buffer.from([0xff, 0x18, 0x0a]);
const PROBE = "launcher#?\t";
const ASK_SOCKET = ".ask.sock";
/** The channel on which claws/ask.ts posts a message whose reply is not for the chat. */
const QUIET_ASK_CHANNEL = "ask#?\t";
const NOTICE =
  "I was interrupted while working on that, and did not try again: a tool may have acted. Ask again if you like.";
const FILTER_HINT =
  "It is given the FIFOs to read and to write as its two arguments. To use stdin and stdout instead, it must exit with 0 at the end of its input.";
const BACKOFF_MS = 100;
const BACKOFF_MAX_MS = 1600;
/** A process that lived this long was not crashing in a loop. */
const STEADY_MS = 10_000;
const CRASHES_MAX = 5;
const EXIT_INTERRUPTED = 130;

/** The agent as launch.ts has wired it up. */
export type Wiring = {
  settings: Settings;
  core: string;
  fifoDir: string;
  fifos: Record<Role, { reads: Fifo; writes: Fifo }>;
  turnPipe: number;
  start: Record<Part, (asFilter: boolean) => Child>;
};

type Process = { child?: Child; pid?: number; restarts: number; crashesInARow: number; isFilter: boolean };
type Agent = Wiring & {
  processes: Record<Part, Process>;
  started: number;
  stopping: boolean;
  /** Ends are dealt with one at a time, since dealing with one ends other processes. */
  recovery: Promise<void>;
  exit: PromiseWithResolvers<number>;
};

const log = (line: string): void => console.error(`planckclaw: ${line}`);
const nameOf = ({ core, settings }: Agent, part: Part): string =>
  part === "core" ? core : settings.bridges[part].name;
const forEachPart = <T>(make: (part: Part) => T): Record<Part, T> =>
  Object.fromEntries(PARTS.map((part) => [part, make(part)])) as Record<Part, T>;

/** Starts the four processes and keeps them running. Resolves with the exit code, once all of them have ended. */
export async function supervise(wiring: Wiring): Promise<number> {
  const processes = forEachPart<Process>(() => ({ restarts: 0, crashesInARow: 0, isFilter: false }));
  const exit = Promise.withResolvers<number>();
  const agent: Agent = {
    ...wiring,
    processes,
    exit,
    started: Date.now(),
    stopping: false,
    recovery: Promise.resolve(),
  };
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => exit.resolve(0));
  process.on("SIGWINCH", () => processes.interact.child?.kill("SIGWINCH"));
  for (const { detail, fix } of unusedSettings(wiring.settings)) log(`${detail}. ${fix}`);
  try {
    startAll(agent);
    return await exit.promise;
  } finally {
    agent.stopping = true;
    await Promise.all(PARTS.map((part) => end(processes[part].child, "SIGTERM")));
    undoCompaction(wiring.settings.memoryDir);
    for (const name of [RUN_FILE, ASK_SOCKET]) rmSync(join(wiring.settings.memoryDir, name), { force: true });
  }
}

// ---------------------------------------------------------------- Starting

/**
 * The claw bridge takes the longest to start, so it goes first. The brain is needed last, and on two cores would
 * only slow the others. It waits until the chat is about up, which takes half as long as this process has.
 */
function startAll(agent: Agent): void {
  startAfresh(agent, "claw");
  prepareMemory(agent.settings);
  startAfresh(agent, "interact");
  Bun.sleepSync(Math.min(performance.now() / 2, CHAT_START_MAX_MS));
  startMissing(agent);
}

function startMissing(agent: Agent): void {
  if (agent.stopping) return;
  for (const part of PARTS) if (!agent.processes[part].child) startAfresh(agent, part);
  writeRunFile(agent);
}

/** A new process must not find half of a frame, a reply that was meant for the one before it, or half a compaction. */
function startAfresh(agent: Agent, part: Part): void {
  if (part === "brain" || part === "claw") for (const { fd } of Object.values(agent.fifos[part])) drain(fd);
  if (part === "core") undoCompaction(agent.settings.memoryDir);
  startPart(agent, part);
}

function startPart(agent: Agent, part: Part): void {
  const state = agent.processes[part];
  if (mayBeFilter(agent, part)) markUnread(agent.fifos[part].reads);
  const child = agent.start[part](state.isFilter);
  const started = Date.now();
  state.child = child;
  state.pid = child.pid;
  const logged = copyStderr(child, (lines) => mask(lines, agent.settings.env));
  Promise.all([child.exited, logged]).then(() => {
    const livedMs = Date.now() - started;
    agent.recovery = agent.recovery.then(() => onEnd(agent, part, child, livedMs)).catch(agent.exit.reject);
  });
}

/** Tells `status` and `ask` about this run. */
function writeRunFile(agent: Agent): void {
  const parts = forEachPart((part) => {
    const { pid, restarts } = agent.processes[part];
    return { name: nameOf(agent, part), pid, restarts };
  });
  const state: RunState = { pid: process.pid, started: agent.started, fifoDir: agent.fifoDir, parts };
  try {
    writeFileSync(join(agent.settings.memoryDir, RUN_FILE), JSON.stringify(state), { mode: 0o600 });
  } catch (error) {
    log(`Cannot write to the memory folder: ${(error as Error).message}`);
  }
}

// ---------------------------------------------------------------- Filters
//
// An owner's brain or claw bridge may open the FIFOs, or may be a filter that knows only stdin and stdout. The two
// cannot be served alike, since the first kind may log to stdout. So each is first started as the first kind, with an
// empty stdin. A filter then exits with 0 and leaves its FIFO unread, and is started again with the FIFOs as stdin
// and stdout. A request that the core has already written waits in the FIFO meanwhile.

function mayBeFilter({ settings, processes }: Agent, part: Part): part is "brain" | "claw" {
  if (part === "core" || part === "interact") return false;
  return !settings.bridges[part].bundled && !processes[part].isFilter;
}

const isUnreadByOwnBridge = (agent: Agent, part: Part): boolean =>
  mayBeFilter(agent, part) && !wasRead(agent.fifos[part].reads);

function restartAsFilter(agent: Agent, part: Part): void {
  agent.processes[part].isFilter = true;
  startPart(agent, part);
  writeRunFile(agent);
}

// ---------------------------------------------------------------- Ending

async function onEnd(agent: Agent, part: Part, child: Child, livedMs: number): Promise<void> {
  if (agent.stopping || agent.processes[part].child !== child) return; // We ended it ourselves.
  const { exitCode } = child;
  if (exitCode === EX_CONFIG) return agent.exit.resolve(EX_CONFIG); // It has said why.
  if (part === "interact" && exitCode === EXIT_INTERRUPTED) return agent.exit.resolve(0);
  if (part === "interact" && exitCode === 0) return void exitOnceIdle(agent).catch(agent.exit.reject);
  if (exitCode === 0 && isUnreadByOwnBridge(agent, part)) return restartAsFilter(agent, part);
  await recover(agent, part, child, livedMs);
}

/** Writes to a FIFO, and waits for room if it is full. */
async function writeFifo({ path }: Fifo, ...pieces: (string | Buffer)[]): Promise<void> {
  await Bun.write(Bun.file(path), Buffer.concat(pieces.map((piece) => Buffer.from(piece))));
}

/**
 * The chat has ended, but the core may still be compacting. It takes messages in order, and answers an empty one
 * without the model, so its answer to this probe shows that all the work before it is done.
 */
async function exitOnceIdle({ fifos, exit }: Agent): Promise<void> {
  await writeFifo(fifos.interact.writes, DROP_MARK, `${PROBE}\n`);
  for await (const chunk of Bun.file(openSync(fifos.interact.reads.path, "r+")).stream()) {
    if (Buffer.from(chunk).includes(PROBE)) return exit.resolve(0);
  }
}

async function retire({ processes }: Agent, part: Part): Promise<void> {
  const { child } = processes[part];
  processes[part].child = undefined;
  await end(child);
}

/** The core cannot take up a turn in the middle, and running it again could repeat a tool's effect. */
async function abandonTurn(agent: Agent): Promise<void> {
  await retire(agent, "core");
  await retire(agent, "brain"); // It may be in the middle of a summary.
  await retire(agent, "claw"); // So may this. Its answer would put the next core one frame behind, for good.
  const channel = drain(agent.turnPipe);
  if (!channel.length) return;
  if (channel.toString() === QUIET_ASK_CHANNEL) return; // Its caller has lost its connection, and says so itself.
  await writeFifo(agent.fifos.interact.reads, channel, `${NOTICE}\n`);
}

function describeDeath(part: Part, { exitCode, signalCode }: Child): string {
  const who = part === "core" ? "The core" : `The ${part} bridge`;
  return signalCode ? `${who} died of ${signalCode}` : `${who} exited with ${exitCode}`;
}

async function recover(agent: Agent, part: Part, child: Child, livedMs: number): Promise<void> {
  const state = agent.processes[part];
  state.crashesInARow = livedMs < STEADY_MS ? state.crashesInARow + 1 : 1;
  await retire(agent, part);
  if (part === "interact") {
    await writeFifo(agent.fifos.interact.writes, DROP_MARK);
  } else {
    await abandonTurn(agent);
    const chat = agent.processes.interact.child;
    if (chat?.exitCode === 0) return agent.exit.resolve(0);
    chat?.kill("SIGURG"); // Asks it to find out whether its message was lost with the core.
  }

  const death = describeDeath(part, child);
  const wasKilled = child.signalCode === "SIGKILL" || child.signalCode === "SIGTERM";
  if (state.crashesInARow >= CRASHES_MAX && !wasKilled) {
    log(`${death}, ${CRASHES_MAX} times in a row. Giving up on ${nameOf(agent, part)}.`);
    if (isUnreadByOwnBridge(agent, part)) log(FILTER_HINT);
    return agent.exit.resolve(1);
  }
  log(`${death}. Restarting it.`);
  state.restarts += 1;
  const backoffMs = BACKOFF_MS * 2 ** (state.crashesInARow - 1);
  await Bun.sleep(Math.min(backoffMs, BACKOFF_MAX_MS));
  startMissing(agent);
}
