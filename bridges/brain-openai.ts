#!/usr/bin/env bun
// The brain for any OpenAI-compatible endpoint: Messages requests become chat completions, and back.
//
//   bun brain-openai.ts [REQUESTS RESPONSES]     without paths: stdin and stdout
//
// Settings: PLANCKCLAW_MODEL, OPENAI_API_KEY, OPENAI_BASE_URL, OPENAI_MAX_TOKENS_FIELD, PLANCKCLAW_MAX_TOKENS.
// What may pass is tried three times, then answered with {"error":"timeout"}. What will not pass, and the
// third failed request in a row, is {"error":"fatal"}. Both carry a `message` for the owner.

import * as fs from "node:fs";
import type Anthropic from "@anthropic-ai/sdk";
import type OpenAI from "openai";

const KEY = process.env.OPENAI_API_KEY?.trim();
const MODEL = process.env.PLANCKCLAW_MODEL;
const TRAILING_SLASHES = /\/+$/;
const BASE_URL = (process.env.OPENAI_BASE_URL || "https://api.openai.com/v1").replace(TRAILING_SLASHES, "");
const TIMEOUT_MS = 280_000;
const BYTES_PER_TOKEN = 4;
/** Mistral takes no call id of another length. */
const CALL_ID_CHARS = 9;
const QUOTED_ARGUMENTS_CHARS = 200;
/** The finish reasons of an answer that was cut short, as the Messages API names them. */
const STOP_REASONS: Record<string, string> = { length: "max_tokens", content_filter: "refusal" };
const LEADING_THINKING = /^\s*<think>.*?<\/think>\s*/s;
const BAD_KEY = /api.key/i;
const OUT_OF_CREDIT = /quota|credit/i;
const PROMPT_TOO_LONG = /context.length/i;

type Block = Anthropic.ContentBlockParam;
type Reply = {
  type: "message";
  role: "assistant";
  content: Block[];
  stop_reason: string;
  model?: string;
  usage?: object;
};

// What compatible servers really send, which is looser than the types of the openai package.
type ToolCall = { id?: string; function?: { name?: string; arguments?: unknown }; extra_content?: unknown };
type Reasoning = { reasoning_content?: string; reasoning_details?: unknown };
type ApiError = string | { message?: string; code?: string | number };
type Choice = {
  error?: ApiError;
  finish_reason?: string;
  message?: Reasoning & { content?: string | Block[]; refusal?: string; tool_calls?: ToolCall[] };
};
type Completion = { error?: ApiError; choices?: Choice[]; model?: string; usage?: OpenAI.CompletionUsage };

/**
 * This turn's tool calls, by id. Some providers refuse a tool's result unless the call comes back with the reasoning
 * and the signature (`extra_content`) that they sent with it. The Messages format has no room for those, so they
 * wait here until the next turn begins.
 */
const calls = new Map<string, { name: string; reasoning: Reasoning; extra_content?: unknown; error?: string }>();

/** OpenAI wants the newer name, and many other servers know only the older. One that asks for the newer gets it. */
let limitField =
  process.env.OPENAI_MAX_TOKENS_FIELD ||
  (BASE_URL.includes("//api.openai.com") ? "max_completion_tokens" : "max_tokens");

async function answer(request: MessagesRequest): Promise<Reply | Failure> {
  if (!MODEL) return { error: "fatal", message: "PLANCKCLAW_MODEL is not set." };
  if (!KEY && !process.env.OPENAI_BASE_URL) return { error: "fatal", message: "OPENAI_API_KEY is not set." };
  const lastBlocks = blocksOf(request.messages.at(-1)?.content);
  const continuesTurn = lastBlocks.some((block) => block.type === "tool_result");
  if (!continuesTurn) calls.clear();
  return withRetries(() => tryOnce(request));
}

// ---------------------------------------------------------------- The request

/** A Messages request as the body of a chat completion request. */
export function toChat(request: MessagesRequest): object {
  const system = textOf(request.system).replaceAll("\r\n", "\n");
  const messages = request.messages.flatMap(toMessages);
  if (system) messages.unshift({ role: "system", content: system });
  const tools = (request.tools as Anthropic.Tool[] | undefined)?.map(toFunction);
  return {
    model: modelFor(request),
    [limitField]: maxTokensFor(request, system),
    messages,
    tools: tools?.length ? tools : undefined,
  };
}

function modelFor(request: MessagesRequest): string | undefined {
  return insistedModel(request) ?? MODEL;
}

function toFunction({ name, description, input_schema }: Anthropic.Tool): OpenAI.ChatCompletionTool {
  return { type: "function", function: { name, description, parameters: { properties: {}, ...input_schema } } };
}

/** A tool message holds one result, and only text. So a tool's images follow in a message from the user. */
function toMessages({ role, content }: Anthropic.MessageParam): OpenAI.ChatCompletionMessageParam[] {
  const blocks = blocksOf(content);
  if (role === "assistant") return [toAssistantMessage(blocks)];
  const results = blocks.filter((block) => block.type === "tool_result").map(toToolMessage);
  const text = textOf(blocks);
  const images = blocks.flatMap(toImages);
  if (images.length) {
    const caption = { type: "text", text: text || "The tool's images:" } as const;
    return [...results, { role: "user", content: [caption, ...images] }];
  }
  if (results.length && !text) return results;
  return [...results, { role: "user", content: text }];
}

function toAssistantMessage(blocks: Block[]): OpenAI.ChatCompletionAssistantMessageParam {
  const message = { role: "assistant", content: textOf(blocks) } as const;
  const uses = blocks.filter((block) => block.type === "tool_use");
  const [first] = uses;
  if (!first) return message;
  const tool_calls = uses.map(({ id, name, input }) => ({
    id,
    type: "function" as const,
    function: { name: calls.get(id)?.name ?? name, arguments: JSON.stringify(input) },
    extra_content: calls.get(id)?.extra_content,
  }));
  return { ...message, tool_calls, ...calls.get(first.id)?.reasoning };
}

function toToolMessage(result: Anthropic.ToolResultBlockParam): OpenAI.ChatCompletionToolMessageParam {
  const id = result.tool_use_id;
  const text = calls.get(id)?.error ?? (textOf(result.content) || "(no text)");
  return { role: "tool", tool_call_id: id, content: result.is_error ? `Error: ${text}` : text };
}

function toImages(block: Block): OpenAI.ChatCompletionContentPartImage[] {
  if (block.type === "tool_result") return blocksOf(block.content).flatMap(toImages);
  const url = block.type === "image" ? imageUrl(block) : undefined;
  return url ? [{ type: "image_url", image_url: { url } }] : [];
}

function imageUrl({ source }: Anthropic.ImageBlockParam): string | undefined {
  if (source.type === "base64") return `data:${source.media_type};base64,${source.data}`;
  return "url" in source ? source.url : undefined;
}

function blocksOf(content: unknown): Block[] {
  if (typeof content === "string") return [{ type: "text", text: content }];
  return Array.isArray(content) ? content : [];
}

function textOf(content: unknown): string {
  const texts = blocksOf(content).filter((block) => block.type === "text");
  return texts.map((block) => block.text.toWellFormed()).join("\n");
}

// ---------------------------------------------------------------- The response

async function tryOnce(request: MessagesRequest): Promise<Reply | FailedTry> {
  const body = JSON.stringify(toChat(request));
  const headers: Record<string, string> = KEY ? { authorization: `Bearer ${KEY}` } : {};
  try {
    const response = await postJson(`${BASE_URL}/chat/completions`, headers, body);
    const completion = await readCompletion(response);
    const choice = completion.choices?.[0];
    // OpenRouter sends some errors with status 200, and some inside the choice.
    const apiError = completion.error ?? choice?.error;
    if (apiError || !response.ok) return toFailure(response, apiError, modelFor(request));
    if (!choice?.message) {
      return { error: "timeout", message: "The answer was no chat completion: check OPENAI_BASE_URL." };
    }
    return {
      ...fromChoice(choice),
      model: completion.model || modelFor(request),
      usage: usageOf(completion.usage, body, choice),
    };
  } catch (error) {
    const cause = maskKey((error as Error).message);
    return { error: "timeout", message: `Cannot reach the model: check OPENAI_BASE_URL (${cause}).` };
  }
}

/** The response's body, which is empty if it was not JSON. Gemini wraps its errors in an array. */
async function readCompletion(response: Response): Promise<Completion> {
  const body = await response.json().catch(() => undefined);
  const completion = Array.isArray(body) ? body[0] : body;
  return completion ?? {};
}

/** A completion's choice as a Messages response. The calls of an answer that was cut short are never run. */
export function fromChoice({ message = {}, finish_reason = "" }: Choice): Reply {
  const text = textOf(message.content).replace(LEADING_THINKING, "");
  const content: Block[] = text.trim() ? [{ type: "text", text }] : [];
  const cutShort = message.refusal ? "refusal" : STOP_REASONS[finish_reason];
  if (cutShort) return { type: "message", role: "assistant", content, stop_reason: cutShort };
  const { reasoning_content, reasoning_details } = message;
  const toolCalls = message.tool_calls ?? [];
  for (const call of toolCalls) content.push(toToolUse(call, { reasoning_content, reasoning_details }));
  return { type: "message", role: "assistant", content, stop_reason: toolCalls.length ? "tool_use" : "end_turn" };
}

/**
 * Records a call in `calls`, under a new id if the server gave none or gave one twice.
 *
 * A call with broken arguments must not run, yet the model should hear why. So it goes to the core under a reserved
 * name, which is always refused, and the next request shows the real name and our own error in place of that refusal.
 */
function toToolUse(call: ToolCall, reasoning: Reasoning): Anthropic.ToolUseBlockParam {
  const id = call.id && !calls.has(call.id) ? call.id : crypto.randomUUID().slice(-CALL_ID_CHARS);
  const name = call.function?.name ?? "";
  const record = { name, reasoning, extra_content: call.extra_content };
  const input = parseArguments(call.function?.arguments);
  if (input) {
    calls.set(id, record);
    return { type: "tool_use", id, name, input };
  }
  const quoted = String(call.function?.arguments).slice(0, QUOTED_ARGUMENTS_CHARS).toWellFormed();
  calls.set(id, { ...record, error: `The arguments are not a valid JSON object: ${quoted}` });
  return { type: "tool_use", id, name: `__${name}`, input: {} };
}

/** Servers send arguments as JSON text, as an object, or not at all. Anything else gives undefined. */
function parseArguments(given: unknown): object | undefined {
  try {
    const parsed = typeof given === "string" ? JSON.parse(given.trim() || "{}") : given;
    const input = parsed ?? {};
    return isObject(input) ? input : undefined;
  } catch {
    return undefined;
  }
}

/** Here the prompt's count includes what was cached. If a server counts nothing, a cap still needs an estimate. */
function usageOf(usage: OpenAI.CompletionUsage | undefined, requestBody: string, choice: Choice): object {
  const prompt = usage?.prompt_tokens ?? estimateTokens(requestBody);
  const cached = usage?.prompt_tokens_details?.cached_tokens ?? 0;
  const written = usage?.prompt_tokens_details?.cache_write_tokens ?? 0;
  return {
    input_tokens: prompt - cached - written,
    cache_read_input_tokens: cached,
    cache_creation_input_tokens: written,
    output_tokens: usage?.completion_tokens ?? estimateTokens(JSON.stringify(choice.message)),
  };
}

function estimateTokens(text: string): number {
  return Math.ceil(Buffer.byteLength(text) / BYTES_PER_TOKEN);
}

/** Beside a busy server, two refusals are worth another try: the limit's old name, and a call the model garbled. */
function toFailure(response: Response, apiError: ApiError | undefined, model?: string): FailedTry {
  const fields = typeof apiError === "string" ? { message: apiError } : apiError;
  const { message = response.statusText, code } = fields ?? {};
  const status = response.ok ? Number(code) || Http.BadGateway : response.status;
  const detail = errorDetail(message);
  const wantsNewField =
    status === Http.BadRequest && limitField === "max_tokens" && detail.includes("max_completion_tokens");
  if (wantsNewField) limitField = "max_completion_tokens";
  const busy = isTransient(status) && code !== "insufficient_quota";
  const retryable = busy || wantsNewField || code === "tool_use_failed";
  return httpFailure(status, response.headers, `${advice(status, detail, model)} (${status}: ${detail}).`, retryable);
}

/** What went wrong, and which setting would mend it. */
function advice(status: number, detail: string, model?: string): string {
  if (status === Http.Unauthorized || BAD_KEY.test(detail))
    return "The provider rejected the key: check OPENAI_API_KEY";
  if (status === Http.PaymentRequired || OUT_OF_CREDIT.test(detail)) {
    return "The provider's account is out of credit or at its limit";
  }
  if (status === Http.NotFound) return `The provider has no model ${model}: check PLANCKCLAW_MODEL and OPENAI_BASE_URL`;
  if (status === Http.ContentTooLarge || PROMPT_TOO_LONG.test(detail)) {
    return "The prompt is too long: lower HISTORY_WINDOW, or send !new";
  }
  if (status === Http.TooManyRequests) return "The provider's rate limit was reached";
  if (status >= Http.ServerError) return "The provider is overloaded or down";
  return "The provider refused the request";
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
