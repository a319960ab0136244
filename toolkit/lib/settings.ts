// The settings: config.env in the working folder, then the environment, then flags.
// No message here repeats a secret.

import { existsSync, realpathSync } from "node:fs";
import { resolve } from "node:path";
import type { Role } from "./bridges.ts";
import { CONFIG, type Entry, lineError, readConfig, SetupError } from "./config.ts";
import { homeDir } from "./install.ts";

// Version 0.1 had these here.
export { type Bridge, envFor, isScript, type Role, type Settings, settingsOf } from "./bridges.ts";
export { ROOT } from "./install.ts";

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
  PLANCKCLAW_GIT_REMOTE: ["claw", "bundled"],
  PLANCKCLAW_SHARED_REPO: ["claw", "bundled"],
};
/** Of these, only a password or token within the address is secret. */
const GIT_ADDRESSES = ["PLANCKCLAW_GIT_REMOTE", "PLANCKCLAW_SHARED_REPO"];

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

// ---------------------------------------------------------------- What each setting may be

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

const isClawSwitch = (name: string): boolean =>
  OPTIONAL_CLAWS.includes(name) || DEFAULT_CLAWS.includes(name.replace(/^-/, ""));

/** What a slip leaves in a value: a quote, a comment, a separator at its end, or the next setting. */
const STRAY_SYNTAX = /["`“”„‘’«»]|^[#']|[;,']$|\s\w+=/;
const MODEL: Rule = ["a model's name alone, with no quotes", (value) => !STRAY_SYNTAX.test(value)];
/** A path that starts like this was meant for a shell, or for Windows, to make sense of. */
const UNEXPANDED = /^([$%"'“„‘«]|~|[A-Za-z]:\\)/;
const HOME_PREFIX = /^(~|\$HOME|\$\{HOME\})(?=\/|$)/;
const FOLDER: Rule = [
  "a path such as ./memory, ~/memory or /srv/memory",
  (value) => HOME_PREFIX.test(value) || !UNEXPANDED.test(value) || existsSync(value),
];
const ZONE: Rule = [
  "a time zone such as Europe/Paris, or whole hours from UTC such as +02:00",
  (value) => zoneName(value) !== undefined,
];

const MACHINE_ZONE = "/etc/localtime";
const WHOLE_HOURS = /^([-+−])(\d\d?)(?::?00)?$/;
const UTC_ITSELF = /^(Z|UTC|(UTC|GMT)[-+]?00?(:?00)?)$/i;

/**
 * The name under which both Bun and other programs know a zone; "" for the machine's. Each of them takes a TZ that
 * it does not know for UTC, without a word, and they know different ones. "UTC+2" has no name here: people mean
 * two hours ahead by it, and POSIX means two hours behind.
 */
function zoneName(value: string): string | undefined {
  const given = value.replace(/^:/, "");
  if (UTC_ITSELF.test(given)) return "UTC";
  if (given === MACHINE_ZONE || given === "") return "";
  const [, sign, hours] = given.match(WHOLE_HOURS) ?? [];
  try {
    let name = given.startsWith("/") ? realpathSync(given).replace(/^.*\/zoneinfo\/(posix\/)?/, "") : given;
    if (sign) name = `Etc/GMT${sign === "+" ? "-" : "+"}${Number(hours)}`; // These names have POSIX's sign.
    const known = new Intl.DateTimeFormat("en", { timeZone: name }).resolvedOptions().timeZone;
    return /^[-+]/.test(known) ? undefined : known;
  } catch {
    return undefined;
  }
}

export const RULES: Record<string, Rule> = {
  ANTHROPIC_API_KEY: WORD,
  ANTHROPIC_BASE_URL: ADDRESS,
  OPENAI_API_KEY: WORD,
  OPENAI_BASE_URL: ADDRESS,
  OPENAI_MAX_TOKENS_FIELD: matching("max_tokens or max_completion_tokens", /^max_(completion_)?tokens$/),
  PLANCKCLAW_MODEL: MODEL,
  PLANCKCLAW_FALLBACK_MODEL: MODEL,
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
  PLANCKCLAW_DIR: FOLDER,
  PLANCKCLAW_FIFO_DIR: FOLDER,
  PLANCKCLAW_EXTENSIONS: SWITCH,
  PLANCKCLAW_DEBUG: SWITCH,
  HISTORY_MAX: COUNT,
  HISTORY_KEEP: COUNT,
  HISTORY_BYTES: POSITIVE,
  HISTORY_WINDOW: COUNT,
  TZ: ZONE,
  CLAWS_DIR: FOLDER,
  PLANCKCLAW_CLAWS: [
    `a list out of ${OPTIONAL_CLAWS.join(", ")} and ${DEFAULT_CLAWS.map((name) => `-${name}`).join(", ")}`,
    (value) => splitList(value).every(isClawSwitch),
  ],
  PLANCKCLAW_RUN_ALLOW: ANY,
  PLANCKCLAW_WEB_ALLOW: ANY,
  SEARXNG_URL: ADDRESS,
  BRAVE_API_KEY: WORD,
  BRAVE_API_URL: ADDRESS,
  PLANCKCLAW_TRANSCRIBE_URL: ADDRESS,
  PLANCKCLAW_TRANSCRIBE_MODEL: MODEL,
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
  const mayBeSecret = name in SECRETS || value.includes("@");
  const shown = mayBeSecret ? "" : `, not ${JSON.stringify(value)}`;
  return `${name} must be ${expected}${shown}.`;
}

// ---------------------------------------------------------------- Reading them

/** $NAME in capitals, ${NAME} or ${NAME:-default}. A `$` inside a word, as in a password, is no reference. */
const REFERENCE = /\$\{(\w+)(?::?-([^}]*))?\}|(?<![A-Za-z0-9])\$([A-Z_][A-Z0-9_]*)\b/g;
const SUBSTITUTION = /\$\(.*\)|`.*`/;
const DEFAULT_HISTORY_MAX = 200;
const DEFAULT_HISTORY_KEEP = 40;

export const expandHome = (path: string): string => resolve(path.replace(HOME_PREFIX, homeDir));

/** An entry's value, with each reference replaced from the environment or from a line above it. */
function expand({ name, value, line, isLiteral }: Entry, entries: Entry[]): string {
  // Version 0.1 took "$PWD/memory" for the name of a folder, and an agent that lives in one stays there.
  const isExistingFolder = RULES[name] === FOLDER && existsSync(value) && !HOME_PREFIX.test(value);
  if (isLiteral || isExistingFolder) return value;
  if (SUBSTITUTION.test(value)) throw lineError(line, `commands are never run here. Write ${name}'s value itself.`);
  const builtIn: Env = { PWD: process.cwd(), HOME: homeDir() };
  return value.replace(REFERENCE, (_, braced: string, fallback: string | undefined, bare: string) => {
    const wanted = braced ?? bare;
    const above = entries.findLast((entry) => entry.name === wanted && entry.line < line);
    const inEnvironment = builtIn[wanted] || process.env[wanted];
    const found = inEnvironment || (above && expand(above, entries)) || fallback;
    if (found !== undefined) return found;
    const variable = name in SECRETS ? "a variable" : `$${wanted}`;
    throw lineError(line, `${name} uses ${variable}, which is not set. For a plain $, put the value in single quotes.`);
  });
}

/** What the environment and the flags set. */
function overrides(flags: Env, configHasZone: boolean): Env {
  const env: Env = { ...process.env, TZ: process.env.TZ }; // Bun hides TZ from a copy.
  // Servers and containers set TZ=UTC for the machine, which says nothing of where the owner lives.
  if (configHasZone && /^(Etc\/)?UTC$/.test(env.TZ ?? "")) env.TZ = undefined;
  const given = [...Object.entries(env), ...Object.entries(flags)];
  return Object.fromEntries(given.filter(([, value]) => value !== undefined));
}

/** Checks each setting, and drops the empty ones. `places` has the line of those that came from config.env. */
function checkAll(env: Env, places: Env): void {
  const refuse = (name: string, why: string): SetupError =>
    new SetupError(`${places[name] ?? "In the environment"}: ${why}`);
  for (const name of Object.keys(RULES)) {
    const wrong = env[name] && complaint(name, env[name]);
    if (wrong) throw refuse(name, wrong);
    if (name === "TZ" && env.TZ) env.TZ = zoneName(env.TZ);
    if (!env[name]) delete env[name];
  }
  const max = Number(env.HISTORY_MAX ?? DEFAULT_HISTORY_MAX);
  const keep = Number(env.HISTORY_KEEP ?? DEFAULT_HISTORY_KEEP);
  if (keep > max) {
    const blamed = env.HISTORY_KEEP ? "HISTORY_KEEP" : "HISTORY_MAX";
    throw refuse(blamed, `HISTORY_KEEP (${keep}) must not be above HISTORY_MAX (${max}).`);
  }
}

/** Every setting, checked, and the rest of the environment as it is. An empty setting counts as unset. */
export function loadEnv(flags: Env = {}): Env {
  const entries = readConfig();
  const lastEntries = new Map(entries.map((entry) => [entry.name, entry]));
  const env = overrides(flags, Boolean(lastEntries.get("TZ")?.value));
  const places: Env = {};
  for (const [name, entry] of lastEntries) {
    if (name in env) continue;
    env[name] = name in RULES ? expand(entry, entries) : entry.value;
    places[name] = `${CONFIG} line ${entry.line}`;
    if (!(name in RULES) && name.toUpperCase() in RULES) {
      console.error(`planckclaw: ${places[name]}: ${name} has no effect. Write ${name.toUpperCase()}.`);
    }
  }
  checkAll(env, places);
  return env;
}

export function folders(env: Env): { memoryDir: string; clawsDir: string } {
  return { memoryDir: expandHome(env.PLANCKCLAW_DIR ?? "memory"), clawsDir: expandHome(env.CLAWS_DIR ?? "claws") };
}

// ---------------------------------------------------------------- Masking secrets

/** What stands before an address's host: a user with a password or, over HTTP, a token alone. */
const CREDENTIALS = /^\w+:\/\/([^:/]*:.+)@|^https?:\/\/([^/]+)@/s;
const PASSWORD_MIN_LENGTH = 8;
const TOKEN_MIN_LENGTH = 20;

/**
 * Within the address, the credentials are always masked. Alone, a part of them is masked only if it is long,
 * since a user's name or a short password would also match ordinary words. A token may stand in the user's place.
 */
function secretsInAddress(address: string): string[] {
  const [, withPassword, alone] = address.match(CREDENTIALS) ?? [];
  const credentials = withPassword ?? alone;
  if (!credentials) return [];
  const [user = ""] = credentials.split(":");
  const password = credentials.slice(user.length + 1);
  const secrets = [`//${credentials}@`];
  if (user.length >= TOKEN_MIN_LENGTH) secrets.push(user);
  if (password.length >= PASSWORD_MIN_LENGTH) secrets.push(password);
  return secrets;
}

export function secretsIn(env: Env): string[] {
  return Object.keys(SECRETS).flatMap((name) => {
    const value = env[name];
    if (!value) return [];
    return GIT_ADDRESSES.includes(name) ? secretsInAddress(value) : value;
  });
}

export function mask(text: string, env: Env): string {
  return secretsIn(env).reduce((masked, secret) => masked.replaceAll(secret, "[secret]"), text);
}
