#!/usr/bin/env bun
// The chat on Discord: the owner's messages come in over the gateway, and replies go out over REST.
//
//   bun interact.ts [REPLIES MESSAGES]     without paths: stdin and stdout
//
// Settings: DISCORD_BOT_TOKEN, DISCORD_CHANNEL_ID, DISCORD_OWNER_ID, DISCORD_API_URL, PLANCKCLAW_DIR, HTTPS_PROXY.
// The top of this file is Discord. The shared sections below it hold the queue and the outbox, which are kept in
// .discord.json in the memory folder. What may pass is retried for ever; a bad token or intent exits with 78.

import * as fs from "node:fs";
import { basename, extname, join } from "node:path";
import type {
  APIApplication,
  APIEmbed,
  APIGatewayBotInfo,
  APIMessage,
  GatewayReceivePayload,
} from "discord-api-types/v10";

const TOKEN = process.env.DISCORD_BOT_TOKEN?.trim() ?? "";
const CHANNELS: string[] = process.env.DISCORD_CHANNEL_ID?.match(/\d+/g) ?? [];
const API = (process.env.DISCORD_API_URL || "https://discord.com/api/v10").replace(/\/+$/, "");

const POST_MAX = 2000;
const UPLOAD_MAX_BYTES = 20 << 20;
const PAGE_SIZE = 100;
const TYPING_MS = 8000;
const NO_PINGS = { parse: [] };
const MessageType = { Default: 0, Reply: 19 };
const MessageFlag = { SuppressEmbeds: 1 << 2, SuppressNotifications: 1 << 12, IsVoiceMessage: 1 << 13 };
/** The other types are notices, such as of a pin. */
const OWNER_MESSAGE_TYPES = [MessageType.Default, MessageType.Reply];
const BAD_TOKEN =
  "Discord rejected DISCORD_BOT_TOKEN. In the Developer Portal, open Bot, Reset Token, and put the new one in config.env.";

type Message = APIMessage & { guild_id?: string };
type Channel = { id: string; type: number; guild_id?: string; parent_id?: string; last_message_id?: string | null };
type State = ChatState & {
  /** By channel, the id of the last message read. */
  cursors: Record<string, string>;
  /** By channel, when the bridge began to listen there. Nothing older is answered. */
  since: Record<string, number>;
  /** By channel, when it began to listen in that channel's threads. */
  threadsSince: Record<string, number>;
  /** The channel of the owner's direct messages. */
  dm?: string;
  /** When each of the last day's sessions began. */
  identifies: number[];
  /** The preview message of the turn with this tag. It has no id until Discord has confirmed it. */
  preview?: { channel: string; tag: string; nonce: string; id?: string };
};

const state: State = { cursors: {}, since: {}, threadsSince: {}, seen: [], identifies: [], queue: [], outbox: [] };
let owner = process.env.DISCORD_OWNER_ID;

const platform: Platform = {
  name: "discord",
  secret: TOKEN,
  listen,
  destinations: (channel) => [channel, CHANNELS[0] ?? "", state.dm ?? ""].filter((name) => /^\d+$/.test(idOf(name))),
  post: (channel, { text, nonce }) => request("POST", messagesPath(channel), { content: text, ...postOnce(nonce) }),
  upload,
  showTyping: (channel) => request("POST", `/channels/${idOf(channel)}/typing`, {}),
  showPreview,
  clearPreview: deletePreview,
  download: (file) => fetch(file.source, { signal: AbortSignal.timeout(DOWNLOAD_TIMEOUT_MS) }),
};

// ---------------------------------------------------------------- Channels

const ChannelType = { AnnouncementThread: 10, PublicThread: 11, PrivateThread: 12 };
const THREAD_TYPES = Object.values(ChannelType);

/** For each unlisted channel that has come up, whether it is a thread of a listed one. */
const isOurThread = new Map<string, boolean>();

const idOf = (channel: string): string => channel.replace(/^thread:/, "");
const isKnown = (id: string): boolean => CHANNELS.includes(id) || id === state.dm || isOurThread.get(id) === true;

/** What the core calls a channel. The first one and direct messages share the main conversation. */
function nameOf(id: string): string {
  return THREADS && id !== CHANNELS[0] && id !== state.dm ? `thread:${id}` : id;
}

/** When the owner writes in a channel that is not known, finds out whether it is one to listen in. */
async function learnChannel({ channel_id: id, guild_id }: Message): Promise<void> {
  if (isKnown(id) || isOurThread.has(id)) return;
  if (!guild_id) state.dm = id;
  const info = guild_id && THREADS && (await channelInfo(id));
  if (info) isOurThread.set(id, THREAD_TYPES.includes(info.type) && CHANNELS.includes(info.parent_id ?? ""));
}

// ---------------------------------------------------------------- REST

const messagesPath = (channel: string): string => `/channels/${idOf(channel)}/messages`;
/** Discord drops a post whose nonce it has just seen, so a retry cannot double it. */
const postOnce = (nonce: string): object => ({ nonce, enforce_nonce: true, allowed_mentions: NO_PINGS });

/** By route, when Discord will take a request again. It bans an address that earns too many 429s. */
const spentUntil = new Map<string, number>();

async function request<T>(method: string, path: string, body?: object, timeoutMs = TIMEOUT_MS): Promise<T> {
  const route = `${method} ${path.replace(/\/messages\b.*/, "/messages")}`;
  const waitMs = (spentUntil.get(route) ?? 0) - Date.now();
  if (waitMs > 0) throw new RateLimit(waitMs);
  const headers = new Headers({ authorization: `Bot ${TOKEN}`, "user-agent": "DiscordBot (planckclaw, 1)" });
  const isForm = body instanceof FormData;
  if (body && !isForm) headers.set("content-type", "application/json");
  const response = await fetch(API + path, {
    method,
    headers,
    body: isForm ? body : JSON.stringify(body),
    signal: AbortSignal.timeout(timeoutMs),
  });
  if (response.headers.get("x-ratelimit-remaining") === "0") {
    spentUntil.set(route, Date.now() + Number(response.headers.get("x-ratelimit-reset-after")) * 1000);
  }
  if (!response.ok) throw await failureOf(response);
  // A post that was taken must not be sent again because its receipt was cut short.
  return (await (method === "GET" ? response.json() : response.json().catch(() => ({})))) as T;
}

async function failureOf(response: Response): Promise<Error> {
  const { status, headers } = response;
  if (status === 401) exitWith(BAD_TOKEN);
  const body = (await response.json().catch(() => ({}))) as { message?: string; retry_after?: number };
  if (status === 429) return new RateLimit(Number(body.retry_after ?? headers.get("retry-after")) * 1000);
  if (status >= 500) return new Error(`status ${status}`);
  return new Refusal(`${status} ${body.message ?? response.statusText}`);
}

const get = <T>(path: string): Promise<T | undefined> => unlessRefused(path, () => request<T>("GET", path));

/** Undefined for a channel that the bot may not see. */
const channelInfo = (id: string): Promise<Channel | undefined> =>
  withRetries(`/channels/${id}`, () => request<Channel>("GET", `/channels/${id}`)).catch(() => undefined);

/** Discord itself shows an image as a picture. */
async function upload(channel: string, { name, blob }: Upload, nonce: string): Promise<unknown> {
  const form = new FormData();
  form.set("payload_json", JSON.stringify({ attachments: [{ id: 0, filename: name }], ...postOnce(nonce) }));
  form.set("files[0]", blob, name);
  try {
    return await request("POST", messagesPath(channel), form, UPLOAD_TIMEOUT_MS);
  } catch (error) {
    const forbidden = error instanceof Refusal && error.message.startsWith("403");
    throw forbidden ? new Refusal("the bot needs the Attach Files permission in this channel") : error;
  }
}

// ---------------------------------------------------------------- The preview message
//
// A preview is a real message: posted once, edited as the turn goes on, and deleted before the reply. It is noted in
// the state file before it is posted, so that a crash cannot leave it behind. If Discord's confirmation never came,
// and with it the id, the message is found by the mark that it ends with.

const PREVIEW_MARK = "\n-# working…";
const PREVIEW_FLAGS = MessageFlag.SuppressEmbeds | MessageFlag.SuppressNotifications;

async function showPreview(turn: Turn, text: string): Promise<void> {
  await deletePreview();
  if (!state.preview) {
    state.preview = { channel: turn.channel, tag: turn.tag, nonce: newNonce() };
    saveState();
  }
  const { channel, id, nonce } = state.preview;
  const content = text + PREVIEW_MARK;
  const path = messagesPath(channel);
  if (id) return request("PATCH", `${path}/${id}`, { content, allowed_mentions: NO_PINGS }, PREVIEW_TIMEOUT_MS);
  const body = { content, flags: PREVIEW_FLAGS, ...postOnce(nonce) };
  const posted = await request<Message>("POST", path, body, PREVIEW_TIMEOUT_MS);
  state.preview.id = posted.id;
  saveState();
}

async function deletePreview(): Promise<void> {
  if (!state.preview || state.preview.tag === state.turn?.tag) return;
  const path = messagesPath(state.preview.channel);
  try {
    const id = state.preview.id ?? (await findPreview(path));
    if (id) await request("DELETE", `${path}/${id}`, undefined, PREVIEW_TIMEOUT_MS);
  } catch (error) {
    if (!(error instanceof Refusal)) throw error; // Else it is gone already, or out of reach.
  }
  state.preview = undefined;
  saveState();
}

async function findPreview(path: string): Promise<string | undefined> {
  const newest = await request<Message[]>("GET", `${path}?limit=${PAGE_SIZE}`, undefined, PREVIEW_TIMEOUT_MS);
  return newest.find(({ author, content }) => author.bot && content.endsWith(PREVIEW_MARK))?.id;
}

// ---------------------------------------------------------------- What a message says

/** A message, or the part of one that a forward carries. */
type Content = Partial<Message>;
type Component = { type: number; content?: string; components?: Component[] };

const lines = (parts: (string | null | undefined)[]): string => parts.filter(Boolean).join("\n");
const forwardsOf = (message: Content): Content[] => (message.message_snapshots ?? []).map((part) => part.message);
const componentText = ({ content, components = [] }: Component): string =>
  lines([content, ...components.map(componentText)]);

function embedText({ author, title, url, description, fields = [], image, footer }: APIEmbed): string {
  const rows = fields.map(({ name, value }) => `${name}: ${value}`);
  return lines([author?.name, title, url, description, ...rows, image?.url, footer?.text]);
}

function textOf(message: Content): string {
  const { content = "", referenced_message: repliedTo, poll } = message;
  // The card that Discord draws for a link is a stranger's text, and the link is there already.
  const embeds = (message.embeds ?? []).filter(({ url }) => !url || !content.includes(url));
  const answers = poll?.answers.map((answer) => `- ${answer.poll_media.text}`) ?? [];
  return paragraphs([
    quote(repliedTo ? textOf(repliedTo) : ""),
    content,
    ...embeds.map((embed) => quote(embedText(embed))),
    ...(message.components ?? []).map((component) => quote(componentText(component))),
    ...forwardsOf(message).map((forward) => `[Forwarded]\n${quote(textOf(forward))}`),
    ...(message.sticker_items ?? []).map(({ name }) => `[Sticker: ${name}]`),
    poll && lines([`[Poll: ${poll.question.text}]`, ...answers]),
  ]);
}

function attachmentsOf(message: Content): Attachment[] {
  const attachments = [message, ...forwardsOf(message)].flatMap((part) => part.attachments ?? []);
  return attachments.map(({ id, filename, title, size, url }) => {
    // Discord strips a name to ASCII, and keeps the real one as the title, with or without its extension.
    const extension = extname(filename);
    const name = title ? basename(title, extension) + extension : filename;
    return { id, name, size, source: url };
  });
}

function filesOf(message: Message): Attachment[] {
  const voice = Boolean((message.flags ?? 0) & MessageFlag.IsVoiceMessage) && !message.message_snapshots?.length;
  return [
    ...attachmentsOf(message.referenced_message ?? {}).map((file) => ({ ...file, quoted: true })),
    ...attachmentsOf(message).map((file) => ({ ...file, voice })),
  ];
}

// ---------------------------------------------------------------- Which messages are heard

const EDIT_AGE_MAX_MS = 3_600_000;

let receiving = Promise.resolve();

/** Ids grow with time. */
const byAge = (a: string, b: string): number => Number(BigInt(a) - BigInt(b));
const oldestFirst = (messages: Message[]): Message[] => messages.toSorted((a, b) => byAge(a.id, b.id));
const isPastCursor = (channel: string, id: string): boolean => byAge(id, state.cursors[channel] ?? "0") > 0;

/** Messages are taken one at a time, so that a new one cannot move the cursor past those that a catch-up will find. */
function receiveInOrder(work: () => Promise<void>): void {
  receiving = receiving.then(work).catch((error) => log(`A message could not be read: ${reason(error)}`));
}

function isFromOwner({ author, webhook_id, type = MessageType.Default }: Message): boolean {
  return Boolean(owner) && author?.id === owner && !author.bot && !webhook_id && OWNER_MESSAGE_TYPES.includes(type);
}

/** Discord may repeat an event. `accept` knows the latest messages; this catches one that is older than them all. */
function isLongPast({ id, channel_id }: Message): boolean {
  if (state.seen.length < SEEN_MAX || isPastCursor(channel_id, id)) return false;
  return state.seen.every((tag) => tag.includes(".") || byAge(id, tag) < 0);
}

async function receive(message: Message): Promise<void> {
  const { id, channel_id: channel, content = "" } = message;
  if (isFromOwner(message)) await learnChannel(message);
  if (!isKnown(channel)) return;
  const heard = isFromOwner(message) && !isLongPast(message);
  if (isPastCursor(channel, id)) state.cursors[channel] = id;
  if (heard) accept({ channel: nameOf(channel), tag: id, text: textOf(message), files: filesOf(message) }, content);
}

/** An edit is a new message, and never a command. A link preview or a pin is an update too, but no new edit. */
async function receiveEdit(message: Message): Promise<void> {
  const { id, channel_id: channel, content, edited_timestamp } = message;
  const editedAt = Date.parse(edited_timestamp ?? "");
  const isRecent = editedAt > Date.now() - EDIT_AGE_MAX_MS;
  if (!isRecent || !content || !isFromOwner(message)) return;
  await learnChannel(message);
  if (isKnown(channel))
    accept({ channel: nameOf(channel), tag: `${id}.${editedAt}`, text: `${EDITED}\n${content}` }, "");
}

// ---------------------------------------------------------------- Catching up

/** Takes what was written while the bridge was not listening, oldest first. */
async function catchUp(): Promise<void> {
  const missed: Message[][] = [];
  for (const channel of state.dm ? [...CHANNELS, state.dm] : CHANNELS) {
    if (state.cursors[channel]) missed.push(await missedIn(channel, listeningSince(channel)));
    else await placeCursor(channel);
  }
  if (THREADS) for (const channel of CHANNELS) missed.push(await missedInThreadsOf(channel));
  else state.threadsSince = {};
  for (const message of oldestFirst(missed.flat())) await receive(message);
  saveState();
}

/** What follows a channel's cursor. The cursor is moved past what is older than `since`. */
async function missedIn(channel: string, since: number): Promise<Message[]> {
  const missed: Message[] = [];
  let after = state.cursors[channel] ?? "0";
  for (;;) {
    const page = (await get<Message[]>(`${messagesPath(channel)}?after=${after}&limit=${PAGE_SIZE}`)) ?? [];
    for (const message of oldestFirst(page)) {
      if (Date.parse(message.timestamp) < since) state.cursors[channel] = message.id;
      else missed.push(message);
      after = message.id;
    }
    if (page.length < PAGE_SIZE) return missed;
  }
}

/** A thread may have been opened meanwhile, and even archived, so Discord is asked which there are. */
async function missedInThreadsOf(parent: string): Promise<Message[]> {
  const isFirstLook = !(parent in state.threadsSince);
  const since = state.threadsSince[parent] ?? Date.now();
  state.threadsSince[parent] = since;
  const missed: Message[][] = [];
  for (const { id, last_message_id: last } of await threadsOf(parent)) {
    isOurThread.set(id, true);
    if (!last || !isPastCursor(id, last)) continue;
    if (isFirstLook) state.cursors[id] = last;
    else missed.push(await missedIn(id, since));
  }
  return missed.flat();
}

/** The active threads of a channel, and the public ones that were archived last. */
async function threadsOf(parent: string): Promise<Channel[]> {
  const guild = (await channelInfo(parent))?.guild_id;
  if (!guild) return [];
  const paths = [`/guilds/${guild}/threads/active`, `/channels/${parent}/threads/archived/public`];
  const lists = await Promise.all(paths.map((path) => get<{ threads: Channel[] }>(path)));
  return lists.flatMap((list) => list?.threads ?? []).filter((thread) => thread.parent_id === parent);
}

// In a channel that is new to the bridge, what is already there is not for it. Without the Read Message History
// permission, Discord lists no messages, as if the channel were empty. Were that believed, all of its past, commands
// too, would be answered on the day that the permission is granted. So the channel is asked for its last message's
// id; if it names none, the time is noted.
async function placeCursor(channel: string): Promise<void> {
  const now = Date.now();
  const newest = await get<Message[]>(`${messagesPath(channel)}?limit=1`);
  if (!newest) return;
  const last = newest[0]?.id ?? (await channelInfo(channel))?.last_message_id;
  state.cursors[channel] = last ?? "0";
  if (!last) state.since[channel] = now;
}

/** Version 0.1 noted no time. Where it saw no message, the start of its last session stands in. */
function listeningSince(channel: string): number {
  if (state.cursors[channel] === "0") state.since[channel] ??= state.identifies.at(-1) ?? 0;
  return state.since[channel] ?? 0;
}

// ---------------------------------------------------------------- The gateway

const Op = {
  Dispatch: 0,
  Heartbeat: 1,
  Identify: 2,
  Resume: 6,
  Reconnect: 7,
  InvalidSession: 9,
  Hello: 10,
  HeartbeatAck: 11,
} as const;
const Intent = { GuildMessages: 1 << 9, DirectMessages: 1 << 12, MessageContent: 1 << 15 };
/** Direct messages carry their text without the privileged intent, so it is asked for only with a channel. */
const INTENTS = Intent.DirectMessages | (CHANNELS.length ? Intent.GuildMessages | Intent.MessageContent : 0);

const Close = { Normal: 1000, GoingAway: 1001, NotAuthenticated: 4003, InvalidSequence: 4007, TimedOut: 4009 };
const SESSION_ENDING_CLOSES = Object.values(Close);
/** Any code of ours but 1000 and 1001 keeps the session. */
const CLOSE_TO_RESUME = 4900;
const FATAL_CLOSES: Record<number, string> = {
  4004: BAD_TOKEN,
  4010: "Discord refused the shard (4010). Use a bot made for this agent alone.",
  4011: "Discord demands sharding (4011): the bot is in too many servers. Use a bot made for this agent alone.",
  4012: "Discord no longer speaks gateway version 10 (4012). Update PlanckClaw.",
  4013: "Discord refused the intents (4013). Update PlanckClaw.",
  4014: "The bot lacks the Message Content intent. In the Developer Portal, open Bot and switch on Message Content Intent.",
};

const BACKOFF_MS = [5000, 10_000, 20_000, 60_000];
const RESUMES_MAX = 3;
const IDENTIFY_GAP_MS = 5000;
/** Discord resets the token at 1,000 a day. */
const IDENTIFIES_MAX = 800;
const IDENTIFIES_SPARE = 10;
const DAY_MS = 86_400_000;

/** How a connection ended. `ready`: it had a session. `waitMs` is set if there is no need to back off. */
type Ending = { code: number; ready: boolean; waitMs?: number };
type Dispatch = Extract<GatewayReceivePayload, { op: typeof Op.Dispatch }>;

let session: { id: string; url: string; seq: number } | undefined;

/** Bun's `fetch` finds the proxy by itself, but its WebSocket must be told. It does apply NO_PROXY. */
function proxyFor(url: string): string | undefined {
  const setting = (name: string) => process.env[name.toLowerCase()] || process.env[name];
  const forPlainText = url.startsWith("ws:") && setting("HTTP_PROXY");
  const proxy = forPlainText || setting("HTTPS_PROXY") || setting("ALL_PROXY");
  if (!proxy) return;
  const address = proxy.includes("://") ? proxy : `http://${proxy}`;
  return /^https?:/i.test(address) ? address : undefined; // As `fetch` does, it passes over a SOCKS proxy.
}

/** One connection, until it ends. */
function connect(url: string): Promise<Ending> {
  const { promise, resolve } = Promise.withResolvers<Ending>();
  const socket = new WebSocket(`${url.replace(/\/?(\?.*)?$/, "")}/?v=10&encoding=json`, { proxy: proxyFor(url) });
  const send = (op: number, d: unknown): void => socket.send(JSON.stringify({ op, d }));
  const sendHeartbeat = (): void => send(Op.Heartbeat, session?.seq ?? null);
  const deadline = setTimeout(() => end(CLOSE_TO_RESUME), TIMEOUT_MS);
  let heartbeat: Timer | undefined;
  let acknowledged = true;
  let ready = false;

  function end(code: number, waitMs?: number): void {
    clearTimeout(heartbeat);
    clearTimeout(deadline);
    socket.onmessage = null;
    resolve({ code, ready, waitMs });
    socket.close(CLOSE_TO_RESUME);
  }

  /** A connection can die without closing. A beat that gets no answer shows it. */
  function beat(intervalMs: number): void {
    if (!acknowledged) {
      end(CLOSE_TO_RESUME, ready ? 0 : undefined);
      return;
    }
    acknowledged = false;
    heartbeat = setTimeout(beat, intervalMs, intervalMs);
    sendHeartbeat();
  }

  function greet(intervalMs: number): void {
    heartbeat = setTimeout(beat, intervalMs * Math.random(), intervalMs);
    if (session) {
      send(Op.Resume, { token: TOKEN, session_id: session.id, seq: session.seq });
      return;
    }
    state.identifies = [...state.identifies.filter((time) => time > Date.now() - DAY_MS), Date.now()];
    saveState();
    const properties = { os: "linux", browser: "planckclaw", device: "planckclaw" };
    send(Op.Identify, { token: TOKEN, intents: INTENTS, properties });
  }

  function handle(frame: GatewayReceivePayload): void {
    switch (frame.op) {
      case Op.Hello:
        greet(frame.d.heartbeat_interval);
        break;
      case Op.Heartbeat:
        sendHeartbeat();
        break;
      case Op.HeartbeatAck:
        acknowledged = true;
        break;
      case Op.Reconnect:
        end(CLOSE_TO_RESUME, RETRY_MS);
        break;
      case Op.InvalidSession:
        // Discord asks for a pause of 1 to 5 s. Being refused a new session is a failure like any other, and backs off.
        end(CLOSE_TO_RESUME, session && IDENTIFY_GAP_MS * (0.2 + 0.8 * Math.random()));
        if (!frame.d) session = undefined;
        break;
      case Op.Dispatch:
        ready ||= opensSession(frame);
        if (ready) clearTimeout(deadline);
        dispatch(frame, url);
    }
  }

  socket.onmessage = ({ data }) => {
    try {
      handle(JSON.parse(String(data)));
    } catch (error) {
      log(`A frame could not be read: ${reason(error)}`);
    }
  };
  socket.onclose = ({ code }) => end(code);
  return promise;
}

const opensSession = (event: Dispatch): boolean => event.t === "READY" || event.t === "RESUMED";

function dispatch(event: Dispatch, url: string): void {
  if (event.t === "READY") {
    session = { id: event.d.session_id, url: event.d.resume_gateway_url ?? url, seq: event.s };
    log(`Connected as ${event.d.user?.username}.`);
  }
  const missedEvents = session && event.s > session.seq + 1;
  if (opensSession(event) || missedEvents) receiveInOrder(catchUp);
  if (session) session.seq = Math.max(session.seq, event.s ?? 0);
  if (event.t === "MESSAGE_CREATE") receiveInOrder(() => receive(event.d));
  if (event.t === "MESSAGE_UPDATE") receiveInOrder(() => receiveEdit(event.d));
}

/** Where to identify, once both our count of the day's sessions and Discord's allow it. */
async function gatewayUrl(): Promise<string> {
  const { url, session_start_limit: limit } = (await get<APIGatewayBotInfo>("/gateway/bot")) ?? {};
  if (!url) exitWith("Discord named no gateway. Check DISCORD_API_URL, which ends in /api/v10.");
  const now = Date.now();
  const ourWaitMs = (state.identifies.at(-IDENTIFIES_MAX) ?? 0) + DAY_MS - now;
  const theirWaitMs = limit && limit.remaining < IDENTIFIES_SPARE ? limit.reset_after : 0;
  const waitMs = Math.min(Math.max(ourWaitMs, theirWaitMs), DAY_MS);
  if (waitMs) log(`Close to the daily limit of connections. Waiting until ${new Date(now + waitMs).toISOString()}.`);
  const sinceLastMs = Math.max(0, now - (state.identifies.at(-1) ?? 0));
  await Bun.sleep(Math.max(waitMs, IDENTIFY_GAP_MS - sinceLastMs));
  return url;
}

async function pauseAfter({ code, waitMs }: Ending, failures: number): Promise<void> {
  if (waitMs !== undefined && failures <= RESUMES_MAX) return Bun.sleep(waitMs);
  const backoffMs = BACKOFF_MS[Math.min(failures, BACKOFF_MS.length - 1)] ?? 0;
  log(`The gateway closed (${code}). Connecting again in ${backoffMs / 1000} s.`);
  return Bun.sleep(backoffMs);
}

async function findOwner(): Promise<void> {
  const application = owner ? undefined : await get<APIApplication>("/applications/@me");
  owner ||= application?.team?.owner_user_id ?? application?.owner?.id;
  if (!owner) return log("The bot's owner is unknown, so nobody is heard. Set DISCORD_OWNER_ID.");
  const openDm = () => request<{ id: string }>("POST", "/users/@me/channels", { recipient_id: owner });
  const dm = await unlessRefused("Opening direct messages", openDm);
  state.dm = dm?.id ?? state.dm;
}

async function listen(): Promise<never> {
  await findOwner();
  await catchUp();
  let failures = 0;
  for (;;) {
    const resuming = Boolean(session);
    const ending = await connect(session?.url ?? (await gatewayUrl()));
    const fatal = FATAL_CLOSES[ending.code];
    if (fatal) exitWith(fatal);
    failures = ending.ready ? 0 : failures + 1;
    const cannotResume = resuming && failures >= RESUMES_MAX;
    if (cannotResume || SESSION_ENDING_CLOSES.includes(ending.code)) session = undefined;
    if (!cannotResume) await pauseAfter(ending, failures);
  }
}

// ================================================================ BEGIN shared "chat": the same on every platform
//
// A message goes from the platform into the queue, and from there to the core, one turn at a time. A reply goes into
// the outbox, and from there to the platform. All three are saved at each step, so a restart loses and repeats nothing.

/** What the top of this file provides. A `channel` is the name that the core sees, less its tag. */
interface Platform {
  /** For the log, and the name of the state file. */
  name: string;
  /** Kept out of the log and of replies. */
  secret: string;
  /** Hands each of the owner's messages to `accept`, for ever. */
  listen(): Promise<never>;
  /** The channels to try for a reply, best first. One for a channel that is gone or foreign still reaches the owner. */
  destinations(channel: string): string[];
  /** Each of these makes one try, and fails as `withRetries` expects. */
  post(channel: string, outgoing: Outgoing): Promise<unknown>;
  upload(channel: string, file: Upload, nonce: string): Promise<unknown>;
  showTyping(channel: string): Promise<unknown>;
  showPreview(turn: Turn, text: string): Promise<unknown>;
  /** Removes the preview of a turn that is over, if one is left. */
  clearPreview?(): Promise<unknown>;
  download(file: Attachment): Promise<Response>;
}

/** The tag is unique to one message. `files` are those not yet downloaded. */
type Incoming = { channel: string; tag: string; text: string; files?: Attachment[] };
type Turn = { channel: string; tag: string; isStop?: boolean };
/** A post, or the file in `.outbox/FOLDER/`. The nonce is the same on every try, so a platform can drop a repeat. */
type Outgoing = { channel: string; text: string; nonce: string; folder?: string };
type Upload = { name: string; blob: Blob };
type ChatState = { seen: string[]; queue: Incoming[]; turn?: Turn; outbox: Outgoing[] };

const DIR = process.env.PLANCKCLAW_DIR || "memory";
const STATE_FILE = join(DIR, `.${platform.name}.json`);
const EXTENSIONS = process.env.PLANCKCLAW_EXTENSIONS === "1";
const CLAWS = EXTENSIONS ? (process.env.PLANCKCLAW_CLAWS ?? "").split(/[\s,]+/) : [];
/** With the threads claw, a channel named "thread:ID" has a history of its own. */
const THREADS = CLAWS.includes("threads");
const FIFO_DIR = EXTENSIONS ? process.env.PLANCKCLAW_FIFO_DIR : undefined;
const EX_CONFIG = 78;
const MIB = 1 << 20;
const SEEN_MAX = 300;
const TURN_MAX_BYTES = 120 * 1024;
const TIMEOUT_MS = 30_000;
const RETRY_MS = 500;
const RETRY_MAX_MS = 60_000;
const UPLOAD_TIMEOUT_MS = 300_000;
/** A file that never gets through must not hold up the replies behind it for ever. */
const UPLOAD_TRIES = 8;
const NEXT_PART_MS = 1000;
/** What may be a command, and so goes to the core bare and alone. */
const COMMAND = /^\s*(!|\/[a-z][\w-]*[.?]?(:|\s|$))/i;
const STOP_COMMAND = /^\s*(!\s*|\/)stop[.!]*\s*$/i;
const STOP_WORD = /^\s*stop[.!]*\s*$/i;
const FILE_TAG = /^file:([\w-]+)$/;
const UNESCAPED: Record<string, string> = { "\\n": "\n", "\\t": "\t", "\\\\": "\\" };
const INTERRUPTED =
  "I was interrupted while working on that, and did not try again: a tool may have acted. Ask again if you like.";
const NO_REPLY = "NO_REPLY";
const EDITED = "[An earlier message, as edited]";
const UNREADABLE = "I cannot read that kind of message. Send it as text, a photo, a voice note or a file.";

let toCore = 1;
let nextPartTimer: Timer | undefined;
let typingTimer: Timer | undefined;
let sending: Promise<unknown> = Promise.resolve();

const mask = (text: string): string => (platform.secret ? text.replaceAll(platform.secret, "[secret]") : text);
const reason = (error: unknown): string => mask((error as Error).message);
const log = (line: string): void => console.error(`${platform.name}: ${mask(line)}`);
const toWire = (text: string): string => text.replaceAll("\\", "\\\\").replaceAll("\n", "\\n").replaceAll("\t", "\\t");
const fromWire = (text: string): string => text.replace(/\\[nt\\]/g, (pair) => UNESCAPED[pair] ?? pair);
const paragraphs = (parts: (string | undefined)[]): string => parts.filter(Boolean).join("\n\n");
/** Marks someone else's words, which can then never be taken for a command. */
const quote = (text: string): string => (text ? text.replace(/^/gm, "> ") : "");

/** For a fault that only the owner can mend. The launcher does not restart the bridge. */
function exitWith(advice: string): never {
  log(advice);
  process.exit(EX_CONFIG);
}

// ---------------------------------------------------------------- Retries

/** The platform has said no, and would again. */
class Refusal extends Error {}

class RateLimit extends Error {
  constructor(readonly waitMs: number) {
    super("too many requests");
  }
}

/** Tries until it works or is refused. Any other failure may pass, and is waited out. */
async function withRetries<T>(what: string, attempt: () => Promise<T>, triesMax = Infinity): Promise<T> {
  for (let tries = 1; ; tries++) {
    const backoffMs = Math.min(RETRY_MS * 2 ** (tries - 1), RETRY_MAX_MS);
    try {
      return await attempt();
    } catch (error) {
      if (error instanceof Refusal || tries >= triesMax) throw error;
      const limited = error instanceof RateLimit;
      if (!limited) log(`${what} failed (${reason(error)}). Trying again.`);
      await Bun.sleep((limited && error.waitMs) || backoffMs);
    }
  }
}

/** As `withRetries`, but a refusal is logged, and gives undefined. */
async function unlessRefused<T>(what: string, attempt: () => Promise<T>): Promise<T | undefined> {
  try {
    return await withRetries(what, attempt);
  } catch (error) {
    log(`${what} was refused (${reason(error)}). The doctor command checks the bot's access.`);
  }
}

// ---------------------------------------------------------------- The state file

function parseState(json: string): ChatState {
  const saved = { ...state, ...JSON.parse(json) };
  for (const [key, empty] of Object.entries(state)) {
    if (saved[key]?.constructor !== empty.constructor) throw new Error(`"${key}" has the wrong type`);
  }
  for (const outgoing of saved.outbox) outgoing.text ??= outgoing.content; // Its name in version 0.1.
  for (const { channel, text } of [...saved.queue, ...saved.outbox]) {
    if (typeof channel !== "string" || typeof text !== "string") throw new Error("a message is incomplete");
  }
  return saved;
}

function loadState(): void {
  if (!fs.existsSync(STATE_FILE)) return;
  try {
    Object.assign(state, parseState(new TextDecoder().decode(fs.readFileSync(STATE_FILE))));
  } catch (error) {
    const aside = `${STATE_FILE}.${Date.now()}.bad`;
    fs.renameSync(STATE_FILE, aside);
    log(`${STATE_FILE} is damaged (${reason(error)}), and was moved to ${aside}.`);
  }
}

function saveState(): void {
  try {
    fs.mkdirSync(DIR, { recursive: true, mode: 0o700 });
    fs.writeFileSync(`${STATE_FILE}.tmp`, JSON.stringify(state), { mode: 0o600, flush: true });
    fs.renameSync(`${STATE_FILE}.tmp`, STATE_FILE);
  } catch (error) {
    log(`Cannot save ${STATE_FILE}: ${reason(error)}`);
  }
}

// ---------------------------------------------------------------- From the queue to the core

/**
 * Takes a message of the owner's, unless it has been taken before. It is on disk when this returns.
 * `typed` is the part that is the owner's own words: only they can be a command. `isPart`: more of it may follow.
 */
function accept(message: Incoming, typed: string, isPart = false): void {
  const { channel, tag, text, files = [] } = message;
  if (state.seen.includes(tag)) return;
  state.seen = [...state.seen, tag].slice(-SEEN_MAX);
  const isBusy = state.turn || isCoreAtWork;
  const stops = EXTENSIONS && (STOP_COMMAND.test(typed) || (isBusy && STOP_WORD.test(typed)));
  if (stops || COMMAND.test(typed)) {
    if (stops) requestStop(channel, tag);
    else state.queue.push({ channel, tag, text: typed });
    const attached = files.filter((file) => !file.quoted);
    if (attached.length) state.queue.push({ channel, tag: `${tag}.files`, text: "", files: attached });
  } else if (text || files.length) {
    state.queue.push(message);
    if (isPart) awaitNextPart();
  } else {
    say(channel, UNREADABLE);
  }
  advance();
  void downloadFiles();
}

/** Holds the queue for a moment, so that the parts of an album, which come one by one, make one turn. */
function awaitNextPart(): void {
  clearTimeout(nextPartTimer);
  nextPartTimer = setTimeout(() => {
    nextPartTimer = undefined;
    advance();
  }, NEXT_PART_MS);
}

// The core reads no message during a turn, so "!stop" alone would wait behind the turn that it should end. The brain
// and the claw bridge therefore look for the file `stop` while they work. It stays until "!stop" has been answered.
function requestStop(channel: string, tag: string): void {
  setStopFile(true);
  state.queue.unshift({ channel, tag, text: "!stop" });
}

function setStopFile(present: boolean): void {
  if (!FIFO_DIR) return;
  try {
    if (present) fs.writeFileSync(join(FIFO_DIR, "stop"), "", { mode: 0o600 });
    else fs.rmSync(join(FIFO_DIR, "stop"), { force: true });
  } catch (error) {
    log(`Cannot signal a stop: ${reason(error)}`);
  }
}

/** The messages that make the next turn: those that have waited together in one channel, or one command. */
function nextBatch(): Incoming[] {
  let bytes = 0;
  const end = state.queue.findIndex(({ channel, text }) => {
    bytes += Buffer.byteLength(text);
    return channel !== state.queue[0]?.channel || COMMAND.test(text) || bytes > TURN_MAX_BYTES;
  });
  return end < 0 ? [...state.queue] : state.queue.slice(0, Math.max(end, 1));
}

const wireChannel = (turn: Turn): string => (EXTENSIONS ? `${turn.channel}#${turn.tag}` : turn.channel);
const probeChannel = (turn: Turn): string => `${turn.channel}#${turn.tag}?`;

/** Saves the state, and starts the next turn if the core is free and all of the turn is here. */
function advance(): void {
  const batch = state.turn ? [] : nextBatch();
  const [first] = batch;
  const isStop = first?.text === "!stop";
  const incomplete = nextPartTimer || batch.some((message) => message.files?.length);
  if (!first || (incomplete && !isStop)) {
    saveState();
    return;
  }
  state.queue.splice(0, batch.length);
  state.turn = { channel: first.channel, tag: first.tag, isStop };
  saveState();
  keepTyping();
  const text = paragraphs(batch.map((message) => message.text));
  fs.writeFileSync(toCore, `${wireChannel(state.turn)}\t${toWire(text)}\n`);
}

function keepTyping(): void {
  clearTimeout(typingTimer);
  if (!state.turn) return;
  platform.showTyping(state.turn.channel).catch(() => {});
  typingTimer = setTimeout(keepTyping, TYPING_MS);
}

// After a crash, the reply to the turn under way may still come, or never. Waiting could hang the chat, and sending
// the message again could run its tools twice. So when this bridge starts, or the launcher says with SIGURG that it
// has restarted the core, the bridge asks:
//
//   1. It writes an empty message, "channel#tag? TAB LF". The core answers that without the model.
//   2. Replies keep their order. If "channel#tag" comes first, the turn is answered, and the probe's reply is dropped.
//   3. If "channel#tag?" comes first, the turn was lost, and the owner is told.
function probe(): void {
  if (state.turn) fs.writeFileSync(toCore, `${probeChannel(state.turn)}\t\n`);
}

// ---------------------------------------------------------------- From the core to the outbox

/** A core that dies while it reads a channel leaves only the end of it to the next one: hence `endsWith`. */
function takeReply(line: string): void {
  const tab = line.indexOf("\t");
  if (tab < 0) return;
  const address = line.slice(0, tab);
  const text = fromWire(line.slice(tab + 1));
  const { turn } = state;
  if (address.endsWith("?")) {
    if (turn && probeChannel(turn).endsWith(address)) endTurn(turn, INTERRUPTED);
  } else if (turn && wireChannel(turn).endsWith(address)) {
    endTurn(turn, text);
  } else {
    const [channel = "", tag = ""] = address.split("#");
    const [, folder] = tag.match(FILE_TAG) ?? [];
    if (folder) send([{ channel, text, nonce: newNonce(), folder }]);
    else say(channel, text);
  }
}

function endTurn(turn: Turn, reply: string): void {
  if (turn.isStop) setStopFile(false);
  state.turn = undefined;
  say(turn.channel, reply);
}

const newNonce = (): string => crypto.randomUUID().slice(-23);

function say(channel: string, text: string): void {
  const chunks = text.trim() === NO_REPLY ? [] : split(text);
  send(chunks.map((chunk) => ({ channel, text: chunk, nonce: newNonce() })));
}

function send(posts: Outgoing[]): void {
  state.outbox.push(...posts);
  advance();
  void sendInOrder(emptyOutbox);
}

/** Posts and previews go out one at a time, so that a late preview cannot land after its reply. */
function sendInOrder(work: () => Promise<unknown>): Promise<unknown> {
  const done = sending.then(work);
  sending = done.catch(() => {});
  return done;
}

async function emptyOutbox(): Promise<void> {
  await clearPreview();
  for (let outgoing = state.outbox[0]; outgoing; outgoing = state.outbox[0]) {
    const folder = outgoing.folder && join(DIR, ".outbox", outgoing.folder);
    if (folder) await deliverFile(outgoing, folder);
    else await deliverText(outgoing);
    state.outbox.shift();
    saveState();
    if (folder) await fs.promises.rm(folder, { recursive: true, force: true }).catch((error) => log(reason(error)));
    if (!state.outbox.length) keepTyping(); // A post ends the typing sign.
  }
}

/** Uploads the one file in `folder`, or tells the owner why not. The outgoing text is the path of the original. */
async function deliverFile(outgoing: Outgoing, folder: string): Promise<void> {
  try {
    const name = fs.readdirSync(folder, { withFileTypes: true }).find((entry) => entry.isFile())?.name;
    if (!name) throw new Error("its copy is gone");
    const blob = Bun.file(join(folder, name));
    if (blob.size > UPLOAD_MAX_BYTES) throw new Error(`it is over the chat's limit of ${UPLOAD_MAX_BYTES / MIB} MiB`);
    const [channel = ""] = platform.destinations(outgoing.channel);
    const upload = () => platform.upload(channel, { name, blob }, outgoing.nonce);
    await withRetries(`Uploading ${name}`, upload, UPLOAD_TRIES);
  } catch (error) {
    const [text = ""] = split(`I could not send \`${outgoing.text}\`: ${reason(error)}.`);
    await deliverText({ ...outgoing, text });
  }
}

async function deliverText(outgoing: Outgoing): Promise<void> {
  for (const channel of new Set(platform.destinations(outgoing.channel))) {
    if (await unlessRefused(`A post to ${channel}`, () => platform.post(channel, outgoing))) return;
  }
}

async function main([replies, messages]: string[]): Promise<void> {
  if (!platform.secret) exitWith(`${platform.name.toUpperCase()}_BOT_TOKEN is not set.`);
  if (messages) toCore = openFifo(messages, "a");
  process.on("SIGURG", probe);
  loadState();
  if (EXTENSIONS) probe();
  else if (state.turn) endTurn(state.turn, INTERRUPTED);
  if (state.queue.length) advance();
  keepTyping();
  void sendInOrder(emptyOutbox);
  void downloadFiles();
  void platform.listen();
  followProgress().catch((error) => log(`There will be no previews: ${reason(error)}`));
  for await (const line of readLines(replies ? openFifo(replies, "r") : 0)) takeReply(line);
  await sending;
  process.exit(0);
}

// ================================================================ END shared "chat"

// ================================================================ BEGIN shared "preview": the same on every platform
//
// The brain and the claw bridge write what they are doing to the FIFO `progress`, if it is there. A preview is only
// a courtesy: one that fails is skipped, and the reply never depends on it.

type Progress = { turn?: string; tool?: string; text?: string; restart?: boolean };
/** `earlier` is what the model wrote before its last tool call, and `text` what it has written since. */
type Preview = { turn: Turn; earlier: string; text: string; tool: string };

/** A turn that is over sooner shows no preview. */
const PREVIEW_AFTER_MS = 1500;
const PREVIEW_GAP_MS = 1250;
/** Telegram drops a draft after 30 s. */
const PREVIEW_RENEW_MS = 20_000;
const PREVIEW_TIMEOUT_MS = 5000;
const PREVIEW_MAX = 1800;
const CLEAR_RETRY_MS = 5000;

let preview: Preview | undefined;
/** Also in a turn that no message began, as when a task goes on after an approval. */
let isCoreAtWork = false;
let clearTimer: Timer | undefined;

async function followProgress(): Promise<void> {
  if (!FIFO_DIR || !fs.existsSync(FIFO_DIR)) return;
  const path = join(FIFO_DIR, "progress");
  if (!fs.existsSync(path)) await Bun.spawn(["mkfifo", "-m", "600", "--", path]).exited;
  for await (const line of readLines(openFifo(path, "r"))) {
    try {
      takeProgress(JSON.parse(line));
    } catch {
      // Its writer died in the middle of it.
    }
  }
}

function takeProgress(progress: Progress): void {
  const { turn } = state;
  if (progress.turn !== undefined) {
    isCoreAtWork = progress.turn !== "";
    const isOurs = turn && progress.turn === wireChannel(turn);
    preview = isOurs ? { turn, earlier: "", text: "", tool: "" } : undefined;
    if (preview) void keepPreviewing(preview);
  }
  if (!preview) return;
  if (progress.restart) preview.text = "";
  if (progress.text) {
    preview.text += progress.text;
    preview.tool = "";
  }
  if (progress.tool) {
    preview.earlier = paragraphs([preview.earlier, unlessSilent(preview.text)]);
    preview.text = "";
    preview.tool = progress.tool;
  }
}

/** Holds back what is, or may yet become, NO_REPLY. */
function unlessSilent(text: string): string {
  const words = text.trim();
  return NO_REPLY.startsWith(words.slice(0, NO_REPLY.length)) ? "" : words;
}

/** The end of what has been written, and the tool at work. */
function previewText({ earlier, text, tool }: Preview): string {
  const whole = paragraphs([earlier, unlessSilent(text), tool && `⚙ ${tool}`]);
  const end = whole.length > PREVIEW_MAX ? `…${whole.slice(-PREVIEW_MAX)}` : whole;
  return end.toWellFormed();
}

async function keepPreviewing(current: Preview): Promise<void> {
  const isLive = (): boolean => preview === current && state.turn === current.turn;
  let shown = "";
  let shownAt = 0;

  async function update(): Promise<void> {
    const text = previewText(current) || (shown && "…");
    const isFresh = text === shown && Date.now() - shownAt < PREVIEW_RENEW_MS;
    if (!text || isFresh || !isLive()) return;
    await platform.showPreview(current.turn, text);
    shown = text;
    shownAt = Date.now();
  }

  await Bun.sleep(PREVIEW_AFTER_MS);
  while (isLive()) {
    try {
      await sendInOrder(update);
    } catch (error) {
      if (error instanceof Refusal) return;
      if (error instanceof RateLimit) await Bun.sleep(error.waitMs || 0);
    }
    await Bun.sleep(PREVIEW_GAP_MS);
  }
}

/** One try now, so that the reply need not wait, and more later. */
async function clearPreview(): Promise<void> {
  clearTimeout(clearTimer);
  await platform.clearPreview?.().catch((error) => {
    const waitMs = (error instanceof RateLimit && error.waitMs) || CLEAR_RETRY_MS;
    clearTimer = setTimeout(sendInOrder, waitMs, clearPreview);
  });
}

// ================================================================ END shared "preview"

// ================================================================ BEGIN shared "inbox": the same on every platform

type Attachment = {
  id: string;
  name: string;
  size: number;
  /** What the platform downloads it by. */
  source: string;
  /** The owner's own voice note, whose words are the message. */
  voice?: boolean;
  /** It belongs to the message that this one replies to. */
  quoted?: boolean;
};

const FILE_MAX_BYTES = 20 << 20;
const DOWNLOAD_TIMEOUT_MS = 120_000;
/** Few, since the queue waits, and the owner can send the file again. */
const DOWNLOAD_TRIES = 3;
/** The attachments claw pages a longer text, which would else fill the history. */
const INLINE_MAX_BYTES = EXTENSIONS && !CLAWS.includes("-attachments") ? 8192 : TURN_MAX_BYTES;
const NOT_PLAIN_TEXT = /\.(pdf|eml|png|jpe?g|gif|webp)$/i;
/** Compiled when it is needed: a literal would build its Unicode tables at every start. */
const NOT_IN_NAMES = "[^\\p{L}\\p{M}\\p{N}._-]";
const NAME_MAX_BYTES = 200;

let downloading = false;

/** Turns the queue's files into text, one by one. Messages keep coming in meanwhile, and keep their order. */
async function downloadFiles(): Promise<void> {
  if (downloading) return;
  downloading = true;
  for (;;) {
    const message = state.queue.find((waiting) => waiting.files?.length);
    const file = message?.files?.[0];
    if (!file) break;
    const room = Math.min(INLINE_MAX_BYTES, TURN_MAX_BYTES - Buffer.byteLength(message.text));
    message.text = paragraphs([message.text, await describeFile(file, room)]);
    message.files?.shift();
    advance();
  }
  downloading = false;
}

/** What stands for a file in the message: its text, if it is plain and fits in `room` bytes, else where it is saved. */
async function describeFile(file: Attachment, room: number): Promise<string> {
  const name = safeName(file.name);
  try {
    const bytes = await withRetries(`Downloading ${name}`, () => fetchFile(file), DOWNLOAD_TRIES);
    const text = file.voice || NOT_PLAIN_TEXT.test(name) ? undefined : plainText(bytes);
    if (text !== undefined && Buffer.byteLength(text) <= room) return `[Attached file ${name}]\n${text}`;
    const saved = saveToInbox(safeName(file.id), name, bytes);
    return `[${file.voice ? "Voice note" : "Attached file"} saved as workspace/inbox/${saved}]`;
  } catch (error) {
    return `[Attached file ${name} could not be fetched: ${reason(error)}]`;
  }
}

/** Keeps the letters of any script. A long name keeps its end, where its type is. */
function safeName(name: string): string {
  const plain = name.normalize().replace(new RegExp(NOT_IN_NAMES, "gu"), "_");
  const characters = [...plain].slice(-NAME_MAX_BYTES);
  while (Buffer.byteLength(characters.join("")) > NAME_MAX_BYTES) characters.shift();
  return characters.join("");
}

async function fetchFile(file: Attachment): Promise<Buffer> {
  const tooBig = new Refusal(`it is over ${FILE_MAX_BYTES / MIB} MiB`);
  if (file.size > FILE_MAX_BYTES) throw tooBig;
  const response = await platform.download(file);
  if (response.status >= 500) throw new Error(`status ${response.status}`);
  if (!response.ok) throw new Refusal(`status ${response.status}`);
  const parts: Uint8Array[] = [];
  let received = 0;
  for await (const part of response.body ?? []) {
    parts.push(part);
    received += part.length;
    if (received > FILE_MAX_BYTES) throw tooBig;
  }
  return Buffer.concat(parts);
}

/** The text of a file in UTF-8, or in UTF-16 as Windows saves it. */
function plainText(bytes: Buffer): string | undefined {
  const isUtf16 = bytes.toString("hex", 0, 2) === "fffe";
  const text = new TextDecoder(isUtf16 ? "utf-16le" : "utf-8").decode(bytes);
  return /[\0\ufffd]/.test(text) ? undefined : text;
}

// Tools can write in the workspace, so the inbox or a name in it may be a link to elsewhere, or a FIFO. The inbox is
// therefore opened without following a link, and written through that descriptor, whatever its name means by then.
// The file must be a new one ("wx"); if its name is taken, the id gets a number.
function saveToInbox(id: string, name: string, bytes: Buffer): string {
  const inbox = openInbox();
  try {
    for (let copy = 1; ; copy++) {
      const fileName = copy === 1 ? `${id}-${name}` : `${id}.${copy}-${name}`;
      const path = `/proc/self/fd/${inbox}/${fileName}`;
      if (fs.lstatSync(path, { throwIfNoEntry: false })) continue;
      fs.writeFileSync(path, bytes, { flag: "wx", mode: 0o600, flush: true });
      return fileName;
    }
  } finally {
    fs.closeSync(inbox);
  }
}

function openInbox(): number {
  const path = join(DIR, "workspace/inbox");
  const stats = fs.lstatSync(path, { throwIfNoEntry: false });
  if (!stats) fs.mkdirSync(path, { recursive: true, mode: 0o700 });
  else if (!stats.isDirectory()) throw new Error("workspace/inbox is a link or a file, and must be a plain folder");
  return fs.openSync(path, fs.constants.O_RDONLY | fs.constants.O_DIRECTORY | fs.constants.O_NOFOLLOW);
}

// ================================================================ END shared "inbox"

// ================================================================ BEGIN shared "split": the same on every platform

const FENCE = "```";
const FENCE_WITH_LANGUAGE = /```(?:[\w+#-]{1,20}(?=\n))?/g;
const PART_OF_FENCE = /(?<!`)`{1,2}$/;
const LOW_SURROGATE = /[\udc00-\udfff]/;

/** Splits a reply into posts of at most `limit` UTF-16 units. An open code block is closed, and reopened in the next. */
export function split(text: string, limit = POST_MAX): string[] {
  const chunks: string[] = [];
  let openFence = "";
  let rest = text;
  while (rest) {
    const head = openFence && `${openFence}\n`;
    const fits = head.length + rest.length <= limit;
    const end = fits ? rest.length : cutPoint(rest, limit - head.length - `\n${FENCE}`.length);
    const body = rest.slice(0, end);
    rest = rest.slice(end);
    for (const [fence] of body.matchAll(FENCE_WITH_LANGUAGE)) openFence = openFence ? "" : fence;
    const closing = body.endsWith("\n") ? FENCE : `\n${FENCE}`;
    if (body.trim()) chunks.push(head + body + (openFence && rest ? closing : ""));
  }
  return chunks;
}

/** Where to cut within `room`: after a paragraph, else a line, else a word, else a character. Never inside a fence. */
function cutPoint(text: string, room: number): number {
  const start = text.slice(0, room);
  const breaks = ["\n\n", "\n", " "].map((gap) => start.lastIndexOf(gap) + gap.length);
  const end = breaks.find((at) => at > room / 3) ?? characterStart(text, room);
  if (text[end] !== "`") return end;
  const [backticks = ""] = text.slice(1, end).match(PART_OF_FENCE) ?? [];
  return end - backticks.length;
}

/** The start of the character at `index`; or of the code point, if one character fills all the room. */
function characterStart(text: string, index: number): number {
  const character = new Intl.Segmenter().segment(text.slice(0, index + 2)).containing(index);
  if (character?.index) return character.index;
  return LOW_SURROGATE.test(text.charAt(index)) ? index - 1 : index;
}

// ================================================================ END shared "split"

// ================================================================ BEGIN shared "pipes": the same in every bridge

/** Opened at both ends, a FIFO outlives a peer that closes it. */
function openFifo(path: string, flags: string): number {
  return fs.openSync(path, fs.statSync(path, { throwIfNoEntry: false })?.isFIFO() ? "r+" : flags);
}

/** When nothing has come for this long, Bun is asked to give back the memory that the last messages needed. */
const IDLE_MS = 10_000;

async function* readLines(fd: number): AsyncGenerator<string> {
  const idle = setTimeout(() => Bun.shrink?.(), IDLE_MS).unref();
  const decoder = new TextDecoder();
  let rest = "";
  for await (const chunk of Bun.file(fd).stream()) {
    idle.refresh();
    const parts = decoder.decode(chunk, { stream: true }).split("\n");
    parts[0] = rest + parts[0];
    rest = parts.pop() ?? "";
    for (const line of parts) yield line;
  }
  if (rest) yield rest;
}

// ================================================================ END shared "pipes"

if (import.meta.main) await main(process.argv.slice(2));
