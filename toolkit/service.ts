// `planckclaw service`: a systemd user unit that keeps the agent of this folder running.

import { existsSync, realpathSync, statSync } from "node:fs";
import { basename, join } from "node:path";
import { FLAG, parse } from "./lib/command.ts";
import { CONFIG, configValues, EX_CONFIG, SetupError } from "./lib/config.ts";
import { readText, replaceFile } from "./lib/files.ts";
import { COMMAND, homeDir, IS_STANDALONE, isDisposable, ROOT, requirePlatform } from "./lib/install.ts";

const USAGE = `Usage: planckclaw service [--install]

Prints a systemd user unit for the agent in this folder. The unit takes its settings from config.env alone.

  --install  write it to ~/.config/systemd/user, and say how to start it`;

const NAME_MAX = 40;
/** Bun's install script moves it from the first to the second. Where scripts are off, the second is only a stub. */
const INSTALLED_BUNS = ["node_modules/@oven/bun-linux-x64/bin/bun", "node_modules/bun/bin/bun.exe"];
const STUB_MAX_BYTES = 1_000_000;
/** A unit has no way to write a control character, or a space or backslash at the end of a path. */
const UNWRITABLE = /\p{Cc}|[\s\\]$/u;

const literal = (text: string): string => text.replaceAll("%", "%%");
const quoted = (text: string): string => `"${literal(text).replace(/["\\]/g, "\\$&")}"`;

/** npx puts the node_modules/.bin of every folder above this one on PATH, /tmp's included, ahead of the system's. */
const isFromNpx = (dir: string): boolean => Boolean(process.env.npm_command) && dir.includes("/node_modules/");

function lastingPath(): string {
  const isLasting = (dir: string): boolean => dir !== "" && !isDisposable(`${dir}/`) && !isFromNpx(dir);
  const dirs = (process.env.PATH ?? "").split(":").filter(isLasting);
  return dirs.join(":") || "/usr/bin:/bin";
}

/** This Bun, unless npx fetched it for the moment: then the one that `bun install` put in the clone, or PATH's. */
function lastingBun(): string {
  const installed = INSTALLED_BUNS.map((path) => join(ROOT, path));
  const whole = installed.filter((path) => existsSync(path) && statSync(path).size > STUB_MAX_BYTES);
  const candidates = [process.execPath, ...whole, Bun.which("bun", { PATH: lastingPath() })];
  const bun = candidates.find((path) => path && !isDisposable(realpathSync(path)));
  if (bun) return bun;
  throw new SetupError(
    `This Bun lies in npx's cache, which can be emptied at any time, so a service cannot use it. Run "npx bun install" in ${ROOT}, which brings a Bun that stays, and try again.`,
  );
}

function startCommand(): string[] {
  if (IS_STANDALONE) return [process.execPath];
  if (isDisposable(ROOT)) {
    throw new SetupError(
      "This PlanckClaw lies in the cache of npx or bunx, which can be emptied at any time, so a service cannot use it. Install it with npm install -g and the same address, then run: planckclaw service",
    );
  }
  // systemd expands variables in a command's arguments, though not in its path.
  return [lastingBun(), "--no-env-file", join(ROOT, "launch.ts").replaceAll("$", () => "$$")];
}

function unitFor(dir: string): string {
  if (UNWRITABLE.test(dir)) throw new SetupError("systemd cannot name this folder: rename it.");
  return `[Unit]
Description=PlanckClaw in ${literal(dir)}
StartLimitIntervalSec=0

[Service]
WorkingDirectory=${literal(dir)}
Environment=${quoted(`PATH=${lastingPath()}`)}
ExecStart=${startCommand().map(quoted).join(" ")}
Restart=on-failure
RestartSec=10
RestartPreventExitStatus=${EX_CONFIG}
KillMode=mixed

[Install]
WantedBy=default.target
`;
}

function hasRemoteChat(): boolean {
  const { PLANCKCLAW_INTERACT, DISCORD_BOT_TOKEN, TELEGRAM_BOT_TOKEN } = configValues(readText(CONFIG));
  if (PLANCKCLAW_INTERACT) return PLANCKCLAW_INTERACT !== "terminal";
  return Boolean(DISCORD_BOT_TOKEN || TELEGRAM_BOT_TOKEN);
}

/** The checksum keeps apart two agents whose folders have the same name. */
function unitName(dir: string): string {
  const readable = basename(dir).replace(/\W+/g, "-").slice(0, NAME_MAX);
  return `planckclaw-${readable}-${Bun.hash.crc32(dir).toString(36)}.service`;
}

export async function main(args: string[]): Promise<number> {
  const { values } = parse(args, USAGE, { install: FLAG });
  requirePlatform();
  const dir = process.cwd();
  const unit = unitFor(dir);
  if (!hasRemoteChat()) {
    console.error(`planckclaw: ${CONFIG} names no chat but the terminal, which a service lacks. Run: ${COMMAND} init`);
  }
  if (!values.install) {
    console.log(unit.trimEnd());
    return 0;
  }
  const name = unitName(dir);
  const path = join(process.env.XDG_CONFIG_HOME || join(homeDir(), ".config"), "systemd/user", name);
  replaceFile(path, unit);
  console.log(`Wrote ${path}. To start it now and at every boot:

  systemctl --user daemon-reload && systemctl --user enable --now ${name}
  loginctl enable-linger

Its log: journalctl --user -u ${name}`);
  return 0;
}
