// `planckclaw init`: asks for the chat, the model, the time zone and the claws, and writes config.env.

import * as clack from "@clack/prompts";
import { type Settings, settingsOf } from "./lib/bridges.ts";
import { answered, FLAG, parse, TEXT, usageError } from "./lib/command.ts";
import { CONFIG, SetupError, updateConfig } from "./lib/config.ts";
import { type Check, checkChat, checkModel } from "./lib/probe.ts";
import { complaint, type Env, loadEnv, OPTIONAL_CLAWS, SECRETS, splitList } from "./lib/settings.ts";

const USAGE = `Usage: planckclaw init [FLAGS]

Sets up config.env in this folder, and keeps the lines that it has. Without flags, it asks.
With flags it asks nothing, and takes keys and tokens from the environment, under their own names.

  --chat NAME      discord, telegram or terminal
  --channel ID     the Discord channel
  --owner ID       your Discord or Telegram user id
  --provider NAME  anthropic, openai (or any compatible endpoint) or offline
  --model NAME
  --base-url URL
  --tz ZONE        such as Europe/Paris
  --claws LIST     out of ${OPTIONAL_CLAWS.join(", ")}
  --no-check       do not try the keys`;

/** For each choice, its settings and how to ask for them. A question that ends in "(optional)" may be left empty. */
const CHATS: Record<string, Record<string, string>> = {
  discord: {
    DISCORD_BOT_TOKEN: "Bot token, from the Developer Portal",
    DISCORD_CHANNEL_ID: "Channel id, to talk outside direct messages (optional)",
  },
  telegram: { TELEGRAM_BOT_TOKEN: "Bot token, from @BotFather", TELEGRAM_OWNER_ID: "Your numeric user id (optional)" },
  terminal: {},
};
const PROVIDERS: typeof CHATS = {
  anthropic: { ANTHROPIC_API_KEY: "API key", PLANCKCLAW_MODEL: "Model, if not Claude Haiku 4.5 (optional)" },
  openai: {
    OPENAI_BASE_URL: "Base URL, if not OpenAI's (optional)",
    OPENAI_API_KEY: "API key, unless the model is local (optional)",
    PLANCKCLAW_MODEL: "Model",
  },
  offline: {},
};

type Changes = Record<string, string>;
type Step = { setting: string; question: string; choices: typeof CHATS; check(settings: Settings): Promise<Check[]> };

const STEPS: [Step, Step] = [
  { setting: "PLANCKCLAW_INTERACT", question: "Where do you want to chat?", choices: CHATS, check: checkChat },
  {
    setting: "PLANCKCLAW_BRAIN",
    question: "Which model provider?",
    choices: PROVIDERS,
    check: async (settings) => [await checkModel(settings)],
  },
];

const lineOf = ({ name, detail, fix }: Check): string => `${name}: ${detail}${fix ? `. ${fix}` : ""}`;

/** Checks one step alone, whatever the other is set to. */
async function tryStep({ setting, check }: Step, env: Env): Promise<Check[]> {
  const alone = { ...env, PLANCKCLAW_INTERACT: "terminal", PLANCKCLAW_BRAIN: "offline", [setting]: env[setting] };
  const set = Object.fromEntries(Object.entries(alone).filter(([, value]) => value));
  return Promise.try(() => check(settingsOf(set))).catch((error) => [
    { name: "settings", detail: "incomplete", fix: error.message },
  ]);
}

async function askFor(name: string, message: string, old = ""): Promise<string> {
  const validate = (value = ""): string | undefined => {
    if (value.trim()) return complaint(name, value.trim());
    return message.endsWith("(optional)") || (old && name in SECRETS) ? undefined : "This is needed.";
  };
  if (!(name in SECRETS)) return (await answered(clack.text({ message, initialValue: old, validate }))).trim();
  return (
    (
      await answered(clack.password({ message: old ? `${message}; Enter keeps the present one` : message, validate }))
    )?.trim() || old
  );
}

async function ask(env: Env): Promise<Changes> {
  const changes: Changes = {};
  clack.intro("PlanckClaw");
  for (const step of STEPS) {
    const options = Object.keys(step.choices).map((value) => ({ value }));
    const choice = await answered(clack.select({ message: step.question, options, initialValue: env[step.setting] }));
    changes[step.setting] = choice;
    for (let again = true; again; ) {
      for (const [name, question] of Object.entries(step.choices[choice] ?? {}))
        changes[name] = await askFor(name, question, changes[name] ?? env[name]);
      const checks = await tryStep(step, { ...env, ...changes });
      for (const check of checks) clack.log[check.fix ? "warn" : "success"](lineOf(check));
      again = Boolean(checks[0]?.fix) && (await answered(clack.confirm({ message: "Enter it again?" })));
    }
  }
  changes.TZ = await askFor("TZ", "Your time zone", env.TZ ?? Intl.DateTimeFormat().resolvedOptions().timeZone);
  const on = splitList(env.PLANCKCLAW_CLAWS);
  const options = OPTIONAL_CLAWS.map((value) => ({ value }));
  const claws = await answered(
    clack.multiselect({ message: "Optional claws (Space picks)", options, initialValues: on, required: false }),
  );
  changes.PLANCKCLAW_CLAWS = claws.join(",");
  return changes;
}

async function fromFlags(flags: Env, env: Env, checking: boolean): Promise<Changes> {
  if (flags.chat && !CHATS[flags.chat]) throw usageError(`--chat must be ${Object.keys(CHATS).join(", ")}.`);
  if (flags.provider && !PROVIDERS[flags.provider])
    throw usageError(`--provider must be ${Object.keys(PROVIDERS).join(", ")}.`);
  const chat =
    flags.chat ??
    env.PLANCKCLAW_INTERACT ??
    (env.TELEGRAM_BOT_TOKEN && !env.DISCORD_BOT_TOKEN ? "telegram" : "discord");
  const provider = flags.provider ?? env.PLANCKCLAW_BRAIN ?? (env.ANTHROPIC_API_KEY ? "anthropic" : "openai");
  const [chatPrefix, providerPrefix] = [
    chat === "telegram" ? "TELEGRAM" : "DISCORD",
    provider === "anthropic" ? "ANTHROPIC" : "OPENAI",
  ];
  const inherited = [
    ...Object.keys({ ...CHATS[chat], ...PROVIDERS[provider] }),
    `${chatPrefix}_API_URL`,
    `${providerPrefix}_BASE_URL`,
  ];
  const given = {
    PLANCKCLAW_INTERACT: flags.chat,
    DISCORD_CHANNEL_ID: flags.channel,
    [`${chatPrefix}_OWNER_ID`]: flags.owner,
    PLANCKCLAW_BRAIN: flags.provider,
    PLANCKCLAW_MODEL: flags.model,
    [`${providerPrefix}_BASE_URL`]: flags["base-url"],
    TZ: flags.tz,
    PLANCKCLAW_CLAWS: flags.claws,
  };
  const entries = [...inherited.map((name) => [name, env[name]]), ...Object.entries(given)];
  const changes: Changes = Object.fromEntries(entries.filter(([, value]) => value !== undefined));
  for (const [name, value] of Object.entries(changes)) {
    const wrong = value && complaint(name, value);
    if (wrong) throw usageError(wrong);
  }
  settingsOf({ ...env, ...changes });
  for (const step of checking ? STEPS : []) {
    const checks = await tryStep(step, { ...env, ...changes });
    if (checks[0]?.fix) throw new SetupError(`${lineOf(checks[0])} Nothing was written.`);
    for (const check of checks) console.log(lineOf(check));
  }
  return changes;
}

export async function main(args: string[]): Promise<number> {
  const options = {
    chat: TEXT,
    channel: TEXT,
    owner: TEXT,
    provider: TEXT,
    model: TEXT,
    "base-url": TEXT,
    tz: TEXT,
    claws: TEXT,
    "no-check": FLAG,
  };
  const { "no-check": unchecked, ...flags } = parse(args, USAGE, options).values;
  if (!args.length && !process.stdin.isTTY) throw usageError("Without a terminal, init needs flags.");
  const env = loadEnv();
  const changes = args.length ? await fromFlags(flags, env, !unchecked) : await ask(env);
  updateConfig(Object.fromEntries(Object.entries(changes).filter(([name, value]) => value || env[name])));
  const done = `Wrote ${CONFIG}. Start the agent with "planckclaw"; "planckclaw service" keeps it running.`;
  (args.length ? console.log : clack.outro)(done);
  return 0;
}
