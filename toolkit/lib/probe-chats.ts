// Tries the chat with the owner's token, for `init` and `doctor`.

import type { Settings } from "./bridges.ts";
import { COMMAND } from "./install.ts";
import type { Check } from "./probe.ts";
import { type Env, mask, splitList } from "./settings.ts";

const TIMEOUT_MS = 15_000;
const PROXY_SETTING = /^(HTTPS?|ALL|NO)_PROXY$/i;
const Http = { Ok: 200, BadRequest: 400, Unauthorized: 401 };

type Answer<T> = { status: number; body: Partial<T> };

/** Bun takes the proxy from this process's environment, which lacks what config.env sets. */
export async function fetchJson<T>(env: Env, url: string, init: RequestInit = {}): Promise<Answer<T>> {
  for (const [name, value] of Object.entries(env)) if (PROXY_SETTING.test(name) && value) process.env[name] = value;
  const response = await fetch(url, { ...init, signal: AbortSignal.timeout(TIMEOUT_MS) });
  return { status: response.status, body: (await response.json().catch(() => ({}))) as Partial<T> };
}

// ---------------------------------------------------------------- Discord

const MESSAGE_CONTENT_FLAGS = (1 << 18) | (1 << 19);
const ADMINISTRATOR = 1n << 3n;
const THREADS_PERMISSION = "Send Messages in Threads";
const PERMISSIONS = Object.entries({
  "View Channel": 1n << 10n,
  "Send Messages": 1n << 11n,
  "Attach Files": 1n << 15n,
  "Read Message History": 1n << 16n,
  [THREADS_PERMISSION]: 1n << 38n,
});

type Application = { id: string; name: string; flags: number; owner: { id: string }; team: { owner_user_id: string } };
type Overwrite = { id: string; allow: string; deny: string };
type Channel = { guild_id: string; last_message_id: string | null; permission_overwrites: Overwrite[] };

const union = (sets: (string | bigint)[]): bigint => sets.reduce<bigint>((all, set) => all | BigInt(set), 0n);

function discord<T>(env: Env, path: string, method = "GET"): Promise<Answer<T>> {
  const api = (env.DISCORD_API_URL ?? "https://discord.com/api/v10").replace(/\/+$/, "");
  const headers = { authorization: `Bot ${env.DISCORD_BOT_TOKEN}`, "user-agent": "DiscordBot (planckclaw, 1)" };
  return fetchJson<T>(env, api + path, { headers, method });
}

/** What the bot's roles grant; then the channel's overwrites for everyone, for those roles, and for the bot itself. */
async function permissionsIn(env: Env, channel: Partial<Channel>): Promise<bigint | undefined> {
  const { guild_id: everyone, permission_overwrites: overwrites } = channel;
  if (!everyone || !overwrites) return;
  const { id: bot } = (await discord<{ id: string }>(env, "/users/@me")).body;
  const guild = await discord<{ roles: { id: string; permissions: string }[] }>(env, `/guilds/${everyone}`);
  const { roles } = (await discord<{ roles: string[] }>(env, `/guilds/${everyone}/members/${bot}`)).body;
  if (!roles || !guild.body.roles) return;
  const held = guild.body.roles.filter(({ id }) => id === everyone || roles.includes(id));
  let granted = union(held.map((role) => role.permissions));
  if (granted & ADMINISTRATOR) return -1n;
  for (const ids of [[everyone], roles, [bot]]) {
    const layer = overwrites.filter(({ id }) => ids.includes(id));
    granted &= ~union(layer.map(({ deny }) => deny));
    granted |= union(layer.map(({ allow }) => allow));
  }
  return granted;
}

async function checkChannel(env: Env, id: string, invite: string): Promise<Check> {
  const name = "channel";
  const [channel, messages, typing] = await Promise.all([
    discord<Channel>(env, `/channels/${id}`),
    discord<unknown[]>(env, `/channels/${id}/messages?limit=1`),
    discord(env, `/channels/${id}/typing`, "POST"), // It takes the same permission as sending, and leaves nothing.
  ]);
  const granted = await permissionsIn(env, channel.body);
  const hasThreads = splitList(env.PLANCKCLAW_CLAWS).includes("threads");
  const needed = PERMISSIONS.filter(([permission]) => hasThreads || permission !== THREADS_PERMISSION);
  const missing = needed.filter(([, bit]) => granted !== undefined && !(granted & bit)).map(([lacked]) => lacked);
  // Without this permission Discord refuses nothing: it says that the channel is empty.
  const hidesHistory = channel.body.last_message_id && messages.body.length === 0;
  if (granted === undefined && hidesHistory) missing.push("Read Message History");
  if (missing.length) {
    const fix = `Allow that in the channel's settings, or invite the bot again: ${invite}`;
    return { name, detail: `in ${id} the bot lacks ${missing.join(" and ")}`, fix };
  }
  const refused = [messages, typing].find(({ status }) => status >= Http.BadRequest);
  const fix = `Check DISCORD_CHANNEL_ID, and let the bot view the channel, send and read history: ${invite}`;
  if (refused) return { name, detail: `for ${id} Discord answered ${refused.status}`, fix };
  return { name, detail: `the bot can read and write in ${id}${granted === undefined ? "" : ", and attach files"}` };
}

async function checkDiscord(env: Env): Promise<Check[]> {
  const { status, body } = await discord<Application>(env, "/applications/@me");
  if (status !== Http.Ok) {
    const reset = "In the Developer Portal, open Bot, Reset Token, and set DISCORD_BOT_TOKEN to it.";
    const fix = status === Http.Unauthorized ? reset : "Check DISCORD_API_URL, or try later.";
    return [{ name: "bot token", detail: `Discord answered ${status}`, fix }];
  }
  const permissions = union(PERMISSIONS.map(([, bit]) => bit));
  const invite = `https://discord.com/oauth2/authorize?client_id=${body.id}&scope=bot&permissions=${permissions}`;
  const owner = env.DISCORD_OWNER_ID ?? body.team?.owner_user_id ?? body.owner?.id;
  const checks: Check[] = [
    { name: "bot token", detail: `it belongs to ${body.name}` },
    { name: "invite link", detail: invite },
    { name: "owner", detail: owner ?? "unknown", fix: owner ? undefined : "Set DISCORD_OWNER_ID to your user id." },
  ];
  const channels = splitList(env.DISCORD_CHANNEL_ID);
  if (!channels.length) return [...checks, { name: "channel", detail: "none: direct messages only" }];
  const hasIntent = (body.flags ?? 0) & MESSAGE_CONTENT_FLAGS;
  const fix = hasIntent ? undefined : "In the Developer Portal, open Bot and switch on Message Content Intent.";
  checks.push({ name: "intent", detail: `Message Content is ${hasIntent ? "on" : "off"}`, fix });
  for (const id of channels) checks.push(await checkChannel(env, id, invite));
  return checks;
}

// ---------------------------------------------------------------- Telegram

export function telegram<T>(env: Env, method: string, parameters: object = {}): Promise<Answer<{ result: T }>> {
  const api = (env.TELEGRAM_API_URL || "https://api.telegram.org").replace(/\/+$/, "");
  const request = { method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(parameters) };
  return fetchJson(env, `${api}/bot${env.TELEGRAM_BOT_TOKEN}/${method}`, request);
}

async function checkTelegram(env: Env): Promise<Check[]> {
  const { status, body } = await telegram<{ username: string }>(env, "getMe");
  if (!body.result) {
    const fix = "Ask @BotFather for the token, and set TELEGRAM_BOT_TOKEN to it.";
    return [{ name: "bot token", detail: `Telegram answered ${status}`, fix }];
  }
  const owner = env.TELEGRAM_OWNER_ID;
  const fix = owner ? undefined : `Set TELEGRAM_OWNER_ID. \`${COMMAND} init\` finds it from your first message.`;
  return [
    { name: "bot token", detail: `it belongs to @${body.result.username}` },
    { name: "owner", detail: owner ?? "unknown", fix },
  ];
}

/** The first check is the token's. */
export async function checkChat({ env, bridges: { interact } }: Settings): Promise<Check[]> {
  const check = { discord: checkDiscord, telegram: checkTelegram }[interact.name];
  if (!check) return [{ name: "chat", detail: interact.name }];
  const fix = `Check the network and ${interact.name.toUpperCase()}_API_URL.`;
  return check(env).catch((error: Error) => [{ name: "bot token", detail: mask(error.message, env), fix }]);
}
