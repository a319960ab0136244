// What `init` offers: the providers and their models, the claws, and how a choice is written down.

import { isOpenAiItself, type Settings, settingsOf } from "./lib/bridges.ts";
import { type Check, checkModel, tryClaws } from "./lib/probe.ts";
import { checkChat, fetchJson } from "./lib/probe-chats.ts";
import type { Env } from "./lib/settings.ts";

/** Settings to write. An empty one is unset. */
export type Changes = Record<string, string>;

export const CHATS = ["discord", "telegram", "terminal"];
export const DAILY_TOKENS = "1000000";

/** One with a `url` is OpenAI-compatible, and `keyFrom` says where to get its key. */
export const PROVIDERS: Record<string, { label: string; url?: string; keyFrom?: string }> = {
  anthropic: { label: "Anthropic", keyFrom: "platform.claude.com" },
  openai: { label: "OpenAI, or any compatible server", keyFrom: "platform.openai.com" },
  openrouter: { label: "OpenRouter", url: "https://openrouter.ai/api/v1", keyFrom: "openrouter.ai/keys" },
  gemini: {
    label: "Gemini",
    url: "https://generativelanguage.googleapis.com/v1beta/openai",
    keyFrom: "aistudio.google.com",
  },
  groq: { label: "Groq", url: "https://api.groq.com/openai/v1", keyFrom: "console.groq.com" },
  ollama: { label: "Ollama, on your own machine", url: "http://localhost:11434/v1" },
  offline: { label: "None yet: an offline stand-in" },
};

export const CLAWS: Record<string, string> = {
  schedule: "reminders, and jobs that run by themselves",
  files: "read, write and send files in a workspace folder",
  web: "read web pages, and search if you add a search service",
  tasks: "a to-do list that the agent keeps in mind",
  guard: "ask you first when a page or a document could be steering the agent",
  shell: "run commands freely, in a sandbox (needs bubblewrap)",
  run: "run programs as you, each with your approval",
  skills: "follow SKILL.md instructions, as written for Claude or OpenClaw",
  mcp: "use the tools of MCP servers",
  threads: "a conversation of its own for each thread, channel or topic",
  api: "an OpenAI-style HTTP API on this machine",
  git: "keep the soul, facts and notes in git",
};
export const SUGGESTED_CLAWS = ["schedule", "files", "web", "tasks", "guard"];

const setOnes = (env: Env): Env => Object.fromEntries(Object.entries(env).filter(([, value]) => value));

// ---------------------------------------------------------------- Writing a choice down

// The terminal and the offline brain are what runs when there is no token or key. Naming them in config.env would
// have one that is added later ignored. So they are named only to overrule one that is there already.

export function chatSetting(chat: string, env: Env): string {
  return chat === "terminal" && !env.DISCORD_BOT_TOKEN && !env.TELEGRAM_BOT_TOKEN ? "" : chat;
}

export function brainSetting(provider: string, env: Env): string {
  if (provider === "offline") return env.ANTHROPIC_API_KEY || env.OPENAI_API_KEY || env.OPENAI_BASE_URL ? provider : "";
  if (provider === "anthropic") return provider;
  return isOpenAiItself(env) ? "responses" : "openai";
}

/** The provider that the settings name now. */
export function providerOf(env: Env): string {
  const { PLANCKCLAW_BRAIN: brain, ANTHROPIC_API_KEY, OPENAI_API_KEY, OPENAI_BASE_URL } = env;
  if (brain === "anthropic" || (ANTHROPIC_API_KEY && brain !== "openai" && brain !== "responses")) return "anthropic";
  if (!OPENAI_API_KEY && !OPENAI_BASE_URL) return "anthropic";
  return Object.keys(PROVIDERS).find((name) => OPENAI_BASE_URL && PROVIDERS[name]?.url === OPENAI_BASE_URL) ?? "openai";
}

/** What the chosen claws cannot start without. */
export function clawSettings(claws: string[], env: Env): Changes {
  if (!claws.includes("api")) return {};
  const token = env.PLANCKCLAW_API_TOKEN ?? crypto.randomUUID().replaceAll("-", "");
  return { PLANCKCLAW_API_PORT: env.PLANCKCLAW_API_PORT ?? "8787", PLANCKCLAW_API_TOKEN: token };
}

// ---------------------------------------------------------------- Trying a choice

function tryWith(env: Env, check: (settings: Settings) => Promise<Check[]>): Promise<Check[]> {
  const incomplete = (error: Error): Check[] => [{ name: "settings", detail: "incomplete", fix: error.message }];
  return Promise.try(() => check(settingsOf(setOnes(env)))).catch(incomplete);
}

/** Each tries its part alone, whatever the other is set to. The first check says whether the key works. */
export const tryChat = (env: Env): Promise<Check[]> => tryWith({ ...env, PLANCKCLAW_BRAIN: "offline" }, checkChat);

export function tryModel(env: Env): Promise<Check[]> {
  const check = async (settings: Settings): Promise<Check[]> => [await checkModel(settings, await tryClaws(settings))];
  return tryWith({ ...env, PLANCKCLAW_INTERACT: "terminal" }, check);
}

// ---------------------------------------------------------------- The provider's models

const NOT_FOR_CHAT = /embed|tts|whisper|transcribe|audio|realtime|live|image|dall|sora|veo|moderation|guard|orpheus/;
/** The names that providers give their small models. */
const CHEAP = /haiku|luna|[-.]mini|flash|instant|gpt-oss-20b/;
const PASSING = /preview|exp\b|:free|\d{4}-\d\d-\d\d/;
const MODEL_NAME = /^\w[\w.:/@+-]*$/;

type Model = { id: string; created?: number; created_at?: string; supported_parameters?: string[] };

/** The models to chat with: the cheap kinds first, and the newest of each first. None, if the provider will not say. */
export async function listModels(provider: string, env: Env): Promise<string[]> {
  const isAnthropic = provider === "anthropic";
  const base = isAnthropic
    ? env.ANTHROPIC_BASE_URL || "https://api.anthropic.com"
    : env.OPENAI_BASE_URL || "https://api.openai.com/v1";
  const key = isAnthropic ? env.ANTHROPIC_API_KEY : env.OPENAI_API_KEY;
  const headers = new Headers(isAnthropic ? { "anthropic-version": "2026-10-21" } : {});
  if (key) headers.set("authorization", `Bearer ${key}`);
  const url = base.replace(/\/*$/, isAnthropic ? "/v1/models?limit=100" : "/models");
  const answer = await fetchJson<{ data: Model[] }>(env, url, { headers }).catch(() => undefined);
  const all = Array.isArray(answer?.body?.data) ? answer.body.data : [];

  const takesTools = (model: Model): boolean => model.supported_parameters?.includes("tools") ?? true;
  const usable = all.filter((model) => MODEL_NAME.test(model.id) && !NOT_FOR_CHAT.test(model.id) && takesTools(model));
  const isFirstChoice = ({ id }: Model): number => Number(CHEAP.test(id) && !PASSING.test(id));
  const madeAt = ({ created, created_at = "" }: Model): number => created ?? (Date.parse(created_at) || 0);
  const version = ({ id }: Model): number => Number(id.match(/\d+(\.\d+)?/)?.[0] ?? 0);
  usable.sort((a, b) => isFirstChoice(b) - isFirstChoice(a) || madeAt(b) - madeAt(a) || version(b) - version(a));
  return usable.map(({ id }) => id.replace(/^models\//, "")); // Gemini lists its names with that prefix.
}
