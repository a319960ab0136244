// Tries the claws and the model with what a real turn sends, for `init` and `doctor`.

import { join } from "node:path";
import { commandFor, DEFAULT_MODEL, envFor, hostsBundledClaws, type Role, type Settings } from "./bridges.ts";
import { CONFIG } from "./config.ts";
import { readText } from "./files.ts";
import { COMMAND } from "./install.ts";
import { DEFAULT_SOUL } from "./memory.ts";
import { type Env, mask } from "./settings.ts";

export { checkChat } from "./probe-chats.ts"; // Version 0.1 had it here.

const BRIDGE_MS = 60_000;
const CORE_MAX_TOKENS = 1024;
const MESSAGE = "Say OK.";
const MODEL_KEYS = ["ANTHROPIC_API_KEY", "OPENAI_API_KEY", "OPENAI_BASE_URL"];

/** A check has failed if it has a `fix`. */
export type Check = { name: string; detail: string; fix?: string };
/** What the claws add to a request, and their replies to `!status` and `!mcp`. */
export type Trial = { orders: Claw.Turn; tools: Claw.Definition[]; status?: string; mcp?: string };

/** Runs a bridge as a filter, and returns its frames. It has no FIFOs, so no job fires and nothing is posted. */
export async function askBridge(role: Role, settings: Settings, input: string, extra: Env = {}): Promise<string[]> {
  const env = { ...envFor(role, settings), PLANCKCLAW_FIFO_DIR: "/dev/null", PLANCKCLAW_EXTENSIONS: "1", ...extra };
  const [program = "", ...args] = commandFor(settings.bridges[role]);
  const { execa } = await import("execa");
  const options = { env, extendEnv: false, input, timeout: BRIDGE_MS, reject: false, stripFinalNewline: false };
  const { stdout } = await execa(program, args, { ...options, stderr: "ignore" });
  return mask(stdout, settings.env).split("\n\n").filter(Boolean);
}

/** Asks the claw bridge what the core would ask it. There is no trial of an owner's own bridge. */
export async function tryClaws(settings: Settings): Promise<Trial | undefined> {
  if (!hostsBundledClaws(settings.bridges.claw)) return;
  const turn = (text: string): string => `__turn__\t${JSON.stringify({ channel: "cli", text })}\n`;
  const input = `${[MESSAGE, "!mcp", "!status"].map(turn).join("")}__list_tools__\n`;
  // These turns are not the owner's: they stay out of the journal, and the daily cap does not stop them.
  const frames = await askBridge("claw", settings, input, {
    PLANCKCLAW_CLAWS: `${settings.env.PLANCKCLAW_CLAWS ?? ""},-journal`,
    PLANCKCLAW_DAILY_TOKENS: "",
  });
  const [orders = {}, mcp, status]: Claw.Turn[] = frames.slice(0, 3).map((frame) => JSON.parse(frame.slice(1)));
  return { orders, tools: JSON.parse(frames[3] ?? "[]"), status: status?.reply, mcp: mcp?.reply };
}

function checkOffline({ env }: Settings): Check {
  const key = MODEL_KEYS.find((name) => env[name]);
  if (!key) return { name: "model", detail: `none: the offline brain runs. \`${COMMAND} init\` connects one` };
  const fix = `Delete PLANCKCLAW_BRAIN=offline from ${CONFIG}, or run \`${COMMAND} init\`.`;
  return { name: "model", detail: `${key} is set, but the offline brain runs`, fix };
}

/** Sends the soul, the claws' text and every tool, as the core would, since any of them can fail a request. */
export async function checkModel(settings: Settings, trial?: Trial): Promise<Check> {
  const { name, bundled } = settings.bridges.brain;
  if (!bundled) return { name: "model", detail: `${name} is your own bridge, and is not checked` };
  if (name === "offline") return checkOffline(settings);
  const { orders = {}, tools = [] } = trial ?? {};
  const model = orders.model ?? settings.env.PLANCKCLAW_MODEL ?? DEFAULT_MODEL;
  const soul = readText(join(settings.memoryDir, "soul.md")).trim() || DEFAULT_SOUL;
  const request = {
    model,
    max_tokens: CORE_MAX_TOKENS,
    system: [soul, orders.system].filter(Boolean).join("\n\n"),
    tools: tools.length ? tools : undefined,
    messages: [{ role: "user", content: [orders.context, MESSAGE].filter(Boolean).join("\n\n") }],
  };
  const [frame] = await askBridge("brain", settings, `${JSON.stringify(request)}\n\n`, {
    PLANCKCLAW_FIFO_DIR: "/nonexistent",
  });
  const silence = { error: "timeout", message: "No answer in a minute: check the base URL." };
  const { error, message }: Claw.Response = frame ? JSON.parse(frame) : silence;
  const shown = model.replace(/^!/, "");
  if (error) return { name: "model", detail: `${shown} does not answer`, fix: message || "Try again later." };
  return { name: "model", detail: `${shown} answers, with ${tools.length} tools` };
}
