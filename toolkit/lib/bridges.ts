// Which three bridges run, and the environment that each process is given.

import { accessSync, constants, existsSync, readFileSync, statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { CONFIG, SetupError } from "./config.ts";
import { bytecodeDir, COMMAND, IS_PACKAGE, ROOT } from "./install.ts";
import { type Env, expandHome, folders, SECRETS, secretsIn, splitList } from "./settings.ts";

export type Role = "interact" | "brain" | "claw";
export type Part = Role | "core";
/** `bundled` holds for an unedited copy too. The owner's own bridge has its path for a name. */
export type Bridge = { name: string; path: string; bundled: boolean };
export type Settings = { env: Env; memoryDir: string; clawsDir: string; bridges: Record<Role, Bridge> };

/** A bundled bridge can run with one of its `keys` and all of its `needs`. `suits` narrows when it is the default. */
type Bundled = { name: string; file: string; keys?: string[]; needs?: string[]; suits?: (env: Env) => boolean };

export const DEFAULT_MODEL = "claude-haiku-4-5-20251001";
const OPENAI_SETTINGS = { keys: ["OPENAI_API_KEY", "OPENAI_BASE_URL"], needs: ["PLANCKCLAW_MODEL"] };
const OPENAI_ADDRESS = /^https:\/\/([\w-]+\.)?api\.openai\.com(:443)?(\/|$)/i;
const API_SETTINGS = ["PLANCKCLAW_API_PORT", "PLANCKCLAW_API_TOKEN"];
const CORE_SETTING = /^(HISTORY_(MAX|KEEP|WINDOW)|PLANCKCLAW_(DIR|FIFO_DIR|EXTENSIONS))$/;
const SCRIPT = /\.[cm]?[jt]s$/;
const WINDOWS_FIRST_LINE = /^#![^\n]*\r/;
const SOURCE_MAX_BYTES = 1024 * 1024;

export const isScript = (path: string): boolean => SCRIPT.test(path);

/** Whether requests go to OpenAI itself, whose current models take tools only at /v1/responses. */
export const isOpenAiItself = (env: Env): boolean => !env.OPENAI_BASE_URL || OPENAI_ADDRESS.test(env.OPENAI_BASE_URL);

/** Unless the owner names one, the first that has a key runs. */
const BUNDLED: Record<Role, Bundled[]> = {
  interact: [
    { name: "discord", file: "interact.ts", keys: ["DISCORD_BOT_TOKEN"] },
    { name: "telegram", file: "interact-telegram.ts", keys: ["TELEGRAM_BOT_TOKEN"] },
    { name: "terminal", file: "interact-terminal.ts" },
  ],
  brain: [
    { name: "anthropic", file: "brain.ts", keys: ["ANTHROPIC_API_KEY"] },
    { name: "responses", file: "brain-responses.ts", ...OPENAI_SETTINGS, suits: isOpenAiItself },
    { name: "openai", file: "brain-openai.ts", ...OPENAI_SETTINGS },
    { name: "offline", file: "brain-offline.ts" },
  ],
  claw: [{ name: "bundled", file: "claw.ts" }],
};

// ---------------------------------------------------------------- Which bridges run

const pathOf = ({ file }: Bundled): string => join(ROOT, "bridges", file);
const hasKey = ({ keys }: Bundled, env: Env): boolean => keys?.some((key) => env[key]) ?? true;

function isCopyOf(bundled: Bundled, path: string): boolean {
  const original = pathOf(bundled);
  if (statSync(original, { throwIfNoEntry: false })?.size !== statSync(path).size) return false;
  return readFileSync(original).equals(readFileSync(path));
}

function bundledBridge(bundled: Bundled, env: Env, path = pathOf(bundled)): Bridge {
  const missing = hasKey(bundled, env) ? bundled.needs?.find((name) => !env[name]) : bundled.keys?.join(" or ");
  if (missing) throw new SetupError(`The ${bundled.name} bridge needs ${missing}. Set it in ${CONFIG}.`);
  return { name: bundled.name, path, bundled: true };
}

function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

/** The system cannot start such a script, and would say only that it is "not found". */
function isWindowsScript(path: string): boolean {
  return statSync(path).size <= SOURCE_MAX_BYTES && WINDOWS_FIRST_LINE.test(readFileSync(path, "utf8"));
}

function pickBridge(role: Role, env: Env): Bridge {
  const setting = `PLANCKCLAW_${role.toUpperCase()}`;
  const wanted = env[setting];
  const isDefault = (bundled: Bundled): boolean => hasKey(bundled, env) && (bundled.suits?.(env) ?? true);
  const chosen = BUNDLED[role].find((bundled) => (wanted ? bundled.name === wanted : isDefault(bundled)));
  if (chosen) return bundledBridge(chosen, env);

  const path = expandHome(wanted ?? "");
  const flag = `--${role} (${setting})`;
  if (!existsSync(path) || !statSync(path).isFile()) {
    const names = BUNDLED[role].map(({ name }) => name).join(", ");
    throw new SetupError(`${flag} must be ${names} or a file, not "${wanted}".`);
  }
  const original = BUNDLED[role].find((bundled) => isCopyOf(bundled, path));
  if (original) return bundledBridge(original, env, path);
  if (!isScript(path) && !isExecutable(path)) {
    throw new SetupError(`${flag}: ${path} is not executable. Run chmod +x on it.`);
  }
  if (!isScript(path) && isWindowsScript(path)) {
    throw new SetupError(`${flag}: ${path} has Windows line ends (CRLF). Save it with LF.`);
  }
  return { name: path, path, bundled: false };
}

/**
 * The protocol's extensions need a claw bridge that knows them. The bundled one finds its claws by PLANCKCLAW_ROOT,
 * so that name marks it and every edited copy of it. A bridge that was written for the plain protocol lacks it.
 */
export function hostsBundledClaws({ bundled, path }: Bridge): boolean {
  if (bundled) return true;
  return statSync(path).size <= SOURCE_MAX_BYTES && readFileSync(path).includes("PLANCKCLAW_ROOT");
}

export function settingsOf(env: Env): Settings {
  const bridges = {
    interact: pickBridge("interact", env),
    brain: pickBridge("brain", env),
    claw: pickBridge("claw", env),
  };
  if (!env.PLANCKCLAW_EXTENSIONS && hostsBundledClaws(bridges.claw)) env.PLANCKCLAW_EXTENSIONS = "1";
  const missing = API_SETTINGS.filter((name) => !env[name]);
  if (missing.length && splitList(env.PLANCKCLAW_CLAWS).includes("api")) {
    throw new SetupError(`The api claw needs ${missing.join(" and ")}. Set that in ${CONFIG}, or switch the claw off.`);
  }
  return { env, ...folders(env), bridges };
}

// ---------------------------------------------------------------- Settings for a claw that is off

/** Settings that an owner may rely on, and that do nothing without their claw. */
const CLAW_SETTINGS = {
  guard: ["PLANCKCLAW_ASK"],
  schedule: ["PLANCKCLAW_HEARTBEAT"],
  git: ["PLANCKCLAW_GIT_REMOTE", "PLANCKCLAW_SHARED_REPO"],
  api: API_SETTINGS,
  shell: ["PLANCKCLAW_SHELL_READ", "PLANCKCLAW_SHELL_NETWORK"],
};

function isServed(claw: string, { env, clawsDir }: Settings): boolean {
  if (claw === "api" && env.PLANCKCLAW_ONLY_CALLER) return true; // `ask` has switched it off, for one message.
  return splitList(env.PLANCKCLAW_CLAWS).includes(claw) || existsSync(join(clawsDir, `${claw}.ts`));
}

/** A warning for each claw that has settings but is off. */
export function unusedSettings(settings: Settings): { detail: string; fix: string }[] {
  const isSet = (name: string): boolean => (settings.env[name] ?? "0") !== "0";
  return Object.entries(CLAW_SETTINGS).flatMap(([claw, names]) => {
    const name = names.find(isSet);
    if (!name || isServed(claw, settings)) return [];
    const effect = claw === "guard" ? "those tools run WITHOUT your approval" : "it has no effect";
    const detail = `${name} is set, but the ${claw} claw is off, so ${effect}`;
    return { detail, fix: `Add ${claw} to PLANCKCLAW_CLAWS in ${CONFIG}, or remove the setting.` };
  });
}

// ---------------------------------------------------------------- What each is given

/** A script is run by our own Bun, which must not add a stray .env file to the settings. */
export function commandFor({ path, bundled }: Bridge): string[] {
  if (bundled) return [process.execPath, "--no-env-file", "--preload", join(import.meta.dirname, "bytecode.ts"), path];
  return isScript(path) ? [process.execPath, "--no-env-file", path] : [path];
}

/** What a chat's banner calls the model. */
function modelLabel({ name, bundled }: Bridge, env: Env): string {
  if (name === "offline") return "offline";
  return env.PLANCKCLAW_MODEL ?? (bundled ? DEFAULT_MODEL : basename(name));
}

/** Lets a script that lies elsewhere import our packages, after any of its own. */
function packagePath({ path }: Bridge, env: Env): string | undefined {
  if (path.startsWith(`${ROOT}/`)) return env.NODE_PATH;
  const ours = IS_PACKAGE ? [join(ROOT, "node_modules"), dirname(ROOT)] : [join(ROOT, "node_modules")];
  return [env.NODE_PATH, ...ours].filter(Boolean).join(":");
}

function maySee(role: Role, bridge: Bridge, name: string): boolean {
  const [owner, ...readers] = SECRETS[name] ?? [];
  if (!owner) return true;
  return owner === role && (!bridge.bundled || readers.includes(bridge.name));
}

const only = (env: Env, allowed: (name: string) => boolean): Env =>
  Object.fromEntries(Object.entries(env).filter(([name, value]) => value !== undefined && allowed(name)));

const BUN_TUNING = {
  // Or else an idle Bun wakes several times a second to collect garbage.
  BUN_GC_TIMER_DISABLE: "1",
  // Or else its allocator gives memory back ten times a second, and the next round of the turn must fault it in again.
  MIMALLOC_PURGE_DELAY: "3000",
  MIMALLOC_PURGE_HOLES_MIN_INTERVAL: "3000",
};

/** The environment of one process: the core gets only its own settings, a bridge only its own secrets. */
export function envFor(part: Part, { env, memoryDir, clawsDir, bridges }: Settings): Env {
  if (part === "core") return only({ ...env, PLANCKCLAW_DIR: memoryDir }, (name) => CORE_SETTING.test(name));
  // With these, the journal can mask a secret that it may not see.
  const fingerprints = secretsIn(env).map((secret) => `${secret.length}:${Bun.hash(secret)}`);
  const all = {
    ...BUN_TUNING,
    ...env,
    NODE_PATH: packagePath(bridges[part], env),
    NODE_COMPILE_CACHE: bridges[part].bundled ? bytecodeDir() : env.NODE_COMPILE_CACHE,
    CLAWS_DIR: clawsDir,
    PLANCKCLAW_DIR: memoryDir,
    PLANCKCLAW_ROOT: ROOT,
    PLANCKCLAW_CHAT: bridges.interact.name,
    PLANCKCLAW_MODEL_LABEL: modelLabel(bridges.brain, env),
    PLANCKCLAW_COMMAND: COMMAND,
    PLANCKCLAW_FINGERPRINTS: fingerprints.join(" "),
  };
  return only(all, (name) => maySee(part, bridges[part], name));
}
