#!/usr/bin/env bun
// The chat on Telegram: the owner's messages come in by long polling, and replies go out as plain text.
//
//   bun interact-telegram.ts [REPLIES MESSAGES]     without paths: stdin and stdout
//
// Settings: TELEGRAM_BOT_TOKEN, TELEGRAM_OWNER_ID, TELEGRAM_API_URL, PLANCKCLAW_DIR.
// Waiting messages and unsent replies are kept in .telegram.json in the memory folder, and an update is confirmed
// only once it is there. What may pass is retried for ever; a bad token exits with 78.
// A channel is a chat's id, or "chat:topic".

import * as fs from "node:fs";
import { join } from "node:path";

const TOKEN = process.env.TELEGRAM_BOT_TOKEN?.trim() ?? "";
const OWNER = process.env.TELEGRAM_OWNER_ID;
const API = (process.env.TELEGRAM_API_URL || "https://api.telegram.org").replace(/\/+$/, "");
const DIR = process.env.PLANCKCLAW_DIR || "memory";
const STATE_FILE = join(DIR, ".telegram.json");
const TAGGED = process.env.PLANCKCLAW_EXTENSIONS === "1";
const NOTICE =
  "I was interrupted while working on that, and did not try again: a tool may have acted. Ask again if you like.";

const CHUNK_MAX = 4096;
const TURN_MAX_BYTES = 120 * 1024;
const FILE_MAX_BYTES = 20 << 20;
const SEEN_MAX = 300;
const POLL_S = 50;
const TIMEOUT_MS = 30_000;
const TYPING_MS = 4000;
const RETRY_MS = 500;
const FILE_KINDS = ["document", "audio", "voice", "video", "video_note"] as const;

type Upload = { file_id: string; file_name?: string; file_size?: number };
type Message = Partial<Record<(typeof FILE_KINDS)[number], Upload>> & {
  message_id: number;
  message_thread_id?: number;
  is_topic_message?: boolean;
  from?: { id: number };
  chat: { id: number };
  text?: string;
  caption?: string;
  photo?: Upload[];
  sticker?: { emoji?: string };
  location?: { latitude: number; longitude: number };
  reply_to_message?: Message;
  forward_origin?: object;
};
type Answer<T> = {
  ok: boolean;
  result: T;
  description?: string;
  parameters?: { retry_after?: number; migrate_to_chat_id?: number };
};
type Letter = { channel: string; text: string };
type State = {
  seen: string[];
  queue: { channel: string; tag: string; text: string }[];
  turn?: { channel: string; tag: string };
  outbox: Letter[];
};

const state: State = { seen: [], queue: [], outbox: [] };
let output = 1;
let typing: Timer | undefined;
let sending = Promise.resolve();

/** The token is part of every URL, and so of many errors. */
const mask = (text: string): string => text.replaceAll(TOKEN.split(":").at(-1) || "\0", "[secret]");
const log = (line: string): void => console.error(`telegram: ${mask(line)}`);
const isCommand = (text: string): boolean => /^\s*!/.test(text);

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

// ---------------------------------------------------------------- The Bot API

function request(method: string, body: object): Promise<Response> {
  return fetch(`${API}/bot${TOKEN}/${method}`, {
    method: "POST",
    headers: { "content-type": "application/json" },
    body: JSON.stringify(body),
    signal: AbortSignal.timeout(TIMEOUT_MS + (method === "getUpdates" ? POLL_S * 1000 : 0)),
  });
}

/** Retries until Telegram gives an answer. A refusal is logged, and gives undefined. */
async function api<T>(method: string, body: object): Promise<T | undefined> {
  for (let backoffMs = RETRY_MS; ; backoffMs = Math.min(backoffMs * 2, 60_000)) {
    let waitMs = backoffMs;
    try {
      const response = await request(method, body);
      const { status } = response;
      if (status === 401 || (status === 404 && method === "getUpdates")) {
        stop("Telegram rejected TELEGRAM_BOT_TOKEN. Ask @BotFather for the token, and put it in config.env.");
      }
      const { ok, result, description, parameters } = (await response.json()) as Answer<T>;
      if (ok) return result;
      if (parameters?.migrate_to_chat_id) Object.assign(body, { chat_id: parameters.migrate_to_chat_id });
      else if (status === 429) waitMs = (parameters?.retry_after ?? 0) * 1000 || backoffMs;
      else if (status === 409 && /webhook/i.test(description ?? "")) {
        log("Removing the bot's webhook, which rules out polling.");
        await request("deleteWebhook", {});
      } else if (status === 409) throw new Error("another program is polling with this token");
      else if (status >= 500 || method === "getUpdates") throw new Error(`${status} ${description}`);
      else return void log(`${method} was refused (${status} ${description}).`);
    } catch (error) {
      log(`${method} failed (${(error as Error).message}). Trying again.`);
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

function address(channel: string): object {
  const [chat_id, message_thread_id] = channel.split(":").map(Number);
  return { chat_id, message_thread_id };
}

const letter = (channel: string, text: string): Letter => ({ channel, text });
const sendTyping = (channel: string): Promise<unknown> =>
  request("sendChatAction", { ...address(channel), action: "typing" });

async function deliver(): Promise<void> {
  for (let next = state.outbox[0]; next; next = state.outbox[0]) {
    // A reply for a chat that is gone, or was never Telegram's, still reaches the owner.
    for (const channel of new Set([next.channel, OWNER])) {
      if (channel && /^-?\d/.test(channel) && (await api("sendMessage", { ...address(channel), text: next.text })))
        break;
    }
    state.outbox.shift();
    save();
    if (!state.outbox.length) showTyping(); // A post ends the typing sign.
  }
}

// ---------------------------------------------------------------- Messages

/** An attachment as text for the model: inline if it is text and fits in `room` bytes, else saved and named. */
async function attachment(
  id: string,
  name: string,
  size: number,
  room: number,
  locate: () => Promise<string>,
): Promise<string> {
  const safe = name.replace(/[^\w.-]/g, "_").slice(-80);
  try {
    if (size > FILE_MAX_BYTES) throw new Error("it is over 20 MiB");
    const response = await fetch(await locate(), { signal: AbortSignal.timeout(TIMEOUT_MS * 4) });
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

async function textOf(message: Message): Promise<string> {
  const { text = message.caption ?? "", reply_to_message: quoted, sticker, location } = message;
  const quote = (text?: string): string => (text ? text.replace(/^/gm, "> ") : "");
  // What is forwarded is someone else's, and never a command.
  if (!message.forward_origin && isCommand(text)) return text;
  if (!message.forward_origin && /^\/(start|help)$/.test(text) && TAGGED) return "!help";
  const parts = [
    quote(quoted?.text ?? quoted?.caption),
    message.forward_origin ? `[Forwarded]\n${quote(text)}` : text,
    sticker && `[Sticker: ${sticker.emoji}]`,
    location && `[Location: ${location.latitude}, ${location.longitude}]`,
  ];
  for (const [kind, upload] of [
    ["photo.jpg", message.photo?.at(-1)] as const,
    ...FILE_KINDS.map((kind) => [kind, message[kind]] as const),
  ]) {
    if (!upload) continue;
    const locate = async (): Promise<string> =>
      `${API}/file/bot${TOKEN}/${(await api<{ file_path: string }>("getFile", { file_id: upload.file_id }))?.file_path}`;
    const room = TURN_MAX_BYTES - Buffer.byteLength(parts.join(""));
    parts.push(
      await attachment(
        String(Number(message.message_id)),
        upload.file_name ?? kind,
        upload.file_size ?? 0,
        room,
        locate,
      ),
    );
  }
  return parts.filter(Boolean).join("\n\n");
}

async function receive(message: Message): Promise<void> {
  const { from, chat, message_id } = message;
  if (!OWNER) return log(`Ignored user ${from?.id}. If that is you, set TELEGRAM_OWNER_ID=${from?.id}.`);
  const tag = `${chat.id}.${message_id}`;
  const text = String(from?.id) === OWNER && !state.seen.includes(tag) && (await textOf(message));
  if (!text) return;
  state.seen = [...state.seen, tag].slice(-SEEN_MAX);
  state.queue.push({
    channel: `${chat.id}${message.is_topic_message ? `:${message.message_thread_id}` : ""}`,
    tag,
    text,
  });
  advance();
}

async function listen(): Promise<never> {
  if (!OWNER) log("TELEGRAM_OWNER_ID is not set, so nobody is heard. Write to the bot, and your id is shown here.");
  // Update ids may start again lower, so an offset serves only to confirm the batch before it.
  let offset: number | undefined;
  for (;;) {
    const asked = Date.now();
    const updates =
      (await api<{ update_id: number; message?: Message }[]>("getUpdates", {
        offset,
        timeout: POLL_S,
        allowed_updates: ["message"],
      })) ?? [];
    for (const { message } of updates) {
      if (message) await receive(message).catch((error) => log(`A message could not be read: ${error.message}`));
    }
    offset = updates.length ? Math.max(...updates.map((update) => update.update_id)) + 1 : undefined;
    if (!updates.length) await Bun.sleep(Math.max(0, Math.min(RETRY_MS, asked + RETRY_MS - Date.now())));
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
  if (!TOKEN) stop("TELEGRAM_BOT_TOKEN is not set.");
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
