// `planckclaw init`: sets up the chat, the model, the claws and a daily cap, and writes config.env.

import { outro } from "@clack/prompts";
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
  tryChat,
  tryModel,
} from "./init-choices.ts";
import { askOwner, describeCheck } from "./init-dialogue.ts";
import { settingsOf } from "./lib/bridges.ts";
import { FLAG, parse, TEXT, usageError } from "./lib/command.ts";
import { CONFIG, SetupError, updateConfig } from "./lib/config.ts";
import { COMMAND, requirePlatform } from "./lib/install.ts";
import type { Check } from "./lib/probe.ts";
import { complaint, type Env, loadEnv, splitList } from "./lib/settings.ts";

const USAGE = `Usage: planckclaw init [FLAGS]

Sets up config.env in this folder, and keeps the lines that it has. Without flags, it asks.
With flags it asks nothing, and takes keys and tokens from the environment, under their own names.

  --chat NAME       ${CHATS.join(", ")}
  --channel ID      the Discord channel
  --owner ID        your Discord or Telegram user id
  --provider NAME   ${Object.keys(PROVIDERS).join(", ")}
  --model NAME      default, for a provider that needs one: the first cheap one that it lists
  --base-url URL    with openai, any compatible server
  --tz ZONE         such as Europe/Paris
  --daily-tokens N  the daily cap; default ${DAILY_TOKENS}, and 0 for none
  --no-check        do not try the keys
  --claws LIST      comma-separated, out of:
${Object.entries(CLAWS)
  .map(([name, purpose]) => `      ${name.padEnd(10)}${purpose}`)
  .join("\n")}`;

const OPTIONS = {
  chat: TEXT,
  channel: TEXT,
  owner: TEXT,
  provider: TEXT,
  model: TEXT,
  "base-url": TEXT,
  tz: TEXT,
  claws: TEXT,
  "daily-tokens": TEXT,
  "no-check": FLAG,
};

function chatFrom(flags: Env, env: Env): Env {
  if (flags.chat && !CHATS.includes(flags.chat)) throw usageError(`--chat must be ${CHATS.join(", ")}.`);
  const byToken = env.TELEGRAM_BOT_TOKEN && !env.DISCORD_BOT_TOKEN ? "telegram" : "discord";
  const chat = flags.chat ?? env.PLANCKCLAW_INTERACT ?? byToken;
  const prefix = chat === "telegram" ? "TELEGRAM" : "DISCORD";
  const inherited = chat === "terminal" ? {} : env;
  return {
    PLANCKCLAW_INTERACT: flags.chat && chatSetting(chat, env),
    [`${prefix}_BOT_TOKEN`]: inherited[`${prefix}_BOT_TOKEN`],
    [`${prefix}_API_URL`]: inherited[`${prefix}_API_URL`],
    [`${prefix}_OWNER_ID`]: flags.owner ?? inherited[`${prefix}_OWNER_ID`],
    DISCORD_CHANNEL_ID: flags.channel ?? inherited.DISCORD_CHANNEL_ID,
  };
}

function accessFrom(provider: string, flags: Env, env: Env): Env {
  const prefix = provider === "anthropic" ? "ANTHROPIC" : "OPENAI";
  const [urlName, keyName] = [`${prefix}_BASE_URL`, `${prefix}_API_KEY`];
  const isSameProvider = providerOf({ ...env, PLANCKCLAW_BRAIN: prefix.toLowerCase() }) === provider;
  const url = flags["base-url"] ?? PROVIDERS[provider]?.url ?? (isSameProvider ? env[urlName] : "");
  // One provider's key must never be sent to another's address.
  const savedKey = isSameProvider ? env[keyName] : "";
  const givenKey = process.env[`${provider.toUpperCase()}_API_KEY`] || process.env[keyName];
  return { [urlName]: url, [keyName]: givenKey || savedKey };
}

async function modelFrom(flags: Env, env: Env, checking: boolean): Promise<Env> {
  const provider = flags.provider ?? providerOf(env);
  if (!PROVIDERS[provider]) throw usageError(`--provider must be ${Object.keys(PROVIDERS).join(", ")}.`);
  if (provider === "offline") return { PLANCKCLAW_BRAIN: brainSetting(provider, env) };
  const access = accessFrom(provider, flags, env);
  const chosen = { ...env, ...access };
  const isSwitch = provider !== providerOf(env) && !process.env.PLANCKCLAW_MODEL;
  let model = flags.model ?? (isSwitch ? "" : env.PLANCKCLAW_MODEL);
  if (!model && checking && provider !== "anthropic") [model = ""] = await listModels(provider, chosen);
  return { PLANCKCLAW_BRAIN: flags.provider && brainSetting(provider, chosen), ...access, PLANCKCLAW_MODEL: model };
}

function report(checks: Check[], { mustPass }: { mustPass: boolean }): void {
  const [ofKey] = checks;
  if (mustPass && ofKey?.fix) throw new SetupError(`${describeCheck(ofKey)} Nothing was written.`);
  for (const check of checks) console.log(describeCheck(check));
}

async function fromFlags(flags: Env, env: Env, checking: boolean): Promise<Changes> {
  const cap = flags["daily-tokens"] ?? env.PLANCKCLAW_DAILY_TOKENS ?? DAILY_TOKENS;
  const given = {
    ...chatFrom(flags, env),
    ...(await modelFrom(flags, env, checking)),
    TZ: flags.tz,
    PLANCKCLAW_CLAWS: flags.claws,
    ...clawSettings(splitList(flags.claws), env),
    PLANCKCLAW_DAILY_TOKENS: cap === "0" ? "" : cap,
  };
  const changes: Changes = {};
  for (const [name, value] of Object.entries(given)) {
    const wrong = value && complaint(name, value);
    if (wrong) throw usageError(wrong);
    if (value !== undefined) changes[name] = value;
  }
  const chosen = { ...env, ...changes };
  settingsOf({ ...chosen }); // Throws if a bridge lacks a setting that it needs.
  if (checking) {
    report(await tryChat(chosen), { mustPass: true });
    report(await tryModel(chosen), { mustPass: flags.provider !== "offline" });
  }
  if (cap !== "0") console.log(`daily cap: ${cap} tokens`);
  return changes;
}

export async function main(args: string[]): Promise<number> {
  const { "no-check": unchecked, ...flags } = parse(args, USAGE, OPTIONS).values;
  requirePlatform();
  if (!args.length && !process.stdin.isTTY) throw usageError("Without a terminal, init needs flags.");
  const env = loadEnv();
  const changes = args.length ? await fromFlags(flags, env, !unchecked) : await askOwner(env);
  // An empty value is written only to unset what is set now.
  const needed = Object.entries(changes).filter(([name, value]) => value || env[name]);
  updateConfig(Object.fromEntries(needed));
  const done = `Wrote ${CONFIG}. Start the agent with "${COMMAND}"; "${COMMAND} service" keeps it running.`;
  if (args.length) console.log(done);
  else outro(done);
  return 0;
}
