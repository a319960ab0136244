// `planckclaw service`: a systemd user unit that keeps the agent of this folder running.

import { homedir } from "node:os";
import { basename, join } from "node:path";
import { FLAG, parse } from "./lib/command.ts";
import { CONFIG, configValues, EX_CONFIG, SetupError } from "./lib/config.ts";
import { readText, replaceFile } from "./lib/files.ts";
import { ROOT } from "./lib/install.ts";

const USAGE = `Usage: planckclaw service [--install]

Prints a systemd user unit for the agent in this folder. The unit takes its settings from config.env alone.

  --install  write it to ~/.config/systemd/user, and say how to start it`;

const literal = (text: string): string => text.replaceAll("%", "%%");
const quoted = (text: string): string => `"${literal(text).replace(/["\\]/g, "\\$&")}"`;

function unitFor(dir: string): string {
  if (/\p{Cc}|[\s\\]$/u.test(dir)) throw new SetupError("systemd cannot name this folder: rename it.");
  const script = Bun.main.startsWith("/$bunfs/")
    ? []
    : ["--no-env-file", join(ROOT, "launch.ts").replaceAll("$", "$$$$")];
  return `[Unit]
Description=PlanckClaw in ${literal(dir)}
StartLimitIntervalSec=0

[Service]
WorkingDirectory=${literal(dir)}
Environment=${quoted(`PATH=${process.env.PATH ?? "/usr/bin:/bin"}`)}
ExecStart=${[process.execPath, ...script].map(quoted).join(" ")}
Restart=on-failure
RestartSec=10
RestartPreventExitStatus=${EX_CONFIG}
KillMode=mixed

[Install]
WantedBy=default.target
`;
}

export async function main(args: string[]): Promise<number> {
  const { values } = parse(args, USAGE, { install: FLAG });
  const dir = process.cwd();
  const unit = unitFor(dir);
  const saved = configValues(readText(CONFIG));
  if ((saved.PLANCKCLAW_INTERACT || saved.DISCORD_BOT_TOKEN || saved.TELEGRAM_BOT_TOKEN || "terminal") === "terminal") {
    console.error(
      `planckclaw: ${CONFIG} names no chat but the terminal, which a service lacks. Run "planckclaw init".`,
    );
  }
  if (!values.install) {
    console.log(unit.trimEnd());
    return 0;
  }
  const name = `planckclaw-${basename(dir).replace(/\W+/g, "-").slice(0, 40)}-${Bun.hash.crc32(dir).toString(36)}.service`;
  const path = join(process.env.XDG_CONFIG_HOME || join(homedir(), ".config"), "systemd/user", name);
  replaceFile(path, unit);
  console.log(`Wrote ${path}. To start it now and at every boot:

  systemctl --user daemon-reload && systemctl --user enable --now ${name}
  loginctl enable-linger

Its log: journalctl --user -u ${name}`);
  return 0;
}
