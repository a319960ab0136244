// Tries the model and the chat with the owner's keys, for `init` and `doctor`.

import { commandFor, DEFAULT_MODEL, envFor, type Role, type Settings } from "./bridges.ts";
import { type Env, mask } from "./settings.ts";

const TIMEOUT_MS = 15_000;
const BRIDGE_MS = 60_000;
const MESSAGE_CONTENT_FLAGS = (1 << 18) | (1 << 19);
/** View Channel, Send Messages, Read Message History. */
const PERMISSIONS = 68608;

/** A check has failed if it has a `fix`. */
export type Check = { name: string; detail: string; fix?: string };

/** Runs a bundled bridge as a filter, and returns its frames. */
export async function askBridge(role: Role, settings: Settings, input: string, extra: Env): Promise<string[]> {
  const env = { ...envFor(role, settings), ...extra };
  const [program = "", ...args] = commandFor(settings.bridges[role]);
  const { execa } = await import("execa");
  const options = { env, extendEnv: false, input, timeout: BRIDGE_MS, reject: false, stripFinalNewline: false };
  const { stdout } = await execa(program, args, { ...options, stderr: "ignore" });
  return mask(stdout, settings.env).split("\n\n").filter(Boolean);
}

export async function checkModel(settings: Settings): Promise<Check> {
  const { name, bundled } = settings.bridges.brain;
  if (!bundled) return { name: "model", detail: `${name} is your own bridge, and is not checked` };
  if (name === "offline")
    return { name: "model", detail: "none: the offline brain runs. `planckclaw init` connects one" };
  const model = settings.env.PLANCKCLAW_MODEL ?? DEFAULT_MODEL;
  const request = { model, max_tokens: 16, messages: [{ role: "user", content: "Say OK." }] };
  const [frame] = await askBridge("brain", settings, `${JSON.stringify(request)}\n\n`, { PLANCKCLAW_MAX_TOKENS: "16" });
  const { error, message } = frame
    ? JSON.parse(frame)
    : { error: true, message: "No answer in a minute: check the base URL." };
  return error
    ? { name: "model", detail: `${model} does not answer`, fix: message }
    : { name: "model", detail: `${model} answers` };
}

async function get<T>(url: string, init: RequestInit = {}): Promise<{ status: number; body: Partial<T> }> {
  const response = await fetch(url, { ...init, signal: AbortSignal.timeout(TIMEOUT_MS) });
  return { status: response.status, body: (await response.json().catch(() => ({}))) as Partial<T> };
}

async function checkDiscord(env: Env): Promise<Check[]> {
  type Application = {
    id: string;
    name: string;
    flags: number;
    owner: { id: string };
    team: { owner_user_id: string };
  };
  const api = (env.DISCORD_API_URL ?? "https://discord.com/api/v10").replace(/\/+$/, "");
  const headers = { authorization: `Bot ${env.DISCORD_BOT_TOKEN}`, "user-agent": "DiscordBot (planckclaw, 1)" };
  const { status, body } = await get<Application>(`${api}/applications/@me`, { headers });
  if (status !== 200) {
    const fix =
      status === 401
        ? "In the Developer Portal, open Bot, Reset Token, and set DISCORD_BOT_TOKEN to it."
        : "Check DISCORD_API_URL, or try later.";
    return [{ name: "bot token", detail: `Discord answered ${status}`, fix }];
  }
  const invite = `https://discord.com/oauth2/authorize?client_id=${body.id}&scope=bot&permissions=${PERMISSIONS}`;
  const owner = env.DISCORD_OWNER_ID ?? body.team?.owner_user_id ?? body.owner?.id;
  const intent = (body.flags ?? 0) & MESSAGE_CONTENT_FLAGS;
  const checks: Check[] = [
    { name: "bot token", detail: `it belongs to ${body.name}` },
    { name: "invite link", detail: invite },
    { name: "owner", detail: owner ?? "unknown", fix: owner ? undefined : "Set DISCORD_OWNER_ID to your user id." },
    {
      name: "intent",
      detail: `Message Content is ${intent ? "on" : "off"}`,
      fix: intent ? undefined : "In the Developer Portal, open Bot and switch on Message Content Intent.",
    },
  ];
  if (!env.DISCORD_CHANNEL_ID) return [...checks, { name: "channel", detail: "none: direct messages only" }];
  const channel = `${api}/channels/${env.DISCORD_CHANNEL_ID}`;
  // Typing takes the same permission as sending, and leaves nothing behind.
  const tries = await Promise.all([
    get(`${channel}/messages?limit=1`, { headers }),
    get(`${channel}/typing`, { headers, method: "POST" }),
  ]);
  const refused = tries.find((answer) => answer.status >= 400);
  const fix = `Check DISCORD_CHANNEL_ID, and let the bot view the channel, send and read history: ${invite}`;
  return [
    ...checks,
    refused
      ? { name: "channel", detail: `Discord answered ${refused.status}`, fix }
      : { name: "channel", detail: "the bot can read and write in it" },
  ];
}

async function checkTelegram(env: Env): Promise<Check[]> {
  const api = (env.TELEGRAM_API_URL ?? "https://api.telegram.org").replace(/\/+$/, "");
  const { status, body } = await get<{ result: { username: string } }>(`${api}/bot${env.TELEGRAM_BOT_TOKEN}/getMe`);
  if (!body.result)
    return [
      {
        name: "bot token",
        detail: `Telegram answered ${status}`,
        fix: "Ask @BotFather for the token, and set TELEGRAM_BOT_TOKEN to it.",
      },
    ];
  const owner = env.TELEGRAM_OWNER_ID;
  return [
    { name: "bot token", detail: `it belongs to @${body.result.username}` },
    {
      name: "owner",
      detail: owner ?? "unknown",
      fix: owner ? undefined : "Set TELEGRAM_OWNER_ID. Start the agent and write to the bot: the log shows your id.",
    },
  ];
}

/** The first check is the token's. */
export async function checkChat({ env, bridges: { interact } }: Settings): Promise<Check[]> {
  const check = { discord: checkDiscord, telegram: checkTelegram }[interact.name];
  if (!check) return [{ name: "chat", detail: interact.name }];
  return check(env).catch((error: Error) => [
    {
      name: "bot token",
      detail: mask(error.message, env),
      fix: `Check the network and ${interact.name.toUpperCase()}_API_URL.`,
    },
  ]);
}
