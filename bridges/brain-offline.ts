#!/usr/bin/env bun
// The brain that runs when no key is set. It is not a model: it matches a few words, so that the whole
// loop can be seen at once. It calls a tool that a message names, with the JSON that follows the name.
//
//   bun brain-offline.ts [REQUESTS RESPONSES]     without paths: stdin and stdout
//
// It never writes a summary, so history waits, whole, for a real model.

import * as fs from "node:fs";
import type Anthropic from "@anthropic-ai/sdk";

const LABEL = "[offline, not a model]";
const COMMAND = process.env.PLANCKCLAW_COMMAND || "bun launch.ts";
const CONNECT = `To connect a model, run \`${COMMAND} init\`, or set ANTHROPIC_API_KEY or OPENAI_BASE_URL in config.env.`;
/** Words that call a tool without naming it. */
const HINTS: Record<string, RegExp> = {
  get_time: /\b(time|date|clock|day is)\b/i,
  system_status: /\b(status|uptime|load|system)\b/i,
};
/** What claws put ahead of the owner's message. Its words must not call a tool. */
const LEADING_CONTEXT = /^<context>.*?\n<\/context>/s;
const WORDS = /[\w-]+/g;
const JSON_OBJECT = /\{.*\}/s;

type Block = Anthropic.ContentBlockParam;

/** Calls the tools that a message asks for, and then repeats their results. */
export function answer({ system, messages, tools = [] }: Anthropic.MessageCreateParams): object {
  if (textOf(system).startsWith(SUMMARY_PROMPT)) {
    return { error: "fatal", message: "The offline brain writes no summaries." };
  }
  const content = messages.at(-1)?.content;
  const hasResults = Array.isArray(content) && content.some((block) => block.type === "tool_result");
  if (hasResults) return say(textOf(content));

  const text = textOf(content).replace(LEADING_CONTEXT, "");
  const names = (tools as Anthropic.Tool[]).map((tool) => tool.name);
  const named = text.match(WORDS)?.find((word) => names.includes(word));
  if (named) return callNamed(named, text);
  const hinted = names.filter((name) => HINTS[name]?.test(text));
  if (hinted.length) return callTools(hinted, {});
  return say(
    `I can only run tools. Ask for the time or the system's status, or name one: ${names.join(", ")}.\n${CONNECT}`,
  );
}

function callNamed(name: string, text: string): object {
  const json = text.match(JSON_OBJECT)?.[0] ?? "{}";
  try {
    return callTools([name], JSON.parse(json));
  } catch (error) {
    return say(`The input for ${name} is not JSON (${(error as Error).message}).`);
  }
}

function callTools(names: string[], input: object): object {
  const uses = names.map((name): Block => ({ type: "tool_use", id: `offline_${name}`, name, input }));
  return reply(uses, "tool_use");
}

function say(text: string): object {
  return reply([{ type: "text", text: `${LABEL} ${text}` }], "end_turn");
}

function reply(content: Block[], stop_reason: Anthropic.StopReason): object {
  return { type: "message", role: "assistant", model: "offline", content, stop_reason };
}

function textOf(content: unknown): string {
  if (!Array.isArray(content)) return String(content ?? "");
  return content.map(blockText).join("\n");
}

function blockText(block: Block): string {
  if (block.type === "text") return block.text;
  if (block.type === "tool_result") return textOf(block.content);
  return `[${block.type}]`;
}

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

if (import.meta.main) await serveRequests(answer);
