#!/usr/bin/env bun
// Runs the agent in the working folder, or one of the commands in toolkit/.

import { version } from "./package.json";
import { EX_CONFIG, SetupError } from "./toolkit/lib/config.ts";
import { lockMemory, prepareCore, prepareFifos, prepareMemory } from "./toolkit/lib/prepare.ts";
import { loadEnv, settingsOf } from "./toolkit/lib/settings.ts";
import { supervise } from "./toolkit/lib/supervise.ts";

const EX_USAGE = 2;

const COMMANDS = {
  ask: "send one message to the agent, and print its reply",
  init: "set up the chat, the model and the claws",
  doctor: "check the set-up, and say how to mend it",
  status: "show whether the agent runs, and what it uses",
  log: "show the journal: each turn, tool call and model call",
  usage: "show the tokens used, and their price",
  service: "print or install a systemd user unit",
  backup: "write the memory and the claws to one archive",
  restore: "bring a backup back",
  import: "move in from OpenClaw",
};

const USAGE = `Usage: planckclaw [--interact BRIDGE] [--brain BRIDGE] [--claw BRIDGE]
       planckclaw COMMAND [--help]

Runs the agent in this folder, with the settings in config.env and the environment.
In a clone, write "bun launch.ts" for "planckclaw".

  --interact  discord, telegram, terminal or a file (default: the one whose token is set)
  --brain     anthropic, responses, openai, offline or a file (default: the one whose key is set)
  --claw      bundled or a file
  --help, --version

Commands:
${Object.entries(COMMANDS)
  .map(([name, what]) => `  ${name.padEnd(9)}${what}`)
  .join("\n")}`;

async function launch(args: string[]): Promise<number> {
  const bridge = { type: "string" } as const;
  // Loading the parser takes several milliseconds, which a plain start need not pay.
  const { values = {} } = !args.length
    ? {}
    : (await import("node:util")).parseArgs({
        args,
        options: {
          interact: bridge,
          brain: bridge,
          claw: bridge,
          help: { type: "boolean", short: "h" },
          version: { type: "boolean" },
        },
      });
  if (values.help || values.version) {
    console.log(values.help ? USAGE : `planckclaw ${version}`);
    return 0;
  }
  const flags = Object.entries(values).map(([role, value]) => [`PLANCKCLAW_${role.toUpperCase()}`, value]);
  const settings = settingsOf(loadEnv(Object.fromEntries(flags)));
  await lockMemory(settings.memoryDir);
  const core = await prepareCore();
  prepareMemory(settings.memoryDir);
  settings.env.PLANCKCLAW_FIFO_DIR = prepareFifos(settings);
  return supervise(settings, core, settings.env.PLANCKCLAW_FIFO_DIR);
}

export async function main(args: string[]): Promise<number> {
  const [command = "-", ...rest] = args;
  process.umask(0o077);
  try {
    if (command.startsWith("-")) return await launch(args);
    if (Object.hasOwn(COMMANDS, command)) return await (await import(`./toolkit/${command}.ts`)).main(rest);
    console.error(`planckclaw: There is no command "${command}". Try --help.`);
    return EX_USAGE;
  } catch (error) {
    const { message, code } = error as NodeJS.ErrnoException;
    console.error(`planckclaw: ${message}`);
    return error instanceof SetupError ? EX_CONFIG : code?.startsWith("ERR_PARSE_ARGS") ? EX_USAGE : 1;
  }
}

if (import.meta.main) process.exit(await main(process.argv.slice(2)));
