#!/usr/bin/env bun
// The chat on Discord: the owner's messages come in over the gateway, and replies go out over REST.
//
//   bun interact.ts [REPLIES MESSAGES]     without paths: stdin and stdout
//
// Settings: DISCORD_BOT_TOKEN, DISCORD_CHANNEL_ID, DISCORD_OWNER_ID, DISCORD_API_URL, PLANCKCLAW_DIR.
// Its place, the waiting messages and the unsent replies are kept in .discord.json in the memory folder, so a
// restart loses and repeats nothing. What may pass is retried for ever; a bad token or intent exits with 78.

import * as fs from "node:fs";
import { join } from "node:path";
import type { APIApplication, APIGatewayBotInfo, APIMessage, GatewayReceivePayload } from "discord-api-types/v10";
import WebSocket from "ws";

const TOKEN = process.env.DISCORD_BOT_TOKEN?.trim() ?? "";
const CHANNEL = process.env.DISCORD_CHANNEL_ID;
const API = (process.env.DISCORD_API_URL || "https://discord.com/api/v10").replace(/\/+$/, "");
const DIR = process.env.PLANCKCLAW_DIR || "memory";
const STATE_FILE = join(DIR, ".discord.json");
const TAGGED = process.env.PLANCKCLAW_EXTENSIONS === "1";
const NOTICE =
  "I was interrupted while working on that, and did not try again: a tool may have acted. Ask again if you like.";

const INTENTS = 37376; // Guild messages, direct messages, message content
const CHUNK_MAX = 2000;
const TURN_MAX_BYTES = 120 * 1024;
const FILE_MAX_BYTES = 20 << 20;
const SEEN_MAX = 300;
const TIMEOUT_MS = 30_000;
const TYPING_MS = 8000;
const RETRY_MS = 500;
const BACKOFF_MS = [5000, 10_000, 20_000, 60_000];
const IDENTIFY_GAP_MS = 5000;
/** Discord resets the token at 1,000 a day. */
const IDENTIFIES_MAX = 800;
const DAY_MS = 86_400_000;
const RESUMES_MAX = 3;
/** Any code but 1000 and 1001 keeps the session. */
const CLOSE_TO_RESUME = 4900;
const BAD_TOKEN =
  "Discord rejected DISCORD_BOT_TOKEN. In the Developer Portal, open Bot, Reset Token, and put the new one in config.env.";
const FATAL_CLOSES: Record<number, string> = {
  4004: BAD_TOKEN,
  4010: "Discord refused the shard (4010). Use a bot made for this agent alone.",
  4011: "Discord demands sharding (4011): the bot is in too many servers. Use a bot made for this agent alone.",
  4012: "Discord no longer speaks gateway version 10 (4012). Update PlanckClaw.",
  4013: "Discord refused the intents (4013). Update PlanckClaw.",
  4014: "The bot lacks the Message Content intent. In the Developer Portal, open Bot and switch on Message Content Intent.",
};

type Letter = { channel: string; content: string; nonce: string };
type State = {
  /** By channel, the newest message that was looked at. */
  cursors: Record<string, string>;
  seen: string[];
  dm?: string;
  identifies: number[];
  queue: { channel: string; tag: string; text: string }[];
  turn?: { channel: string; tag: string };
  outbox: Letter[];
};

const state: State = { cursors: {}, seen: [], identifies: [], queue: [], outbox: [] };
let owner = process.env.DISCORD_OWNER_ID;
let output = 1;
let typing: Timer | undefined;
let sending = Promise.resolve();
let receiving = Promise.resolve();

const mask = (text: string): string => text.replaceAll(TOKEN || "\0", "[secret]");
const log = (line: string): void => console.error(`discord: ${mask(line)}`);
const isCommand = (text: string): boolean => /^\s*!/.test(text);
const byAge = (a: string, b: string): number => Number(BigInt(a) - BigInt(b));

function stop(why: string): never {
  log(why);
  process.exit(78);
}

function load(): void {
  if (!fs.existsSync(STATE_FILE)) return;
  try {
    Object.assign(state, JSON.parse(fs.readFileSync(STATE_FILE, "utf8")));
  } catch (error) {
    fs.renameSync(STATE_FILE, `${STATE_FILE}.${Date.now()}.bad`);
    log(`${STATE_FILE} is damaged, and was moved aside: ${(error as Error).message}`);
  }
}

function save(): void {
  try {
    fs.mkdirSync(DIR, { recursive: true, mode: 0o700 });
    fs.writeFileSync(`${STATE_FILE}.tmp`, JSON.stringify(state), { mode: 0o600, flush: true });
    fs.renameSync(`${STATE_FILE}.tmp`, STATE_FILE);
  } catch (error) {
    log(`Cannot save my place: ${(error as Error).message}`);
  }
}

// ---------------------------------------------------------------- REST

function request(path: string, body?: object): Promise<Response> {
  return fetch(API + path, {
    method: body ? "POST" : "GET",
    headers: {
      authorization: `Bot ${TOKEN}`,
      "user-agent": "DiscordBot (planckclaw, 1)",
      "content-type": "application/json",
    },
    body: JSON.stringify(body),
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
}

/** Retries until Discord gives an answer. A refusal is logged, and gives undefined. */
async function rest<T>(path: string, body?: object): Promise<T | undefined> {
  for (let backoffMs = RETRY_MS; ; backoffMs = Math.min(backoffMs * 2, 60_000)) {
    let waitMs = backoffMs;
    try {
      const response = await request(path, body);
      const { status, headers } = response;
      if (response.ok) return (await (body ? response.json().catch(() => ({})) : response.json())) as T;
      if (status === 401) stop(BAD_TOKEN);
      const { message = "", retry_after } = (await response.json().catch(() => ({}))) as {
        message?: string;
        retry_after?: number;
      };
      if (status === 429) waitMs = Number(retry_after ?? headers.get("retry-after")) * 1000 || backoffMs;
      else if (status >= 500) throw new Error(`status ${status}`);
      else return void log(`${path} was refused (${status} ${message}). "planckclaw doctor" checks the bot's access.`);
    } catch (error) {
      log(`${path} failed (${(error as Error).message}). Trying again.`);
    }
    await Bun.sleep(waitMs);
  }
}

// ---------------------------------------------------------------- Replies

/** Splits at a paragraph, else a line, else a word, else a character; an open code block is closed and reopened. */
export function split(text: string, limit = CHUNK_MAX): string[] {
  const chunks: string[] = [];
  let fence = "";
  for (let rest = text; rest; ) {
    const head = fence && `${fence}\n`;
    let end = rest.length;
    if (head.length + end > limit) {
      const room = limit - head.length - "\n```".length;
      const breaks = ["\n\n", "\n", " "].map((gap) => rest.slice(0, room).lastIndexOf(gap) + gap.length);
      const character = (): number | undefined =>
        new Intl.Segmenter().segment(rest.slice(0, room + 2)).containing(room)?.index;
      end =
        breaks.find((at) => at > room / 3) ?? (character() || room - Number(/[\udc00-\udfff]/.test(rest.charAt(room))));
      end -= rest[end] === "`" ? (rest.slice(1, end).match(/(?<!`)`{1,2}$/)?.[0].length ?? 0) : 0;
    }
    const body = rest.slice(0, end);
    rest = rest.slice(end);
    for (const [mark] of body.matchAll(/```(?:[\w+#-]{1,20}(?=\n))?/g)) fence = fence ? "" : mark;
    if (body.trim()) chunks.push(head + body + (fence && rest ? `${body.endsWith("\n") ? "" : "\n"}\`\`\`` : ""));
  }
  return chunks;
}

const letter = (channel: string, content: string): Letter => ({
  channel,
  content,
  nonce: crypto.randomUUID().slice(-23),
});
const sendTyping = (channel: string): Promise<unknown> => request(`/channels/${channel}/typing`, {});

async function deliver(): Promise<void> {
  for (let next = state.outbox[0]; next; next = state.outbox[0]) {
    const body = { content: next.content, nonce: next.nonce, enforce_nonce: true, allowed_mentions: { parse: [] } };
    // A reply for a channel that is gone, or was never Discord's, still reaches the owner.
    for (const channel of new Set([next.channel, CHANNEL, state.dm])) {
      if (channel && /^\d+$/.test(channel) && (await rest(`/channels/${channel}/messages`, body))) break;
    }
    state.outbox.shift();
    save();
    if (!state.outbox.length) showTyping(); // A post ends the typing sign.
  }
}

// ---------------------------------------------------------------- Messages

/** An attachment as text for the model: inline if it is text and fits in `room` bytes, else saved and named. */
async function attachment(id: string, name: string, size: number, room: number, url: string): Promise<string> {
  const safe = name.replace(/[^\w.-]/g, "_").slice(-80);
  try {
    if (size > FILE_MAX_BYTES) throw new Error("it is over 20 MiB");
    const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS * 4) });
    if (!response.ok) throw new Error(`status ${response.status}`);
    const parts: Uint8Array[] = [];
    let received = 0;
    for await (const part of response.body ?? []) {
      parts.push(part);
      received += part.length;
      if (received > FILE_MAX_BYTES) throw new Error("it is over 20 MiB");
    }
    const bytes = Buffer.concat(parts);
    const text =
      bytes[0] === 0xff && bytes[1] === 0xfe
        ? new TextDecoder("utf-16le").decode(bytes)
        : new TextDecoder().decode(bytes);
    const plain = !/[\0\ufffd]/.test(text) && !/\.(pdf|png|jpe?g|gif|webp)$/i.test(safe);
    if (plain && Buffer.byteLength(text) <= room) return `[Attached file ${safe}]\n${text}`;
    fs.mkdirSync(join(DIR, "workspace/inbox"), { recursive: true, mode: 0o700 });
    fs.writeFileSync(join(DIR, "workspace/inbox", `${id}-${safe}`), bytes, { mode: 0o600 });
    return `[Attached file saved as workspace/inbox/${id}-${safe}]`;
  } catch (error) {
    return `[Attached file ${safe} could not be fetched: ${mask((error as Error).message)}]`;
  }
}

async function textOf(message: APIMessage): Promise<string> {
  if (isCommand(message.content ?? "")) return message.content;
  const quote = (text?: string): string => (text ? text.replace(/^/gm, "> ") : "");
  const forwarded = (message.message_snapshots ?? []).map((snapshot) => snapshot.message);
  const parts = [
    quote(message.referenced_message?.content),
    message.content,
    ...forwarded.map(({ content }) => `[Forwarded]\n${quote(content)}`),
    ...(message.sticker_items ?? []).map(({ name }) => `[Sticker: ${name}]`),
  ];
  for (const { id, filename, size, url } of [message, ...forwarded].flatMap((part) => part.attachments ?? [])) {
    const room = TURN_MAX_BYTES - Buffer.byteLength(parts.join(""));
    parts.push(await attachment(String(id).replace(/\D/g, ""), filename, size, room, url));
  }
  return parts.filter(Boolean).join("\n\n");
}

async function receive(message: APIMessage & { guild_id?: string }): Promise<void> {
  const { id, channel_id: channel, author } = message;
  const fromOwner = author?.id === owner && !author.bot && !message.webhook_id && [0, 19].includes(message.type ?? 0);
  if (channel !== CHANNEL && channel !== state.dm) {
    if (message.guild_id || !fromOwner) return;
    state.dm = channel;
  }
  const tooOld =
    state.seen.length === SEEN_MAX &&
    state.seen.every((seen) => byAge(id, seen) < 0) &&
    byAge(id, state.cursors[channel] ?? "0") <= 0;
  const text = fromOwner && !tooOld && !state.seen.includes(id) ? await textOf(message) : undefined;
  if (byAge(id, state.cursors[channel] ?? "0") > 0) state.cursors[channel] = id;
  if (text === undefined) return;
  state.seen = [...state.seen, id].slice(-SEEN_MAX);
  state.queue.push({ channel, tag: id, text });
  advance();
}

/** Fetches what was written since the saved place. In a channel without one, it only notes where now is. */
async function catchUp(): Promise<void> {
  for (const channel of [CHANNEL, state.dm]) {
    while (channel) {
      const after = state.cursors[channel];
      const page = await rest<APIMessage[]>(
        `/channels/${channel}/messages?${after ? `after=${after}&limit=100` : "limit=1"}`,
      );
      if (!Array.isArray(page)) break;
      if (!after) state.cursors[channel] = page[0]?.id ?? "0";
      else for (const message of page.sort((a, b) => byAge(a.id, b.id))) await receive(message);
      if (page.length < 100 || state.cursors[channel] === after) break;
    }
  }
  save();
}

/** Messages are taken one at a time, so that a download or a catch-up cannot reorder them. */
function inOrder(work: () => Promise<void>): void {
  receiving = receiving.then(work).catch((error) => log(`A message could not be read: ${error.message}`));
}

// ---------------------------------------------------------------- The gateway

let session: { id: string; url: string; seq: number } | undefined;

/** One connection, until it ends. `waitMs` is set if Discord said when to come back. */
function connect(url: string): Promise<{ code: number; ready: boolean; waitMs?: number }> {
  const { promise, resolve } = Promise.withResolvers<{ code: number; ready: boolean; waitMs?: number }>();
  const socket = new WebSocket(`${url.replace(/\/?(\?.*)?$/, "")}/?v=10&encoding=json`);
  const send = (op: number, d: unknown): void => socket.send(JSON.stringify({ op, d }));
  let ready = false;
  let acknowledged = true;
  let heartbeat: Timer | undefined;
  const deadline = setTimeout(() => end(CLOSE_TO_RESUME), TIMEOUT_MS);

  function end(code: number, waitMs?: number): void {
    for (const timer of [heartbeat, deadline]) clearTimeout(timer);
    socket.removeAllListeners("message");
    resolve({ code, ready, waitMs });
    socket.close(CLOSE_TO_RESUME);
  }

  function beat(intervalMs: number): void {
    if (!acknowledged) return void end(CLOSE_TO_RESUME, ready ? 0 : undefined);
    acknowledged = false;
    heartbeat = setTimeout(beat, intervalMs, intervalMs);
    send(1, session?.seq ?? null);
  }

  function handle(frame: GatewayReceivePayload): void {
    if (frame.op === 10) {
      const { heartbeat_interval: intervalMs } = frame.d;
      heartbeat = setTimeout(beat, intervalMs * Math.random(), intervalMs);
      if (session) return void send(6, { token: TOKEN, session_id: session.id, seq: session.seq });
      state.identifies = [...state.identifies.filter((time) => time > Date.now() - DAY_MS), Date.now()];
      save();
      send(2, {
        token: TOKEN,
        intents: INTENTS,
        properties: { os: "linux", browser: "planckclaw", device: "planckclaw" },
      });
    }
    if (frame.op === 1) send(1, session?.seq ?? null);
    if (frame.op === 11) acknowledged = true;
    if (frame.op === 7) end(CLOSE_TO_RESUME, RETRY_MS);
    if (frame.op === 9) {
      // Being refused a session is a failure like any other, and backs off.
      const waitMs = session && IDENTIFY_GAP_MS * (0.2 + 0.8 * Math.random());
      if (!frame.d) session = undefined;
      end(CLOSE_TO_RESUME, waitMs);
    }
    if (frame.op !== 0) return;

    if (frame.t === "READY") session = { id: frame.d.session_id, url: frame.d.resume_gateway_url ?? url, seq: frame.s };
    const opened = frame.t === "READY" || frame.t === "RESUMED";
    if (opened || (session && frame.s > session.seq + 1)) inOrder(catchUp);
    if (session) session.seq = Math.max(session.seq, frame.s ?? 0);
    if (frame.t === "MESSAGE_CREATE") inOrder(() => receive(frame.d));
    if (frame.t === "READY") log(`Connected as ${frame.d.user?.username}.`);
    if (opened) clearTimeout(deadline);
    ready ||= opened;
  }

  socket.on("message", (data) =>
    Promise.try(() => handle(JSON.parse(String(data)))).catch((error) =>
      log(`A frame could not be read: ${error.message}`),
    ),
  );
  socket.on("error", () => end(1006)).on("close", (code) => end(code));
  return promise;
}

/** Where to identify, once both our count and Discord's allow it. */
async function gatewayUrl(): Promise<string> {
  const { url, session_start_limit: limit } = (await rest<APIGatewayBotInfo>("/gateway/bot")) ?? {};
  if (!url) stop("Discord named no gateway. Check DISCORD_API_URL, which ends in /api/v10.");
  const spentUntil = Math.max(
    (state.identifies.at(-IDENTIFIES_MAX) ?? 0) + DAY_MS,
    limit && limit.remaining < 10 ? Date.now() + limit.reset_after : 0,
  );
  if (spentUntil > Date.now())
    log(`Close to the daily limit of connections. Waiting until ${new Date(spentUntil).toISOString()}.`);
  const gapMs = Math.min((state.identifies.at(-1) ?? 0) + IDENTIFY_GAP_MS - Date.now(), IDENTIFY_GAP_MS);
  await Bun.sleep(Math.max(0, gapMs, Math.min(spentUntil - Date.now(), DAY_MS)));
  return url;
}

async function listen(): Promise<never> {
  const application = owner ? undefined : await rest<APIApplication>("/applications/@me");
  owner ||= application?.team?.owner_user_id ?? application?.owner?.id;
  if (owner) state.dm = (await rest<{ id: string }>("/users/@me/channels", { recipient_id: owner }))?.id ?? state.dm;
  else log("The bot's owner is unknown, so nobody is heard. Set DISCORD_OWNER_ID.");
  await catchUp();

  let failures = 0;
  for (;;) {
    const resuming = Boolean(session);
    const { code, ready, waitMs } = await connect(session?.url ?? (await gatewayUrl()));
    const fatal = FATAL_CLOSES[code];
    if (fatal) stop(fatal);
    failures = ready ? 0 : failures + 1;
    const givingUp = resuming && failures >= RESUMES_MAX;
    if (givingUp || [1000, 1001, 4003, 4007, 4009].includes(code)) session = undefined;
    const backingOff = waitMs === undefined || failures > RESUMES_MAX;
    const pauseMs = givingUp ? 0 : ((backingOff ? BACKOFF_MS[Math.min(failures, BACKOFF_MS.length - 1)] : waitMs) ?? 0);
    if (backingOff) log(`The gateway closed (${code}). Connecting again in ${pauseMs / 1000} s.`);
    await Bun.sleep(pauseMs);
  }
}

// ---------------------------------------------------------------- The wire

const toWire = (text: string): string => text.replaceAll("\\", "\\\\").replaceAll("\n", "\\n").replaceAll("\t", "\\t");
const fromWire = (text: string): string =>
  text.replace(/\\([nt\\])/g, (_, c) => (c === "n" ? "\n" : c === "t" ? "\t" : c));

function showTyping(): void {
  clearTimeout(typing);
  const channel = state.turn?.channel;
  if (!channel) return;
  sendTyping(channel).catch(() => {});
  typing = setTimeout(showTyping, TYPING_MS);
}

/** Hands the core its next turn, if it is free. Messages that have waited together become one, but for commands. */
function advance(): void {
  const first = state.turn ? undefined : state.queue.shift();
  if (!first) return void save();
  let { text } = first;
  for (let next = state.queue[0]; next?.channel === first.channel; next = state.queue[0]) {
    if (isCommand(text) || isCommand(next.text) || Buffer.byteLength(text + next.text) > TURN_MAX_BYTES) break;
    text += `\n\n${state.queue.shift()?.text}`;
  }
  state.turn = { channel: first.channel, tag: first.tag };
  save();
  showTyping();
  fs.writeFileSync(output, `${first.channel}${TAGGED ? `#${first.tag}` : ""}\t${toWire(text)}\n`);
}

/** After a crash on either side, an empty message shows whether the turn's reply is still to come. */
function probe(): void {
  if (state.turn) fs.writeFileSync(output, `${state.turn.channel}#${state.turn.tag}?\t\n`);
}

function takeReply(line: string): void {
  const [, to = "", wire] = line.match(/^([^\t]*)\t(.*)$/s) ?? [];
  const { turn } = state;
  const probed = to.endsWith("?");
  // A core that dies while it reads a channel leaves only the end of it to the next one.
  const answers = turn && `${turn.channel}${TAGGED || probed ? `#${turn.tag}` : ""}${probed ? "?" : ""}`.endsWith(to);
  if (wire === undefined || (probed && !answers)) return;
  const channel = answers ? turn.channel : to.replace(/#.*/, "");
  const text = probed ? NOTICE : fromWire(wire);
  if (text.trim() !== "NO_REPLY") state.outbox.push(...split(text).map((chunk) => letter(channel, chunk)));
  if (answers) state.turn = undefined;
  advance();
  sending = sending.then(deliver);
}

/** Opened at both ends, a FIFO outlives a peer that closes it. */
function open(path: string, flags: string): number {
  return fs.openSync(path, fs.statSync(path, { throwIfNoEntry: false })?.isFIFO() ? "r+" : flags);
}

async function* lines(fd: number): AsyncGenerator<string> {
  const decoder = new TextDecoder();
  let rest = "";
  for await (const chunk of Bun.file(fd).stream()) {
    const parts = decoder.decode(chunk, { stream: true }).split("\n");
    parts[0] = rest + parts[0];
    rest = parts.pop() ?? "";
    yield* parts;
  }
  if (rest) yield rest;
}

async function main(from?: string, to?: string): Promise<void> {
  if (!TOKEN) stop("DISCORD_BOT_TOKEN is not set.");
  output = to ? open(to, "a") : 1;
  process.on("SIGURG", probe);
  load();
  if (TAGGED) probe();
  else if (state.turn) takeReply(`${state.turn.channel}#${state.turn.tag}?\t`);
  if (state.queue.length) advance();
  showTyping();
  sending = sending.then(deliver);
  void listen();
  for await (const line of lines(from ? open(from, "r") : 0)) takeReply(line);
  await sending;
  process.exit(0);
}

if (import.meta.main) await main(...process.argv.slice(2));
