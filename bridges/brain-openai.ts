#!/usr/bin/env bun
// The brain for any OpenAI-compatible endpoint: Messages requests become chat completions, and back.
//
//   bun brain-openai.ts [REQUESTS RESPONSES]     without paths: stdin and stdout
//
// Settings: PLANCKCLAW_MODEL, OPENAI_API_KEY, OPENAI_BASE_URL, OPENAI_MAX_TOKENS_FIELD, PLANCKCLAW_MAX_TOKENS.
// What may pass is tried three times, then answered with {"error":"timeout"}. What will not pass, and the
// third failed request in a row, is {"error":"fatal"}. Both carry a `message` for the owner.

import { openSync, statSync, writeFileSync } from "node:fs";
import type Anthropic from "@anthropic-ai/sdk";
import type OpenAI from "openai";

const KEY = process.env.OPENAI_API_KEY?.trim();
const MODEL = process.env.PLANCKCLAW_MODEL;
const BASE_URL = (process.env.OPENAI_BASE_URL || "https://api.openai.com/v1").replace(/\/+$/, "");
const TIMEOUT_MS = 280_000;
const BACKOFF_MS = 500;
const WAIT_MAX_MS = 60_000;
const TRIES = 3;
const BYTES_PER_TOKEN = 4;
const EXTENDED = process.env.PLANCKCLAW_EXTENSIONS === "1";
const STOP_REASONS: Record<string, string> = { length: "max_tokens", content_filter: "refusal" };

type Request = Anthropic.MessageCreateParamsNonStreaming;
type Block = Anthropic.ContentBlockParam;
type Reply = {
  type: "message";
  role: "assistant";
  content: Block[];
  stop_reason: string;
  model?: string;
  usage?: object;
};
type Failure = { error: "timeout" | "fatal"; message: string; status?: number; waitMs?: number };
type Call = { id?: string; function?: { name?: string; arguments?: unknown }; extra_content?: unknown };
type Fault = { error?: string | { message?: string; code?: string | number } };
type Choice = Fault & {
  finish_reason?: string;
  message?: {
    content?: string | Block[];
    refusal?: string;
    tool_calls?: Call[];
    reasoning_content?: string;
    reasoning_details?: unknown;
  };
};

/** By call id, what the provider wants back within a loop of tool calls and the Messages format has no room for. */
const calls = new Map<string, { name: string; echo: object; extra_content?: unknown; fault?: string }>();
let limitField =
  process.env.OPENAI_MAX_TOKENS_FIELD ||
  (BASE_URL.includes("//api.openai.com") ? "max_completion_tokens" : "max_tokens");

const mask = (text: string): string => (KEY ? text.replaceAll(KEY, "[secret]") : text);
const blocksOf = (content: unknown): Block[] =>
  typeof content === "string" ? [{ type: "text", text: content }] : Array.isArray(content) ? content : [];
const textOf = (content: unknown): string =>
  blocksOf(content)
    .flatMap((block) => (block.type === "text" ? block.text.toWellFormed() : []))
    .join("\n");

function imagesOf(blocks: Block[]): OpenAI.ChatCompletionContentPartImage[] {
  return blocks.flatMap((block) => {
    if (block.type === "tool_result") return imagesOf(blocksOf(block.content));
    if (block.type !== "image") return [];
    const { source } = block;
    const url =
      source.type === "base64" ? `data:${source.media_type};base64,${source.data}` : "url" in source && source.url;
    return url ? { type: "image_url" as const, image_url: { url } } : [];
  });
}

function toMessages({ role, content }: Anthropic.MessageParam): OpenAI.ChatCompletionMessageParam[] {
  const blocks = blocksOf(content);
  const text = textOf(blocks);
  if (role === "assistant") {
    const uses = blocks.filter((block) => block.type === "tool_use");
    const tool_calls = uses.map(({ id, name, input }) => ({
      id,
      type: "function" as const,
      function: { name: calls.get(id)?.name ?? name, arguments: JSON.stringify(input) },
      extra_content: calls.get(id)?.extra_content,
    }));
    return [{ role, content: text, ...(uses[0] && { tool_calls, ...calls.get(uses[0].id)?.echo }) }];
  }
  const messages: OpenAI.ChatCompletionMessageParam[] = blocks
    .filter((block) => block.type === "tool_result")
    .map(({ tool_use_id: id, is_error, content }) => ({
      role: "tool",
      tool_call_id: id,
      content: (is_error ? "Error: " : "") + (calls.get(id)?.fault ?? (textOf(content) || "(no text)")),
    }));
  // A tool message holds only text, so a tool's images follow in a message from the user.
  const images = imagesOf(blocks);
  if (images.length)
    messages.push({ role: "user", content: [{ type: "text", text: text || "The tool's images:" }, ...images] });
  else if (!messages.length || text) messages.push({ role: "user", content: text });
  return messages;
}

/** A claw insists on a model by writing "!" ahead of its name. */
const modelFor = ({ model }: Request): string | undefined => (model?.startsWith("!") ? model.slice(1) : MODEL);

/** Here the prompt's count includes what was cached. If a server counts nothing, a cap still needs an estimate. */
function usageOf(usage: OpenAI.CompletionUsage | undefined, body: string, choice: Choice): object {
  const estimate = (text: string): number => Math.ceil(Buffer.byteLength(text) / BYTES_PER_TOKEN);
  const cached = usage?.prompt_tokens_details?.cached_tokens ?? 0;
  const written = usage?.prompt_tokens_details?.cache_write_tokens ?? 0;
  return {
    input_tokens: (usage?.prompt_tokens ?? estimate(body)) - cached - written,
    cache_read_input_tokens: cached,
    cache_creation_input_tokens: written,
    output_tokens: usage?.completion_tokens ?? estimate(JSON.stringify(choice.message)),
  };
}

export function toChat(request: Request): object {
  const system = textOf(request.system).replaceAll("\r\n", "\n");
  const limit = Number(process.env.PLANCKCLAW_MAX_TOKENS) || 4096;
  const tools = (request.tools as Anthropic.Tool[] | undefined)?.map(({ name, description, input_schema }) => ({
    type: "function",
    function: { name, description, parameters: { properties: {}, ...input_schema } },
  }));
  return {
    model: modelFor(request),
    // A summary that is cut off is thrown away, so a low limit must not apply to it.
    [limitField]: system.startsWith("You are a memory compaction") ? Math.max(limit, request.max_tokens) : limit,
    messages: [...(system ? [{ role: "system", content: system }] : []), ...request.messages.flatMap(toMessages)],
    tools: tools?.length ? tools : undefined,
  };
}

function parseArguments(given: unknown): object | undefined {
  try {
    const input = (typeof given === "string" ? JSON.parse(given.trim() || "{}") : given) ?? {};
    return typeof input === "object" && !Array.isArray(input) ? input : undefined;
  } catch {
    return undefined;
  }
}

export function fromChoice({ message = {}, finish_reason = "" }: Choice): Reply {
  const text = textOf(message.content).replace(/^\s*<think>.*?<\/think>\s*/s, "");
  const content: Block[] = text.trim() ? [{ type: "text", text }] : [];
  const cut = message.refusal ? "refusal" : STOP_REASONS[finish_reason];
  const asked = cut ? [] : (message.tool_calls ?? []);
  const { reasoning_content, reasoning_details } = message;
  for (const call of asked) {
    const id = call.id && !calls.has(call.id) ? call.id : crypto.randomUUID().slice(-9);
    const name = call.function?.name ?? "";
    const input = parseArguments(call.function?.arguments);
    const fault = input
      ? undefined
      : `The arguments are not a valid JSON object: ${String(call.function?.arguments).slice(0, 200).toWellFormed()}`;
    calls.set(id, { name, fault, extra_content: call.extra_content, echo: { reasoning_content, reasoning_details } });
    // A reserved name is never run, so a call with broken arguments comes straight back as an error.
    content.push({ type: "tool_use", id, name: input ? name : `__${name}`, input: input ?? {} });
  }
  return { type: "message", role: "assistant", content, stop_reason: cut ?? (asked.length ? "tool_use" : "end_turn") };
}

function retryAfterMs(headers: Headers): number | undefined {
  const after = headers.get("retry-after") ?? "";
  const waits = [Number.parseFloat(headers.get("retry-after-ms") ?? ""), Number(after || Number.NaN) * 1000];
  return [...waits, Date.parse(after) - Date.now()].find((ms) => ms >= 0);
}

function advice(status: number, detail: string, model?: string): string {
  if (status === 401 || /api.key/i.test(detail)) return "The provider rejected the key: check OPENAI_API_KEY";
  if (status === 402 || /quota|credit/i.test(detail)) return "The provider's account is out of credit or at its limit";
  if (status === 404) return `The provider has no model ${model}: check PLANCKCLAW_MODEL and OPENAI_BASE_URL`;
  if (status === 413 || /context.length/i.test(detail))
    return "The prompt is too long: lower HISTORY_WINDOW, or send !new";
  if (status === 429) return "The provider's rate limit was reached";
  return status >= 500 ? "The provider is overloaded or down" : "The provider refused the request";
}

async function post(request: Request): Promise<Reply | Failure> {
  const body = JSON.stringify(toChat(request));
  try {
    const response = await fetch(`${BASE_URL}/chat/completions`, {
      method: "POST",
      headers: { "content-type": "application/json", ...(KEY && { authorization: `Bearer ${KEY}` }) },
      body,
      signal: AbortSignal.timeout(TIMEOUT_MS),
    });
    // Gemini wraps its errors in an array, and OpenRouter sends some with status 200.
    const [result] = [await response.json().catch(() => undefined)].flat() as (Fault & {
      choices?: Choice[];
      model?: string;
      usage?: OpenAI.CompletionUsage;
    })[];
    const choice = result?.choices?.[0];
    const fault = result?.error ?? choice?.error;
    if (response.ok && !fault && choice?.message) {
      return {
        ...fromChoice(choice),
        model: result?.model || modelFor(request),
        usage: usageOf(result?.usage, body, choice),
      };
    }
    if (response.ok && !fault)
      return { error: "timeout", message: "The answer was no chat completion: check OPENAI_BASE_URL." };

    const { message = response.statusText, code } = typeof fault === "string" ? { message: fault } : (fault ?? {});
    const status = response.ok ? Number(code) || 502 : response.status;
    const detail = mask(String(message)).slice(0, 300);
    const otherField = status === 400 && limitField === "max_tokens" && detail.includes("max_completion_tokens");
    if (otherField) limitField = "max_completion_tokens";
    const busy = ([408, 409, 429].includes(status) || status >= 500) && code !== "insufficient_quota";
    return {
      error: busy || otherField || code === "tool_use_failed" ? "timeout" : "fatal",
      message: `${advice(status, detail, modelFor(request))} (${status}: ${detail}).`,
      status: EXTENDED ? status : undefined,
      waitMs: retryAfterMs(response.headers),
    };
  } catch (error) {
    return {
      error: "timeout",
      message: `Cannot reach the model: check OPENAI_BASE_URL (${mask((error as Error).message)}).`,
    };
  }
}

let failures = 0;

async function answer(frame: string): Promise<Reply | Failure> {
  if (!MODEL) return { error: "fatal", message: "PLANCKCLAW_MODEL is not set." };
  if (!KEY && !process.env.OPENAI_BASE_URL) return { error: "fatal", message: "OPENAI_API_KEY is not set." };
  try {
    const request: Request = JSON.parse(frame);
    if (!blocksOf(request.messages.at(-1)?.content).some((block) => block.type === "tool_result")) calls.clear();
    for (let tries = 1; ; tries++) {
      const result = await post(request);
      if ("content" in result) {
        failures = 0;
        return result;
      }
      const { error, message, status, waitMs = BACKOFF_MS * 2 ** (tries - 1) * (1 - Math.random() / 4) } = result;
      if (error === "fatal" || tries === TRIES || waitMs > WAIT_MAX_MS)
        return { error: ++failures < TRIES ? error : "fatal", message, status };
      await Bun.sleep(waitMs);
    }
  } catch (error) {
    return { error: "fatal", message: `That was no Messages request (${(error as Error).message}).` };
  }
}

/** Opened at both ends, a FIFO outlives a peer that closes it. */
function open(path: string, flags: string): number {
  return openSync(path, statSync(path, { throwIfNoEntry: false })?.isFIFO() ? "r+" : flags);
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

if (import.meta.main) {
  const [from, to] = process.argv.slice(2);
  const output = to ? open(to, "a") : 1;
  let frame = "";
  const flush = async (): Promise<void> => {
    if (frame) {
      const response = JSON.stringify(await answer(frame));
      if (process.env.PLANCKCLAW_DEBUG === "1") console.error(mask(`brain < ${frame}\nbrain > ${response}`));
      writeFileSync(output, `${response}\n\n`);
    }
    frame = "";
  };
  for await (const line of lines(from ? open(from, "r") : 0)) {
    // A request on one line is whole; one that is spread over several ends at the blank line.
    const whole = !frame && /^\{.*\}\s*$/s.test(line);
    frame += line.trim();
    if (whole || !line.trim()) await flush();
  }
  await flush();
}
