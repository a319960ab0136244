#!/usr/bin/env bun
// The brain that runs when no key is set. It is not a model: it matches a few words, so that the whole
// loop can be seen at once. It calls a tool that a message names, with the JSON that follows the name.
//
//   bun brain-offline.ts [REQUESTS RESPONSES]     without paths: stdin and stdout
//
// It never writes a summary, so history waits, whole, for a real model.

import { openSync, statSync, writeFileSync } from "node:fs";
import type Anthropic from "@anthropic-ai/sdk";

const LABEL = "[offline, not a model]";
const CONNECT =
  "To connect a model, run `bun launch.ts init`, or set ANTHROPIC_API_KEY or OPENAI_BASE_URL in config.env.";
const HINTS: Record<string, RegExp> = {
  get_time: /\b(time|date|clock|day is)\b/i,
  system_status: /\b(status|uptime|load|system)\b/i,
};

type Block = Anthropic.ContentBlockParam;

function textOf(content: unknown): string {
  if (!Array.isArray(content)) return String(content ?? "");
  return content
    .map((block: Block) =>
      block.type === "text" ? block.text : block.type === "tool_result" ? textOf(block.content) : `[${block.type}]`,
    )
    .join("\n");
}

function reply(content: Block[], stop_reason = "end_turn"): object {
  return { type: "message", role: "assistant", model: "offline", content, stop_reason };
}

const say = (text: string): object => reply([{ type: "text", text: `${LABEL} ${text}` }]);

export function answer({ system, messages, tools = [] }: Anthropic.MessageCreateParams): object {
  if (textOf(system).startsWith("You are a memory compaction")) {
    return { error: "fatal", message: "The offline brain writes no summaries." };
  }
  const content = messages.at(-1)?.content;
  if (Array.isArray(content) && content.some((block) => block.type === "tool_result")) return say(textOf(content));

  const said = textOf(content).replace(/^<context>.*?\n<\/context>/s, "");
  const names = (tools as Anthropic.Tool[]).map((tool) => tool.name);
  const named = said.match(/[\w-]+/g)?.find((word) => names.includes(word));
  const wanted = named ? [named] : names.filter((name) => HINTS[name]?.test(said));
  if (!wanted.length) {
    return say(
      `I can only run tools. Ask for the time or the system's status, or name one: ${names.join(", ")}.\n${CONNECT}`,
    );
  }
  try {
    const input = JSON.parse((named && said.match(/\{.*\}/s)?.[0]) || "{}");
    return reply(
      wanted.map((name) => ({ type: "tool_use", id: `offline_${name}`, name, input })),
      "tool_use",
    );
  } catch (error) {
    return say(`The input for ${named} is not JSON (${(error as Error).message}).`);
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
  for await (const line of lines(from ? open(from, "r") : 0)) {
    if (!line.trim()) continue;
    let response: object;
    try {
      response = answer(JSON.parse(line));
    } catch (error) {
      response = { error: "fatal", message: `That was no Messages request (${(error as Error).message}).` };
    }
    if (process.env.PLANCKCLAW_DEBUG === "1") console.error(`brain < ${line}\nbrain > ${JSON.stringify(response)}`);
    writeFileSync(output, `${JSON.stringify(response)}\n\n`);
  }
}
