#!/usr/bin/env bun
// The brain for Anthropic: Messages requests in, Messages responses out, one frame for each.
//
//   bun brain.ts [REQUESTS RESPONSES]     without paths: stdin and stdout
//
// Settings: ANTHROPIC_API_KEY, ANTHROPIC_BASE_URL, PLANCKCLAW_MODEL, PLANCKCLAW_MAX_TOKENS.
// What may pass is tried three times, then answered with {"error":"timeout"}. What will not pass, and the
// third failed request in a row, is {"error":"fatal"}. Both carry a `message` for the owner.

import * as fs from "node:fs";
import type Anthropic from "@anthropic-ai/sdk";

const KEY = process.env.ANTHROPIC_API_KEY?.trim();
const TRAILING_SLASHES = /\/+$/;
const BASE_URL = (process.env.ANTHROPIC_BASE_URL || "https://api.anthropic.com").replace(TRAILING_SLASHES, "");
const API_VERSION = "2026-10-21";
const TIMEOUT_MS = 180_000;
const PAUSES_MAX = 5;
/** No model caches a prompt of under 512 tokens. */
const CACHE_MIN_BYTES = 2048;
const CACHE = { type: "ephemeral" } as const;
/** An escaped backslash is matched too, so that the text `\\ud83d` is not taken for an escape. */
const BACKSLASH_OR_SURROGATE = /\\\\|\\ud[89a-f]\w\w/g;
const OUT_OF_CREDIT = /credit|spend|usage limit/i;
const PROMPT_TOO_LONG = /too long/i;

type Content = Anthropic.MessageParam["content"];

/** Answers one request. A turn that the API pauses is sent back to be continued, and its parts are joined. */
async function answer(coreRequest: MessagesRequest): Promise<Anthropic.Message | Failure> {
  if (!KEY) return { error: "fatal", message: "ANTHROPIC_API_KEY is not set." };
  const request = prepare(coreRequest);
  const content: Anthropic.ContentBlock[] = [];
  const totals: Record<string, number> = {};
  for (let pauses = 0; ; pauses++) {
    const result = await withRetries(() => tryOnce(request));
    if (!("content" in result)) return result;
    content.push(...result.content);
    addUsage(totals, result.usage);
    if (result.stop_reason !== "pause_turn" || pauses === PAUSES_MAX) {
      return { ...result, content, usage: { ...result.usage, ...totals } };
    }
    request.messages.push({ role: "assistant", content: withoutBlanks(result.content) });
  }
}

function addUsage(totals: Record<string, number>, usage: Anthropic.Usage | undefined): void {
  for (const [key, count] of Object.entries(usage ?? {})) {
    if (typeof count === "number") totals[key] = (totals[key] ?? 0) + count;
  }
}

// ---------------------------------------------------------------- The request

/** The core's request as the API should get it: with the owner's model and limit, and with cache marks. */
export function prepare(request: MessagesRequest): MessagesRequest {
  const { system } = request;
  const prepared: MessagesRequest = {
    ...request,
    model: insistedModel(request) ?? (process.env.PLANCKCLAW_MODEL || request.model),
    max_tokens: maxTokensFor(request, typeof system === "string" ? system : ""),
    messages: request.messages.map(messageWithoutBlanks),
  };
  if (typeof system === "string") prepared.system = cachedSystem(system);
  if (JSON.stringify(request).length >= CACHE_MIN_BYTES) markHistory(prepared.messages);
  // Within a loop of tool calls, the next request begins with all of this one.
  const endsInBlocks = Array.isArray(request.messages.at(-1)?.content);
  if (!prepared.system || endsInBlocks) prepared.cache_control = CACHE;
  return prepared;
}

function messageWithoutBlanks(message: Anthropic.MessageParam): Anthropic.MessageParam {
  return { ...message, content: withoutBlanks(message.content) } as Anthropic.MessageParam;
}

/** The API refuses blank text anywhere, even when the model wrote it. */
function withoutBlanks(content: Content): Content {
  if (typeof content === "string") return content.trim() ? content : "(blank)";
  if (!Array.isArray(content)) throw new Error("a message's content must be text or an array of blocks");
  const kept = content.filter((block) => block.type !== "text" || block.text.trim());
  for (const block of kept) {
    if (block.type === "tool_result" && Array.isArray(block.content)) {
      block.content = withoutBlanks(block.content as Content) as typeof block.content;
    }
  }
  return kept.length ? kept : "(blank)";
}

function cachedSystem(system: string): Anthropic.TextBlockParam[] | undefined {
  if (!system.trim()) return undefined;
  return [{ type: "text", text: system.replaceAll("\r\n", "\n"), cache_control: CACHE }];
}

/**
 * The next turn's prompt begins like this one up to the last stored message, but not beyond: the new message is
 * stored without its context. A cache entry is written only at a mark, so that is where the mark must be.
 */
function markHistory(messages: Anthropic.MessageParam[]): void {
  const newMessage = messages.findLastIndex((message) => message.role === "user" && !isToolResult(message));
  const lastStored = messages[newMessage - 1];
  if (typeof lastStored?.content !== "string") return;
  lastStored.content = [{ type: "text", text: lastStored.content, cache_control: CACHE }];
}

function isToolResult({ content }: Anthropic.MessageParam): boolean {
  return Array.isArray(content) && content.some((block) => block.type === "tool_result");
}

/** JSON in which half a surrogate pair, which would void the whole request, is U+FFFD. */
export function serialize(value: unknown): string {
  return JSON.stringify(value).replace(BACKSLASH_OR_SURROGATE, (match) => (match === "\\\\" ? match : "\ufffd"));
}

// ---------------------------------------------------------------- The response

async function tryOnce(request: MessagesRequest): Promise<Anthropic.Message | FailedTry> {
  const headers = { authorization: `Bearer ${KEY}`, "anthropic-version": API_VERSION };
  try {
    const response = await postJson(`${BASE_URL}/v1/messages`, headers, serialize(request));
    return response.ok ? await readMessage(response) : await readError(response, request.model);
  } catch (error) {
    return { error: "timeout", message: `Cannot reach Anthropic (${maskKey((error as Error).message)}).` };
  }
}

async function readMessage(response: Response): Promise<Anthropic.Message | FailedTry> {
  const body = (await response.json().catch(() => undefined)) as Anthropic.Message | undefined;
  if (Array.isArray(body?.content)) return body;
  return { error: "timeout", message: "The answer was no Messages response: check ANTHROPIC_BASE_URL." };
}

async function readError(response: Response, model: string): Promise<FailedTry> {
  const { status, statusText, headers } = response;
  const body = (await response.json().catch(() => undefined)) as Partial<Anthropic.ErrorResponse> | undefined;
  const detail = errorDetail(body?.error?.message ?? statusText);
  const shouldRetry = headers.get("x-should-retry");
  const retryable = shouldRetry ? shouldRetry === "true" : isTransient(status);
  return httpFailure(status, headers, `${advice(status, detail, model)} (${status}: ${detail}).`, retryable);
}

/** What went wrong, and which setting would mend it. */
function advice(status: number, detail: string, model: string): string {
  if (status === Http.Unauthorized) return "Anthropic rejected the key: check ANTHROPIC_API_KEY";
  if (status === Http.PaymentRequired || OUT_OF_CREDIT.test(detail)) {
    return "The Anthropic account is out of credit or at its limit";
  }
  if (status === Http.Forbidden) return "This ANTHROPIC_API_KEY is not allowed to do that";
  if (status === Http.NotFound) return `Anthropic has no model ${model}: check PLANCKCLAW_MODEL and ANTHROPIC_BASE_URL`;
  if (status === Http.ContentTooLarge || PROMPT_TOO_LONG.test(detail)) {
    return "The prompt is too long: lower HISTORY_WINDOW, or send !new";
  }
  if (status === Http.TooManyRequests) return "Anthropic's rate limit was reached";
  if (status >= Http.ServerError) return "Anthropic is overloaded or down";
  return "Anthropic refused the request";
}

// ================================================================ BEGIN shared "provider": the same in every bridge
// What a brain does alike for every provider. It uses KEY and TIMEOUT_MS from the top of the file.

const TRIES = 3;
const FAILURES_IN_A_ROW_MAX = 3;
const BACKOFF_MS = 500;
const BACKOFF_JITTER = 0.25;
const WAIT_MAX_MS = 60_000;
const MINUTE_MS = 60_000;
const DEFAULT_MAX_TOKENS = 4096;
const DETAIL_MAX_CHARS = 300;
const EXTENDED = process.env.PLANCKCLAW_EXTENSIONS === "1";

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

/** One failed try. "timeout" is worth another, after `waitMs` if the provider named a wait. */
type FailedTry = Failure & { waitMs?: number };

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

/** Every request to the provider leaves through here, so this signal is all that can cut one short. */
function postJson(url: string, headers: Record<string, string>, body: string): Promise<Response> {
  return fetch(url, {
    method: "POST",
    headers: { ...headers, "content-type": "application/json" },
    body,
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
}

/** The provider's own words about an error, made fit for the chat. */
function errorDetail(message: unknown): string {
  return maskKey(String(message)).slice(0, DETAIL_MAX_CHARS);
}

function isTransient(status: number): boolean {
  return status >= Http.ServerError || [Http.RequestTimeout, Http.Conflict, Http.TooManyRequests].includes(status);
}

/** The wait that a response asks for: in milliseconds, in seconds, or as a date. */
function retryAfterMs(headers: Headers): number | undefined {
  const retryAfter = headers.get("retry-after") ?? "";
  const fromMilliseconds = Number.parseFloat(headers.get("retry-after-ms") ?? "");
  const fromSeconds = retryAfter ? Number(retryAfter) * 1000 : Number.NaN;
  const fromDate = Date.parse(retryAfter) - Date.now();
  return [fromMilliseconds, fromSeconds, fromDate].find((ms) => ms >= 0);
}

function httpFailure(status: number, headers: Headers, message: string, retryable: boolean): FailedTry {
  return {
    error: retryable ? "timeout" : "fatal",
    message,
    status: EXTENDED ? status : undefined,
    waitMs: retryAfterMs(headers),
  };
}

function backoffMs(tries: number): number {
  const jitter = 1 - Math.random() * BACKOFF_JITTER;
  return BACKOFF_MS * 2 ** (tries - 1) * jitter;
}

let failuresInARow = 0;

/** A provider that fails request after request is not having a bad moment, so that becomes "fatal". */
function giveUp({ error, message, status }: Failure): Failure {
  failuresInARow++;
  return { error: failuresInARow < FAILURES_IN_A_ROW_MAX ? error : "fatal", message, status };
}

/**
 * Calls `tryOnce` until it gives a response, fails for good, or has had its tries. The core answers one message
 * at a time, so sitting out a long retry-after would silence the whole chat. The owner is told of it instead.
 */
async function withRetries<T extends { content: unknown }>(
  tryOnce: () => Promise<T | FailedTry>,
): Promise<T | Failure> {
  for (let tries = 1; ; tries++) {
    const result = await tryOnce();
    if ("content" in result) {
      failuresInARow = 0;
      return result;
    }
    if (result.error === "fatal" || tries === TRIES) return giveUp(result);
    const waitMs = result.waitMs ?? backoffMs(tries);
    if (waitMs > WAIT_MAX_MS) {
      const minutes = Math.ceil(waitMs / MINUTE_MS);
      return giveUp({ ...result, message: `${result.message} Try again in ${minutes} minutes.` });
    }
    await Bun.sleep(waitMs);
  }
}

// ================================================================ END shared "provider"

// ================================================================ BEGIN shared "requests": the same in every bridge
// A brain's side of the protocol: each request frame gets exactly one response frame, whatever was in it.

/** How the core's system prompt begins when it asks for a summary. */
const SUMMARY_PROMPT = "You are a memory compaction";
const ONE_LINE_OBJECT = /^\{.*\}\s*$/s;
const STDIN = 0;
const STDOUT = 1;

type MessagesRequest = Anthropic.MessageCreateParamsNonStreaming;
type Failure = { error: "timeout" | "fatal"; message: string; status?: number };
type Answerer = (request: MessagesRequest) => object | Promise<object>;

/** A request on one line is whole at once. One that is spread over several lines ends at a blank line. */
async function* readFrames(fd: number): AsyncGenerator<string> {
  let frame = "";
  for await (const line of readLines(fd)) {
    const isWhole = !frame && ONE_LINE_OBJECT.test(line);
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

if (import.meta.main) await serveRequests(answer, maskKey);
