#!/usr/bin/env bun
// The brain for Anthropic: Messages requests in, Messages responses out, one frame for each.
//
//   bun brain.ts [REQUESTS RESPONSES]     without paths: stdin and stdout
//
// Settings: ANTHROPIC_API_KEY, ANTHROPIC_BASE_URL, PLANCKCLAW_MODEL, PLANCKCLAW_MAX_TOKENS.
// What may pass is tried three times, then answered with {"error":"timeout"}. What will not pass, and the
// third failed request in a row, is {"error":"fatal"}. Both carry a `message` for the owner.

import { openSync, statSync, writeFileSync } from "node:fs";
import type Anthropic from "@anthropic-ai/sdk";

const KEY = process.env.ANTHROPIC_API_KEY?.trim();
const BASE_URL = (process.env.ANTHROPIC_BASE_URL || "https://api.anthropic.com").replace(/\/+$/, "");
const API_VERSION = "2026-10-21";
const TIMEOUT_MS = 180_000;
const BACKOFF_MS = 500;
const WAIT_MAX_MS = 60_000;
const TRIES = 3;
const PAUSES_MAX = 5;
const EXTENDED = process.env.PLANCKCLAW_EXTENSIONS === "1";
/** No model caches a prompt of under 512 tokens. */
const CACHE_MIN_BYTES = 2048;
const CACHE = { type: "ephemeral" } as const;

type Request = Anthropic.MessageCreateParamsNonStreaming;
type Content = Anthropic.MessageParam["content"];
type Failure = { error: "timeout" | "fatal"; message: string; status?: number; waitMs?: number };

const mask = (text: string): string => (KEY ? text.replaceAll(KEY, "[secret]") : text);

/** The API refuses blank text anywhere, even when the model wrote it. */
function withoutBlanks(content: Content): Content {
  if (typeof content === "string") return content.trim() ? content : "(blank)";
  const kept = content.filter((block) => block.type !== "text" || block.text.trim());
  for (const block of kept) {
    if (block.type === "tool_result" && Array.isArray(block.content)) {
      block.content = withoutBlanks(block.content as Content) as typeof block.content;
    }
  }
  return kept.length ? kept : "(blank)";
}

/** A claw insists on a model by writing "!" ahead of its name. */
function modelFor({ model }: Request): string {
  return model?.startsWith("!") ? model.slice(1) : process.env.PLANCKCLAW_MODEL || model;
}

// The next turn's prompt begins like this one up to the last stored message, but not beyond: the new message is
// stored without its context. A cache entry is written only at a mark, so that is where the mark must be.
function markHistory({ messages }: Request): void {
  const isToolResult = ({ content }: Anthropic.MessageParam): boolean =>
    Array.isArray(content) && content.some((block) => block.type === "tool_result");
  const newMessage = messages.findLastIndex((message) => message.role === "user" && !isToolResult(message));
  const lastStored = messages[newMessage - 1];
  if (typeof lastStored?.content !== "string") return;
  lastStored.content = [{ type: "text", text: lastStored.content, cache_control: CACHE }];
}

export function prepare(request: Request): Request {
  const { system } = request;
  const limit = Number(process.env.PLANCKCLAW_MAX_TOKENS) || 4096;
  // A summary that is cut off is thrown away, so a low limit must not apply to it.
  const compacting = typeof system === "string" && system.startsWith("You are a memory compaction");
  const prepared: Request = {
    ...request,
    model: modelFor(request),
    max_tokens: compacting ? Math.max(limit, request.max_tokens) : limit,
    messages: request.messages.map(
      (message) => ({ ...message, content: withoutBlanks(message.content) }) as typeof message,
    ),
  };
  if (typeof system === "string") {
    prepared.system = system.trim()
      ? [{ type: "text", text: system.replaceAll("\r\n", "\n"), cache_control: CACHE }]
      : undefined;
  }
  if (JSON.stringify(request).length >= CACHE_MIN_BYTES) markHistory(prepared);
  // Within a loop of tool calls, the next request begins with all of this one.
  if (!prepared.system || Array.isArray(request.messages.at(-1)?.content)) prepared.cache_control = CACHE;
  return prepared;
}

/** JSON in which half a surrogate pair, which would void the whole request, is U+FFFD. */
export function serialize(value: unknown): string {
  return JSON.stringify(value).replace(/\\\\|\\ud[89a-f]\w\w/g, (match) => (match.length > 2 ? "\ufffd" : match));
}

function retryAfterMs(headers: Headers): number | undefined {
  const after = headers.get("retry-after") ?? "";
  const waits = [Number.parseFloat(headers.get("retry-after-ms") ?? ""), Number(after || Number.NaN) * 1000];
  return [...waits, Date.parse(after) - Date.now()].find((ms) => ms >= 0);
}

function advice(status: number, detail: string, model: string): string {
  if (status === 401) return "Anthropic rejected the key: check ANTHROPIC_API_KEY";
  if (status === 402 || /credit|spend|usage limit/i.test(detail))
    return "The Anthropic account is out of credit or at its limit";
  if (status === 403) return "This ANTHROPIC_API_KEY is not allowed to do that";
  if (status === 404) return `Anthropic has no model ${model}: check PLANCKCLAW_MODEL and ANTHROPIC_BASE_URL`;
  if (status === 413 || /too long/i.test(detail)) return "The prompt is too long: lower HISTORY_WINDOW, or send !new";
  if (status === 429) return "Anthropic's rate limit was reached";
  return status >= 500 ? "Anthropic is overloaded or down" : "Anthropic refused the request";
}

async function post(request: Request): Promise<Anthropic.Message | Failure> {
  try {
    const response = await fetch(`${BASE_URL}/v1/messages`, {
      method: "POST",
      headers: { authorization: `Bearer ${KEY}`, "anthropic-version": API_VERSION, "content-type": "application/json" },
      body: serialize(request),
      signal: AbortSignal.timeout(TIMEOUT_MS),
    });
    const { status, headers } = response;
    const body = (await response.json().catch(() => undefined)) as Anthropic.Message & {
      error?: Anthropic.ErrorObject;
    };
    if (response.ok && Array.isArray(body?.content)) return body;
    if (response.ok)
      return { error: "timeout", message: "The answer was no Messages response: check ANTHROPIC_BASE_URL." };
    const detail = mask(String(body?.error?.message ?? response.statusText)).slice(0, 300);
    const told = headers.get("x-should-retry");
    const passing = told ? told === "true" : [408, 409, 429].includes(status) || status >= 500;
    const message = `${advice(status, detail, request.model)} (${status}: ${detail}).`;
    return {
      error: passing ? "timeout" : "fatal",
      message,
      status: EXTENDED ? status : undefined,
      waitMs: retryAfterMs(headers),
    };
  } catch (error) {
    return { error: "timeout", message: `Cannot reach Anthropic (${mask((error as Error).message)}).` };
  }
}

async function persist(request: Request): Promise<Anthropic.Message | Failure> {
  for (let tries = 1; ; tries++) {
    const result = await post(request);
    if ("content" in result) return result;
    const { error, message, status, waitMs = BACKOFF_MS * 2 ** (tries - 1) * (1 - Math.random() / 4) } = result;
    if (error === "fatal" || tries === TRIES) return { error, message, status };
    if (waitMs > WAIT_MAX_MS)
      return { error, status, message: `${message} Try again in ${Math.ceil(waitMs / 60_000)} minutes.` };
    await Bun.sleep(waitMs);
  }
}

let failures = 0;

async function answer(frame: string): Promise<Anthropic.Message | Failure> {
  if (!KEY) return { error: "fatal", message: "ANTHROPIC_API_KEY is not set." };
  let request: Request;
  try {
    request = prepare(JSON.parse(frame));
  } catch (error) {
    return { error: "fatal", message: `That was no Messages request (${(error as Error).message}).` };
  }
  const said: Anthropic.ContentBlock[] = [];
  const usage: Record<string, number> = {};
  for (let pauses = 0; ; pauses++) {
    const result = await persist(request);
    if (!("content" in result)) return ++failures < TRIES ? result : { ...result, error: "fatal" };
    failures = 0;
    said.push(...result.content);
    for (const [key, count] of Object.entries(result.usage ?? {})) {
      if (typeof count === "number") usage[key] = (usage[key] ?? 0) + count;
    }
    if (result.stop_reason !== "pause_turn" || pauses === PAUSES_MAX) {
      return { ...result, content: said, usage: { ...result.usage, ...usage } };
    }
    request.messages.push({ role: "assistant", content: withoutBlanks(result.content) });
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
