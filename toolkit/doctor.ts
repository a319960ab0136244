// `planckclaw doctor`: checks each part of the set-up, and says how to mend what fails.

import { accessSync, constants, existsSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { type Settings, settingsOf, unusedSettings } from "./lib/bridges.ts";
import { bytesText, FLAG, parse, printable, printableJson } from "./lib/command.ts";
import { CONFIG, EX_CONFIG, parseConfig } from "./lib/config.ts";
import { fifoDirFault, fifoDirs } from "./lib/fifos.ts";
import { readText } from "./lib/files.ts";
import { COMMAND, prepareCore, ROOT, requirePlatform } from "./lib/install.ts";
import { DEFAULT_SOUL, historyDamage } from "./lib/memory.ts";
import { type Check, checkModel, type Trial, tryClaws } from "./lib/probe.ts";
import { checkChat } from "./lib/probe-chats.ts";
import { loadEnv, RULES, splitList } from "./lib/settings.ts";

const USAGE = `Usage: planckclaw doctor [--json]

Checks the set-up in this folder, and shows what the prompt weighs. It sends the model one request,
with your soul and tools but no history. Exits with 1 if a check fails.`;

const TEXT_MAX_BYTES = 128 * 1024;
const HISTORY_MAX_BYTES = 256 * 1024;
/** A name is a typo of a setting if it differs in a quarter of the letters at most, and in no more than this. */
const TYPO_MAX_LETTERS = 4;
const PRIVATE_FILES = ["history.jsonl", "archive.jsonl", "summary.md", "facts.md", "mcp.json"];
const OthersMay = { Anything: 0o077, Enter: 0o011, ReadOrWrite: 0o066 };

type Fault = [detail: string, fix: string];

const verdict = (name: string, good: string, faults: Fault[]): Check[] =>
  faults.length ? faults.map(([detail, fix]) => ({ name, detail, fix })) : [{ name, detail: good }];

async function checkPlatform(): Promise<Check> {
  const detail = `${process.platform} ${process.arch}, Bun ${Bun.version}`;
  try {
    requirePlatform();
  } catch (error) {
    return { name: "platform", detail, fix: (error as Error).message };
  }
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

/** How many letters must be added, dropped or changed to turn one word into the other. */
function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, j) => j);
  for (const [i, letter] of [...a].entries()) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) {
      const added = (next[j] ?? 0) + 1;
      const dropped = (row[j + 1] ?? 0) + 1;
      const changed = (row[j] ?? 0) + Number(letter !== b[j]);
      next.push(Math.min(added, dropped, changed));
    }
    row = next;
  }
  return row[b.length] ?? 0;
}

/** A name that is far from every setting is taken to be for one of the owner's claws. */
function checkNames(): Check[] {
  const faults: Fault[] = [];
  for (const { name, line } of parseConfig(readText(CONFIG))) {
    if (name in RULES) continue;
    const distance = (known: string): number => editDistance(name.toUpperCase(), known);
    const [nearest = ""] = Object.keys(RULES).sort((a, b) => distance(a) - distance(b));
    const isClose = distance(nearest) <= Math.min(TYPO_MAX_LETTERS, nearest.length / 4);
    const isTypo = isClose || name.startsWith("PLANCKCLAW_");
    if (isTypo) faults.push([`${CONFIG} line ${line}: there is no setting ${name}`, `Did you mean ${nearest}?`]);
  }
  const good = existsSync(CONFIG) ? `${CONFIG} is valid` : `there is no ${CONFIG}, so the defaults apply`;
  return verdict("settings", good, faults);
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
  const faults: Fault[] = [];
  if (modeOf(CONFIG) & OthersMay.Anything) faults.push([`others can read ${CONFIG}`, `Run: chmod 600 ${CONFIG}`]);
  for (const path of PRIVATE_FILES.map((name) => join(memoryDir, name))) {
    if (!isUsable(path)) {
      faults.push([`${path} cannot be written`, "Make the folder and its files yours, or set PLANCKCLAW_DIR."]);
    } else if (modeOf(memoryDir) & OthersMay.Enter && modeOf(path) & OthersMay.ReadOrWrite) {
      faults.push([`others can read ${path}`, `Run: chmod 700 ${memoryDir}`]);
    }
  }
  return verdict("permissions", "only you can read the keys and the memory", faults);
}

function checkFifos(settings: Settings): Check {
  const faultOf = (dir: string): string | undefined =>
    isUsable(dirname(dir)) || existsSync(dir) ? fifoDirFault(dir) : "cannot be made";
  const dirs = fifoDirs(settings);
  // The launcher takes the first that is sound, but goes no further than a symlink.
  const endsSearch = (dir: string): boolean => !faultOf(dir) || faultOf(dir) === "is a symlink";
  const dir = dirs.find(endsSearch) ?? dirs[0] ?? "";
  const fault = faultOf(dir);
  if (!fault) return { name: "FIFO folder", detail: dir };
  return { name: "FIFO folder", detail: `${dir} ${fault}`, fix: "Set PLANCKCLAW_FIFO_DIR to a folder of your own." };
}

function checkMemory({ memoryDir }: Settings): Check[] {
  const isTooLong = (name: string): boolean => Buffer.byteLength(readText(join(memoryDir, name))) > TEXT_MAX_BYTES;
  const tooLong = ["soul.md", "summary.md"].filter(isTooLong);
  const faults = tooLong.map((name): Fault => [`${name} is over 128 KiB`, "Shorten it. Long texts can go in notes/."]);
  const damage = historyDamage(memoryDir);
  if (damage) faults.push([damage, "Mend or delete them."]);
  return verdict("memory", memoryDir, faults);
}

const isOn = (claw: string, { env }: Settings): boolean => splitList(env.PLANCKCLAW_CLAWS).includes(claw);

function checkClaws(settings: Settings, trial?: Trial): Check[] {
  if (!trial) return [{ name: "claws", detail: "your own bridge is not checked" }];
  const { status = "Problem: The claw bridge did not answer.", mcp = "" } = trial;
  const problems = Array.from(
    status.matchAll(/^Problem: (.*)/gm),
    ([, text = ""]): Fault => [text, "Mend that, or switch the claw off."],
  );
  const checks = verdict("claws", status.match(/^Claws: (.*)/m)?.[1] ?? "", problems);
  const servers = isOn("mcp", settings) && !mcp.startsWith("Error") ? mcp.split("\n") : [];
  for (const detail of servers) {
    const fix = detail.includes(": down") ? "Check its entry in mcp.json, and try its command by hand." : undefined;
    checks.push({ name: "MCP", detail, fix });
  }
  return checks;
}

async function checkSandbox(settings: Settings): Promise<Check[]> {
  if (!isOn("shell", settings)) return [];
  const shell: typeof import("../claws/optional/shell.ts") = await import(join(ROOT, "claws/optional/shell.ts"));
  const proofs = await shell.proveSandbox(settings.env);
  const fix = (detail?: string): string => `${detail ?? ""} Until that is mended, switch the shell claw off.`.trim();
  return proofs.map(({ name, ok, detail }) => ({ name: "sandbox", detail: name, fix: ok ? undefined : fix(detail) }));
}

/** The bytes of each part of a prompt. */
function weigh({ env, memoryDir }: Settings, trial?: Trial): Record<string, number> {
  const text = (name: string): string => readText(join(memoryDir, name));
  const lines = text("history.jsonl").split("\n").filter(Boolean);
  const shown = Math.min(lines.length, Number(env.HISTORY_WINDOW ?? lines.length));
  const history = lines.slice(lines.length - shown).join("\n");
  const parts = {
    "soul.md": text("soul.md") || DEFAULT_SOUL,
    "summary.md": text("summary.md"),
    "facts, persona and skills": trial?.orders.system ?? "",
    tools: trial ? JSON.stringify(trial.tools) : "",
    clock: trial?.orders.context ?? "",
    history: history.slice(-HISTORY_MAX_BYTES),
  };
  const sizes = Object.entries(parts).map(([part, content]) => [part, Buffer.byteLength(content)] as const);
  const total = sizes.reduce((sum, [, size]) => sum + size, 0);
  return { ...Object.fromEntries(sizes), total };
}

const failure = (name: string, error: unknown): Check => ({
  name,
  detail: (error as Error).message,
  fix: `Mend that, and run \`${COMMAND} doctor\` again.`,
});

/** There are no settings, and so nothing more to check, if one of them is wrong. */
function checkSettings(): { checks: Check[]; settings?: Settings } {
  let names: Check[] = [];
  try {
    names = checkNames();
    const settings = settingsOf(loadEnv());
    const unused = unusedSettings(settings).map((fault) => ({ name: "settings", ...fault }));
    return { checks: [...names, ...unused], settings };
  } catch (error) {
    return { checks: [...names.filter((check) => check.fix), failure("settings", error)] };
  }
}

type Report = { checks: Check[]; promptBytes: Record<string, number> };

async function examine(settings: Settings): Promise<Report> {
  const report: Report = { checks: [], promptBytes: {} };
  const trial = await tryClaws(settings);
  const steps = {
    permissions: checkPermissions,
    "FIFO folder": checkFifos,
    memory: checkMemory,
    model: () => checkModel(settings, trial),
    chat: checkChat,
    claws: () => checkClaws(settings, trial),
    sandbox: checkSandbox,
    prompt(): Check[] {
      report.promptBytes = weigh(settings, trial);
      return [];
    },
  };
  for (const [name, step] of Object.entries(steps)) {
    const checks = await Promise.try(async () => step(settings)).catch((error) => failure(name, error));
    report.checks.push(...[checks].flat());
  }
  return report;
}

function print({ checks, promptBytes }: Report): void {
  for (const { name, detail, fix } of checks) {
    console.log(printable(`${fix ? "FAIL" : "ok  "}  ${name}: ${Bun.stripANSI(detail)}`));
    if (fix) console.log(printable(`      Fix: ${fix}`));
  }
  if (promptBytes.total) console.log("\nEach message's prompt, at about 4 bytes a token:");
  for (const [part, size] of Object.entries(promptBytes)) console.log(`${bytesText(size).padStart(10)}  ${part}`);
}

export async function main(args: string[]): Promise<number> {
  const { values } = parse(args, USAGE, { json: FLAG });
  const { checks: ofSettings, settings } = checkSettings();
  const platform = await checkPlatform();
  const { checks: others = [], promptBytes = {} } = settings ? await examine(settings) : {};
  const checks = [platform, ...ofSettings, ...others];
  const ok = checks.every((check) => !check.fix);
  const withVerdicts = checks.map((check) => ({ ok: !check.fix, ...check }));
  if (values.json) console.log(printableJson({ ok, checks: withVerdicts, promptBytes }));
  else print({ checks, promptBytes });
  return ok ? 0 : 1;
}
