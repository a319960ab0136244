#!/usr/bin/env bun
// Runs the agent in the working folder, or one of the commands in toolkit/.
//
// The agent is four processes, joined by six FIFOs. No message passes through the launcher.
//
//                 interact_in              brain_in
//   chat bridge  ------------->        ------------->  brain
//                <-------------  core  <-------------
//                 interact_out   |  ^      brain_out
//                        claw_in v  | claw_out
//                            claw bridge

import { enableCompileCache } from "node:module";
import { join } from "node:path";
import type { Child, Descriptors } from "./child.ts";
import type { Role } from "./toolkit/lib/bridges.ts";
import { EX_CONFIG, SetupError } from "./toolkit/lib/config.ts";
import { bytecodeDir, COMMAND, prepareCore, requirePlatform } from "./toolkit/lib/install.ts";
import type { Env } from "./toolkit/lib/settings.ts";

const EX_FAILURE = 1;
const EX_USAGE = 2;
const STDERR = 2;
/** During a turn the core keeps the turn's channel in this pipe, so that a crash can be reported there. */
const TURN_FD = 42;

// ---------------------------------------------------------------- The agent

/** Wires up the agent and keeps it running. Resolves with the exit code. */
async function runAgent(flags: Env): Promise<number> {
  // These are imported here, since the cache of bytecode serves only what is loaded once it is on.
  enableCompileCache(bytecodeDir());
  const { spawn } = await import("./child.ts");
  const { supervise } = await import("./supervise.ts");
  const { commandFor, envFor, settingsOf } = await import("./toolkit/lib/bridges.ts");
  const { claimFifoDir, holdFifo, removeSideChannels } = await import("./toolkit/lib/fifos.ts");
  const { holdNewPipe } = await import("./toolkit/lib/libc.ts");
  const { announceNewMemory, lockMemory } = await import("./toolkit/lib/memory.ts");
  const { loadEnv } = await import("./toolkit/lib/settings.ts");

  const settings = settingsOf(loadEnv(flags));
  const core = prepareCore();
  await announceNewMemory(settings);
  await lockMemory(settings.memoryDir);

  const fifoDir = claimFifoDir(settings);
  settings.env.PLANCKCLAW_FIFO_DIR = fifoDir;
  const fifo = (name: string) => holdFifo(join(fifoDir, name));
  const fifos = {
    interact: { reads: fifo("interact_out"), writes: fifo("interact_in") },
    brain: { reads: fifo("brain_in"), writes: fifo("brain_out") },
    claw: { reads: fifo("claw_in"), writes: fifo("claw_out") },
  };
  const turnPipe = holdNewPipe();

  /** A bridge gets its two FIFOs as arguments or, if it is a filter, as stdin and stdout. */
  function startBridge(role: Role, stdio: Descriptors, asFilter = false): Child {
    const { reads, writes } = fifos[role];
    const command = commandFor(settings.bridges[role]);
    const env = envFor(role, settings);
    const stderr = env.PLANCKCLAW_DEBUG === "1" ? "pipe" : "inherit"; // The debug log is masked on its way out.
    if (asFilter) return spawn(command, env, { 0: reads, 1: writes, 2: stderr });
    return spawn([...command, reads.path, writes.path], env, { ...stdio, 2: stderr });
  }

  // Only the chat has the terminal. `envFor` gives each process its own secrets and no others.
  const start = {
    claw: (asFilter: boolean) => startBridge("claw", { 1: STDERR }, asFilter),
    brain: (asFilter: boolean) => startBridge("brain", { 1: STDERR }, asFilter),
    interact: () => startBridge("interact", { 0: "inherit", 1: "inherit" }),
    core: () => spawn([core], envFor("core", settings), { 2: "inherit", [TURN_FD]: turnPipe }),
  };
  try {
    return await supervise({ settings, core, fifoDir, fifos, turnPipe, start });
  } finally {
    removeSideChannels(fifoDir);
  }
}

// ---------------------------------------------------------------- The command line

/** Each is toolkit/NAME.ts, which exports `main(args)`. */
const COMMANDS = {
  init: "set up the chat, the model and the claws",
  doctor: "check the set-up, and say how to fix it",
  ask: "send one message to the agent, and print its reply",
  status: "show whether the agent runs, and what it uses",
  log: "show the journal: each turn, tool call and model call",
  usage: "show the tokens used, and their price",
  service: "print or install a systemd user unit",
  backup: "write the memory and the claws to one archive",
  restore: "bring a backup back",
  import: "move in from OpenClaw",
};

function usage(): string {
  const commands = Object.entries(COMMANDS).map(([name, purpose]) => `  ${name.padEnd(9)}${purpose}`);
  const spelling = COMMAND === "planckclaw" ? "" : `\nHere, write "${COMMAND}" for "planckclaw".`;
  return `Usage: planckclaw [--interact BRIDGE] [--brain BRIDGE] [--claw BRIDGE]
       planckclaw COMMAND [--help]

Runs the agent in this folder, with the settings in config.env and the environment.${spelling}

  --interact  discord, telegram, terminal or a file (default: the one whose token is set)
  --brain     anthropic, responses, openai, offline or a file (default: the one whose key is set)
  --claw      bundled or a file
  --help, --version

Commands:
${commands.join("\n")}`;
}

async function parseFlags(
  args: string[],
): Promise<Partial<Record<Role, string> & Record<"help" | "version", boolean>>> {
  if (!args.length) return {}; // Loading the parser takes several milliseconds.
  const { parseArgs } = await import("node:util");
  const options = {
    interact: { type: "string" },
    brain: { type: "string" },
    claw: { type: "string" },
    help: { type: "boolean", short: "h" },
    version: { type: "boolean" },
  } as const;
  return parseArgs({ args, options }).values;
}

async function launch(args: string[]): Promise<number> {
  const { help, version, interact, brain, claw } = await parseFlags(args);
  if (help || version) {
    console.log(help ? usage() : `planckclaw ${(await import("./package.json")).version}`);
    return 0;
  }
  requirePlatform();
  return runAgent({ PLANCKCLAW_INTERACT: interact, PLANCKCLAW_BRAIN: brain, PLANCKCLAW_CLAW: claw });
}

function exitCodeFor(error: NodeJS.ErrnoException): number {
  if (error instanceof SetupError) return EX_CONFIG;
  return String(error.code).startsWith("ERR_PARSE_ARGS") ? EX_USAGE : EX_FAILURE;
}

export async function main(args: string[]): Promise<number> {
  const [command, ...rest] = args;
  process.umask(0o077);
  try {
    if (command === undefined || command.startsWith("-")) return await launch(args);
    if (!Object.hasOwn(COMMANDS, command)) {
      console.error(`planckclaw: There is no command "${command}". Try: ${COMMAND} --help`);
      return EX_USAGE;
    }
    const { main: runCommand } = await import(`./toolkit/${command}.ts`);
    return await runCommand(rest);
  } catch (error) {
    console.error(`planckclaw: ${(error as Error).message}`);
    return exitCodeFor(error as Error);
  }
}

if (import.meta.main) process.exit(await main(process.argv.slice(2)));
