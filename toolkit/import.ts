// `planckclaw import openclaw`: adds what an OpenClaw installation has to this folder. It only ever adds.

import * as fs from "node:fs";
import { join } from "node:path";
import { checkJobs, load as loadJobs } from "../claws/optional/schedule.ts";
import {
  conversations,
  dig,
  jobs,
  list,
  readConfig,
  type Skip,
  secretOf,
  storedKeys,
  workspaceOf,
} from "./import-openclaw.ts";
import { FLAG, parse, usageError } from "./lib/command.ts";
import { CONFIG, configValues, updateConfig } from "./lib/config.ts";
import { decode, readBytes, readText, replaceFile } from "./lib/files.ts";
import { DEFAULT_SOUL, lockMemory, undoCompaction } from "./lib/memory.ts";
import { complaint, expandHome, folders, loadEnv, SECRET_FILE, SECRET_TEXT, splitList } from "./lib/settings.ts";

const USAGE = `Usage: planckclaw import openclaw [DIR] [--dry-run] [--secrets] [--json]

Brings in the persona, facts, notes, skills, MCP servers, jobs (paused), settings and conversations of the OpenClaw
in DIR (default: $OPENCLAW_STATE_DIR or ~/.openclaw). It changes nothing there, and overwrites nothing here.

  --dry-run  only say what it would do
  --secrets  bring keys and tokens too`;

const HOMES: Record<string, string> = {
  "SOUL.md": "soul.md",
  "MEMORY.md": "facts.md",
  "HEARTBEAT.md": "notes/HEARTBEAT.md",
  memory: "notes",
  ...Object.fromEntries(["IDENTITY.md", "USER.md", "AGENTS.md", "TOOLS.md", "skills"].map((name) => [name, name])),
};
const NEEDS_FLAG = "it is a secret, which takes --secrets";

type Move = {
  root: string;
  config: unknown;
  memoryDir: string;
  secrets: boolean;
  /** The optional claws that what was found needs. */
  claws: Set<string>;
  add(what: string, write: () => void): void;
  skip: Skip;
};

function copy(from: string, to: string, move: Move, top = true): void {
  const stats = top && fs.existsSync(from) ? fs.statSync(from) : fs.lstatSync(from);
  if (stats.isDirectory()) {
    for (const name of list(from)) copy(join(from, name), `${to}/${name}`, move, to === "skills");
    return;
  }
  if (!stats.isFile()) return void move.skip(from, "it is not a plain file");
  if (SECRET_FILE.test(from) && !move.secrets) return void move.skip(from, NEEDS_FLAG);
  if (to.startsWith("skills/")) move.claws.add("skills");
  const bytes = fs.readFileSync(from);
  const target = join(move.memoryDir, to);
  if (fs.existsSync(target) && readText(target).includes(decode(bytes)))
    return void move.skip(to, "it is already here");
  if (!fs.existsSync(target) || ["", DEFAULT_SOUL].includes(readText(target)))
    return void move.add(to, () => replaceFile(target, bytes, (stats.mode & 0o700) | 0o600));
  const aside = to.endsWith(".md") && !/^(skills|notes\/openclaw)\//.test(to) && `notes/openclaw/${to}`;
  move.skip(to, `yours is kept${aside ? `; OpenClaw's goes to ${aside}` : ""}`);
  if (aside) copy(from, aside, move);
}

function importFiles(move: Move): void {
  const workspace = workspaceOf(move.root, move.config);
  for (const name of list(workspace)) {
    const home = HOMES[name];
    if (typeof home === "string") copy(join(workspace, name), home, move);
    else
      move.skip(
        join(workspace, name),
        name === "BOOTSTRAP.md" ? "it is for OpenClaw's first run" : "it is not persona, memory or a skill",
      );
  }
  for (const name of list(join(move.root, "skills"))) {
    if (!fs.existsSync(join(workspace, "skills", name))) copy(join(move.root, "skills", name), `skills/${name}`, move);
  }
  for (const name of list(move.root).filter(
    (name) => name.startsWith("workspace") && join(move.root, name) !== workspace,
  )) {
    move.skip(join(move.root, name), "it is another agent's workspace");
  }
}

/** Only plain JSON is added to, since comments would not survive. */
function readJson(name: string, move: Move): Record<string, unknown> | undefined {
  try {
    return Object(JSON.parse(readText(join(move.memoryDir, name)).trim() || "{}"));
  } catch {
    move.skip(`additions to ${name}`, "yours is not plain JSON, and is left alone");
  }
}

const writeJson = (name: string, value: unknown, move: Move): void =>
  replaceFile(join(move.memoryDir, name), `${JSON.stringify(value, null, 2)}\n`);

function importServers(move: Move): void {
  const found = Object.entries(Object(dig(move.config, "mcp.servers")));
  const file = found.length && readJson("mcp.json", move);
  if (!file) return;
  const servers = Object(file.mcpServers);
  for (const [name, given] of found) {
    const { command, args, cwd, url, env, headers, enabled } = Object(given);
    move.claws.add("mcp");
    if (Object.hasOwn(servers, name)) move.skip(`MCP server ${name}`, "it is already here");
    else if (!move.secrets && SECRET_TEXT.test(JSON.stringify([args, url])))
      move.skip(`MCP server ${name}`, "its arguments or URL may hold a secret, which takes --secrets");
    else {
      let disabled = enabled === false || undefined;
      const fill = ([key, value]: [string, unknown]): [string, string] => {
        try {
          if (!move.secrets) throw new Error(NEEDS_FLAG);
          return [key, secretOf(move.root, move.config, typeof value === "object" ? value : String(value))];
        } catch (error) {
          move.skip(`${key} of MCP server ${name}`, `${(error as Error).message}; the server is disabled`);
          disabled = true;
          return [key, ""];
        }
      };
      const [variables, fields] = [env, headers].map(
        (values) => values && Object.fromEntries(Object.entries(values).map(fill)),
      );
      servers[name] = { command, args, cwd, url, env: variables, headers: fields, disabled };
      move.add(`MCP server ${name}`, () => writeJson("mcp.json", { ...file, mcpServers: servers }, move));
    }
  }
}

function importJobs(move: Move): void {
  const found = jobs(move.root, move.skip);
  const file = found.length && readJson("jobs.json", move);
  if (!file) return;
  const all = loadJobs({ read: () => JSON.stringify(file) }).jobs;
  for (const job of found) {
    const what = `job ${JSON.stringify(job.text.slice(0, 40))}`;
    move.claws.add("schedule");
    try {
      if (all.some((known) => known.imported === job.imported)) throw new Error("it is already here");
      const id = Math.max(0, ...all.map((known) => known.id)) + 1;
      all.push(...checkJobs({ jobs: [{ id, ...job }] }).jobs);
      move.add(`${what}, paused`, () => writeJson("jobs.json", { version: 1, ...file, jobs: all }, move));
    } catch (error) {
      move.skip(what, (error as Error).message);
    }
  }
}

function importConversations(move: Move): void {
  const archive = join(move.memoryDir, "archive.jsonl");
  const old = readBytes(archive);
  const known = new Set(Array.from(old.toString().matchAll(/"id":"(openclaw:[^"]*)"/g), ([, id]) => id));
  const all = conversations(move.root, move.skip);
  const lines = all.filter(({ id }) => !known.has(id) && known.add(id)).map((line) => `${JSON.stringify(line)}\n`);
  if (lines.length < all.length) move.skip(`${all.length - lines.length} messages`, "they are already in the archive");
  const added = Buffer.from((old.length && old.at(-1) !== 10 ? "\n" : "") + lines.join(""));
  if (lines.length)
    move.add(`${lines.length} messages, to archive.jsonl`, () => replaceFile(archive, Buffer.concat([old, added])));
}

function importSettings(move: Move): void {
  const { root, config, skip } = move;
  const saved = configValues(readText(CONFIG));
  const set = (name: string, given: unknown, secret = false): void => {
    if (given === undefined) return;
    try {
      if (saved[name]) throw new Error(`it is already set in ${CONFIG}`);
      if (secret && !move.secrets) throw new Error(NEEDS_FLAG);
      const value = secretOf(root, config, typeof given === "number" ? String(given) : given);
      const wrong = complaint(name, value);
      if (wrong) throw new Error(wrong);
      move.add(name, () => updateConfig({ [name]: value }));
    } catch (error) {
      skip(name, (error as Error).message);
    }
  };
  const inEnvFile = (name: string): string | undefined =>
    new RegExp(`^(export )?${name}=`, "m").test(readText(join(root, ".env"))) ||
    dig(config, `env.${name}`) ||
    dig(config, `env.vars.${name}`)
      ? `\${${name}}`
      : undefined;

  set("TZ", dig(config, "agents.defaults.userTimezone"));
  const primary = dig(config, "agents.defaults.model.primary") ?? dig(config, "agents.defaults.model");
  const [, provider = "", model] = String(primary).match(/^([\w-]+)\/(.+)/) ?? [];
  const baseUrl =
    dig(config, `models.providers.${provider}.baseUrl`) ??
    (provider === "openrouter" ? "https://openrouter.ai/api/v1" : undefined);
  const [prefix, other] = provider === "anthropic" ? ["ANTHROPIC", "OPENAI"] : ["OPENAI", "ANTHROPIC"];
  const compatible =
    ["anthropic", "openai"].includes(provider) ||
    (baseUrl && dig(config, `models.providers.${provider}.api`) !== "anthropic-messages");
  // One provider's key must never be sent to another's URL.
  const taken =
    saved[`${other}_API_KEY`] ||
    saved[`${other}_BASE_URL`] ||
    ((baseUrl ?? "") !== (saved[`${prefix}_BASE_URL`] ?? "") &&
      (saved[`${prefix}_API_KEY`] || saved[`${prefix}_BASE_URL`]));
  if (model && compatible && !taken) {
    set("PLANCKCLAW_MODEL", model);
    set(`${prefix}_BASE_URL`, baseUrl);
    set(
      `${prefix}_API_KEY`,
      dig(config, `models.providers.${provider}.apiKey`) ??
        storedKeys(root).get(provider) ??
        inEnvFile(`${provider.toUpperCase()}_API_KEY`),
      true,
    );
  } else if (primary)
    skip(
      `the model ${JSON.stringify(primary)}`,
      taken ? "you have set up another provider" : "its provider has no known OpenAI-compatible URL",
    );

  for (const [name, channel] of Object.entries(Object(dig(config, "channels")))) {
    if (name !== "discord" && name !== "telegram") {
      skip(`the channel ${name}`, "there is no bridge for it");
      continue;
    }
    const [account, ...others] = Object.entries(Object(dig(channel, "accounts"))).sort(
      ([a], [b]) => Number(b === "default") - Number(a === "default"),
    );
    for (const [id] of others) skip(`the ${name} account ${id}`, "an agent has one account");
    const { token, botToken, allowFrom, dm } = { ...Object(channel), ...Object(account?.[1]) };
    const [owner, ...guests] = [allowFrom ?? dm?.allowFrom ?? []]
      .flat()
      .flatMap((id) => String(id).match(/^(?:\w+:)?(\d+)$/)?.[1] ?? []);
    if (guests.length) skip(`the ${name} users ${guests.join(", ")}`, "an agent has one owner");
    set(`${name.toUpperCase()}_OWNER_ID`, owner);
    set(`${name.toUpperCase()}_BOT_TOKEN`, token ?? botToken ?? inEnvFile(`${name.toUpperCase()}_BOT_TOKEN`), true);
  }
  for (const key of Object.keys(Object(config))) {
    if (!["agents", "channels", "mcp", "models", "env", "secrets", "meta"].includes(key))
      skip(`the settings under ${key}`, "they have no counterpart");
  }
  const off = [...move.claws].filter((name) => !splitList(saved.PLANCKCLAW_CLAWS).includes(name)).join(",");
  if (off && saved.PLANCKCLAW_CLAWS) skip("PLANCKCLAW_CLAWS", `yours is kept; add ${off} to it`);
  else if (off) set("PLANCKCLAW_CLAWS", off);
}

export async function main(args: string[]): Promise<number> {
  const { values, positionals } = parse(args, USAGE, { "dry-run": FLAG, secrets: FLAG, json: FLAG }, 2);
  if (positionals[0] !== "openclaw") throw usageError("The one source is openclaw.");
  const root = expandHome(positionals[1] ?? (process.env.OPENCLAW_STATE_DIR || "~/.openclaw"));
  if (!["openclaw.json", "workspace", "agents"].some((name) => fs.existsSync(join(root, name))))
    throw new Error(`There is no OpenClaw in ${root}.`);
  const dryRun = Boolean(values["dry-run"]);
  const { memoryDir } = folders(loadEnv());
  const config = readConfig(root);
  if (!dryRun) {
    await lockMemory(memoryDir);
    undoCompaction(memoryDir);
  }

  const added: [what: string, write: () => void][] = [];
  const skipped: { what: string; why: string }[] = [];
  const move: Move = {
    root,
    config,
    memoryDir,
    secrets: Boolean(values.secrets),
    claws: new Set(),
    add: (what, write) => added.push([what, write]),
    skip: (what, why) => skipped.push({ what, why }),
  };
  for (const step of [importFiles, importServers, importJobs, importConversations, importSettings]) step(move);
  if (!dryRun) for (const [, write] of added) write();

  const imported = added.map(([what]) => what);
  const lines = [
    ...imported.map((what) => `${dryRun ? "Would import" : "Imported"} ${what}`),
    ...skipped.map(({ what, why }) => `Skipped ${what}: ${why}`),
  ];
  console.log(
    values.json
      ? JSON.stringify({ dryRun, imported, skipped })
      : lines.map((line) => line.replace(/\p{Cc}/gu, " ")).join("\n") || "Nothing to import.",
  );
  return 0;
}
