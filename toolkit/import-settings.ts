// What `import` adds to config.env: the time zone, the model, the chats, the heartbeat and the claws.
// It sets only what is unset.

import type { Plan } from "./import.ts";
import {
  entriesAt,
  type OpenClaw,
  readHeartbeat,
  referenceTo,
  resolveValue,
  storedKey,
  valueAt,
} from "./import-openclaw.ts";
import { CONFIG, updateConfig } from "./lib/config.ts";
import { readText } from "./lib/files.ts";
import { complaint, type Env, SECRETS, splitList } from "./lib/settings.ts";

export const NEEDS_FLAG = "it is a secret, which takes --secrets";

const PROVIDER_AND_MODEL = /^([\w-]+)\/(.+)/;
const OPENROUTER_URL = "https://openrouter.ai/api/v1";
const NATIVE_PROVIDERS = ["anthropic", "openai"];
const CHATS = ["discord", "telegram"];
/** A user's id, perhaps after a prefix such as "user:". */
const USER_ID = /^(?:\w+:)?(\d+)$/;
const KNOWN_SECTIONS = ["agents", "channels", "mcp", "models", "env", "secrets", "meta"];

function addSetting(plan: Plan, name: string, given: unknown): void {
  if (given === undefined) return;
  try {
    if (plan.saved[name]) throw new Error(`it is already set in ${CONFIG}`);
    if (name in SECRETS && !plan.withSecrets) throw new Error(NEEDS_FLAG);
    const value = resolveValue(plan.openclaw, typeof given === "number" ? String(given) : given);
    const wrong = complaint(name, value);
    if (wrong) throw new Error(wrong);
    plan.add(name, () => updateConfig({ [name]: value }));
  } catch (error) {
    plan.skip(name, (error as Error).message);
  }
}

// ---------------------------------------------------------------- The model

/** Adding to another provider's settings could have its key sent to this provider's address, or the reverse. */
function hasOtherProvider(saved: Env, prefix: string, baseUrl: unknown): boolean {
  const isSetUp = (name: string): boolean => Boolean(saved[`${name}_API_KEY`] || saved[`${name}_BASE_URL`]);
  const otherPrefix = prefix === "ANTHROPIC" ? "OPENAI" : "ANTHROPIC";
  const isSameAddress = (baseUrl ?? "") === (saved[`${prefix}_BASE_URL`] ?? "");
  return isSetUp(otherPrefix) || (isSetUp(prefix) && !isSameAddress);
}

function keyOf(openclaw: OpenClaw, provider: string): unknown {
  const configured = valueAt(openclaw.config, `models.providers.${provider}.apiKey`);
  return configured ?? storedKey(openclaw, provider) ?? referenceTo(openclaw, `${provider.toUpperCase()}_API_KEY`);
}

function planModel(plan: Plan): void {
  const { config } = plan.openclaw;
  const primary = valueAt(config, "agents.defaults.model.primary") ?? valueAt(config, "agents.defaults.model");
  if (!primary) return;
  const [, provider = "", model] = String(primary).match(PROVIDER_AND_MODEL) ?? [];
  const configured = valueAt(config, `models.providers.${provider}`);
  const knownUrl = provider === "openrouter" ? OPENROUTER_URL : undefined;
  const baseUrl = valueAt(configured, "baseUrl") ?? knownUrl;
  const isOpenAiCompatible = baseUrl && valueAt(configured, "api") !== "anthropic-messages";
  const prefix = provider === "anthropic" ? "ANTHROPIC" : "OPENAI";

  const what = `the model ${JSON.stringify(primary)}`;
  if (hasOtherProvider(plan.saved, prefix, baseUrl)) {
    plan.skip(what, "you have set up another provider");
  } else if (model && (NATIVE_PROVIDERS.includes(provider) || isOpenAiCompatible)) {
    addSetting(plan, "PLANCKCLAW_MODEL", model);
    addSetting(plan, `${prefix}_BASE_URL`, baseUrl);
    addSetting(plan, `${prefix}_API_KEY`, keyOf(plan.openclaw, provider));
  } else {
    plan.skip(what, "its provider has no known OpenAI-compatible URL");
  }
}

// ---------------------------------------------------------------- The chats

/** Takes the account named "default", or else the first, and the first user whom that allows. */
function planChat(plan: Plan, name: string, channel: unknown): void {
  const accounts = entriesAt(channel, "accounts");
  const chosen = accounts.find(([id]) => id === "default") ?? accounts[0];
  const others = accounts.filter((account) => account !== chosen);
  for (const [id] of others) plan.skip(`the ${name} account ${id}`, "an agent has one account");

  const { token, botToken, allowFrom, dm } = { ...Object(channel), ...Object(chosen?.[1]) };
  const allowed = [allowFrom ?? dm?.allowFrom ?? []].flat();
  const [owner, ...guests] = allowed.flatMap((user) => String(user).match(USER_ID)?.[1] ?? []);
  if (guests.length) plan.skip(`the ${name} users ${guests.join(", ")}`, "an agent has one owner");

  const tokenName = `${name.toUpperCase()}_BOT_TOKEN`;
  addSetting(plan, `${name.toUpperCase()}_OWNER_ID`, owner);
  addSetting(plan, tokenName, token ?? botToken ?? referenceTo(plan.openclaw, tokenName));
}

// ---------------------------------------------------------------- The heartbeat and the claws

const HEARTBEAT = "PLANCKCLAW_HEARTBEAT";
const HEARTBEAT_AS_COMMENT = new RegExp(`^#\\s*${HEARTBEAT}=\\S`, "m");

/** Each beat costs a model call, so the setting is written as a comment, for the owner to switch on. */
function planHeartbeat(plan: Plan): void {
  const cron = readHeartbeat(plan.openclaw);
  if (!cron) return;
  plan.claws.add("schedule");
  if (plan.saved[HEARTBEAT]) {
    plan.skip(HEARTBEAT, `it is already set in ${CONFIG}`);
    return;
  }
  if (HEARTBEAT_AS_COMMENT.test(readText(CONFIG))) plan.skip(HEARTBEAT, `it is already in ${CONFIG}, as a comment`);
  else plan.add("the heartbeat, switched off", () => updateConfig({ [`#${HEARTBEAT}`]: cron }));
  plan.notes.push(`To switch the heartbeat on, remove the # before ${HEARTBEAT} in ${CONFIG}, and restart.`);
}

function planClaws(plan: Plan): void {
  const listed = plan.saved.PLANCKCLAW_CLAWS;
  const off = [...plan.claws].filter((name) => !splitList(listed).includes(name)).join(",");
  if (!off) return;
  if (listed) plan.skip("PLANCKCLAW_CLAWS", `yours is kept; add ${off} to it`);
  else addSetting(plan, "PLANCKCLAW_CLAWS", off);
}

/** This is the last step, since the others find out which claws are needed. */
export function planSettings(plan: Plan): void {
  const { config } = plan.openclaw;
  addSetting(plan, "TZ", valueAt(config, "agents.defaults.userTimezone"));
  planModel(plan);
  for (const [name, channel] of entriesAt(config, "channels")) {
    if (CHATS.includes(name)) planChat(plan, name, channel);
    else plan.skip(`the channel ${name}`, "there is no bridge for it");
  }
  for (const section of Object.keys(Object(config))) {
    if (!KNOWN_SECTIONS.includes(section)) plan.skip(`the settings under ${section}`, "they have no counterpart");
  }
  planHeartbeat(plan);
  planClaws(plan);
}
