// The settings: config.env in the working folder, then the environment, then flags.
// No message here repeats a secret.

import { resolve } from "node:path";
import type { Role } from "./bridges.ts";
import { CONFIG, parseConfig, SetupError } from "./config.ts";
import { readText } from "./files.ts";
import { homeDir } from "./install.ts";

export type Env = Record<string, string | undefined>;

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

/** How `backup` and `import` tell a file that holds a secret, which they move only when told to. */
export const SECRET_FILE = /(^|\/)([^/]*\.(env|pem|key)|\.env\.[^/]*|\.netrc|id_(rsa|ed25519))$/;
/** In JSON: a word that names a secret, or a URL with a password or a query. */
export const SECRET_TEXT = /token|secret|passw|api.?key|:\/\/[^/"]*@|:\/\/[^"]*\?/i;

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

export const expandHome = (path: string): string => resolve(path.replace(/^(~|\$HOME|\$\{HOME\})(?=\/|$)/, homeDir()));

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

export function folders(env: Env): { memoryDir: string; clawsDir: string } {
  return { memoryDir: expandHome(env.PLANCKCLAW_DIR ?? "memory"), clawsDir: expandHome(env.CLAWS_DIR ?? "claws") };
}

export const secretsIn = (env: Env): string[] => Object.keys(SECRETS).flatMap((name) => env[name] || []);

export function mask(text: string, env: Env): string {
  return secretsIn(env).reduce((masked, secret) => masked.replaceAll(secret, "[secret]"), text);
}
