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
const UPLOAD_MAX_BYTES = 50 << 20;
const PHOTO_MAX_BYTES = 10 << 20;
const POLL_S = 50;
const TYPING_MS = 4000;

const state: ChatState = { seen: [], queue: [], outbox: [] };

const platform: Platform = {
  name: "telegram",
  // The token is part of every URL, and so of many errors. Before its colon is only the bot's id.
  secret: TOKEN.slice(TOKEN.indexOf(":") + 1),
  listen,
  destinations: (channel) => [channel, OWNER].filter((name) => CHANNEL.test(name)),
  post,
  upload,
  showTyping: (channel) => sendTo(channel, "sendChatAction", { action: "typing" }),
  showPreview,
  download,
};

// ---------------------------------------------------------------- Channels

/** A channel is "CHAT", "CHAT:TOPIC" or "thread:CHAT.TOPIC". A group's id is negative. */
const CHANNEL = /^(?:thread:)?(-?\d+)(?:[:.](\d+))?$/;

function channelOf({ chat, is_topic_message, message_thread_id: topic }: Message): string {
  if (!is_topic_message) return String(chat.id);
  return THREADS ? `thread:${chat.id}.${topic}` : `${chat.id}:${topic}`;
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

/** JSON, or a form if one of the fields is a file. */
function encode(fields: object): RequestInit {
  if (!Object.values(fields).some((value) => value?.blob)) {
    return { headers: { "content-type": "application/json" }, body: JSON.stringify(fields) };
  }
  const form = new FormData();
  for (const [key, value] of Object.entries(fields)) {
    if (value.blob) form.set(key, value.blob, value.name);
    else form.set(key, String(value));
  }
  return { body: form };
}

async function request<T>(method: string, fields: object, timeoutMs = TIMEOUT_MS): Promise<T> {
  const response = await fetch(`${API}/bot${TOKEN}/${method}`, {
    method: "POST",
    ...encode(fields),
    signal: AbortSignal.timeout(timeoutMs),
  });
  const { status } = response;
  if (status === 401 || (status === 404 && method === "getUpdates")) {
    exitWith("Telegram rejected TELEGRAM_BOT_TOKEN. Ask @BotFather for the token, and put it in config.env.");
  }
  if (status === 413) throw new Refusal("it is too large for Telegram");
  const { ok, result, description, parameters } = (await response.json()) as Answer<T>;
  if (ok) return result;
  // A group that becomes a supergroup gets a new id.
  const movedTo = parameters?.migrate_to_chat_id;
  if (movedTo) return request(method, { ...fields, chat_id: movedTo }, timeoutMs);
  if (status === 429) throw new RateLimit((parameters?.retry_after ?? 0) * 1000);
  if (status >= 500) throw new Error(`${status} ${description}`);
  throw new Refusal(`${status} ${description}`);
}

const sendTo = (channel: string, method: string, fields: object, timeoutMs?: number): Promise<unknown> =>
  request(method, { ...addressOf(channel), ...fields }, timeoutMs);

async function download(file: Attachment): Promise<Response> {
  const { file_path } = await request<{ file_path: string }>("getFile", { file_id: file.source });
  return fetch(`${API}/file/bot${TOKEN}/${file_path}`, { signal: AbortSignal.timeout(DOWNLOAD_TIMEOUT_MS) });
}

// ---------------------------------------------------------------- Replies

const PHOTO_NAME = /\.(jpe?g|png|webp)$/i;

/** Sends the better form of a thing, or the plainer one if Telegram refuses that. */
async function orElse(better: Promise<unknown>, plainer: () => Promise<unknown>): Promise<unknown> {
  try {
    return await better;
  } catch (error) {
    if (error instanceof Refusal) return plainer();
    throw error;
  }
}

function post(channel: string, { text }: Outgoing): Promise<unknown> {
  const asPlainText = () => sendTo(channel, "sendMessage", { text });
  const html = toHtml(text);
  if (!HAS_FORMATTING.test(html)) return asPlainText();
  return orElse(sendTo(channel, "sendMessage", { text: html, parse_mode: "HTML" }), asPlainText);
}

function upload(channel: string, file: Upload): Promise<unknown> {
  const asDocument = () => sendTo(channel, "sendDocument", { document: file }, UPLOAD_TIMEOUT_MS);
  if (!PHOTO_NAME.test(file.name) || file.blob.size > PHOTO_MAX_BYTES) return asDocument();
  return orElse(sendTo(channel, "sendPhoto", { photo: file }, UPLOAD_TIMEOUT_MS), asDocument);
}

/** A draft goes away by itself when the reply comes. Groups have none. */
async function showPreview({ channel, tag }: Turn, text: string): Promise<void> {
  const draft_id = Bun.hash.crc32(tag) >>> 1 || 1;
  if (addressOf(channel).chat_id > 0) await sendTo(channel, "sendMessageDraft", { draft_id, text }, PREVIEW_TIMEOUT_MS);
}

// ---------------------------------------------------------------- Markdown, as the little HTML that Telegram knows

const HAS_FORMATTING = /[<•☐☑]/;
const WEB_ADDRESS = /^https?:\/\//i;
/** To Markdown, 2*3*4 has an italic 3. Such a star is hidden from it behind a noncharacter. */
const STAR_IN_WORD = /(?<=\w)\*(?=\w)/g;
const HIDDEN_STAR = "\ufdd0";
const CELL_END = "\ufdd1";

const escapeHtml = (text: string): string =>
  text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;").replaceAll('"', "&quot;");
const withoutTags = (html: string): string => html.replace(/<[^>]*>/g, "");
const widthOf = (html: string): number => Bun.stringWidth(html.replace(/&\w+;/g, "&"));

/** Telegram allows no code inside a style, so the style goes around it. */
function styled(tag: string, html: string): string {
  const parts = html.split(/(<code>.*?<\/code>)/s).filter(Boolean);
  return parts.map((part) => (part.startsWith("<code>") ? part : `<${tag}>${part}</${tag}>`)).join("");
}

function link(html: string, address: string): string {
  const label = withoutTags(html);
  const href = escapeHtml(address);
  return WEB_ADDRESS.test(address) ? `<a href="${href}">${label || href}</a>` : `${label} (${href})`;
}

function codeBlock(html: string, language = ""): string {
  const code = html.trimEnd();
  if (!/^[\w+#-]+$/.test(language)) return `<pre>${code}</pre>\n\n`;
  return `<pre><code class="language-${language}">${code}</code></pre>\n\n`;
}

function listMark({ ordered, start = 1, index, checked }: Bun.markdown.ListItemMeta): string {
  if (checked !== undefined) return checked ? "☑" : "☐";
  return ordered ? `${start + index}.` : "•";
}

/** Telegram has no tables, so the columns are lined up in a block of fixed width. */
function table(html: string): string {
  const rows = withoutTags(html)
    .trimEnd()
    .split("\n")
    .map((row) => row.split(CELL_END));
  const columnWidth = (column: number): number => Math.max(...rows.map((row) => widthOf(row[column] ?? "")));
  const pad = (cell: string, column: number): string => cell + " ".repeat(columnWidth(column) - widthOf(cell));
  return codeBlock(rows.map((row) => row.map(pad).join("  ").trimEnd()).join("\n"));
}

const HTML: Bun.markdown.RenderCallbacks = {
  text: escapeHtml,
  paragraph: (html) => `${html}\n\n`,
  heading: (html) => `${styled("b", html)}\n\n`,
  strong: (html) => styled("b", html),
  emphasis: (html) => styled("i", html),
  strikethrough: (html) => styled("s", html),
  codespan: (html) => `<code>${html}</code>`,
  code: (html, meta) => codeBlock(html, meta?.language),
  link: (html, { href }) => link(html, href),
  image: (html, { src }) => link(html, src),
  blockquote: (html) => `<blockquote>${html.replace(/<\/?blockquote>/g, "").trim()}</blockquote>\n\n`,
  list: (html, { depth }) => (depth ? `\n${html}` : `${html}\n`),
  listItem: (html, meta) => `${"    ".repeat(meta.depth)}${listMark(meta)} ${html.trim()}\n`,
  hr: () => "———\n\n",
  th: (html) => html + CELL_END,
  td: (html) => html + CELL_END,
  tr: (html) => `${html}\n`,
  table,
};

function toHtml(markdown: string): string {
  const options = { noHtmlBlocks: true, noHtmlSpans: true, noIndentedCodeBlocks: true };
  const html = Bun.markdown.render(markdown.replace(STAR_IN_WORD, HIDDEN_STAR), HTML, options);
  return html.replaceAll(HIDDEN_STAR, "*").trim();
}

// ---------------------------------------------------------------- Commands

/** The claw bridge lists the commands in .commands.json. On a first start, it needs a moment. */
const MENU_AFTER_MS = 2000;
const MENU_MAX = 100;
const MENU_HELP_MAX = 256;
const MENU_NAME = /^[a-z0-9_]{1,32}$/;
const ADDRESSED_COMMAND = /^(\/\w+)@(\w+)/;
const GREETING = /^\/(start|help)$/;

let menu = "";
let botName: string | undefined;

async function updateMenu(): Promise<void> {
  const path = join(DIR, ".commands.json");
  if (!EXTENSIONS || !fs.existsSync(path)) return;
  try {
    const json = fs.readFileSync(path, "utf8");
    if (json === menu) return;
    menu = json;
    const commands = Object.entries<string>(JSON.parse(json))
      .filter(([name]) => MENU_NAME.test(name))
      .map(([name, help]) => ({
        command: name,
        description: help.trim().slice(0, MENU_HELP_MAX).toWellFormed() || name,
      }));
    await request("setMyCommands", { commands: commands.slice(0, MENU_MAX) });
  } catch (error) {
    log(`The menu of commands was not set: ${reason(error)}`);
    if (!(error instanceof Refusal)) menu = "";
  }
}

/** In a group, Telegram writes "/name@bot". This gives "/name", or undefined if another bot is meant. */
async function withoutBotName(typed: string): Promise<string | undefined> {
  const [, , addressee] = typed.match(ADDRESSED_COMMAND) ?? [];
  if (!addressee) return typed;
  botName ??= (await withRetries("getMe", () => request<{ username: string }>("getMe", {}))).username;
  return addressee.toLowerCase() === botName.toLowerCase() ? typed.replace(ADDRESSED_COMMAND, "$1") : undefined;
}

// ---------------------------------------------------------------- What a message says

/** Each kind of file, and its name if it comes without one. */
const FILE_NAMES = {
  document: "document",
  animation: "animation.mp4",
  audio: "audio.mp3",
  video: "video.mp4",
  video_note: "video.mp4",
  voice: "voice.ogg",
  voice_note: "voice.ogg",
};

type FileKind = keyof typeof FILE_NAMES;
type TelegramFile = { file_id: string; file_name?: string; file_size?: number };
type Media = Partial<Record<FileKind, TelegramFile>> & { photo?: TelegramFile[] };
type Place = { latitude: number; longitude: number; live_period?: number };
type Entity = { type: string; offset: number; length: number; url?: string };
type RichText = string | RichText[] | { text?: RichText; url?: string; expression?: string; alternative_text?: string };
type RichBlock = Media & {
  type?: string;
  label?: string;
  is_checked?: boolean;
  text?: RichText;
  summary?: RichText;
  caption?: RichText;
  credit?: RichText;
  expression?: string;
  location?: Place;
  cells?: RichText[][];
  blocks?: RichBlock[];
  items?: RichBlock[];
};
/** A message, or the part of one that a reply carries. */
type Content = Media & {
  message_id?: number;
  text?: string;
  entities?: Entity[];
  caption?: string;
  caption_entities?: Entity[];
  rich_message?: RichBlock;
  sticker?: { emoji?: string };
  location?: Place;
  venue?: { title: string; address: string };
  contact?: { first_name: string; last_name?: string; phone_number: string };
  poll?: { question: string; options: { text: string }[] };
  checklist?: { title: string; tasks: { text: string; completion_date?: number }[] };
  dice?: { emoji: string; value: number };
};
type Message = Content & {
  message_id: number;
  message_thread_id?: number;
  is_topic_message?: boolean;
  media_group_id?: string;
  edit_date?: number;
  from?: { id: number };
  chat: { id: number };
  reply_to_message?: Content;
  external_reply?: Content;
  quote?: { text: string };
  forward_origin?: object;
  via_bot?: object;
};

const isForwarded = (message: Message): boolean => Boolean(message.forward_origin ?? message.via_bot);
const repliedTo = (message: Message): Content => message.reply_to_message ?? message.external_reply ?? {};
const childrenOf = (block: RichBlock): RichBlock[] => block.blocks ?? block.items ?? [];
const listOf = (title: string, items: string[]): string => [title, ...items].join("\n- ");

function placeText({ latitude, longitude, live_period }: Place): string {
  return `[Location: ${latitude}, ${longitude}${live_period ? " (live, but later moves are not passed on)" : ""}]`;
}

function richText(node: RichText = ""): string {
  if (typeof node === "string") return node;
  if (Array.isArray(node)) return node.map((child) => richText(child)).join("");
  const text = richText(node.text ?? node.expression ?? node.alternative_text);
  return node.url ? `${text} (${node.url})` : text;
}

function richBlockText(block: RichBlock): string {
  const parts = [
    richText(block.text ?? block.summary ?? block.expression),
    ...childrenOf(block).map(richBlockText),
    ...(block.cells ?? []).map((row) => row.map((cell) => richText(cell)).join(" | ")),
    block.location && placeText(block.location),
    richText(block.caption ?? block.credit),
  ];
  const text = parts.filter(Boolean).join("\n");
  if (block.type?.includes("quote")) return quote(text);
  return [block.label, block.is_checked && "[x]", text].filter(Boolean).join(" ");
}

/** The words of a message, with the address after each word that hides a link. */
function wordsOf(message: Content): string {
  if (message.rich_message) return richBlockText(message.rich_message);
  let words = message.text ?? message.caption ?? "";
  const links = (message.entities ?? message.caption_entities ?? []).filter((entity) => entity.type === "text_link");
  for (const { offset, length, url } of links.sort((a, b) => b.offset - a.offset)) {
    words = `${words.slice(0, offset + length)} (${url})${words.slice(offset + length)}`;
  }
  return words;
}

function contentText(message: Content): string {
  const { sticker, location, venue, contact, poll, checklist, dice } = message;
  const fullName = [contact?.first_name, contact?.last_name].filter(Boolean).join(" ");
  const options = poll?.options.map(({ text }) => text) ?? [];
  const tasks = checklist?.tasks.map(({ text, completion_date }) => `[${completion_date ? "x" : " "}] ${text}`) ?? [];
  return paragraphs([
    wordsOf(message),
    sticker && `[Sticker: ${sticker.emoji ?? "no emoji"}]`,
    venue && `[Place: ${venue.title}, ${venue.address}]`,
    location && placeText(location),
    contact && `[Contact: ${fullName}, ${contact.phone_number}]`,
    poll && listOf(`[Poll: ${poll.question}]`, options),
    checklist && listOf(`[Checklist: ${checklist.title}]`, tasks),
    dice && `[Dice ${dice.emoji}: ${dice.value}]`,
  ]);
}

function textOf(message: Message): string {
  const quoted = message.quote?.text ?? contentText(repliedTo(message));
  const text = contentText(message);
  return paragraphs([quote(quoted), isForwarded(message) ? `[Forwarded]\n${quote(text)}`.trim() : text]);
}

/** Of a photo, only the largest size. An animation is listed again as a document. */
function attachmentsOf(media: Media, id: string): Attachment[] {
  const named = (file: TelegramFile | undefined, name: string): Attachment[] =>
    file ? [{ id, name: file.file_name ?? name, size: file.file_size ?? 0, source: file.file_id }] : [];
  const kinds = Object.keys(FILE_NAMES) as FileKind[];
  const others = kinds.flatMap((kind) => named(media[kind], FILE_NAMES[kind]));
  return [...named(media.photo?.at(-1), "photo.jpg"), ...others.slice(0, 1)];
}

function filesOf(message: Message): Attachment[] {
  const blocksIn = (block: RichBlock): RichBlock[] => [block, ...childrenOf(block).flatMap(blocksIn)];
  const filesIn = (content: Content): Attachment[] => {
    const id = String(content.message_id ?? message.message_id);
    return [content, ...blocksIn(content.rich_message ?? {})].flatMap((media) => attachmentsOf(media, id));
  };
  const voice = Boolean(message.voice) && !isForwarded(message);
  return [
    ...filesIn(repliedTo(message)).map((file) => ({ ...file, quoted: true })),
    ...filesIn(message).map((file) => ({ ...file, voice })),
  ];
}

// ---------------------------------------------------------------- Polling

/** A field that makes a message a notice, such as of a pin or a new topic, which needs no answer. */
const NOTICE_FIELD = /^(new|left|delete|pinned|migrate|forum|general|video_chat|write_access)_|_(created|changed|set)$/;
/** Telegram cuts a long paste into messages of about this length. */
const PASTE_PART_MIN = 4000;

type Update = { update_id: number; message?: Message; edited_message?: Message };

async function receive(update: Update): Promise<void> {
  const message = update.message ?? update.edited_message;
  if (!message) return;
  const sender = String(message.from?.id);
  if (!OWNER) return log(`Ignored user ${sender}. If that is you, set TELEGRAM_OWNER_ID=${sender}.`);
  if (sender !== OWNER || Object.keys(message).some((field) => NOTICE_FIELD.test(field))) return;
  if (update.edited_message) return receiveEdit(message);

  const typed = await withoutBotName(isForwarded(message) ? "" : wordsOf(message));
  if (typed === undefined) return;
  const isPart = Boolean(message.media_group_id) || (message.text ?? "").length >= PASTE_PART_MIN;
  const incoming = { channel: channelOf(message), tag: tagOf(message), text: textOf(message), files: filesOf(message) };
  accept(incoming, EXTENSIONS && GREETING.test(typed) ? "!help" : typed, isPart);
}

const tagOf = (message: Message): string => `${message.chat.id}.${message.message_id}`;

/** An edit is a new message, and never a command. Each move of a live location is an edit too, but has no words. */
function receiveEdit(message: Message): void {
  const words = wordsOf(message);
  if (!words) return;
  const tag = `${tagOf(message)}.${message.edit_date}.${Bun.hash.crc32(words)}`;
  const text = `${EDITED}\n${isForwarded(message) ? quote(words) : words}`;
  accept({ channel: channelOf(message), tag, text }, "");
}

/** One long poll. No refusal is final here, since the bridge has nothing else to do. */
async function poll(offset: number | undefined): Promise<Update[]> {
  const fields = { offset, timeout: POLL_S, allowed_updates: ["message", "edited_message"] };
  try {
    return await request<Update[]>("getUpdates", fields, POLL_S * 1000 + TIMEOUT_MS);
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    if (!error.message.startsWith("409")) throw new Error(error.message);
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
  setTimeout(updateMenu, MENU_AFTER_MS);
  for (;;) {
    void updateMenu();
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
