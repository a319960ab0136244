// `planckclaw doctor`: checks each part of the set-up, and says how to mend what fails.

import { accessSync, constants, existsSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { type Settings, settingsOf } from "./lib/bridges.ts";
import { bytesText, FLAG, parse } from "./lib/command.ts";
import { CONFIG, EX_CONFIG, parseConfig } from "./lib/config.ts";
import { fifoDirFault, fifoDirs } from "./lib/fifos.ts";
import { readText } from "./lib/files.ts";
import { prepareCore } from "./lib/install.ts";
import { DEFAULT_SOUL, historyDamage } from "./lib/memory.ts";
import { askBridge, type Check, checkChat, checkModel } from "./lib/probe.ts";
import { loadEnv, RULES, splitList } from "./lib/settings.ts";

const USAGE = `Usage: planckclaw doctor [--json]

Checks the set-up in this folder, and shows what the prompt weighs. It sends the model one tiny request.
Exits with 1 if a check fails.`;

const TEXT_MAX_BYTES = 128 * 1024;
const HISTORY_MAX_BYTES = 256 * 1024;

const verdict = (name: string, good: string, faults: [detail: string, fix: string][]): Check[] =>
  faults.length ? faults.map(([detail, fix]) => ({ name, detail, fix })) : [{ name, detail: good }];

async function checkPlatform(): Promise<Check> {
  const detail = `${process.platform} ${process.arch}, Bun ${Bun.version}`;
  if (process.platform !== "linux" || process.arch !== "x64")
    return { name: "platform", detail, fix: "The core needs Linux on x86-64." };
  try {
    // Given no FIFOs, a core that can run says so and exits with 78.
    const { execa } = await import("execa");
    const env = { PLANCKCLAW_FIFO_DIR: "/dev/null" };
    const { exitCode, shortMessage } = await execa(prepareCore(), { env, extendEnv: false, reject: false });
    if (exitCode !== EX_CONFIG) throw new Error(shortMessage ?? "It ended without an error.");
    return { name: "platform", detail };
  } catch (error) {
    return {
      name: "platform",
      detail: `the core does not run: ${(error as Error).message}`,
      fix: "Keep PlanckClaw on a writable disk that allows executables.",
    };
  }
}

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, j) => j);
  for (const [i, letter] of [...a].entries()) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++)
      next.push(Math.min((next[j] ?? 0) + 1, (row[j + 1] ?? 0) + 1, (row[j] ?? 0) + Number(letter !== b[j])));
    row = next;
  }
  return row[b.length] ?? 0;
}

/** A name that is far from every setting is taken to be for one of the owner's claws. */
function checkNames(): Check[] {
  const faults = parseConfig(readText(CONFIG)).flatMap(({ name, line }): [string, string][] => {
    const distance = (known: string): number => editDistance(name.toUpperCase(), known);
    const [nearest = ""] = Object.keys(RULES).sort((a, b) => distance(a) - distance(b));
    const suspect = distance(nearest) <= Math.min(4, nearest.length / 4) || name.startsWith("PLANCKCLAW_");
    return name in RULES || !suspect
      ? []
      : [[`${CONFIG} line ${line}: there is no setting ${name}`, `Did you mean ${nearest}?`]];
  });
  return verdict(
    "settings",
    existsSync(CONFIG) ? `${CONFIG} is valid` : `there is no ${CONFIG}, so the defaults apply`,
    faults,
  );
}

/** Whether the path can be read and written, or else made. */
function isUsable(path: string): boolean {
  try {
    accessSync(path, constants.R_OK | constants.W_OK);
    return true;
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === "ENOENT" && isUsable(dirname(path));
  }
}

function checkPermissions({ memoryDir }: Settings): Check[] {
  const modeOf = (path: string): number => (existsSync(path) ? statSync(path).mode : 0);
  const faults: [string, string][] = [];
  if (modeOf(CONFIG) & 0o077) faults.push([`others can read ${CONFIG}`, `Run: chmod 600 ${CONFIG}`]);
  for (const path of ["history.jsonl", "archive.jsonl", "summary.md", "facts.md", "mcp.json"].map((name) =>
    join(memoryDir, name),
  )) {
    if (!isUsable(path))
      faults.push([`${path} cannot be written`, "Make the folder and its files yours, or set PLANCKCLAW_DIR."]);
    else if (modeOf(memoryDir) & 0o011 && modeOf(path) & 0o066)
      faults.push([`others can read ${path}`, `Run: chmod 700 ${memoryDir}`]);
  }
  return verdict("permissions", "only you can read the keys and the memory", faults);
}

function checkFifos(settings: Settings): Check {
  const faultOf = (dir: string): string | undefined =>
    isUsable(dirname(dir)) || existsSync(dir) ? fifoDirFault(dir) : "cannot be made";
  const dirs = fifoDirs(settings);
  const dir = dirs.find((dir) => [undefined, "is a symlink"].includes(faultOf(dir))) ?? dirs[0] ?? "";
  return faultOf(dir)
    ? { name: "FIFO folder", detail: `${dir} ${faultOf(dir)}`, fix: "Set PLANCKCLAW_FIFO_DIR to a folder of your own." }
    : { name: "FIFO folder", detail: dir };
}

function checkMemory({ memoryDir }: Settings): Check[] {
  const text = (name: string): string => readText(join(memoryDir, name));
  const faults = ["soul.md", "summary.md"].flatMap((name): [string, string][] =>
    Buffer.byteLength(text(name)) > TEXT_MAX_BYTES
      ? [[`${name} is over 128 KiB`, "Shorten it. Long texts can go in notes/."]]
      : [],
  );
  const damage = historyDamage(memoryDir);
  if (damage) faults.push([damage, "Mend or delete them."]);
  return verdict("memory", memoryDir, faults);
}

/** Asks the claw bridge what the core would ask it, with no FIFOs, so that no job fires. */
async function examineClaws(settings: Settings): Promise<{ checks: Check[]; parts: Record<string, string> }> {
  if (!settings.bridges.claw.bundled)
    return { checks: [{ name: "claws", detail: "your own bridge is not checked" }], parts: {} };
  const turn = (text: string): string => `__turn__\t${JSON.stringify({ channel: "cli", text })}\n`;
  const input = `${["hello", "!mcp", "!status"].map(turn).join("")}__list_tools__\n`;
  // These turns are not the owner's: they stay out of the journal, and the daily cap does not stop them.
  const frames = await askBridge("claw", settings, input, {
    PLANCKCLAW_FIFO_DIR: "/dev/null",
    PLANCKCLAW_CLAWS: `${settings.env.PLANCKCLAW_CLAWS ?? ""},-journal`,
    PLANCKCLAW_DAILY_TOKENS: "",
  });
  const [hello, mcp, status]: Claw.Turn[] = frames.slice(0, 3).map((frame) => JSON.parse(frame.slice(1)));
  const report = status?.reply ?? "Problem: The claw bridge did not answer.";
  const problems = Array.from(report.matchAll(/^Problem: (.*)/gm), ([, text = ""]): [string, string] => [
    text,
    "Mend the file, or remove it.",
  ]);
  const checks = verdict("claws", report.match(/^Claws: (.*)/m)?.[1] ?? "", problems);
  const servers =
    splitList(settings.env.PLANCKCLAW_CLAWS).includes("mcp") && !mcp?.reply?.startsWith("Error")
      ? mcp?.reply
      : undefined;
  for (const detail of servers?.split("\n") ?? []) {
    checks.push({
      name: "MCP",
      detail,
      fix: detail.includes(": down") ? "Check its entry in mcp.json, and try its command by hand." : undefined,
    });
  }
  return {
    checks,
    parts: { "facts, persona and skills": hello?.system ?? "", tools: frames[3] ?? "", clock: hello?.context ?? "" },
  };
}

function weigh({ env, memoryDir }: Settings, parts: Record<string, string>): Record<string, number> {
  const text = (name: string): string => readText(join(memoryDir, name));
  const lines = text("history.jsonl").split("\n").filter(Boolean);
  const history = lines.slice(Math.max(0, lines.length - Number(env.HISTORY_WINDOW ?? lines.length))).join("\n");
  const all = {
    "soul.md": text("soul.md") || DEFAULT_SOUL,
    "summary.md": text("summary.md"),
    ...parts,
    history: history.slice(-HISTORY_MAX_BYTES),
  };
  const sizes = Object.entries(all).map(([part, content]) => [part, Buffer.byteLength(content)] as const);
  return Object.fromEntries([...sizes, ["total", sizes.reduce((sum, [, size]) => sum + size, 0)]]);
}

const failure = (name: string, error: unknown): Check => ({
  name,
  detail: (error as Error).message,
  fix: "Mend that, and run doctor again.",
});

/** There are no settings, and so nothing more to check, if one of them is wrong. */
function checkSettings(): { checks: Check[]; settings?: Settings } {
  let names: Check[] = [];
  try {
    names = checkNames();
    return { checks: names, settings: settingsOf(loadEnv()) };
  } catch (error) {
    return { checks: [...names.filter((check) => check.fix), failure("settings", error)] };
  }
}

export async function main(args: string[]): Promise<number> {
  const { values } = parse(args, USAGE, { json: FLAG });
  const { checks, settings } = checkSettings();
  checks.unshift(await checkPlatform());
  let promptBytes: Record<string, number> = {};
  const steps = {
    permissions: checkPermissions,
    "FIFO folder": checkFifos,
    memory: checkMemory,
    model: checkModel,
    chat: checkChat,
    async claws(settings: Settings): Promise<Check[]> {
      const claws = await examineClaws(settings);
      promptBytes = weigh(settings, claws.parts);
      return claws.checks;
    },
  };
  for (const [name, step] of Object.entries(steps)) {
    try {
      if (settings) checks.push(...[await step(settings)].flat());
    } catch (error) {
      checks.push(failure(name, error));
    }
  }

  const ok = checks.every((check) => !check.fix);
  if (values.json)
    console.log(JSON.stringify({ ok, checks: checks.map((check) => ({ ok: !check.fix, ...check })), promptBytes }));
  else {
    for (const { name, detail, fix } of checks)
      console.log(`${fix ? "FAIL" : "ok  "}  ${name}: ${Bun.stripANSI(detail)}${fix ? `\n      Fix: ${fix}` : ""}`);
    if (promptBytes.total) console.log("\nEach message's prompt, at about 4 bytes a token:");
    for (const [part, size] of Object.entries(promptBytes)) console.log(`${bytesText(size).padStart(10)}  ${part}`);
  }
  return ok ? 0 : 1;
}
