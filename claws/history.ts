// Decides how much of history.jsonl goes into the prompt, and when the core compacts it.
//
// The prompt holds all of history, so nothing is ever in neither the prompt nor the summary. It also means that
// each request begins with the one before, which a provider's cache bills at a tenth. Compaction ends that run,
// so it comes seldom and cuts deep.

import { isUtf8 } from "node:buffer";
import * as fs from "node:fs";
import { join } from "node:path";

const HISTORY = "history.jsonl";
const SUMMARY = "summary.md";
const LF = 0x0a;
const ALL = 1_000_000_000;
const MAX_LINES = Number(process.env.HISTORY_MAX || 200);
const KEEP_LINES = Number(process.env.HISTORY_KEEP || 40);
const MAX_BYTES = Number(process.env.HISTORY_BYTES || 32_768);
const WINDOW_LINES = Number(process.env.HISTORY_WINDOW || ALL);
/** Compaction leaves this share of the budget, and at least this many exchanges. */
const KEPT_SHARE = 0.25;
const KEPT_EXCHANGES = 3;
const PIECE_MAX_BYTES = 192 * 1024;
/** What an assistant's line takes beside its text. */
const LINE_OVERHEAD_BYTES = 70;
const ROOM_MIN_BYTES = 512;
const BACKOFF_TURNS = 5;
const BACKOFF_MAX_TURNS = 80;
const Status = { PayloadTooLarge: 413, RateLimited: 429 };
/** How providers say it. Something that "took too long" has only timed out. */
const TOO_LONG = [
  /(?<!took |takes |taking )too long|too large|too many (input )?tokens|reduce the length/i,
  /context.{0,12}(length|size|window|limit)|input length|model token limit|token limit exceeded/i,
  /maximum (context|number of tokens|prompt|model length)|(token count.*|prompt |input tokens )exceed/i,
  /`inputs` (tokens|must have less)/,
];
/** A rate limit's "too many tokens" are those of the last minute. This one says that no wait will help. */
const OVER_WHOLE_RATE_LIMIT = /request too large/i;

/** History as this turn began. */
let history: Buffer = Buffer.alloc(0);
/** By model, the bytes of history that it took after refusing more. Forgotten at a restart, and soon learnt again. */
const rooms = new Map<string | undefined, number>();
/** The bytes of history in this turn's prompt, if the model has refused more. */
let trialRoom: number | undefined;
/** What goes ahead of this message alone, such as a document's first page. */
let unstored = "";
/** The compaction under way: for each piece, the exchanges that it takes and the lines that it leaves. */
let pieces: { exchanges: number; bytes: number; keep: number }[] = [];
let failedSummaries = 0;
let turnsToWait = 0;

const sum = (sizes: number[]): number => sizes.reduce((total, size) => total + size, 0);

function isTooLong({ status, message = "", stop_reason }: Claw.Response): boolean {
  if (status === Status.RateLimited) return OVER_WHOLE_RATE_LIMIT.test(message);
  if (status === Status.PayloadTooLarge || stop_reason === "model_context_window_exceeded") return true;
  return message !== "" && TOO_LONG.some((wording) => wording.test(message));
}

/** The size of each exchange in history, oldest first. An exchange runs from one line of the user's to the next. */
function exchangeSizes(): number[] {
  const text = history.toString("latin1");
  const roles = Array.from(text.matchAll(/"role"\s*:\s*"user"/g), (match) => match.index);
  const starts = roles.map((at, i) => (i ? text.lastIndexOf("\n", at) + 1 : 0));
  return starts.map((start, i) => (starts[i + 1] ?? text.length) - start);
}

/** How many of the first `sizes` fit in `room` together. */
function countFitting(sizes: number[], room: number): number {
  let left = room;
  const firstOver = sizes.findIndex((size) => {
    left -= size;
    return left < 0;
  });
  return firstOver < 0 ? sizes.length : firstOver;
}

// ---------------------------------------------------------------- The prompt

function ordersFor(room: number | undefined): Claw.Orders {
  if (room === undefined) return { window: WINDOW_LINES };
  const fitting = countFitting(exchangeSizes().toReversed(), room);
  return { window: Math.min(2 * fitting, WINDOW_LINES), resultBytes: Math.max(room, ROOM_MIN_BYTES) };
}

const roomOf = (model?: string): number => rooms.get(model) ?? Math.max(history.length, MAX_BYTES);

/** No provider says in the same way how much would fit, so the room for history and for a result is halved. */
function retrySmaller(round: Claw.Round): Partial<Claw.Round> | undefined {
  const sent = trialRoom ?? roomOf(round.model);
  if (sent <= ROOM_MIN_BYTES) return;
  trialRoom = Math.floor(sent / 2);
  return { again: true, ...ordersFor(trialRoom) };
}

// ---------------------------------------------------------------- Compaction

/** Whether history has room for one more exchange. Counting lines is much quicker than finding the exchanges. */
function surelyFits(newest: number, room = ALL): boolean {
  let lines = 2;
  for (let at = history.indexOf(LF); at >= 0; at = history.indexOf(LF, at + 1)) lines += 1;
  return lines < MAX_LINES && history.length + newest <= Math.min(MAX_BYTES, room);
}

/** Cuts what is to be summarized into pieces that the model has room for. There are none until history is full. */
function planPieces(sizes: number[], room = ALL): typeof pieces {
  const budget = Math.min(MAX_BYTES, room);
  if (sum(sizes) <= budget && 2 * sizes.length <= MAX_LINES) return [];
  const fitting = countFitting(sizes.toReversed(), budget * KEPT_SHARE);
  const kept = Math.min(Math.max(fitting, KEPT_EXCHANGES), Math.floor(KEEP_LINES / 2));
  const planned: typeof pieces = [];
  for (let from = 0; from < sizes.length - kept; ) {
    const old = sizes.slice(from, sizes.length - kept);
    const exchanges = Math.max(1, countFitting(old, Math.min(room, PIECE_MAX_BYTES)));
    from += exchanges;
    planned.push({ exchanges, bytes: sum(old.slice(0, exchanges)), keep: 2 * (sizes.length - from) });
  }
  return planned;
}

function afterAnswer({ response, model, messageBytes }: Claw.Round): Partial<Claw.Round> {
  // What this message took is free again at the next. Else one long paste would leave no room for history from then on.
  const freed = messageBytes + Buffer.byteLength(unstored);
  if (trialRoom !== undefined) rooms.set(model, Math.min(trialRoom + freed, roomOf(model)));
  const answer = JSON.stringify(response.content?.map((block) => block.text).join(""));
  const newest = messageBytes + Buffer.byteLength(answer) + LINE_OVERHEAD_BYTES;
  turnsToWait -= 1;
  const room = rooms.get(model);
  pieces = turnsToWait > 0 || surelyFits(newest, room) ? [] : planPieces([...exchangeSizes(), newest], room);
  return { keep: pieces[0]?.keep ?? ALL };
}

function afterSummary(
  { response, model }: Claw.Round,
  { read, folder }: Claw.Context,
): Partial<Claw.Round> | undefined {
  const [piece, next] = pieces;
  const keep = next?.keep ?? piece?.keep;
  pieces.shift();
  if (isTooLong(response) && piece) {
    if (piece.exchanges > 1) {
      rooms.set(model, Math.floor(piece.bytes / 2)); // The next turn tries smaller pieces.
      return { stop: "The piece is too long." };
    }
    // One exchange cannot be cut smaller, and must not block all that follow it.
    const text = `${read(folder + SUMMARY)}\n(One exchange was too long to summarize. memory_search finds it.)`.trim();
    return { keep, response: { content: [{ type: "text", text }] } };
  }
  const fault = summaryFault(response);
  if (!fault) {
    failedSummaries = 0;
    return { keep };
  }
  turnsToWait = Math.min(BACKOFF_TURNS * 2 ** failedSummaries, BACKOFF_MAX_TURNS);
  failedSummaries += 1;
  const footer = `[The conversation could not be summarized: ${fault} Nothing is lost, but prompts grow until a later try works.]`;
  return failedSummaries === 1 ? { footer } : undefined;
}

function summaryFault({ content, message, stop_reason }: Claw.Response): string | undefined {
  if (!content) return message ?? "the model did not answer.";
  if (stop_reason === "max_tokens") return "the summary was cut off; raise PLANCKCLAW_MAX_TOKENS.";
  if (stop_reason === "refusal") return "the model refused.";
  if (!content.some((block) => block.text?.trim())) return "the model gave no answer.";
}

// ---------------------------------------------------------------- The core's files

const checkedStamps = new Map<string, string>();

/** The core reads only UTF-8, so its files are converted if the owner has saved them otherwise. */
function convert(name: string, { dir, read, write }: Claw.Context): void {
  write(`${name}.orig`, fs.readFileSync(join(dir, name)));
  write(name, read(name));
  console.error(`claw: ${name} was not UTF-8 and has been converted. The original is ${name}.orig.`);
}

function convertText(name: string, context: Claw.Context): void {
  const file = join(context.dir, name);
  const stats = fs.statSync(file, { throwIfNoEntry: false });
  const stamp = `${stats?.ino} ${stats?.ctimeMs}`;
  if (!stats?.isFile() || stamp === checkedStamps.get(name)) return;
  const asUtf8 = fs.readFileSync(file, "utf8").replace(/^\ufeff|\r(?=\n)/g, "");
  if (context.read(name) !== asUtf8) convert(name, context);
  checkedStamps.set(name, stamp);
}

/** Damage can look like another encoding, so history is converted only if that reveals its lines. */
function readHistory(context: Claw.Context): Buffer {
  const file = join(context.dir, context.folder, HISTORY);
  const bytes = fs.existsSync(file) ? fs.readFileSync(file) : Buffer.alloc(0);
  if (isUtf8(bytes) && !bytes.subarray(0, 2).includes(0)) return bytes;
  try {
    if (context.read(context.folder + HISTORY).includes('"role"')) convert(context.folder + HISTORY, context);
  } catch {
    // The core passes over what it cannot read.
  }
  return fs.readFileSync(file);
}

// ---------------------------------------------------------------- The claw

/** The model of the last turn. The next is most likely to be the same. */
let lastModel: string | undefined;

export function turn(_: string, context: Claw.Context): Claw.Turn {
  trialRoom = undefined;
  history = readHistory(context);
  try {
    for (const name of ["soul.md", context.folder + SUMMARY]) convertText(name, context);
  } catch (error) {
    return { stop: `${(error as Error).message} Until then the model is not asked.` };
  }
  return ordersFor(rooms.get(lastModel));
}

export const hooks: Claw.Hooks = {
  round(round, context) {
    if (round.again || round.reply) return;
    lastModel = round.model;
    if (round.purpose === "summary") return afterSummary(round, context);
    const smaller = isTooLong(round.response) && retrySmaller(round);
    if (smaller) return smaller;
    return round.response.content && !round.callsTools ? afterAnswer(round) : undefined;
  },
  event(event) {
    if (event.type === "start") unstored = event.context ?? "";
    if (event.type === "end") history = Buffer.alloc(0); // An imported one can be large.
  },
};
