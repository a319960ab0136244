// The settings: config.env in the working folder, then the environment, then flags.
// No message here repeats a secret.

import { accessSync, constants, existsSync, statSync } from "node:fs";
import { homedir } from "node:os";
import { basename, join, resolve } from "node:path";
import { CONFIG, parseConfig, SetupError } from "./config.ts";
import { readText } from "./files.ts";

export const ROOT = resolve(import.meta.dirname, "../..");

function commandHere(): string {
  if (ROOT.includes("/node_modules/") || Bun.main.startsWith("/$bunfs/")) return "planckclaw";
  return process.cwd() === ROOT ? "bun launch.ts" : `bun ${join(ROOT, "launch.ts")}`;
}

/** What the owner types to run PlanckClaw from this folder. Every hint names it. */
export const COMMAND = commandHere();

export type Env = Record<string, string | undefined>;
export type Role = "interact" | "brain" | "claw";
export type Bridge = { name: string; path: string; bundled: boolean };
export type Settings = { env: Env; memoryDir: string; clawsDir: string; bridges: Record<Role, Bridge> };

/** A bundled bridge can run with one of its `keys` and all of its `needs`. `suits` narrows when it is the default. */
type Bundled = { file: string; keys?: string[]; needs?: string[]; suits?: (env: Env) => boolean };

const OPENAI_SETTINGS = { keys: ["OPENAI_API_KEY", "OPENAI_BASE_URL"], needs: ["PLANCKCLAW_MODEL"] };
const OPENAI_ADDRESS = /^https:\/\/([\w-]+\.)?api\.openai\.com(:443)?(\/|$)/i;
const DEFAULT_MODEL = "claude-haiku-4-5-20251001";

/** Whether requests go to OpenAI itself, whose current models take tools only at /v1/responses. */
export const isOpenAiItself = (env: Env): boolean => !env.OPENAI_BASE_URL || OPENAI_ADDRESS.test(env.OPENAI_BASE_URL);

/** The bundled bridges, in the order in which they are picked: the first that has one of its `keys` set. */
const BUNDLED: Record<Role, Record<string, Bundled>> = {
  interact: {
    discord: { file: "interact.ts", keys: ["DISCORD_BOT_TOKEN"] },
    telegram: { file: "interact-telegram.ts", keys: ["TELEGRAM_BOT_TOKEN"] },
    terminal: { file: "interact-terminal.ts" },
  },
  brain: {
    anthropic: { file: "brain.ts", keys: ["ANTHROPIC_API_KEY"] },
    responses: { file: "brain-responses.ts", ...OPENAI_SETTINGS, suits: isOpenAiItself },
    openai: { file: "brain-openai.ts", ...OPENAI_SETTINGS },
    offline: { file: "brain-offline.ts" },
  },
  claw: { bundled: { file: "claw.ts" } },
};

/** Who may see each secret: those bundled bridges, or the owner's own bridge in that role. */
export const SECRETS: Record<string, [Role, ...string[]]> = {
  ANTHROPIC_API_KEY: ["brain", "anthropic"],
  ANTHROPIC_AUTH_TOKEN: ["brain"],
  OPENAI_API_KEY: ["brain", "openai", "responses"],
  DISCORD_BOT_TOKEN: ["interact", "discord"],
  TELEGRAM_BOT_TOKEN: ["interact", "telegram"],
  BRAVE_API_KEY: ["claw", "bundled"],
  PLANCKCLAW_TRANSCRIBE_KEY: ["claw", "bundled"],
  PLANCKCLAW_API_TOKEN: ["claw", "bundled"],
};

export const DEFAULT_CLAWS = [
  "memory",
  "journal",
  "model",
  "schemas",
  "attachments",
  "answer",
  "history",
  "usage",
  "approvals",
  "ask",
];
export const OPTIONAL_CLAWS = [
  "schedule",
  "files",
  "run",
  "shell",
  "guard",
  "web",
  "mcp",
  "skills",
  "tasks",
  "threads",
  "api",
  "git",
];
export const splitList = (text = ""): string[] => text.split(/[\s,]+/).filter(Boolean);

type Rule = [expected: string, test: (value: string) => boolean];
const matching = (expected: string, pattern: RegExp): Rule => [expected, (value) => pattern.test(value)];
const ANY: Rule = ["", () => true];
const COUNT = matching("a whole number", /^\d{1,9}$/);
const POSITIVE = matching("a whole number above 0", /^[1-9]\d{0,11}$/);
const ID = matching("a numeric id", /^\d+$/);
const IDS = matching("a numeric id, or several with commas between", /^\d+([\s,]+\d+)*,?$/);
const PORT: Rule = ["a port from 1 to 65535", (value) => /^[1-9]\d*$/.test(value) && Number(value) <= 65535];
const CRON = matching('a cron expression such as "*/30 8-22 * * *"', /^(@\w+|\S+(\s+\S+){4,6})$/);
const SWITCH = matching("0 or 1", /^[01]$/);
const WORD = matching("plain ASCII with no spaces or quotes", /^[!#-&(-~]+$/);
const ADDRESS: Rule = ["an http or https URL", (value) => /^https?:\/\//.test(value) && URL.canParse(value)];

function isZone(timeZone: string): boolean {
  try {
    return timeZone === "UTC" || timeZone.startsWith(":") || Boolean(new Intl.DateTimeFormat("en", { timeZone }));
  } catch {
    return false;
  }
}

export const RULES: Record<string, Rule> = {
  ANTHROPIC_API_KEY: WORD,
  ANTHROPIC_BASE_URL: ADDRESS,
  OPENAI_API_KEY: WORD,
  OPENAI_BASE_URL: ADDRESS,
  OPENAI_MAX_TOKENS_FIELD: matching("max_tokens or max_completion_tokens", /^max_(completion_)?tokens$/),
  PLANCKCLAW_MODEL: ANY,
  PLANCKCLAW_FALLBACK_MODEL: ANY,
  PLANCKCLAW_MAX_TOKENS: POSITIVE,
  PLANCKCLAW_DAILY_TOKENS: POSITIVE,
  DISCORD_BOT_TOKEN: WORD,
  DISCORD_CHANNEL_ID: IDS,
  DISCORD_OWNER_ID: ID,
  DISCORD_API_URL: ADDRESS,
  TELEGRAM_BOT_TOKEN: WORD,
  TELEGRAM_OWNER_ID: ID,
  TELEGRAM_API_URL: ADDRESS,
  PLANCKCLAW_INTERACT: ANY,
  PLANCKCLAW_BRAIN: ANY,
  PLANCKCLAW_CLAW: ANY,
  PLANCKCLAW_DIR: ANY,
  PLANCKCLAW_FIFO_DIR: ANY,
  PLANCKCLAW_EXTENSIONS: SWITCH,
  PLANCKCLAW_DEBUG: SWITCH,
  HISTORY_MAX: COUNT,
  HISTORY_KEEP: COUNT,
  HISTORY_BYTES: POSITIVE,
  HISTORY_WINDOW: COUNT,
  TZ: ["a time zone such as Europe/Paris", isZone],
  CLAWS_DIR: ANY,
  PLANCKCLAW_CLAWS: [
    `a list out of ${OPTIONAL_CLAWS.join(", ")} and ${DEFAULT_CLAWS.map((name) => `-${name}`).join(", ")}`,
    (value) =>
      splitList(value).every((name) => OPTIONAL_CLAWS.includes(name) || DEFAULT_CLAWS.includes(name.replace(/^-/, ""))),
  ],
  PLANCKCLAW_RUN_ALLOW: ANY,
  PLANCKCLAW_WEB_ALLOW: ANY,
  SEARXNG_URL: ADDRESS,
  BRAVE_API_KEY: WORD,
  BRAVE_API_URL: ADDRESS,
  PLANCKCLAW_TRANSCRIBE_URL: ADDRESS,
  PLANCKCLAW_TRANSCRIBE_MODEL: ANY,
  PLANCKCLAW_TRANSCRIBE_KEY: WORD,
  PLANCKCLAW_SHELL_READ: ANY,
  PLANCKCLAW_SHELL_NETWORK: SWITCH,
  PLANCKCLAW_ASK: ANY,
  PLANCKCLAW_HEARTBEAT: CRON,
  PLANCKCLAW_API_PORT: PORT,
  PLANCKCLAW_API_TOKEN: WORD,
  PLANCKCLAW_GIT_REMOTE: ANY,
  PLANCKCLAW_SHARED_REPO: ANY,
};

/** What is wrong with a setting's value, if anything. */
export function complaint(name: string, value: string): string | undefined {
  const [expected, test] = RULES[name] ?? ANY;
  if (test(value)) return;
  const shown = name in SECRETS || value.includes("@") ? "" : `, not ${JSON.stringify(value)}`;
  return `${name} must be ${expected}${shown}.`;
}

export const expandHome = (path: string): string => resolve(path.replace(/^(~|\$HOME|\$\{HOME\})(?=\/|$)/, homedir()));

/** Every setting and the rest of the environment, checked one by one. An empty value counts as unset. */
export function loadEnv(flags: Env = {}): Env {
  const env: Env = {};
  const place: Env = {};
  for (const { name, value, line } of parseConfig(readText(CONFIG))) {
    env[name] = value;
    place[name] = `${CONFIG} line ${line}`;
  }
  for (const [name, value] of Object.entries({ ...process.env, TZ: process.env.TZ, ...flags })) {
    // Servers and containers set TZ=UTC for the machine, which says nothing of where the owner lives.
    if (value === undefined || (name === "TZ" && env.TZ && /^(Etc\/)?UTC$/.test(value))) continue;
    env[name] = value;
    place[name] = "In the environment";
  }
  for (const name of Object.keys(RULES)) {
    if (!env[name]) delete env[name];
    const wrong = env[name] && complaint(name, env[name]);
    if (wrong) throw new SetupError(`${place[name]}: ${wrong}`);
  }
  const [max, keep] = [Number(env.HISTORY_MAX ?? 200), Number(env.HISTORY_KEEP ?? 40)];
  if (keep > max) {
    const where = place.HISTORY_KEEP ?? place.HISTORY_MAX;
    throw new SetupError(`${where}: HISTORY_KEEP (${keep}) must not be above HISTORY_MAX (${max}).`);
  }
  return env;
}

export const isScript = (path: string): boolean => /\.[cm]?[jt]s$/.test(path);

function pickBridge(role: Role, env: Env): Bridge {
  const setting = `PLANCKCLAW_${role.toUpperCase()}`;
  const choices = Object.entries(BUNDLED[role]).map(([name, bridge]) => ({
    ...bridge,
    name,
    path: join(ROOT, "bridges", bridge.file),
    ready: bridge.keys?.some((key) => env[key]) ?? true,
  }));
  const wanted = env[setting];
  const path = expandHome(wanted ?? "");
  const choice = choices.find((c) =>
    wanted ? c.name === wanted || c.path === path : c.ready && (c.suits?.(env) ?? true),
  );
  if (choice) {
    const missing = choice.ready ? choice.needs?.find((name) => !env[name]) : choice.keys?.join(" or ");
    if (missing) throw new SetupError(`The ${choice.name} bridge needs ${missing}. Set it in ${CONFIG}.`);
    return { name: choice.name, path: choice.path, bundled: true };
  }
  const flag = `--${role} (${setting})`;
  if (!existsSync(path) || !statSync(path).isFile()) {
    throw new SetupError(`${flag} must be ${choices.map((c) => c.name).join(", ")} or a file, not "${wanted}".`);
  }
  try {
    if (!isScript(path)) accessSync(path, constants.X_OK);
  } catch {
    throw new SetupError(`${flag}: ${path} is not executable. Run chmod +x on it.`);
  }
  return { name: path, path, bundled: false };
}

export function folders(env: Env): { memoryDir: string; clawsDir: string } {
  return { memoryDir: expandHome(env.PLANCKCLAW_DIR ?? "memory"), clawsDir: expandHome(env.CLAWS_DIR ?? "claws") };
}

export function settingsOf(env: Env): Settings {
  const bridges = {
    interact: pickBridge("interact", env),
    brain: pickBridge("brain", env),
    claw: pickBridge("claw", env),
  };
  if (bridges.claw.bundled) env.PLANCKCLAW_EXTENSIONS ??= "1";
  const missing = ["PLANCKCLAW_API_PORT", "PLANCKCLAW_API_TOKEN"].filter((name) => !env[name]);
  if (missing.length && splitList(env.PLANCKCLAW_CLAWS).includes("api")) {
    throw new SetupError(`The api claw needs ${missing.join(" and ")}. Set that in ${CONFIG}, or switch the claw off.`);
  }
  return { env, ...folders(env), bridges };
}

/** What a chat's banner calls the model. */
function modelLabel({ name, bundled }: Bridge, env: Env): string {
  if (name === "offline") return "offline";
  return env.PLANCKCLAW_MODEL ?? (bundled ? DEFAULT_MODEL : basename(name));
}

/** The environment of one process: the core gets only its own settings, a bridge only its own secrets. */
export function envFor(role: Role | "core", { env, memoryDir, clawsDir, bridges }: Settings): Env {
  // With these, the journal can mask a secret that it may not see.
  const fingerprints = secretsIn(env).map((secret) => `${secret.length}:${Bun.hash(secret)}`);
  const entries = Object.entries({
    ...env,
    PLANCKCLAW_DIR: memoryDir,
    CLAWS_DIR: clawsDir,
    PLANCKCLAW_ROOT: ROOT,
    PLANCKCLAW_CHAT: bridges.interact.name,
    PLANCKCLAW_MODEL_LABEL: modelLabel(bridges.brain, env),
    PLANCKCLAW_COMMAND: COMMAND,
    PLANCKCLAW_FINGERPRINTS: fingerprints.join(" "),
  });
  const allowed = ([name]: [string, unknown]): boolean => {
    if (role === "core") return /^(HISTORY_(MAX|KEEP|WINDOW)|PLANCKCLAW_(DIR|FIFO_DIR|EXTENSIONS))$/.test(name);
    const [owner, ...readers] = SECRETS[name] ?? [];
    return !owner || (owner === role && (!bridges[role].bundled || readers.includes(bridges[role].name)));
  };
  return Object.fromEntries(entries.filter(allowed));
}

const secretsIn = (env: Env): string[] => Object.keys(SECRETS).flatMap((name) => env[name] || []);

export function mask(text: string, env: Env): string {
  return secretsIn(env).reduce((masked, secret) => masked.replaceAll(secret, "[secret]"), text);
}
