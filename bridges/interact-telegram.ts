#!/usr/bin/env bun
// The chat on Telegram: the owner's messages come in by long polling, and replies go out through the Bot API.
//
//   bun interact-telegram.ts [REPLIES MESSAGES]     without paths: stdin and stdout
//
// Settings: TELEGRAM_BOT_TOKEN, TELEGRAM_OWNER_ID, TELEGRAM_API_URL, PLANCKCLAW_DIR.
// The top of this file is Telegram. The shared sections below it hold the queue and the outbox, which are kept in
// .telegram.json in the memory folder. What may pass is retried for ever; a bad token exits with 78.

import * as fs from "node:fs";
import { join } from "node:path";

const TOKEN = process.env.TELEGRAM_BOT_TOKEN?.trim() ?? "";
const OWNER = process.env.TELEGRAM_OWNER_ID ?? "";
const API = (process.env.TELEGRAM_API_URL || "https://api.telegram.org").replace(/\/+$/, "");

const POST_MAX = 4096;
const POLL_S = 50;
const TYPING_MS = 4000;

const state: ChatState = { seen: [], queue: [], outbox: [] };

const platform: Platform = {
  name: "telegram",
  // The token is part of every URL, and so of many errors. Before its colon is only the bot's id.
  secret: TOKEN.slice(TOKEN.indexOf(":") + 1),
  listen,
  destinations: (channel) => [channel, OWNER].filter((name) => CHANNEL.test(name)),
  post: (channel, { text }) => request("sendMessage", { ...addressOf(channel), text }),
  showTyping: (channel) => request("sendChatAction", { ...addressOf(channel), action: "typing" }),
  download,
};

// ---------------------------------------------------------------- Channels

/** A channel is "CHAT", or "CHAT:TOPIC". A group's id is negative. */
const CHANNEL = /^(-?\d+)(?::(\d+))?$/;

function channelOf({ chat, is_topic_message, message_thread_id: topic }: Message): string {
  return is_topic_message ? `${chat.id}:${topic}` : String(chat.id);
}

function addressOf(channel: string): { chat_id: number; message_thread_id?: number } {
  const [, chat, topic] = channel.match(CHANNEL) ?? [];
  return topic ? { chat_id: Number(chat), message_thread_id: Number(topic) } : { chat_id: Number(chat) };
}

// ---------------------------------------------------------------- The Bot API

type Answer<T> = {
  ok?: boolean;
  result: T;
  description?: string;
  parameters?: { retry_after?: number; migrate_to_chat_id?: number };
};

async function request<T>(method: string, fields: object, timeoutMs = TIMEOUT_MS): Promise<T> {
  const response = await fetch(`${API}/bot${TOKEN}/${method}`, {
    method: "POST",
    headers: { "content-type": "application/json" },
    body: JSON.stringify(fields),
    signal: AbortSignal.timeout(timeoutMs),
  });
  const { status } = response;
  if (status === 401 || (status === 404 && method === "getUpdates")) {
    exitWith("Telegram rejected TELEGRAM_BOT_TOKEN. Ask @BotFather for the token, and put it in config.env.");
  }
  const { ok, result, description, parameters } = (await response.json()) as Answer<T>;
  if (ok) return result;
  // A group that becomes a supergroup gets a new id.
  const movedTo = parameters?.migrate_to_chat_id;
  if (movedTo) return request(method, { ...fields, chat_id: movedTo }, timeoutMs);
  if (status === 429) throw new RateLimit((parameters?.retry_after ?? 0) * 1000);
  if (status >= 500) throw new Error(`${status} ${description}`);
  throw new Refusal(`${status} ${description}`);
}

async function download(file: Attachment): Promise<Response> {
  const locate = () => request<{ file_path: string }>("getFile", { file_id: file.source });
  const { file_path } = await withRetries("getFile", locate);
  return fetch(`${API}/file/bot${TOKEN}/${file_path}`, { signal: AbortSignal.timeout(DOWNLOAD_TIMEOUT_MS) });
}

// ---------------------------------------------------------------- What a message says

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

function textOf(message: Message): string {
  const { text = message.caption ?? "", reply_to_message: quoted, sticker, location } = message;
  return paragraphs([
    quote(quoted?.text ?? quoted?.caption ?? ""),
    message.forward_origin ? `[Forwarded]\n${quote(text)}` : text,
    sticker && `[Sticker: ${sticker.emoji}]`,
    location && `[Location: ${location.latitude}, ${location.longitude}]`,
  ]);
}

function filesOf(message: Message): Attachment[] {
  const id = String(message.message_id);
  const attachment = (upload: Upload | undefined, name: string): Attachment[] =>
    upload ? [{ id, name: upload.file_name ?? name, size: upload.file_size ?? 0, source: upload.file_id }] : [];
  const others = FILE_KINDS.flatMap((kind) => attachment(message[kind], kind));
  return [...attachment(message.photo?.at(-1), "photo.jpg"), ...others];
}

// ---------------------------------------------------------------- Polling

type Update = { update_id: number; message?: Message };

async function receive({ message }: Update): Promise<void> {
  if (!message) return;
  const sender = String(message.from?.id);
  if (!OWNER) return log(`Ignored user ${sender}. If that is you, set TELEGRAM_OWNER_ID=${sender}.`);
  if (sender !== OWNER) return;
  const channel = channelOf(message);
  const tag = `${message.chat.id}.${message.message_id}`;
  const typed = message.forward_origin ? "" : (message.text ?? message.caption ?? "");
  if (COMMAND.test(typed)) return accept({ channel, tag, text: typed });
  if (EXTENSIONS && /^\/(start|help)$/.test(typed)) return accept({ channel, tag, text: "!help" });
  const [text, files] = [textOf(message), filesOf(message)];
  if (text || files.length) accept({ channel, tag, text, files });
}

/** One long poll. No refusal is final here, since the bridge has nothing else to do. */
async function poll(offset: number | undefined): Promise<Update[]> {
  const fields = { offset, timeout: POLL_S, allowed_updates: ["message"] };
  try {
    return await request<Update[]>("getUpdates", fields, POLL_S * 1000 + TIMEOUT_MS);
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    const conflict = error.message.startsWith("409");
    if (!conflict) throw new Error(error.message);
    if (!/webhook/i.test(error.message)) throw new Error("another program is polling with this token");
    log("Removing the bot's webhook, which rules out polling.");
    await unlessRefused("deleteWebhook", () => request("deleteWebhook", {}));
    return [];
  }
}

// A poll's offset tells Telegram to forget the updates before it, so it is sent only once they are in the state file.
// Update ids may start again lower. So an offset serves only to confirm the batch before it, and is never saved.
async function listen(): Promise<never> {
  if (!OWNER) log("TELEGRAM_OWNER_ID is not set, so nobody is heard. Write to the bot, and your id is shown here.");
  let offset: number | undefined;
  for (;;) {
    const askedAt = performance.now();
    const updates = await withRetries("getUpdates", () => poll(offset));
    for (const update of updates) {
      await receive(update).catch((error) => log(`A message could not be read: ${reason(error)}`));
    }
    offset = updates.length ? Math.max(...updates.map((update) => update.update_id)) + 1 : undefined;
    // A server that does not hold the poll open must not be asked in a tight loop.
    if (!updates.length) await Bun.sleep(Math.max(0, askedAt + RETRY_MS - performance.now()));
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
  showTyping(channel: string): Promise<unknown>;
  download(file: Attachment): Promise<Response>;
}

/** The tag is unique to one message. `files` are those not yet downloaded. */
type Incoming = { channel: string; tag: string; text: string; files?: Attachment[] };
type Turn = { channel: string; tag: string };
/** One post. The nonce stays the same on every try, for a platform that can drop a repeat. */
type Outgoing = { channel: string; text: string; nonce: string };
type ChatState = { seen: string[]; queue: Incoming[]; turn?: Turn; outbox: Outgoing[] };

const DIR = process.env.PLANCKCLAW_DIR || "memory";
const STATE_FILE = join(DIR, `.${platform.name}.json`);
const EXTENSIONS = process.env.PLANCKCLAW_EXTENSIONS === "1";
const EX_CONFIG = 78;
const SEEN_MAX = 300;
const TURN_MAX_BYTES = 120 * 1024;
const TIMEOUT_MS = 30_000;
const RETRY_MS = 500;
const RETRY_MAX_MS = 60_000;
const COMMAND = /^\s*!/;
const UNESCAPED: Record<string, string> = { "\\n": "\n", "\\t": "\t", "\\\\": "\\" };
const INTERRUPTED =
  "I was interrupted while working on that, and did not try again: a tool may have acted. Ask again if you like.";

let toCore = 1;
let typingTimer: Timer | undefined;
let sending = Promise.resolve();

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
async function withRetries<T>(what: string, attempt: () => Promise<T>): Promise<T> {
  for (let failures = 0; ; failures++) {
    const backoffMs = Math.min(RETRY_MS * 2 ** failures, RETRY_MAX_MS);
    try {
      return await attempt();
    } catch (error) {
      if (error instanceof Refusal) throw error;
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

/** Takes a message of the owner's, unless it has been taken before. It is on disk when this returns. */
function accept(message: Incoming): void {
  if (state.seen.includes(message.tag)) return;
  state.seen = [...state.seen, message.tag].slice(-SEEN_MAX);
  state.queue.push(message);
  advance();
  void downloadFiles();
}

/** The messages that make the next turn: those that have waited together in one channel, or one command. */
function nextBatch(): Incoming[] {
  const [first, ...others] = state.queue;
  if (!first) return [];
  const batch = [first];
  if (COMMAND.test(first.text)) return batch;
  let bytes = Buffer.byteLength(first.text);
  for (const message of others) {
    bytes += Buffer.byteLength(message.text);
    if (message.channel !== first.channel || COMMAND.test(message.text) || bytes > TURN_MAX_BYTES) break;
    batch.push(message);
  }
  return batch;
}

const wireChannel = (turn: Turn): string => (EXTENSIONS ? `${turn.channel}#${turn.tag}` : turn.channel);
const probeChannel = (turn: Turn): string => `${turn.channel}#${turn.tag}?`;

/** Saves the state, and starts the next turn if the core is free and the turn's files are here. */
function advance(): void {
  const batch = state.turn ? [] : nextBatch();
  const [first] = batch;
  if (!first || batch.some((message) => message.files?.length)) {
    saveState();
    return;
  }
  state.queue.splice(0, batch.length);
  state.turn = { channel: first.channel, tag: first.tag };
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
    const [channel = ""] = address.split("#");
    say(channel, text);
  }
}

function endTurn(turn: Turn, reply: string): void {
  state.turn = undefined;
  say(turn.channel, reply);
}

const newNonce = (): string => crypto.randomUUID().slice(-23);

function say(channel: string, text: string): void {
  const chunks = text.trim() === "NO_REPLY" ? [] : split(text);
  state.outbox.push(...chunks.map((chunk) => ({ channel, text: chunk, nonce: newNonce() })));
  advance();
  sendInOrder(emptyOutbox);
}

function sendInOrder(work: () => Promise<void>): void {
  sending = sending.then(work);
}

async function emptyOutbox(): Promise<void> {
  for (let outgoing = state.outbox[0]; outgoing; outgoing = state.outbox[0]) {
    await deliverText(outgoing);
    state.outbox.shift();
    saveState();
    if (!state.outbox.length) keepTyping(); // A post ends the typing sign.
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
  sendInOrder(emptyOutbox);
  void downloadFiles();
  void platform.listen();
  for await (const line of readLines(replies ? openFifo(replies, "r") : 0)) takeReply(line);
  await sending;
  process.exit(0);
}

// ================================================================ END shared "chat"

// ================================================================ BEGIN shared "inbox": the same on every platform

/** `source` is what the platform downloads it by. */
type Attachment = { id: string; name: string; size: number; source: string };

const MIB = 1 << 20;
const FILE_MAX_BYTES = 20 << 20;
const DOWNLOAD_TIMEOUT_MS = 120_000;
const NOT_PLAIN_TEXT = /\.(pdf|png|jpe?g|gif|webp)$/i;

let downloading = false;

/** Turns the queue's files into text, one by one. Messages keep coming in meanwhile, and keep their order. */
async function downloadFiles(): Promise<void> {
  if (downloading) return;
  downloading = true;
  for (;;) {
    const message = state.queue.find((waiting) => waiting.files?.length);
    const file = message?.files?.[0];
    if (!file) break;
    const room = TURN_MAX_BYTES - Buffer.byteLength(message.text);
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
    const bytes = await fetchFile(file);
    const text = NOT_PLAIN_TEXT.test(name) ? undefined : plainText(bytes);
    if (text !== undefined && Buffer.byteLength(text) <= room) return `[Attached file ${name}]\n${text}`;
    return `[Attached file saved as workspace/inbox/${saveToInbox(safeName(file.id), name, bytes)}]`;
  } catch (error) {
    return `[Attached file ${name} could not be fetched: ${reason(error)}]`;
  }
}

function safeName(name: string): string {
  return name.replace(/[^\w.-]/g, "_").slice(-80);
}

async function fetchFile(file: Attachment): Promise<Buffer> {
  const tooBig = new Refusal(`it is over ${FILE_MAX_BYTES / MIB} MiB`);
  if (file.size > FILE_MAX_BYTES) throw tooBig;
  const response = await platform.download(file);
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

function saveToInbox(id: string, name: string, bytes: Buffer): string {
  fs.mkdirSync(join(DIR, "workspace/inbox"), { recursive: true, mode: 0o700 });
  fs.writeFileSync(join(DIR, "workspace/inbox", `${id}-${name}`), bytes, { mode: 0o600 });
  return `${id}-${name}`;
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

async function* readLines(fd: number): AsyncGenerator<string> {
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

// ================================================================ END shared "pipes"

if (import.meta.main) await main(process.argv.slice(2));
