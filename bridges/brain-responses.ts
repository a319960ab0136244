#!/usr/bin/env bun
// The brain for OpenAI's Responses API: Messages requests become calls of /v1/responses, and back.
// Nothing is stored at the provider, so each request carries the whole conversation.
//
//   bun brain-responses.ts [REQUESTS RESPONSES]     without paths: stdin and stdout
//
// Settings: PLANCKCLAW_MODEL, OPENAI_API_KEY, OPENAI_BASE_URL, PLANCKCLAW_MAX_TOKENS.
// The provider is asked to stream, but a response frame is always a whole answer.
// What may pass is tried three times, then answered with {"error":"timeout"}. What will not pass, and the
// third failed request in a row, is {"error":"fatal"}. Both carry a `message` for the owner.

import * as fs from "node:fs";
import type Anthropic from "@anthropic-ai/sdk";
import type { Responses } from "openai/resources/responses/responses";

const KEY = process.env.OPENAI_API_KEY?.trim();
const PATH: string = "/responses";
/** The longest silence within an answer. */
const TIMEOUT_MS = 280_000;
/** The API refuses a lower limit. */
const MIN_OUTPUT_TOKENS = 16;

/** What some models and accounts refuse, and how the API says so. */
const QUIRKS = {
  noStream: /\bstream(s|ing)?\b/i,
  noEncryptedReasoning: /encrypted.content/i,
};

type Item = Responses.ResponseInputItem;
type Output = Responses.ResponseOutputItem;
type Body = Partial<Responses.Response>;
type Part = Responses.ResponseInputContent;
/** The items of the response that made a call, in order. */
type Echo = Output[];

// ---------------------------------------------------------------- The request

/** A Messages request as the body of a Responses request. */
export function toResponses(request: MessagesRequest, quirks: Quirks = new Set()): Responses.ResponseCreateParams {
  const system = textOf(request.system).replaceAll("\r\n", "\n");
  const tools = (request.tools as Anthropic.Tool[] | undefined)?.map(toFunction);
  return {
    model: modelFor(request),
    max_output_tokens: Math.max(maxTokensFor(request, system), MIN_OUTPUT_TOKENS),
    instructions: system || undefined,
    input: request.messages.flatMap(toItems),
    tools: tools?.length ? tools : undefined,
    store: false,
    include: quirks.has("noEncryptedReasoning") ? undefined : ["reasoning.encrypted_content"],
    stream: quirks.has("noStream") ? undefined : true,
  };
}

/** This API is strict unless told otherwise, and a strict schema can have no optional property. */
function toFunction({ name, description, input_schema }: Anthropic.Tool): Responses.FunctionTool {
  return { type: "function", name, description, parameters: { properties: {}, ...input_schema }, strict: false };
}

function toItems({ role, content }: Anthropic.MessageParam): Item[] {
  const blocks = blocksOf(content);
  if (role === "assistant") return toAssistantItems(blocks);
  const results = blocks.filter((block) => block.type === "tool_result").map(toCallOutput);
  if (results.length === blocks.length) return results;
  return [...results, { role: "user", content: withMedia(textOf(blocks), blocks) }];
}

function toCallOutput(result: Anthropic.ToolResultBlockParam): Item {
  const output = withMedia(resultText(result), result.content);
  return { type: "function_call_output", call_id: result.tool_use_id, output };
}

function withMedia(text: string, content: unknown): string | Part[] {
  const media = mediaIn(content).map(toPart);
  if (!media.length) return text;
  return text ? [{ type: "input_text", text }, ...media] : media;
}

function toPart({ block, url }: { block: Media; url: string }): Part {
  if (block.type === "image") return { type: "input_image", image_url: url, detail: "auto" };
  if (block.source.type === "url") return { type: "input_file", file_url: url };
  return { type: "input_file", filename: pdfName(block), file_data: url };
}

/** Within a turn, the model gets back the very items that it wrote. Otherwise they are made from the blocks. */
function toAssistantItems(blocks: Block[]): Item[] {
  const uses = blocks.filter((block) => block.type === "tool_use");
  const echo = uses[0] && calls.get(uses[0].id)?.echo;
  if (echo && canEcho(echo, uses)) return echo as Item[];
  const text = textOf(blocks);
  const items = uses.map(({ id, name, input }): Item => {
    return { type: "function_call", call_id: id, name: calls.get(id)?.name ?? name, arguments: JSON.stringify(input) };
  });
  return text ? [{ role: "assistant", content: text }, ...items] : items;
}

/** A claw may have changed the calls. And reasoning that is only an id is refused, since nothing was stored under it. */
function canEcho(items: Output[], uses: Anthropic.ToolUseBlockParam[]): boolean {
  const callIds = items.filter((item) => item.type === "function_call").map((call) => call.call_id);
  const useIds = uses.map((use) => use.id);
  const reasoning = items.filter((item) => item.type === "reasoning");
  return Bun.deepEquals(callIds, useIds) && reasoning.every((item) => item.encrypted_content || item.content?.length);
}

// ---------------------------------------------------------------- The response

async function tryOnce(request: MessagesRequest, model: string, quirks: Quirks): Promise<Reply | FailedTry> {
  const json = JSON.stringify(toResponses(request, quirks));
  const result = await post({
    url: BASE_URL + PATH,
    headers: HEADERS,
    json,
    model,
    setting: "OPENAI_BASE_URL",
    addEvent,
  });
  if ("error" in result) return result;
  const { output, status = "completed", usage, model: answeredBy } = result.body ?? {};
  if (!Array.isArray(output)) {
    return { error: "timeout", message: "The answer was not in the Responses format: check OPENAI_BASE_URL." };
  }
  if (status !== "completed" && status !== "incomplete") {
    return { error: "timeout", message: `The answer broke off (${errorDetail(String(status))}).` };
  }
  const counts = { input: usage?.input_tokens, output: usage?.output_tokens, details: usage?.input_tokens_details };
  return { ...fromResponse({ ...result.body }), model: answeredBy || model, usage: usageOf(counts, json, output) };
}

/** A Responses response as a Messages response. */
export function fromResponse(response: Body): Reply {
  const { output = [] } = response;
  const messages = output.filter((item) => item.type === "message");
  const text = messages.map(messageText).filter(Boolean).join("\n\n");
  const functionCalls = output.filter((item) => item.type === "function_call");
  const toUse = (call: Responses.ResponseFunctionToolCall): Block => toToolUse({ ...call, id: call.call_id }, output);
  return toReply(text, whyCutShort(response, messages), () => functionCalls.map(toUse));
}

function messageText({ content }: Responses.ResponseOutputMessage): string {
  const parts = content.filter((part) => part.type === "output_text");
  return parts.map((part) => part.text).join("");
}

function whyCutShort(
  { status, incomplete_details }: Body,
  messages: Responses.ResponseOutputMessage[],
): string | undefined {
  const refused = messages.some(({ content }) => content.some((part) => part.type === "refusal"));
  if (refused || incomplete_details?.reason === "content_filter") return "refusal";
  return status === "incomplete" ? "max_tokens" : undefined;
}

/** The last event holds the whole response. Some servers leave its output empty, so the finished items are kept too. */
function addEvent(stream: Stream<Body>, event: Responses.ResponseStreamEvent): void {
  const finished = stream.body?.output ?? [];
  switch (event.type) {
    case "response.output_text.delta":
      showText(event.delta);
      break;
    case "response.output_item.done":
      stream.body = { output: [...finished, event.item] };
      break;
    case "response.completed":
    case "response.incomplete":
    case "response.failed": {
      const { output = [] } = event.response;
      stream.body = { ...event.response, output: output.length > finished.length ? output : finished };
      stream.whole = true;
    }
  }
}

// ================================================================ BEGIN shared "openai": the same in every bridge
// What OpenAI's two APIs have in common. It uses KEY, PATH, `Echo` and `tryOnce` from the top of the file.

const MODEL = process.env.PLANCKCLAW_MODEL;
const TRAILING_SLASHES = /\/+$/;
const BASE_URL = (process.env.OPENAI_BASE_URL || "https://api.openai.com/v1").replace(TRAILING_SLASHES, "");
const HEADERS: Record<string, string> = KEY ? { authorization: `Bearer ${KEY}` } : {};
const BYTES_PER_TOKEN = 4;
/** Mistral takes no call id of another length. */
const CALL_ID_CHARS = 9;
const QUOTED_ARGUMENTS_CHARS = 200;
const PDF_NAME = /\.pdf$/i;
const LEADING_THINKING = /^\s*<think>.*?<\/think>\s*/s;
const BAD_KEY = /api key|api.key.invalid|invalid.api.key/i;
const OUT_OF_CREDIT = /\b(quota|credits?)\b/i;
const PROMPT_TOO_LONG = /context.(length|size|window)/i;
const RESPONSES_ONLY = /v1\/responses|reasoning_effort/;
const LACKS_FEATURE = /support/i;

type Block = Anthropic.ContentBlockParam;
type Media = Anthropic.ImageBlockParam | Anthropic.DocumentBlockParam;
type Reply = {
  type: "message";
  role: "assistant";
  content: Block[];
  stop_reason: string;
  model?: string;
  usage?: object;
};
type Counts = { input?: number; output?: number; details?: { cached_tokens?: number; cache_write_tokens?: number } };

/**
 * This turn's tool calls, by id. Providers refuse a tool's result, or think worse, unless the call comes back with
 * the reasoning that they sent with it. The Messages format has no room for that, so it waits here as `echo` until
 * the next turn begins.
 */
const calls = new Map<string, { name: string; echo: Echo; error?: string }>();

async function answer(request: MessagesRequest): Promise<Reply | Failure> {
  const model = modelFor(request);
  if (!model) return { error: "fatal", message: "PLANCKCLAW_MODEL is not set." };
  if (!KEY && !process.env.OPENAI_BASE_URL) return { error: "fatal", message: "OPENAI_API_KEY is not set." };
  const lastBlocks = blocksOf(request.messages.at(-1)?.content);
  const continuesTurn = lastBlocks.some((block) => block.type === "tool_result");
  if (!continuesTurn) calls.clear();
  return withRetries(model, (quirks) => tryOnce(request, model, quirks));
}

function modelFor(request: MessagesRequest): string | undefined {
  return insistedModel(request) ?? MODEL;
}

function blocksOf(content: unknown): Block[] {
  if (typeof content === "string") return [{ type: "text", text: content }];
  return Array.isArray(content) ? content : [];
}

/** The text in some content. These APIs take only a PDF as a file, so a document of plain text counts as text. */
function textOf(content: unknown): string {
  const texts = blocksOf(content).flatMap((block) => {
    if (block.type === "document" && block.source.type === "text") return block.source.data;
    return block.type === "text" ? block.text : [];
  });
  return texts.join("\n").toWellFormed();
}

/** The images and PDFs in some content, each with its bytes as a URL. */
function mediaIn(content: unknown): { block: Media; url: string }[] {
  return blocksOf(content).flatMap((block) => {
    if (block.type !== "image" && block.type !== "document") return [];
    const { source } = block;
    if (source.type === "base64") return { block, url: `data:${source.media_type};base64,${source.data}` };
    return source.type === "url" ? { block, url: source.url } : [];
  });
}

/** OpenAI tells a file's type by its name. */
function pdfName({ title }: Anthropic.DocumentBlockParam): string {
  const name = (title || "document").toWellFormed();
  return PDF_NAME.test(name) ? name : `${name}.pdf`;
}

function resultText(result: Anthropic.ToolResultBlockParam): string {
  const text = calls.get(result.tool_use_id)?.error ?? (textOf(result.content) || "(no text)");
  return result.is_error ? `Error: ${text}` : text;
}

/** A Messages response. The calls of an answer that was `cutShort` are never run. */
function toReply(written: string, cutShort: string | undefined, toolUses: () => Block[]): Reply {
  const text = written.replace(LEADING_THINKING, "");
  const content: Block[] = text.trim() ? [{ type: "text", text }] : [];
  const uses = cutShort ? [] : toolUses();
  const stop_reason = cutShort ?? (uses.length ? "tool_use" : "end_turn");
  return { type: "message", role: "assistant", content: [...content, ...uses], stop_reason };
}

/**
 * Records a call in `calls`, under a new id if the server gave none or gave one twice.
 *
 * A call with broken arguments must not run, yet the model should hear why. So it goes to the core under a reserved
 * name, which is always refused, and the next request shows the real name and our own error in place of that refusal.
 */
function toToolUse(call: { id?: string; name?: string; arguments?: unknown }, echo: Echo): Anthropic.ToolUseBlockParam {
  const id = call.id && !calls.has(call.id) ? call.id : crypto.randomUUID().slice(-CALL_ID_CHARS);
  const name = call.name ?? "";
  const input = parseArguments(call.arguments);
  if (input) {
    calls.set(id, { name, echo });
    return { type: "tool_use", id, name, input };
  }
  const quoted = String(call.arguments).slice(0, QUOTED_ARGUMENTS_CHARS).toWellFormed();
  calls.set(id, { name, echo, error: `The arguments are not a valid JSON object: ${quoted}` });
  return { type: "tool_use", id, name: `__${name}`, input: {} };
}

/** Servers send arguments as JSON text, as an object, or not at all. Anything else gives undefined. */
function parseArguments(given: unknown): object | undefined {
  const input = typeof given === "string" ? parseJson(given.trim() || "{}") : (given ?? {});
  if (input === null) return {};
  return isObject(input) ? input : undefined;
}

/** Here the prompt's count includes what was cached. If a server counts nothing, a cap still needs an estimate. */
function usageOf({ input, output, details }: Counts, requestJson: string, written: unknown): object {
  const cached = details?.cached_tokens ?? 0;
  const cacheWrites = details?.cache_write_tokens ?? 0;
  return {
    input_tokens: (input ?? estimateTokens(requestJson)) - cached - cacheWrites,
    cache_read_input_tokens: cached,
    cache_creation_input_tokens: cacheWrites,
    output_tokens: output ?? estimateTokens(JSON.stringify(written)),
  };
}

const BASE64_URL = /"data:[\w/.+-]+;base64,[^"]*"/g;

/** An image's bytes say nothing of its tokens, and one photo would use up a day's cap. */
function estimateTokens(json: string): number {
  return Math.ceil(Buffer.byteLength(json.replace(BASE64_URL, "")) / BYTES_PER_TOKEN);
}

/** What went wrong, and which setting would mend it. */
function advice({ status, code, detail, model }: ApiError): string {
  // Gemini speaks of a quota when it only wants a pause.
  if (status === Http.TooManyRequests && code !== NO_QUOTA) return "The provider's rate limit was reached";
  if (status === Http.Unauthorized || BAD_KEY.test(detail)) {
    return "The provider rejected the key: check OPENAI_API_KEY";
  }
  if (status === Http.PaymentRequired || code === NO_QUOTA || OUT_OF_CREDIT.test(detail)) {
    return "The provider's account is out of credit or at its limit";
  }
  if (PATH !== "/responses" && RESPONSES_ONLY.test(detail)) {
    return `${model} needs OpenAI's Responses API: set PLANCKCLAW_BRAIN=responses in config.env, and restart`;
  }
  if (status === Http.NotFound && !LACKS_FEATURE.test(detail)) {
    return `The provider has no model ${model}: check PLANCKCLAW_MODEL and OPENAI_BASE_URL`;
  }
  if (status === Http.ContentTooLarge || PROMPT_TOO_LONG.test(detail)) {
    return "The prompt is too long: shorten the message, lower HISTORY_WINDOW, or send !new";
  }
  if (status >= Http.ServerError && !LACKS_FEATURE.test(detail)) return "The provider is overloaded or down";
  return "The provider refused the request";
}

// ================================================================ END shared "openai"

// ================================================================ BEGIN shared "provider": the same in every bridge
// What a brain does alike for every provider: tries and waits, streams, progress, stop, and the reading of errors.
// It uses KEY, TIMEOUT_MS, QUIRKS and `advice` from the top of the file.

const TRIES = 3;
const FAILURES_IN_A_ROW_MAX = 3;
const BACKOFF_MS = 500;
const BACKOFF_JITTER = 0.25;
const WAIT_MAX_MS = 60_000;
const DEFAULT_MAX_TOKENS = 4096;
const EXTENDED = process.env.PLANCKCLAW_EXTENSIONS === "1";
/** Where the chat puts `stop` and `progress`. */
const FIFO_DIR = EXTENDED ? process.env.PLANCKCLAW_FIFO_DIR : undefined;
const Ms = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };

const Http = {
  BadRequest: 400,
  Unauthorized: 401,
  PaymentRequired: 402,
  Forbidden: 403,
  NotFound: 404,
  RequestTimeout: 408,
  Conflict: 409,
  ContentTooLarge: 413,
  TooManyRequests: 429,
  ServerError: 500,
  BadGateway: 502,
};

/** The model that a claw insists on, by writing "!" ahead of its name. It comes before PLANCKCLAW_MODEL. */
function insistedModel({ model }: MessagesRequest): string | undefined {
  return model?.startsWith("!") ? model.slice(1) : undefined;
}

/** A summary that is cut off is thrown away, so a low PLANCKCLAW_MAX_TOKENS must not apply to it. */
function maxTokensFor(request: MessagesRequest, system: string): number {
  const limit = Number(process.env.PLANCKCLAW_MAX_TOKENS) || DEFAULT_MAX_TOKENS;
  return system.startsWith(SUMMARY_PROMPT) ? Math.max(limit, request.max_tokens) : limit;
}

function maskKey(text: string): string {
  return KEY ? text.replaceAll(KEY, "[secret]") : text;
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

// ---------------------------------------------------------------- Tries

type Quirk = keyof typeof QUIRKS;
type Quirks = ReadonlySet<Quirk>;

/** One failed try. "timeout" is worth another. */
type FailedTry = Failure & {
  /** The wait that the provider asked for. */
  waitMs?: number;
  /** The provider's whole answer, if the same request would only be refused again. */
  refusal?: string;
  brokenStream?: boolean;
};

const quirksByModel = new Map<string, Quirks>();
let failuresInARow = 0;

/**
 * Calls `tryOnce` until it gives a response, fails for good, or has had its tries. The core answers one message
 * at a time, so sitting out a long retry-after would silence the whole chat. The owner is told of it instead.
 *
 * Servers differ in what they accept, and only a refusal tells. One that matches a pattern in QUIRKS is sent again
 * at once, in the form that this server wants. A pattern can match by chance, so a quirk is remembered only when it
 * has led to an answer.
 */
async function withRetries<T extends { content: unknown }>(
  model: string,
  tryOnce: (quirks: Quirks) => Promise<T | FailedTry>,
): Promise<T | Failure> {
  const quirks = new Set(quirksByModel.get(model));
  let tries = 0;
  let brokenStreams = 0;
  while (!stopRequested()) {
    // Some proxies break every stream, so the last try does without.
    const result = await tryOnce(brokenStreams === TRIES - 1 ? new Set([...quirks, "noStream"]) : quirks);
    if ("content" in result) {
      quirksByModel.set(model, quirks);
      failuresInARow = 0;
      return result;
    }
    withdrawPreview();
    if (result.stopped) break;
    const quirk = newQuirk(result, quirks);
    if (quirk) {
      quirks.add(quirk);
      continue;
    }
    tries++;
    if (result.brokenStream) brokenStreams++;
    if (result.error === "fatal" || tries === TRIES) return giveUp(result);
    const waitMs = result.waitMs ?? backoffMs(tries);
    if (waitMs > WAIT_MAX_MS) {
      const minutes = Math.ceil(waitMs / Ms.m);
      return giveUp({ ...result, message: `${result.message} Try again in ${minutes} minutes.` });
    }
    await sleepUnlessStopped(waitMs);
  }
  return STOPPED;
}

function newQuirk({ refusal = "" }: FailedTry, known: Quirks): Quirk | undefined {
  const all = Object.keys(QUIRKS) as Quirk[];
  return all.find((quirk) => !known.has(quirk) && QUIRKS[quirk].test(refusal));
}

function backoffMs(tries: number): number {
  const jitter = 1 - Math.random() * BACKOFF_JITTER;
  return BACKOFF_MS * 2 ** (tries - 1) * jitter;
}

/** A provider that fails request after request is not having a bad moment, so that becomes "fatal". */
function giveUp({ error, message, status }: Failure): Failure {
  failuresInARow++;
  return { error: failuresInARow < FAILURES_IN_A_ROW_MAX ? error : "fatal", message, status };
}

// ---------------------------------------------------------------- Stop

const POLL_MS = 100;
/** An older stop file was left behind by a chat that died. */
const STOP_MAX_AGE_MS = 10_000;
const STOPPED: Failure = { error: "fatal", message: "Stopped.", stopped: true };

/** The core is busy waiting for us and cannot pass on the owner's "stop", so the chat leaves a file. */
function stopRequested(): boolean {
  const path = `${FIFO_DIR}/stop`;
  const file = FIFO_DIR && fs.existsSync(path) && fs.statSync(path, { throwIfNoEntry: false });
  return file ? Date.now() - file.mtimeMs < STOP_MAX_AGE_MS : false;
}

async function sleepUnlessStopped(ms: number): Promise<void> {
  const until = performance.now() + ms;
  while (performance.now() < until && !stopRequested()) {
    await Bun.sleep(Math.min(POLL_MS, until - performance.now()));
  }
}

// ---------------------------------------------------------------- Progress

const THOUGHT_TAG = "think|thinking|thought|reasoning";
/** Most models' tags, then those of Magistral, Kimi, Gemma and gpt-oss. */
const THOUGHT_START = `<(\\w+:)?(${THOUGHT_TAG})>|\\[THINK]|◁think▷|<\\|channel(>thought|\\|>analysis)`;
const THOUGHT_END = `</(\\w+:)?(${THOUGHT_TAG})>|\\[/THINK]|◁/think▷|<channel\\|>|final<\\|message\\|>`;
const THOUGHT_END_LAST = /[>\]▷]/;
/** Reasoning that a model writes ahead of its answer. Some servers leave out the opening tag. */
const FINISHED_THOUGHT = new RegExp(`^(\\s*(${THOUGHT_START}).*|[^\`]*)(${THOUGHT_END})\\s*`, "is");
/** Nothing yet, what may become such a tag, or the tag. */
const POSSIBLE_THOUGHT = new RegExp(`^\\s*($|[<[◁][\\w:|]{0,20}$|<\\|channel\\|?>\\w{0,7}$|${THOUGHT_START})`, "i");
/** Even if every character needs an escape, a line stays under the 4 KiB that a FIFO takes in one piece. */
const PROGRESS_PIECES = /.{1,600}/gsu;

/** The text of the try under way, and whether the chat has been sent any of it. */
let preview = { text: "", shown: false };

/** Lets the chat show words as they come. They are held back for as long as they may be reasoning. */
function showText(delta: string): void {
  preview.text += delta;
  if (THOUGHT_END_LAST.test(delta) && FINISHED_THOUGHT.test(preview.text)) {
    const rest = preview.text.replace(FINISHED_THOUGHT, "");
    withdrawPreview();
    preview.text = rest;
  }
  if (!preview.shown && POSSIBLE_THOUGHT.test(preview.text)) return;
  const unsent = preview.shown ? delta : preview.text.trimStart();
  preview.shown = true;
  for (const text of unsent.match(PROGRESS_PIECES) ?? []) writeProgress({ text });
}

function withdrawPreview(): void {
  if (preview.shown) writeProgress({ restart: true });
  preview = { text: "", shown: false };
}

/** A preview must never hold up an answer: with no reader, or a slow one, the line is dropped. */
function writeProgress(line: object): void {
  const path = `${FIFO_DIR}/progress`;
  if (!FIFO_DIR || !fs.existsSync(path)) return;
  let fd: number | undefined;
  try {
    fd = fs.openSync(path, fs.constants.O_WRONLY | fs.constants.O_NONBLOCK);
    fs.writeSync(fd, `${JSON.stringify(line)}\n`);
  } catch {
    // Dropped.
  } finally {
    if (fd !== undefined) fs.closeSync(fd);
  }
}

// ---------------------------------------------------------------- One request

/** Until its first byte a server may be reading a long prompt, or writing a whole answer that it will not stream. */
const FIRST_BYTE_MS = 2 * TIMEOUT_MS;
/** How long a stream may stay open once its answer is whole. Reading it to the end keeps the connection for reuse. */
const LINGER_MS = 2000;
const DATA_FIELD = "data:";
/** How an OpenAI stream ends. It is passed on as an event of this type. */
const DONE = "[DONE]";

/** What a stream's events have added up to: the body that the provider would have sent in one piece. */
type Stream<Body> = { body?: Body; whole: boolean };
type Post<Body, Event> = {
  url: string;
  headers: Record<string, string>;
  json: string;
  model: string;
  /** The setting that holds the address. */
  setting: string;
  addEvent(stream: Stream<Body>, event: Event): void;
};

/**
 * Sends one request, and gives the same body whether the server streams it or not. There is no limit on the whole
 * time, which would cut off a long answer from a slow model: only silence, or the owner, ends the wait.
 */
async function post<Body, Event>(request: Post<Body, Event>): Promise<{ body?: Body } | FailedTry> {
  const stream: Stream<Body> = { whole: false };
  const parser = bodyParser((event) => addUnlessError(stream, event, request.addEvent));
  const watchdog = startWatchdog();
  preview = { text: "", shown: false };
  let response: Response | undefined;
  try {
    response = await fetch(request.url, {
      method: "POST",
      headers: { ...request.headers, "content-type": "application/json" },
      body: request.json,
      signal: watchdog.signal,
      timeout: false,
    });
    // A body whose length is known is written already, and is read quicker in one piece.
    const chunks = response.headers.has("content-length") ? [response.bytes()] : (response.body ?? []);
    for await (const chunk of chunks) {
      parser.write(chunk);
      watchdog.allow(stream.whole ? LINGER_MS : TIMEOUT_MS);
    }
    parser.end();
    if (parser.isStream && !stream.whole) throw new Error("the stream ended too early");
  } catch (error) {
    watchdog.abort(error); // The provider must stop writing a stream that we have given up on.
    if (watchdog.signal.reason === STOPPED) return STOPPED;
    const cause = errorDetail(watchdog.signal.reason.message);
    if (!response) return { error: "timeout", message: `Cannot reach the model: check ${request.setting} (${cause}).` };
    if (!stream.whole) return { error: "timeout", message: `The answer broke off (${cause}).`, brokenStream: true };
  } finally {
    watchdog.end();
  }
  const body = parser.isStream ? stream.body : parseJson(parser.text);
  if (response.ok && !errorIn(body)) return { body: body as Body | undefined };
  return toFailure(response, body ?? parser.text, request.model);
}

/** An error takes the place of all that a stream has brought, and nothing after it counts. */
function addUnlessError<Body, Event>(stream: Stream<Body>, event: unknown, add: Post<Body, Event>["addEvent"]): void {
  if (errorIn(stream.body)) return;
  if (errorIn(event)) Object.assign(stream, { body: event, whole: true });
  else if (isObject(event)) add(stream, event as Event);
}

type Watchdog = { signal: AbortSignal; allow(ms: number): void; abort(reason: unknown): void; end(): void };

/** Aborts its signal when the owner says stop, or when the time last allowed has passed. */
function startWatchdog(): Watchdog {
  const controller = new AbortController();
  let heardAt = performance.now();
  let allowedMs = FIRST_BYTE_MS;
  const timer = setInterval(() => {
    if (stopRequested()) controller.abort(STOPPED);
    else if (performance.now() - heardAt > allowedMs) controller.abort(new Error(`silent for ${allowedMs / Ms.s} s`));
  }, POLL_MS);
  return {
    signal: controller.signal,
    allow(ms) {
      heardAt = performance.now();
      allowedMs = ms;
    },
    abort: (reason) => controller.abort(reason),
    end: () => clearInterval(timer),
  };
}

type BodyParser = { isStream: boolean; text: string; write(chunk: Uint8Array): void; end(): void };

/**
 * Hands each server-sent event to `onEvent`, and keeps any other body in `text`. Servers label both wrongly, so the
 * content type is not consulted: no line of JSON can start with "data:".
 */
function bodyParser(onEvent: (event: unknown) => void): BodyParser {
  const decoder = new TextDecoder();
  let unfinishedLine = "";
  let data = "";
  const takeLine = (line: string): void => {
    if (line.startsWith(DATA_FIELD)) {
      parser.isStream = true;
      data += line.slice(DATA_FIELD.length).trim();
      const event = data === DONE ? { type: DONE } : parseJson(data);
      if (event === undefined) return; // An event may take several lines.
      data = "";
      onEvent(event);
    } else if (!parser.isStream) {
      parser.text += `${line}\n`;
    } else if (line.startsWith("{")) {
      onEvent(parseJson(line)); // Some servers break off with a bare error.
    } else if (data && !line.trim()) {
      throw new Error("an event was not JSON");
    }
  };
  const parser: BodyParser = {
    isStream: false,
    text: "",
    write(chunk) {
      const lines = decoder.decode(chunk, { stream: true }).split("\n");
      lines[0] = unfinishedLine + lines[0];
      unfinishedLine = lines.pop() ?? "";
      for (const line of lines) takeLine(line);
    },
    end: () => takeLine(unfinishedLine),
  };
  return parser;
}

// ---------------------------------------------------------------- Errors

const DETAIL_MAX_CHARS = 500;
const SPACE_OR_CONTROL = /[\s\p{Cc}]+/gu;
const HTML = /^\s*<[!?a-z]/i;
/** Local servers answer 500 to what they do not support. */
const UNSUPPORTED = /support|implement|cannot use|must /i;
const NO_QUOTA = "insufficient_quota";
/** The model wrote a call that Groq could not parse. It may do better next time. */
const GARBLED_CALL = "tool_use_failed";
/** An error that follows a 200 has no status but its code or type. */
const STATUS_BY_CODE: [RegExp, number][] = [
  [/rate_limit|quota/, Http.TooManyRequests],
  [/authentication|api_key/, Http.Unauthorized],
  [/invalid|image|context|policy/, Http.BadRequest],
];
const RETRY_DELAY = /retryDelay\W+([\d.]+)s/;
const RETRY_IN = /(?:retry|try again) in ((?:[\d.]+(?:ms|[hms]))+)\b/;
const DURATION_PARTS = /([\d.]+)(ms|[hms])/g;

/** What `advice` is given. `detail` is the provider's own words. */
type ApiError = { status: number; code: string; detail: string; model: string };

/** The error in a body or an event, if it holds one. Gemini wraps it in an array, and OpenRouter in a choice. */
function errorIn(body: unknown): unknown {
  if (Array.isArray(body)) return errorIn(body[0]);
  if (!isObject(body)) return undefined;
  if (body.error) return body.error;
  return body.type === "error" || body.object === "error" ? body : errorIn(body.choices);
}

/** An error's own words, wherever this provider keeps them. A gateway passes on its provider's error as JSON text. */
function causeOf(error: unknown): string {
  if (typeof error === "string") {
    const inner = parseJson(error);
    if (inner && typeof inner === "object") return causeOf(inner) || error;
    return HTML.test(error) ? "" : error.trim();
  }
  if (Array.isArray(error)) return error.map(causeOf).filter(Boolean).join("; ");
  if (!isObject(error)) return "";
  const raw = isObject(error.metadata) ? error.metadata.raw : undefined;
  const parts = [error.error, error.errors, error.message, error.detail, error.msg, raw];
  const words = parts.map(causeOf).filter(Boolean).join(": ");
  const field = Array.isArray(error.loc) ? error.loc.join(".") : error.param;
  return words && typeof field === "string" && !words.includes(field) ? `${field}: ${words}` : words;
}

/** Makes an error's words fit for the chat. */
function errorDetail(cause: string): string {
  return maskKey(cause).replace(SPACE_OR_CONTROL, " ").slice(0, DETAIL_MAX_CHARS).toWellFormed();
}

function toFailure(response: Response, body: unknown, model: string): FailedTry {
  const error = errorIn(body);
  const code = isObject(error) ? String(error.code ?? error.type ?? "") : "";
  const status = response.ok ? statusOf(code) : response.status;
  const detail = errorDetail(causeOf(body) || causeOf(error) || code || response.statusText);
  const whole = JSON.stringify(error ?? body);
  return {
    error: isRetryable(status, code, response.headers) ? "timeout" : "fatal",
    message: `${advice({ status, code, detail, model })} (${status}: ${detail}).`,
    status: EXTENDED ? status : undefined,
    waitMs: retryAfterMs(response.headers) ?? waitInBodyMs(whole),
    refusal: !isTransient(status) || UNSUPPORTED.test(detail) ? whole : undefined,
  };
}

function statusOf(code: string): number {
  if (Number(code) >= Http.BadRequest) return Number(code);
  return STATUS_BY_CODE.find(([pattern]) => pattern.test(code))?.[1] ?? Http.BadGateway;
}

function isTransient(status: number): boolean {
  return status >= Http.ServerError || [Http.RequestTimeout, Http.Conflict, Http.TooManyRequests].includes(status);
}

function isRetryable(status: number, code: string, headers: Headers): boolean {
  const shouldRetry = headers.get("x-should-retry");
  if (shouldRetry) return shouldRetry === "true";
  return code === GARBLED_CALL || (isTransient(status) && code !== NO_QUOTA);
}

/** The wait that a response asks for: in milliseconds, in seconds, or as a date. */
function retryAfterMs(headers: Headers): number | undefined {
  const retryAfter = headers.get("retry-after") ?? "";
  const fromMilliseconds = Number.parseFloat(headers.get("retry-after-ms") ?? "");
  const fromSeconds = retryAfter ? Number(retryAfter) * Ms.s : Number.NaN;
  const fromDate = Date.parse(retryAfter) - Date.now();
  return [fromMilliseconds, fromSeconds, fromDate].find((ms) => ms >= 0);
}

/** The wait that an error asks for: as Gemini's `retryDelay`, which is rounded down, or as "try again in 1m2.5s". */
function waitInBodyMs(error: string): number | undefined {
  const seconds = RETRY_DELAY.exec(error)?.[1];
  if (seconds) return (Math.floor(Number(seconds)) + 1) * Ms.s;
  const parts = [...(RETRY_IN.exec(error)?.[1] ?? "").matchAll(DURATION_PARTS)];
  return parts.reduce((ms, [, count, unit]) => ms + Number(count) * Ms[unit as keyof typeof Ms], 0) || undefined;
}

// ================================================================ END shared "provider"

// ================================================================ BEGIN shared "requests": the same in every bridge
// A brain's side of the protocol: each request frame gets exactly one response frame, whatever was in it.

/** How the core's system prompt begins when it asks for a summary. */
const SUMMARY_PROMPT = "You are a memory compaction";
const STDIN = 0;
const STDOUT = 1;

type MessagesRequest = Anthropic.MessageCreateParamsNonStreaming;
type Failure = { error: "timeout" | "fatal"; message: string; status?: number; stopped?: boolean };
type Answerer = (request: MessagesRequest) => object | Promise<object>;

/** A request on one line is whole at once. One that is spread over several lines ends at a blank line. */
async function* readFrames(fd: number): AsyncGenerator<string> {
  let frame = "";
  for await (const line of readLines(fd)) {
    const isWhole = !frame && line.startsWith("{") && line.trimEnd().endsWith("}");
    const isBlank = !line.trim();
    frame += line.trim();
    if (frame && (isWhole || isBlank)) {
      yield frame;
      frame = "";
    }
  }
  if (frame) yield frame;
}

function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** Checks the shape that every brain relies on, and throws what is wrong with it. The provider checks the rest. */
function parseRequest(frame: string): MessagesRequest {
  const request: MessagesRequest = JSON.parse(frame);
  if (!isObject(request)) throw new Error("it must be a JSON object");
  if (!Array.isArray(request.messages)) throw new Error("messages must be an array");
  const wrong = request.messages.findIndex((message) => !isObject(message));
  if (wrong >= 0) throw new Error(`messages[${wrong}] must be an object with a role and content`);
  return request;
}

/** Answers requests until the input ends. `mask` takes secrets out of whatever is logged. */
async function serveRequests(answer: Answerer, mask = (text: string): string => text): Promise<void> {
  const [requestsPath, responsesPath] = process.argv.slice(2);
  const output = responsesPath ? openFifo(responsesPath, "a") : STDOUT;
  const input = requestsPath ? openFifo(requestsPath, "r") : STDIN;
  for await (const frame of readFrames(input)) {
    let response: object;
    try {
      response = await answer(parseRequest(frame));
    } catch (error) {
      const message = mask(`That was no Messages request (${(error as Error).message}).`);
      console.error(`brain: ${message}`);
      response = { error: "fatal", message } satisfies Failure;
    }
    const json = JSON.stringify(response);
    if (process.env.PLANCKCLAW_DEBUG === "1") console.error(mask(`brain < ${frame}\nbrain > ${json}`));
    fs.writeFileSync(output, `${json}\n\n`);
  }
}

// ================================================================ END shared "requests"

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

if (import.meta.main) await serveRequests(answer, maskKey);
