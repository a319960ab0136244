// `init` in a terminal: asks for the chat, the model, the time zone, the claws and the daily cap.

import * as clack from "@clack/prompts";
import {
  brainSetting,
  CHATS,
  type Changes,
  CLAWS,
  chatSetting,
  clawSettings,
  DAILY_TOKENS,
  listModels,
  PROVIDERS,
  providerOf,
  SUGGESTED_CLAWS,
  tryChat,
  tryModel,
} from "./init-choices.ts";
import { answered, printable } from "./lib/command.ts";
import type { Check } from "./lib/probe.ts";
import { telegram } from "./lib/probe-chats.ts";
import { complaint, type Env, SECRETS, splitList } from "./lib/settings.ts";

const MODELS_SHOWN = 25;
const FIRST_MESSAGE_MS = 180_000;
const POLL_SECONDS = 10;

export const describeCheck = ({ name, detail, fix }: Check): string =>
  printable(`${name}: ${detail}${fix ? `. ${fix}` : ""}`);

/** A question that ends in "(optional)" may be left empty. A secret is never shown. */
async function askFor(name: string, message: string, old = ""): Promise<string> {
  const isSecret = name in SECRETS;
  const validate = (value = ""): string | undefined => {
    if (value.trim()) return complaint(name, value.trim());
    return message.endsWith("(optional)") || (old && isSecret) ? undefined : "This is needed.";
  };
  if (!isSecret) return (await answered(clack.text({ message, initialValue: old, validate }))).trim();
  const hint = old ? "; Enter keeps the present one" : "";
  const typed = await answered(clack.password({ message: message + hint, validate }));
  return typed?.trim() || old;
}

/** Shows how a try went, and whether the owner wants another. */
async function wantsAnotherTry(checks: Check[]): Promise<boolean> {
  for (const check of checks) clack.log[check.fix ? "warn" : "success"](describeCheck(check));
  return Boolean(checks[0]?.fix) && answered(clack.confirm({ message: "Enter it again?" }));
}

// ---------------------------------------------------------------- The chat

type Update = { update_id: number; message?: { from?: { id: number; first_name?: string; username?: string } } };

/** Anyone can write to a bot, so the id of its first message counts only once the owner has confirmed it. */
async function findTelegramOwner(env: Env): Promise<string | undefined> {
  const bot = (await telegram<{ username: string }>(env, "getMe")).body.result?.username;
  if (!bot) return;
  clack.log.step(printable(`Now send your bot any message: https://t.me/${bot}`));
  const deadline = Date.now() + FIRST_MESSAGE_MS;
  const refused = new Set<number>();
  let offset: number | undefined;
  while (Date.now() < deadline) {
    const updates = (await telegram<Update[]>(env, "getUpdates", { offset, timeout: POLL_SECONDS })).body.result;
    if (!updates) return; // A running agent or a webhook takes the messages.
    for (const { update_id, message: { from } = {} } of updates) {
      offset = update_id + 1;
      if (!from || refused.has(from.id)) continue;
      const who = [from.first_name, from.username && `@${from.username}`, `id ${from.id}`].filter(Boolean).join(", ");
      const message = printable(`A message came from ${who}. Is that you?`);
      if (await answered(clack.confirm({ message }))) return String(from.id);
      refused.add(from.id);
    }
  }
}

async function askTelegram(env: Env): Promise<Changes> {
  const token = await askFor("TELEGRAM_BOT_TOKEN", "Bot token, from @BotFather", env.TELEGRAM_BOT_TOKEN);
  const withToken = { ...env, TELEGRAM_BOT_TOKEN: token };
  const found = env.TELEGRAM_OWNER_ID ? undefined : await findTelegramOwner(withToken).catch(() => undefined);
  const owner = found ?? (await askFor("TELEGRAM_OWNER_ID", "Your numeric user id (optional)", env.TELEGRAM_OWNER_ID));
  return { TELEGRAM_BOT_TOKEN: token, TELEGRAM_OWNER_ID: owner };
}

async function askDiscord(env: Env): Promise<Changes> {
  const channelQuestion = "Channel id, to talk outside direct messages (optional)";
  return {
    DISCORD_BOT_TOKEN: await askFor("DISCORD_BOT_TOKEN", "Bot token, from the Developer Portal", env.DISCORD_BOT_TOKEN),
    DISCORD_CHANNEL_ID: await askFor("DISCORD_CHANNEL_ID", channelQuestion, env.DISCORD_CHANNEL_ID),
  };
}

async function askChat(env: Env): Promise<Changes> {
  const options = CHATS.map((value) => ({ value }));
  const message = "Where do you want to chat?";
  const chat = await answered(clack.select({ message, options, initialValue: env.PLANCKCLAW_INTERACT }));
  const changes: Changes = { PLANCKCLAW_INTERACT: chatSetting(chat, env) };
  if (chat === "terminal") return changes;
  const askPlatform = chat === "discord" ? askDiscord : askTelegram;
  do {
    Object.assign(changes, await askPlatform({ ...env, ...changes }));
  } while (await wantsAnotherTry(await tryChat({ ...env, ...changes })));
  return changes;
}

// ---------------------------------------------------------------- The model

async function askAccess(provider: string, env: Env): Promise<Changes> {
  const { url, keyFrom } = PROVIDERS[provider] ?? {};
  const keyQuestion = `API key, from ${keyFrom}`;
  if (provider === "anthropic") {
    return { ANTHROPIC_API_KEY: await askFor("ANTHROPIC_API_KEY", keyQuestion, env.ANTHROPIC_API_KEY) };
  }
  if (!keyFrom) return { OPENAI_BASE_URL: await askFor("OPENAI_BASE_URL", "Its address", url), OPENAI_API_KEY: "" };
  const oldUrl = providerOf({ ...env, PLANCKCLAW_BRAIN: "openai" }) === provider ? env.OPENAI_BASE_URL : "";
  const address = url ?? (await askFor("OPENAI_BASE_URL", "Base URL, if not OpenAI's (optional)", oldUrl));
  // One provider's key must never be sent to another's address.
  const oldKey = address === (env.OPENAI_BASE_URL ?? "") ? env.OPENAI_API_KEY : "";
  const question = address && !url ? "API key, unless the model is local (optional)" : keyQuestion;
  return { OPENAI_BASE_URL: address, OPENAI_API_KEY: await askFor("OPENAI_API_KEY", question, oldKey) };
}

async function askModelName(provider: string, env: Env): Promise<string> {
  const old = env.PLANCKCLAW_MODEL;
  const models = await listModels(provider, env);
  const shown = models.filter((model, i) => i < MODELS_SHOWN || model === old);
  const options = [...shown.map((value) => ({ value })), { value: "", label: "Another: type its name" }];
  const message = "Which model? The cheap ones come first";
  const initialValue = old && models.includes(old) ? old : models[0];
  const picked = models.length ? await answered(clack.select({ message, options, initialValue, maxItems: 10 })) : "";
  const question = provider === "anthropic" ? "Model, if not Claude Haiku 4.5 (optional)" : "Model";
  return picked || askFor("PLANCKCLAW_MODEL", question, old);
}

async function askModel(env: Env): Promise<Changes> {
  const options = Object.entries(PROVIDERS).map(([value, { label }]) => ({ value, label }));
  const before = providerOf(env);
  const provider = await answered(clack.select({ message: "Which model provider?", options, initialValue: before }));
  if (provider === "offline") return { PLANCKCLAW_BRAIN: brainSetting(provider, env) };
  const changes: Changes = { PLANCKCLAW_BRAIN: "" };
  if (provider !== before) changes.PLANCKCLAW_MODEL = "";
  do {
    Object.assign(changes, await askAccess(provider, { ...env, ...changes }));
    changes.PLANCKCLAW_BRAIN = brainSetting(provider, { ...env, ...changes });
    changes.PLANCKCLAW_MODEL = await askModelName(provider, { ...env, ...changes });
  } while (await wantsAnotherTry(await tryModel({ ...env, ...changes })));
  return changes;
}

// ---------------------------------------------------------------- The rest

async function askClaws(env: Env): Promise<Changes> {
  const listed = env.PLANCKCLAW_CLAWS ? splitList(env.PLANCKCLAW_CLAWS) : SUGGESTED_CLAWS;
  const options = Object.entries(CLAWS).map(([value, purpose]) => ({ value, label: `${value}: ${purpose}` }));
  const message = "Optional claws: what else may the agent do? Space picks, Enter goes on";
  const initialValues = listed.filter((name) => name in CLAWS);
  const picked = await answered(clack.multiselect({ message, options, initialValues, required: false }));
  const defaults = listed.filter((name) => !(name in CLAWS)); // Such as -memory.
  return { PLANCKCLAW_CLAWS: [...picked, ...defaults].join(","), ...clawSettings(picked, env) };
}

export async function askOwner(env: Env): Promise<Changes> {
  const capQuestion = "Daily cap in tokens; a million is about 300 messages (optional)";
  clack.intro("PlanckClaw");
  return {
    ...(await askChat(env)),
    ...(await askModel(env)),
    TZ: await askFor("TZ", "Your time zone", env.TZ ?? Intl.DateTimeFormat().resolvedOptions().timeZone),
    ...(await askClaws(env)),
    PLANCKCLAW_DAILY_TOKENS: await askFor(
      "PLANCKCLAW_DAILY_TOKENS",
      capQuestion,
      env.PLANCKCLAW_DAILY_TOKENS ?? DAILY_TOKENS,
    ),
  };
}
