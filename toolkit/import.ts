// `planckclaw import openclaw`: adds what an OpenClaw installation has to this folder. It only ever adds.
//
// It first makes a plan, which lists each thing to add and each that is left behind. Nothing is written until the
// plan is whole. So a dry run says just what a real one does, and a source that cannot be read changes nothing.

import * as fs from "node:fs";
import { join } from "node:path";
import { checkJobs, load as loadJobs } from "../claws/optional/schedule.ts";
import {
  entriesAt,
  namesIn,
  type OpenClaw,
  readConfig,
  readConversations,
  readJobs,
  resolveValue,
  type Skip,
  workspaceOf,
} from "./import-openclaw.ts";
import { NEEDS_FLAG, planSettings } from "./import-settings.ts";
import { FLAG, parse, usageError } from "./lib/command.ts";
import { CONFIG, configValues } from "./lib/config.ts";
import { decode, readBytes, readText, replaceFile } from "./lib/files.ts";
import { DEFAULT_SOUL, lockMemory, undoCompaction } from "./lib/memory.ts";
import { type Env, expandHome, folders, loadEnv, SECRET_FILE, SECRET_TEXT } from "./lib/settings.ts";

const USAGE = `Usage: planckclaw import openclaw [DIR] [--dry-run] [--secrets] [--json]

Brings in the persona, facts, notes, skills, MCP servers, jobs (paused), heartbeat (off), settings and conversations
of the OpenClaw in DIR (default: $OPENCLAW_STATE_DIR or ~/.openclaw). It changes nothing there, and overwrites
nothing here.

  --dry-run  only say what it would do
  --secrets  bring keys and tokens too`;

const ALREADY_HERE = "it is already here";

export type Plan = {
  openclaw: OpenClaw;
  memoryDir: string;
  /** What config.env sets now. */
  saved: Env;
  withSecrets: boolean;
  /** The optional claws that what was found needs. */
  claws: Set<string>;
  add(what: string, write: () => void): void;
  skip: Skip;
  /** What the owner should know or do next. */
  notes: string[];
};

// ---------------------------------------------------------------- Files

/** Where each file or folder of the workspace goes in the memory folder. */
const DESTINATIONS = new Map([
  ["SOUL.md", "soul.md"],
  ["MEMORY.md", "facts.md"],
  ["IDENTITY.md", "IDENTITY.md"],
  ["USER.md", "USER.md"],
  ["AGENTS.md", "AGENTS.md"],
  ["TOOLS.md", "TOOLS.md"],
  ["HEARTBEAT.md", "HEARTBEAT.md"],
  ["memory", "notes"],
  ["skills", "skills"],
]);
/** Where OpenClaw's text goes if the owner has their own of that name. */
const ASIDE = "notes/openclaw/";
const OWNER_BITS = 0o700;
const OWNER_READ_WRITE = 0o600;

const canGoAside = (name: string): boolean =>
  name.endsWith(".md") && !name.startsWith("skills/") && !name.startsWith(ASIDE);

function planFile(plan: Plan, from: string, to: string, mode: number): void {
  if (to.startsWith("skills/")) plan.claws.add("skills");
  const bytes = fs.readFileSync(from);
  const target = join(plan.memoryDir, to);
  const present = readText(target);
  if (fs.existsSync(target) && present.includes(decode(bytes))) {
    plan.skip(to, ALREADY_HERE);
  } else if (present === "" || present === DEFAULT_SOUL) {
    plan.add(to, () => replaceFile(target, bytes, (mode & OWNER_BITS) | OWNER_READ_WRITE));
  } else if (canGoAside(to)) {
    plan.skip(to, `yours is kept; OpenClaw's goes to ${ASIDE}${to}`);
    planFile(plan, from, ASIDE + to, mode);
  } else {
    plan.skip(to, "yours is kept");
  }
}

/** A link is followed at the top, and where it stands for a whole skill. A deeper one could lead anywhere. */
function planCopy(plan: Plan, from: string, to: string, followLink = true): void {
  const stats = followLink && fs.existsSync(from) ? fs.statSync(from) : fs.lstatSync(from);
  if (stats.isDirectory()) {
    for (const name of namesIn(from)) planCopy(plan, join(from, name), `${to}/${name}`, to === "skills");
  } else if (!stats.isFile()) {
    plan.skip(from, "it is not a plain file");
  } else if (SECRET_FILE.test(from) && !plan.withSecrets) {
    plan.skip(from, NEEDS_FLAG);
  } else {
    planFile(plan, from, to, stats.mode);
  }
}

function planFiles(plan: Plan): void {
  const { root } = plan.openclaw;
  const workspace = workspaceOf(plan.openclaw);
  for (const name of namesIn(workspace)) {
    const path = join(workspace, name);
    const destination = DESTINATIONS.get(name);
    if (destination) planCopy(plan, path, destination);
    else if (name === "BOOTSTRAP.md") plan.skip(path, "it is for OpenClaw's first run");
    else plan.skip(path, "it is not persona, memory or a skill");
  }
  for (const name of namesIn(join(root, "skills"))) {
    const isOverridden = fs.existsSync(join(workspace, "skills", name));
    if (!isOverridden) planCopy(plan, join(root, "skills", name), `skills/${name}`);
  }
  for (const name of namesIn(root)) {
    const path = join(root, name);
    if (name.startsWith("workspace") && path !== workspace) plan.skip(path, "it is another agent's workspace");
  }
}

// ---------------------------------------------------------------- MCP servers and jobs

const JOB_TEXT_SHOWN = 40;

/** Only plain JSON is added to, since comments would not survive. */
function readJson(plan: Plan, name: string): Record<string, unknown> | undefined {
  try {
    const text = readText(join(plan.memoryDir, name)).trim();
    return Object(JSON.parse(text || "{}"));
  } catch {
    plan.skip(`additions to ${name}`, "yours is not plain JSON, and is left alone");
  }
}

function writeJson(plan: Plan, name: string, value: unknown): void {
  replaceFile(join(plan.memoryDir, name), `${JSON.stringify(value, null, 2)}\n`);
}

/** A server's entry for mcp.json. Any value in `env` or `headers` may be a secret; without one, it is disabled. */
function convertServer(plan: Plan, name: string, server: unknown): object {
  const { command, args, cwd, url, env, headers, enabled } = Object(server);
  let isDisabled = enabled === false;

  function resolveEntry([key, value]: [string, unknown]): [string, string] {
    try {
      if (!plan.withSecrets) throw new Error(NEEDS_FLAG);
      return [key, resolveValue(plan.openclaw, typeof value === "object" ? value : String(value))];
    } catch (error) {
      plan.skip(`${key} of MCP server ${name}`, `${(error as Error).message}; the server is disabled`);
      isDisabled = true;
      return [key, ""];
    }
  }
  const resolveAll = (values?: object) => values && Object.fromEntries(Object.entries(values).map(resolveEntry));

  const entry = { command, args, cwd, url, env: resolveAll(env), headers: resolveAll(headers) };
  return isDisabled ? { ...entry, disabled: true } : entry;
}

function planServers(plan: Plan): void {
  const found = entriesAt(plan.openclaw.config, "mcp.servers");
  if (!found.length) return;
  const file = readJson(plan, "mcp.json");
  if (!file) return;
  plan.claws.add("mcp");
  const mcpServers = Object(file.mcpServers);
  for (const [name, server] of found) {
    const what = `MCP server ${name}`;
    const { args, url } = Object(server);
    if (Object.hasOwn(mcpServers, name)) {
      plan.skip(what, ALREADY_HERE);
    } else if (!plan.withSecrets && SECRET_TEXT.test(JSON.stringify([args, url]))) {
      plan.skip(what, "its arguments or URL may hold a secret, which takes --secrets");
    } else {
      mcpServers[name] = convertServer(plan, name, server);
      plan.add(what, () => writeJson(plan, "mcp.json", { ...file, mcpServers }));
    }
  }
}

function planJobs(plan: Plan): void {
  const found = readJobs(plan.openclaw, plan.skip);
  if (!found.length) return;
  const file = readJson(plan, "jobs.json");
  if (!file) return;
  plan.claws.add("schedule");
  const { jobs } = loadJobs({ read: () => JSON.stringify(file) });
  for (const job of found) {
    const what = `job ${JSON.stringify(job.text.slice(0, JOB_TEXT_SHOWN))}`;
    try {
      if (jobs.some((known) => known.imported === job.imported)) throw new Error(ALREADY_HERE);
      const id = Math.max(0, ...jobs.map((known) => known.id)) + 1;
      const checked = checkJobs({ jobs: [{ id, ...job }] });
      jobs.push(...checked.jobs);
      plan.add(`${what}, paused`, () => writeJson(plan, "jobs.json", { version: 1, ...file, jobs }));
    } catch (error) {
      plan.skip(what, (error as Error).message);
    }
  }
}

// ---------------------------------------------------------------- Conversations

const IMPORTED_ID = /"id":"(openclaw:[^"]*)"/g;
const LINE_FEED = 0x0a;

function planConversations(plan: Plan): void {
  const path = join(plan.memoryDir, "archive.jsonl");
  const archive = readBytes(path);
  const knownIds = new Set(Array.from(archive.toString().matchAll(IMPORTED_ID), ([, id]) => id));
  const found = readConversations(plan.openclaw, plan.skip);
  const lines: string[] = [];
  for (const line of found) {
    if (!knownIds.has(line.id)) lines.push(`${JSON.stringify(line)}\n`);
    knownIds.add(line.id);
  }
  const repeats = found.length - lines.length;
  if (repeats) plan.skip(`${repeats} messages`, "they are already in the archive");
  if (!lines.length) return;
  const lacksLineEnd = archive.length > 0 && archive.at(-1) !== LINE_FEED;
  const added = Buffer.from((lacksLineEnd ? "\n" : "") + lines.join(""));
  plan.add(`${lines.length} messages, to archive.jsonl`, () => replaceFile(path, Buffer.concat([archive, added])));
}

// ---------------------------------------------------------------- The command

/** A folder with any of these is an OpenClaw installation. */
const LANDMARKS = ["openclaw.json", "workspace", "agents"];
const STEPS = [planFiles, planServers, planJobs, planConversations, planSettings];
const CONTROL_CHARACTER = /\p{Cc}/gu;

type Report = { dryRun: boolean; imported: string[]; skipped: { what: string; why: string }[]; notes: string[] };

function describe({ dryRun, imported, skipped, notes }: Report): string {
  const verb = dryRun ? "Would import" : "Imported";
  const lines = [
    ...imported.map((what) => `${verb} ${what}`),
    ...skipped.map(({ what, why }) => `Skipped ${what}: ${why}`),
    ...notes,
  ];
  if (!lines.length) return "Nothing to import.";
  return lines.map((line) => line.replace(CONTROL_CHARACTER, " ")).join("\n");
}

export async function main(args: string[]): Promise<number> {
  const { values, positionals } = parse(args, USAGE, { "dry-run": FLAG, secrets: FLAG, json: FLAG }, 2);
  const [source, dir = process.env.OPENCLAW_STATE_DIR || "~/.openclaw"] = positionals;
  if (source !== "openclaw") throw usageError("The one source is openclaw.");
  const root = expandHome(dir);
  if (!LANDMARKS.some((name) => fs.existsSync(join(root, name)))) throw new Error(`There is no OpenClaw in ${root}.`);
  const { memoryDir } = folders(loadEnv());
  const openclaw = { root, config: readConfig(root) };
  const dryRun = Boolean(values["dry-run"]);
  if (!dryRun) {
    if (!fs.existsSync(memoryDir)) console.error(`planckclaw: Making a new memory folder, ${memoryDir}`);
    await lockMemory(memoryDir);
    undoCompaction(memoryDir);
  }

  const report: Report = { dryRun, imported: [], skipped: [], notes: [] };
  const writes: (() => void)[] = [];
  const plan: Plan = {
    openclaw,
    memoryDir,
    saved: configValues(readText(CONFIG)),
    withSecrets: Boolean(values.secrets),
    claws: new Set(),
    add(what, write) {
      report.imported.push(what);
      writes.push(write);
    },
    skip: (what, why) => report.skipped.push({ what, why }),
    notes: report.notes,
  };
  for (const step of STEPS) step(plan);
  if (!dryRun) for (const write of writes) write();
  console.log(values.json ? JSON.stringify(report) : describe(report));
  return 0;
}
