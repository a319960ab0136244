#!/usr/bin/env bun
// The claw bridge: finds the claws, hosts them, and calls their tools and hooks for the core.
//
//   bun claw.ts [CALLS RESULTS]     without paths: stdin and stdout
//
// Claws are looked for at every message: the bundled ones that are on, then the files in CLAWS_DIR.
// A bundled claw runs in this process. An owner's TypeScript claw gets a process of its own (this file again,
// with --host), and an executable one for each call, so a claw that fails costs only itself.
// Settings: CLAWS_DIR, PLANCKCLAW_CLAWS, PLANCKCLAW_DIR, PLANCKCLAW_FIFO_DIR, PLANCKCLAW_EXTENSIONS, TZ.
// The launcher adds PLANCKCLAW_ROOT, by which a copy of this file finds the bundled claws and their packages.

import { isUtf8 } from "node:buffer";
import * as fs from "node:fs";
import { basename, dirname, join, parse, resolve } from "node:path";

const TOOL_MS = 60_000;
const MESSAGE_MS = 120_000;
const HOOK_MS = 5000;
const WATCH_MS = 100;
const STOP_EXPIRY_MS = 10_000;
const FRAME_END_MS = 1000;
const TEXT_MAX_BYTES = 64 * 1024;
const FLOOD_BYTES = 8 * 1024 * 1024;
const POST_MAX = 1000;
const RESTARTS_MAX = 12;
const PROGRESS_MAX = 100;
const FRAMES_PER_COLLECTION = 1000;

const EXTENDED = process.env.PLANCKCLAW_EXTENSIONS === "1";
const DIR = resolve(process.env.PLANCKCLAW_DIR || "memory");
const FIFO_DIR = process.env.PLANCKCLAW_FIFO_DIR || "/tmp/planckclaw";
const STOP_FILE = join(FIFO_DIR, "stop");
const PROGRESS_FIFO = join(FIFO_DIR, "progress");
const ROOT = process.env.PLANCKCLAW_ROOT || dirname(import.meta.dir);
const OWN_DIR = resolve(process.env.CLAWS_DIR || "claws");
const BUNDLED_DIR = fs.existsSync(join(ROOT, "agent.asm")) ? join(ROOT, "claws") : undefined;
/** On unless switched off. Their round hooks run in this order. */
const DEFAULT_CLAWS = [
  "memory",
  "journal",
  "model",
  "schemas",
  "attachments",
  "answer",
  "history",
  "usage",
  "approvals",
  "ask",
];
/** The commands that only an optional claw has. */
const OPTIONAL_COMMANDS = new Map(
  Object.entries({ jobs: "schedule", mcp: "mcp", skills: "skills", tasks: "tasks", sync: "git" }),
);
const SECRETS =
  /^(ANTHROPIC_(API_KEY|AUTH_TOKEN)|(OPENAI|BRAVE)_API_KEY|(DISCORD|TELEGRAM)_BOT_TOKEN|PLANCKCLAW_(API_TOKEN|TRANSCRIBE_KEY))$/;
const GIT_SETTING_WITH_LOGIN = /^PLANCKCLAW_(GIT_REMOTE|SHARED_REPO)=https?:\/\/[^/]*@/;
const isSecret = (name: string, value = ""): boolean =>
  SECRETS.test(name) || GIT_SETTING_WITH_LOGIN.test(`${name}=${value}`);
/** What an owner's claw and any program are given. */
const ENV = Object.fromEntries(
  Object.entries({ ...process.env, TZ: process.env.TZ }).filter(([name, value]) => !isSecret(name, value)),
);

/** Opens a frame that is one line of JSON. */
const RICH = "\x1e";
/** Has the core hold back a line that a chat bridge is still writing, and take ours first. */
const HOLD_MARK = Buffer.from([0xff, 0x1a, 0x0a]);
/** Unseen, it keeps a post that starts like "/name" from being a command. */
const WORD_JOINER = "\u2060";
const NO_REPLY = "NO_REPLY";
const STOPPED = "Stopped.";

const log = (line: string): void => console.error(`claw: ${line}`);
const reason = (error: unknown): string => (error as Error)?.message || String(error);

// ---------------------------------------------------------------- The core's requests

async function serveCore(from?: string, to?: string): Promise<void> {
  const output = to ? openFifo(to, "a") : 1;
  let frames = 0;
  await loadClaw(builtIn);
  await scanClaws();
  for await (const line of readLines(from ? openFifo(from, "r") : 0)) {
    if (!line.trim()) continue;
    const frame = await answer(line.trim());
    if (process.env.PLANCKCLAW_DEBUG === "1") console.error(`claw < ${line}\nclaw > ${frame}`);
    fs.writeFileSync(output, `${frame}\n\n`);
    await announce();
    frames += 1;
    if (frames % FRAMES_PER_COLLECTION === 0) Bun.gc(true); // Left alone, the heap doubles between full collections.
  }
  for (const claw of claws.values()) claw.host.stop();
  process.exit();
}

async function answer(line: string): Promise<string> {
  const [name = ""] = line.split("\t", 1);
  const input = line.slice(name.length + 1);
  if (name === "__turn__") return ordersFrom("turn", () => beginTurn(JSON.parse(input)));
  if (name === "__round__") return ordersFrom("round", () => finishRound(input));
  if (name === "__list_tools__" || name === "list_tools") {
    if (!turn) await scanClaws(); // A turn has just done so.
    return JSON.stringify(await offeredTools());
  }

  const { text, images, outcome } = await callWithJson(name, input);
  const failed = outcome !== "ok";
  // A plain frame ends at its first blank line.
  if (!EXTENDED) return (failed ? "Error: " : "") + text.replace(/\n\s*\n/g, "\n").replace(/^\n|\n$/g, "");
  const content = images.length ? [{ type: "text", text }, ...images] : text;
  return RICH + JSON.stringify({ content, is_error: failed });
}

/** Whatever goes wrong in a hook, the core gets a frame. */
async function ordersFrom(step: string, hook: () => Promise<object>): Promise<string> {
  const orders = await Promise.try(hook).catch((error) => report(builtIn, step, error));
  return RICH + JSON.stringify(orders ?? {});
}

// ---------------------------------------------------------------- A turn

/** The turn at hand. Once it has ended, the model is only asked for summaries. */
type Turn = {
  /** The message as the core has it, and as the claws have left it. */
  received: string;
  text: string;
  date: string;
  source: "chat" | "job";
  /** What the claws' turn hooks gave. */
  given: Pick<Claw.Turn, "system" | "context" | "note" | "blocks">;
  orders: Claw.Orders;
  /** Whether text from outside has come into it. */
  outside: boolean;
  quiet: boolean;
  /** Until then, its calls are not announced: they must follow its "start" event. */
  hasStarted: boolean;
  calls: (Pick<Claw.Call, "name" | "input"> & Claw.Result)[];
  /** The calls made before the turn started again, until the model repeats them. */
  earlierCalls: Turn["calls"];
  restarts: number;
  startedAt: number;
  askedAt: number;
  ended: boolean;
};

let turn: Turn | undefined;
let channel = "cli";
let folder = "";
const footers = new Set<string>();

/** Answers `__turn__`: with a command's or a claw's reply, else with the orders for the first request. */
async function beginTurn(message: { channel?: string; text?: string }): Promise<object> {
  const text = String(message.text ?? "");
  const now = Date.now();
  const current: Turn = {
    received: text,
    text,
    date: localDate(),
    source: "chat",
    given: {},
    orders: {},
    outside: false,
    quiet: false,
    hasStarted: false,
    calls: [],
    earlierCalls: [],
    restarts: 0,
    startedAt: now,
    askedAt: now,
    ended: false,
  };
  turn = current;
  channel = String(message.channel ?? "cli").replace(/#.*/s, "");
  if (/^\s*[!/]stop\s*$/i.test(text)) fs.rmSync(STOP_FILE, { force: true });
  else stoppedIn = undefined;
  showProgress({ turn: String(message.channel) });
  await scanClaws();
  folder = (await askAll("folder", channel)).find((name) => FOLDER_NAME.test(name)) ?? "";

  const command = findCommand(text);
  if (command) {
    markStart(current);
    await announce();
    return endUnstored(current, "command", await command());
  }

  const brought = await passMessage(current);
  const answers = [...brought, ...(await askAll("turn", current.text))];
  const texts = (key: keyof Claw.Turn): string[] => answers.flatMap((one) => (one[key] ? cut(String(one[key])) : []));
  const blocks = answers.flatMap((one) => (Array.isArray(one.blocks) ? one.blocks : []));
  const context = texts("context").join("\n");
  current.given = { system: texts("system").join("\n\n"), context, note: texts("note").join("\n"), blocks };
  current.orders = Object.assign({}, ...answers.map(ordersIn));
  current.outside ||= answers.some((one) => one.outside);
  current.quiet = answers.some((one) => one.quiet);
  if (texts("source").includes("job")) current.source = "job";
  markStart(current, [context, ...brought.map((one) => one.note)].filter(Boolean).join("\n"));

  const [reply] = texts("reply");
  const [stop] = texts("stop");
  if (reply) return endUnstored(current, "replied", reply);
  if (stopWanted()) return endStopped(current);
  if (stop) return endUnstored(current, "stopped", stop);
  firstFrameWatch ??= setInterval(checkFirstFrame, FRAME_END_MS).unref();
  return requestOrders(current);
}

/** Shows the message to one claw after another. Each may put other text in its place. */
async function passMessage(current: Turn): Promise<Claw.Turn[]> {
  const answers: Claw.Turn[] = [];
  for (const claw of clawsWith("message")) {
    claw.problems.delete("message");
    const work = supervised(claw, MESSAGE_MS, claw.host.hook("message", current.text));
    const given = await work.catch((error) => (stopWanted() ? undefined : report(claw, "message", error)));
    if (!given) continue;
    current.text = String(given.text || current.text);
    current.outside ||= Boolean(given.outside);
    answers.push(given);
  }
  return answers;
}

function markStart(current: Turn, context?: string): void {
  const { source, text } = current;
  current.hasStarted = true;
  unannounced.unshift({ type: "start", channel, source, text, context, folder: folder || undefined });
}

/** Answers `__round__`: shows the brain's frame to the claws, and tells the core how to go on. */
async function finishRound(frame: string): Promise<object> {
  const current = turn;
  if (!current) throw new Error("A round came before any turn.");
  clearInterval(firstFrameWatch);
  const purpose = current.ended ? "summary" : current.source;
  const received = parseResponse(frame);
  await announce(modelEvent(current, purpose, received));

  if (received.stopped && purpose === "summary") return { reply: NO_REPLY };
  if (purpose !== "summary" && (received.stopped || stopWanted())) return endStopped(current);

  const round = await passRound(current, purpose, received);
  const { response, reply, stop } = round;
  current.orders = ordersIn(round);
  current.askedAt = Date.now();
  const goOn = { ...coreOrders(current), content: response.content, stop_reason: response.stop_reason };
  if (purpose === "summary") return reply || stop ? { reply: NO_REPLY } : goOn;
  if (reply) return endUnstored(current, "replied", reply);
  if (stop) return endUnstored(current, "stopped", stop);
  if (round.again && current.restarts < RESTARTS_MAX) return startAgain(current);
  if (!response.content) return endUnstored(current, "failed", failureText(response));
  if (callsTools(response)) return goOn;
  return endWithAnswer(current, response);
}

async function passRound(current: Turn, purpose: Claw.Purpose, response: Claw.Response): Promise<Claw.Round> {
  const messageBytes = Buffer.byteLength(messageLine(current));
  let round: Claw.Round = { ...current.orders, purpose, response, callsTools: callsTools(response), messageBytes };
  for (const claw of clawsWith("round")) {
    const given = await askClaw(claw, "round", round);
    if (!given) continue;
    const { footer, ...changes } = given;
    if (footer) footers.add(footer);
    round = { ...round, ...changes, callsTools: callsTools(changes.response ?? round.response) };
  }
  return round;
}

// A turn starts again when it needs a smaller prompt or another model. The core then builds the request anew,
// without the calls made so far. The model is told of them, and one that it repeats gets the result on record:
// otherwise a second try could send a second email.
function startAgain(current: Turn): object {
  current.restarts += 1;
  current.earlierCalls = [...current.calls];
  const made = current.calls.map(({ name, input, outcome }) => `${name} ${JSON.stringify(input)}: ${outcome}`);
  const heading = "You began this turn already, with the calls below. Repeat one only to see its result again.";
  const begun = made.length ? cut([heading, ...made].join("\n"), current.orders.resultBytes) : "";
  return { ...requestOrders(current, begun), again: true };
}

async function endWithAnswer(current: Turn, response: Claw.Response): Promise<object> {
  const { stop_reason: why = "" } = response;
  const said = textOf(response);
  const cutOff = /^(max_tokens|model_context_window_exceeded|refusal)$/.test(why) ? `\n\n[Cut off: ${why}]` : "";
  const noAnswer = `The model gave no answer.${cutOff}`;
  if (why === "refusal") return endUnstored(current, "refused", noAnswer);
  if (!said.trim()) return endUnstored(current, "failed", noAnswer);
  const answerLine = JSON.stringify({ role: "assistant", content: said.toWellFormed(), date: localDate() });
  const store = `${messageLine(current)}\n${answerLine}\n`;
  return { ...coreOrders(current), store, content: await endTurn(current, "answered", said + cutOff) };
}

async function endUnstored(current: Turn, outcome: Claw.Outcome, reply: string): Promise<object> {
  const acted = current.calls.filter(({ outcome }) => outcome === "ok" || outcome === "error").map(({ name }) => name);
  if (reply === NO_REPLY) return { reply: await endTurn(current, "silent", reply) };
  if (outcome === "command" || outcome === "replied" || !acted.length) {
    return { reply: await endTurn(current, outcome, reply) };
  }
  const counted = [...Map.groupBy(acted, String)].map(([name, all]) => name + (all[1] ? ` (${all.length} times)` : ""));
  return { reply: await endTurn(current, outcome, `${reply}\n\nThese tools had already run: ${counted.join(", ")}.`) };
}

/** Tells the claws, and returns the reply with the footers that were waiting for it. */
async function endTurn(current: Turn, outcome: Claw.Outcome, reply: string): Promise<string> {
  current.ended = true;
  showProgress({ turn: "" });
  await announce({ type: "end", outcome, reply, ms: Date.now() - current.startedAt });
  // A bundled claw that was stopped may have timers to set, and there may be no next message to load it for.
  if ([...claws.values()].some((claw) => !claw.owners && !claw.stamp)) await scanClaws();
  if (current.quiet || reply.trim() === NO_REPLY) return NO_REPLY;
  const shown = [reply, ...footers].join("\n\n");
  footers.clear();
  return shown;
}

// ---------------------------------------------------------------- Stopping, and showing progress

// The core takes one message at a time, so "!stop" would wait behind the very turn that it should end. The chat
// therefore also makes the file `stop`, which this bridge and the brain look for while they work. It is deleted
// when "!stop" itself arrives, and ignored once it is old, in case the chat died in between.
function stopWanted(): boolean {
  const stats = EXTENDED && fs.existsSync(STOP_FILE) && fs.statSync(STOP_FILE, { throwIfNoEntry: false });
  return stats ? Date.now() - stats.mtimeMs < STOP_EXPIRY_MS : false;
}

/** The channel that was told of the last stop; "" if none was. Absent if the turn before was not stopped. */
let stoppedIn: string | undefined;

function endStopped(current: Turn): Promise<object> {
  stoppedIn = current.quiet ? "" : channel;
  return endUnstored(current, "stopped", STOPPED);
}

function answerStop(): string {
  const told = stoppedIn;
  stoppedIn = undefined;
  if (told === undefined) return "Nothing is running.";
  return told === channel ? NO_REPLY : STOPPED;
}

/** A line for the chat's preview. It is dropped unless the chat has made the FIFO, and keeps up with it. */
function showProgress(line: { turn: string } | { tool: string }): void {
  try {
    if (EXTENDED && fs.existsSync(PROGRESS_FIFO)) writeFifo("progress", `${JSON.stringify(line)}\n`);
  } catch {
    // The reply does not depend on it.
  }
}

function describeCall(name: string, input: unknown): string {
  const subject = Object.values(input ?? {}).find((value) => typeof value === "string") ?? "";
  return `${name} ${subject}`.slice(0, PROGRESS_MAX).replace(/\s+/g, " ").trim().toWellFormed();
}

// ---------------------------------------------------------------- Orders and frames

const FOLDER_NAME = /^([\w-][\w.-]*\/)+$/;

function ordersIn({ model, window, resultBytes, keep, textOnly }: Claw.Orders): Claw.Orders {
  const orders = Object.entries({ model, window, resultBytes, keep, textOnly });
  return Object.fromEntries(orders.filter(([, value]) => value !== undefined));
}

/** The core forgets an order that is not repeated. A brain prefers PLANCKCLAW_MODEL to a name without a "!". */
function coreOrders({ orders: { model, window, keep } }: Turn): object {
  const insisted = model && process.env.PLANCKCLAW_MODEL ? `!${model}` : model;
  return { round: "__round__", model: insisted, window, keep, folder: folder || undefined };
}

function requestOrders(current: Turn, extra = ""): object {
  const { system, context, note } = current.given;
  const blocks = current.orders.textOnly ? [] : (current.given.blocks ?? []);
  const isChanged = blocks.length > 0 || current.text !== current.received;
  const ahead = asContext([`Now: ${localTime()}`, context, note, extra]);
  const message = [...blocks, { type: "text", text: `${ahead}\n\n${current.text}` }];
  current.askedAt = Date.now();
  return { ...coreOrders(current), system, context: ahead, blocks: isChanged ? message : undefined };
}

/** Sets text apart from the owner's words, in a way that the text itself cannot end. */
function asContext(parts: (string | undefined)[]): string {
  return `<context>\n${parts.filter(Boolean).join("\n").replaceAll("</context", "<\\/context")}\n</context>`;
}

function messageLine({ text, date, given: { note } }: Turn): string {
  return JSON.stringify({ role: "user", content: text, date, note: note ? asContext([note]) : undefined });
}

/** Gives every frame the form of a response or of a failure, and logs what is wrong with one that has neither. */
function parseResponse(frame: string): Claw.Response {
  const value = JSON.parse(frame || "null"); // The core sends nothing for a frame that is not JSON.
  if (typeof value?.error === "string") return { ...value, content: undefined };
  if (typeof value?.content === "string") return { ...value, content: [{ type: "text", text: value.content }] };
  if (Array.isArray(value?.content)) return { ...value, content: value.content.filter(Boolean) };
  const fault = frame ? `has neither a "content" array nor an "error" string: ${frame.slice(0, 200)}` : "is not JSON";
  log(`The brain's frame ${fault}`);
  return { error: "fatal", message: "The brain bridge sent a frame of the wrong shape. The log says how." };
}

let firstFrameWatch: Timer | undefined;

// The core waits for the blank line that ends a frame, so a brain that leaves it out would hang without a word.
// The sign of it is that the brain has written, and no round has come. Only the first frame is watched for it.
function checkFirstFrame(): void {
  const fifo = join(FIFO_DIR, "brain_out");
  const writtenAt = fs.existsSync(fifo) ? fs.statSync(fifo).mtimeMs : 0;
  if (writtenAt < performance.timeOrigin || Date.now() - writtenAt < FRAME_END_MS) return;
  log("The brain's frame has no end. A blank line must follow the response.");
  clearInterval(firstFrameWatch);
}

const callsTools = ({ content, stop_reason }: Claw.Response): boolean =>
  stop_reason === "tool_use" && Boolean(content?.some((block) => block.type === "tool_use"));

const textOf = ({ content = [] }: Claw.Response): string =>
  content.map((block) => (block.type === "text" ? (block.text ?? "") : "")).join("");

/** A fault that needs mending, such as a wrong key, is not called temporary. */
function failureText({ error, message = "" }: Claw.Response): string {
  return error === "fatal" && message
    ? `I could not answer. ${message}`
    : `I'm temporarily unavailable. ${message}`.trim();
}

function modelEvent(current: Turn, purpose: Claw.Purpose, response: Claw.Response): Claw.Event {
  const { usage, error, message } = response;
  const count = (tokens: unknown): number => Math.max(0, Number(tokens) || 0);
  const cached = count(usage?.cache_read_input_tokens);
  const written = count(usage?.cache_creation_input_tokens);
  const input = count(usage?.input_tokens) + cached + written;
  return {
    type: "model",
    purpose,
    model: String(response.model || current.orders.model || process.env.PLANCKCLAW_MODEL_LABEL || "the default model"),
    tokens: { input, cached, written, output: count(usage?.output_tokens) },
    error: error && (message || error),
    ms: Date.now() - current.askedAt,
  };
}

// ---------------------------------------------------------------- Commands and tool calls

/** A tool as its host lists it. */
type Listed = Omit<Claw.Tool, "run"> & { runnable: boolean };

/** Every tool, hidden ones too. Emptied when the claws are scanned, and filled when a tool is next needed. */
let tools = new Map<string, Listed & Claw.Definition & { claw: Loaded }>();

const NO_INPUT: Claw.Schema = { type: "object", properties: {} };

/** As people type it: "!name", "! name" or "/name", and then perhaps a colon. */
const COMMAND = /^(!\s*|\/)([A-Za-z][\w-]*)(?:[.?]?$|:\s*|\s+)(.*)$/s;

/** The work that a message asks for, if it is a command. "!important news" is no command; "!nope" is a wrong one. */
function findCommand(text: string): (() => Promise<string>) | undefined {
  const [, mark, word, rest = ""] = text.trim().match(COMMAND) ?? [];
  if (!word) return;
  const name = word.toLowerCase();
  const claw = commandOwners().get(name);
  if (claw) return () => runCommand(claw, name, rest);
  const missing = OPTIONAL_COMMANDS.get(name);
  if (missing)
    return async () =>
      `!${name} needs the ${missing} claw. Add ${missing} to PLANCKCLAW_CLAWS in config.env, and restart.`;
  if (mark === "!" && !rest) return async () => `There is no command !${word}. Try !help.`;
}

async function runCommand(claw: Loaded, name: string, rest: string): Promise<string> {
  const work = supervised(claw, TOOL_MS, claw.host.command(name, rest));
  const reply = await work.catch((error) => `Error: ${reason(error)}`);
  if (stopWanted()) stoppedIn = channel;
  return cut(String(reply || "Done."));
}

/** A name belongs to the first claw that has it, except that an owner's claw takes it from a bundled one. */
const mayTake = (claw: Loaded, holder?: Loaded): boolean => !holder || (claw.owners && !holder.owners);

function commandOwners(): Map<string, Loaded> {
  const owners = new Map<string, Loaded>();
  for (const claw of claws.values()) {
    for (const name of Object.keys(claw.offers?.help ?? {}))
      if (mayTake(claw, owners.get(name))) owners.set(name, claw);
  }
  return owners;
}

const commandHelp = (): [string, string?][] =>
  [...commandOwners()].map(([name, claw]) => [name, claw.offers?.help[name]]);

/** The chats read this file for their menus and their Tab key. */
function publishCommands(): void {
  if (!EXTENDED || !fs.existsSync(join(FIFO_DIR, "interact_in"))) return;
  known.isPublished = true;
  const json = JSON.stringify(Object.fromEntries(commandHelp()));
  try {
    if (json !== read(".commands.json")) write(".commands.json", json);
  } catch {
    // The commands work without a menu, and the core tells of a folder that cannot be written.
  }
}

async function collectTools(): Promise<void> {
  const current = known;
  const ready = [...claws.values()].filter((claw) => claw.offers?.hasTools);
  const lists = await Promise.all(ready.map((claw) => guarded(claw, "tools", claw.host.tools())));
  if (!current.checked || !Bun.deepEquals(lists, current.checked.lists)) {
    current.checked = { lists, tools: checkTools(ready, lists) };
  }
  tools = current.checked.tools;
}

/** The tools that can be offered, out of each claw's list. The others are reported. */
function checkTools(ready: Loaded[], lists: (Listed[] | undefined)[]): typeof tools {
  const all = ready.flatMap((claw, i) => (lists[i] ?? []).map((tool) => ({ ...tool, claw })));
  const found: typeof tools = new Map();
  for (const { problems } of ready)
    for (const step of problems.keys()) if (step.startsWith("tool ")) problems.delete(step);
  for (const listed of all.sort((a, b) => Number(a.yields ?? false) - Number(b.yields ?? false))) {
    const { claw, name, description = "", input_schema = NO_INPUT } = listed;
    const tool = { ...listed, description: String(description), input_schema };
    const holder = found.get(name)?.claw;
    const isTaken = tool.yields ? holder : !mayTake(claw, holder);
    const fault = toolFault(tool) ?? (isTaken && `The tool name ${name} is taken.`);
    if (fault) report(claw, `tool ${name}`, fault);
    else found.set(name, tool);
  }
  return found;
}

/** The tools for the model. */
async function offeredTools(): Promise<Claw.Definition[]> {
  await collectTools();
  const visible = [...tools.values()].filter((tool) => !tool.hidden);
  let offered = visible.map(({ name, description, input_schema }) => ({ name, description, input_schema }));
  for (const claw of clawsWith("tools"))
    offered = (await guarded(claw, "hooks.tools", claw.host.hook("tools", offered))) ?? offered;
  return offered;
}

/** Why a tool cannot be offered. The API refuses a whole request for one bad definition. */
function toolFault({
  name,
  description,
  input_schema: schema,
  runnable,
}: Listed & Claw.Definition): string | undefined {
  if (typeof name !== "string" || !/^(?!__|list_tools$)[\w-]{1,64}$/.test(name)) {
    return `The tool name ${JSON.stringify(name)} must be 1 to 64 letters, digits, _ or -, and not start with __.`;
  }
  const plainObject = schema?.type === "object" && !schema.oneOf && !schema.anyOf && !schema.allOf;
  const fault = plainObject ? schemaFault(schema) : 'be of type "object"';
  if (fault) return `The input_schema of ${name} must ${fault}.`;
  if (JSON.stringify([description, schema]).length > TEXT_MAX_BYTES) return `The definition of ${name} is over 64 KiB.`;
  if (!runnable) return `The tool ${name} has no run function.`;
}

const JSON_TYPE = /^(object|array|string|number|integer|boolean|null)$/;

function schemaFault(schema: Claw.Schema): string | undefined {
  if (typeof schema === "boolean") return;
  if (!schema || typeof schema !== "object" || Array.isArray(schema.properties))
    return "hold schemas as its properties";
  if (![schema.type ?? []].flat().every((type) => JSON_TYPE.test(type))) return "use JSON's types";
  if (!Array.isArray(schema.required ?? [])) return "list `required` in an array";
  const parts = [...Object.values(schema.properties ?? {}), ...[schema.items ?? []].flat()];
  return parts.map(schemaFault).find(Boolean);
}

const failure = (error: unknown): Claw.Result => ({ text: reason(error), images: [], outcome: "error" });
const refusal = (text: string): Claw.Result => ({ text, images: [], outcome: "refused" });

/** A call by the model, or by the owner's hand. */
function callWithJson(name: string, json: string): Promise<Claw.Result> {
  return Promise.try(() => recordedCall(name, JSON.parse(json.trim() || "{}"))).catch(failure);
}

/** A call by another claw. */
async function call(name: string, input: unknown, options?: { approved?: boolean }): Promise<Claw.Result> {
  const tool = await findTool(name);
  if (!tool?.hidden) return recordedCall(name, input, Boolean(options?.approved));
  return Promise.try(() => runTool(tool, checked(input, tool))).catch(failure);
}

/** Runs a tool, unless this turn has run that very call before it started again, and keeps it on record. */
async function recordedCall(name: string, input: unknown, approved = false): Promise<Claw.Result> {
  const current = turn?.ended ? undefined : turn;
  const earlier = current?.earlierCalls ?? [];
  const index = earlier.findIndex((made) => made.name === name && Bun.deepEquals(made.input, input));
  const [repeated] = index < 0 ? [] : earlier.splice(index, 1);
  if (repeated) return fitted(repeated, current?.orders);

  const startedAt = Date.now();
  const request = { name, input, approved, outside: current?.outside ?? false };
  const result = fitted(await passCall(request).catch(failure), current?.orders);
  if (!current) return result;
  current.calls.push({ name, input, ...result });
  current.outside ||= Boolean(result.outside);
  current.askedAt = Date.now();
  const { outcome, text, outside } = result;
  unannounced.push({ type: "call", name, input, outcome, outside, result: text, ms: Date.now() - startedAt });
  if (current.hasStarted) await announce();
  return result;
}

/** A result as the model at hand can take it. */
function fitted(result: Claw.Result, { resultBytes, textOnly }: Claw.Orders = {}): Claw.Result {
  const text = cut(result.text, resultBytes);
  if (!textOnly || !result.images.length) return { ...result, text };
  return { ...result, text: `${text}\n[The image is left out: this model cannot take it.]`, images: [] };
}

type Found = NonNullable<ReturnType<typeof tools.get>>;

async function findTool(name: string): Promise<Found | undefined> {
  if (tools.get(name)?.claw.stamp) return tools.get(name);
  await scanClaws();
  await collectTools();
  return tools.get(name);
}

/** Shows a call to the claws, and runs it unless one of them refuses or holds it. */
async function passCall(request: Claw.Call): Promise<Claw.Result> {
  const { name, input, approved, outside } = request;
  if (stopWanted()) return refusal("Not run: the owner said stop.");
  const tool = await findTool(name);
  if (!tool || tool.hidden) {
    const names = [...tools.values()].filter(({ hidden }) => !hidden).map((other) => other.name);
    throw new Error(`Unknown tool ${JSON.stringify(name)}. There are: ${names.join(", ")}.`);
  }
  const checkedInput = checked(input, tool);

  const reasons: string[] = [];
  for (const claw of clawsWith("call")) {
    const { refuse, hold } = (await askClaw(claw, "call", request)) ?? {};
    if (claw.problems.has("call")) return refusal(`Not run, since a check failed. ${claw.problems.get("call")}`);
    if (refuse) return refusal(String(refuse));
    if (hold && !approved) reasons.push(String(hold));
  }
  if (reasons.length) return holdCall({ name, input: checkedInput, reasons, outside });
  showProgress({ tool: describeCall(name, input) });
  return runTool(tool, checkedInput);
}

async function holdCall(request: object): Promise<Claw.Result> {
  if (!tools.get("hold_call")?.hidden) return refusal("Not run: it needs approval, and the approvals claw is off.");
  const { text, outcome } = await call("hold_call", request);
  return { text, images: [], outcome: outcome === "ok" ? "held" : "refused" };
}

async function runTool({ claw, name, timeoutMs = TOOL_MS, outside }: Found, input: unknown): Promise<Claw.Result> {
  const result = await supervised(claw, timeoutMs, claw.host.run(name, input)).then(resultOf).catch(failure);
  return outside ? { ...result, outside } : result;
}

/** A copy of the input that has passed the tool's schema. */
function checked(input: unknown, tool: Found): unknown {
  const copy = structuredClone(input);
  checkInput(copy, tool.input_schema);
  return copy;
}

/** Throws unless `value` has the schema's types, enums and required keys. A null for an optional key is dropped. */
function checkInput(value: unknown, schema: Claw.Schema, path = "The input"): void {
  if (value === null && schema.nullable === true) return; // OpenAPI's way to allow it.
  const actual = jsonTypeOf(value);
  const types = [schema.type ?? actual].flat();
  if (!types.includes(actual) && !(types.includes("integer") && Number.isInteger(value))) {
    throw new Error(`${path} must be of type ${types.join(" or ")}, not ${actual}.`);
  }
  if (Array.isArray(schema.enum) && typeof value !== "object" && !schema.enum.includes(value)) {
    throw new Error(`${path} must be one of ${schema.enum.join(", ")}.`);
  }
  const prefixLength = Array.isArray(schema.prefixItems) ? schema.prefixItems.length : 0;
  const items = Array.isArray(value) ? value.slice(prefixLength) : [];
  for (const item of items) checkInput(item, schema.items ?? {}, `Each item of ${path}`);
  if (actual !== "object") return;
  const object = value as Record<string, unknown>;
  for (const key of schema.required ?? []) if (object[key] === undefined) throw new Error(`${key} is required.`);
  for (const [key, part] of Object.entries(schema.properties ?? {})) {
    const refusesNull = part.type && ![part.type].flat().includes("null");
    if (object[key] === null && refusesNull && !schema.required?.includes(key)) delete object[key];
    if (Object.hasOwn(object, key)) checkInput(object[key], part, key);
  }
}

function jsonTypeOf(value: unknown): string {
  if (value === null) return "null";
  return Array.isArray(value) ? "array" : typeof value;
}

/** A tool returns text, a list of blocks, or any JSON value. */
function resultOf(value: unknown): Claw.Result {
  const { content, ...rest } = (jsonTypeOf(value) === "object" ? value : {}) as { content?: unknown };
  if (Bun.deepEquals(rest, { outside: true })) return { ...resultOf(content), outside: true };
  const isBlock = (item: Claw.Block): boolean =>
    item?.type === "image" || item?.type === "document" ? typeof item.source?.data === "string" : item?.type === "text";
  const asText = (): string => (typeof value === "object" && value ? JSON.stringify(value) : String(value ?? ""));
  const hasBlocks = Array.isArray(value) && value.length > 0 && value.every(isBlock);
  const blocks: Claw.Block[] = hasBlocks ? value : [{ type: "text", text: asText() }];
  const images = blocks.filter((block) => block.type !== "text");
  if (JSON.stringify(images).length > FLOOD_BYTES) throw new Error("The images are over 8 MiB.");
  const text = blocks.flatMap((block) => (block.type === "text" ? block.text : [])).join("\n");
  const standIn = images.length ? "(image)" : "(no output)";
  return { text: text.trim() ? text : standIn, images, outcome: "ok" };
}

/** Cuts text between two characters, and says that it did. */
function cut(text: string, wantedBytes = TEXT_MAX_BYTES): string {
  const maxBytes = Math.min(wantedBytes, TEXT_MAX_BYTES);
  if (Buffer.byteLength(text) <= maxBytes) return text.toWellFormed();
  const note = `\n[Cut off: the rest is over the limit of ${Math.ceil(maxBytes / 1024)} KiB.]`;
  const head = Buffer.from(text.slice(0, maxBytes)).subarray(0, Math.max(0, maxBytes - note.length));
  return new TextDecoder().decode(head, { stream: true }) + note;
}

// ---------------------------------------------------------------- Finding claws, and asking them

type AllHooks = Required<Claw.Hooks & Pick<Claw.Module, "turn">>;
type HookName = keyof AllHooks;
type HookArgument<N extends HookName> = Parameters<AllHooks[N]>[0];
type HookAnswer<N extends HookName> = Awaited<ReturnType<AllHooks[N]>>;
type Offers = { help: Record<string, string>; hooks: HookName[]; hasTools: boolean };

type Loaded = {
  file: string;
  owners: boolean;
  host: Host;
  /** Its file's, when it was loaded. Without one, it is loaded afresh at the next message. */
  stamp?: string;
  /** Absent while it loads, and if it failed to. */
  offers?: Offers;
  /** For `!status`, by the step that failed. */
  problems: Map<string, string>;
};

const claws = new Map<string, Loaded>();
const logged = new Set<string>();

/** What follows from the claws' offers. Each part is worked out when first needed, and again when those change. */
type Known = {
  byHook: Map<HookName, Loaded[]>;
  isPublished?: boolean;
  checked?: { lists: unknown; tools: typeof tools };
};
const knownAfresh = (): Known => ({ byHook: new Map() });
let known = knownAfresh();

function setOffers(claw: Loaded, offers?: Offers): void {
  claw.offers = offers;
  known = knownAfresh();
}

const isDefault = (name: string): boolean => DEFAULT_CLAWS.includes(name.replace(/\.ts$/, ""));

function bundledClaws(): { name: string; file: string }[] {
  if (!BUNDLED_DIR) return [];
  const named = [...DEFAULT_CLAWS, ...(process.env.PLANCKCLAW_CLAWS ?? "").split(/[\s,]+/)];
  const on = named.filter((name) => /^\w/.test(name) && !named.includes(`-${name}`));
  return on.map((name) => ({ name, file: join(BUNDLED_DIR, isDefault(name) ? "" : "optional", `${name}.ts`) }));
}

const BUNDLED_ON = bundledClaws();

/** The files of the claws that are on, and whether each is the owner's. An owner's file replaces one of its name. */
function clawFiles(): Map<string, boolean> {
  const isClaw = (name: string): boolean =>
    !/^[.#]|(~|\.(d\.ts|md|bak|orig))$/.test(name) && !(OWN_DIR === BUNDLED_DIR && isDefault(name));
  const hasOwn = fs.statSync(OWN_DIR, { throwIfNoEntry: false })?.isDirectory();
  const own = hasOwn ? fs.readdirSync(OWN_DIR).sort().filter(isClaw) : [];

  const files = new Map<string, boolean>();
  for (const { name, file } of BUNDLED_ON) {
    builtIn.problems.delete(name);
    if (own.includes(`${name}.ts`)) noteReplacement(name);
    else files.set(file, false);
  }
  for (const name of own) files.set(join(OWN_DIR, name), true);
  return files;
}

/** An owner's usage.ts may be older than ours, and about something else. It must not silently switch off the cap. */
function noteReplacement(name: string): void {
  if (name === "memory" || !DEFAULT_CLAWS.includes(name)) return;
  const advice = `Rename it to have both, or add -${name} to PLANCKCLAW_CLAWS if that is what you want.`;
  report(builtIn, name, `Your ${name}.ts replaces the bundled ${name} claw. ${advice}`);
}

function stampOf(file: string): string | undefined {
  const stats = fs.statSync(file, { throwIfNoEntry: false });
  return stats?.isFile() ? `${stats.ino}-${stats.size}-${stats.ctimeMs}` : undefined;
}

/** Stops the claws whose files have changed or gone, and loads those that are new. */
async function scanClaws(): Promise<void> {
  const before = new Map(claws);
  const loading: Promise<void>[] = [];
  claws.clear();
  claws.set(builtIn.file, builtIn);
  for (const [file, owners] of clawFiles()) {
    try {
      const stamp = stampOf(file);
      if (!stamp) continue;
      const loaded = before.get(file);
      if (loaded?.stamp === stamp) {
        claws.set(file, loaded);
        continue;
      }
      const claw: Loaded = { file, owners, stamp, host: hostFor(file, stamp, owners), problems: new Map() };
      claws.set(file, claw);
      loading.push(loadClaw(claw));
      builtIn.problems.delete(file);
    } catch (error) {
      report(builtIn, file, `${basename(file)}: ${reason(error)}`);
    }
  }
  const gone = [...before.values()].filter((claw) => claws.get(claw.file) !== claw);
  for (const claw of gone) claw.host.stop();
  if (gone.length) known = knownAfresh();
  await Promise.all(loading);
  tools = new Map();
  if (!known.isPublished) publishCommands();
}

/** A claw that is slow to load, perhaps while Bun installs its imports, holds up no message: it joins when ready. */
async function loadClaw(claw: Loaded): Promise<void> {
  const loaded = claw.host.load().then((offers) => {
    setOffers(claw, offers);
    claw.problems.delete("load");
    claw.host.exited?.then(() => stopClaw(claw));
  });
  withTimeout(HOOK_MS + TOOL_MS, loaded, () => claw.host.stop()).catch(() => {});
  await withTimeout(HOOK_MS, loaded).catch((error) => report(claw, "load", error));
}

/** Stops a claw that hung or died, so that it is loaded afresh when it is next needed. */
function stopClaw(claw: Loaded): void {
  if (claw === builtIn || !claw.offers) return;
  claw.stamp = undefined;
  claw.host.stop();
}

function clawsWith(hook: HookName): Loaded[] {
  const found = known.byHook.get(hook) ?? [...claws.values()].filter((claw) => claw.offers?.hooks.includes(hook));
  known.byHook.set(hook, found);
  return found;
}

function askClaw<N extends HookName>(
  claw: Loaded,
  hook: N,
  argument: HookArgument<N>,
): Promise<HookAnswer<N> | undefined> {
  return guarded(claw, hook, claw.host.hook(hook, argument));
}

/** Asks the claws side by side, and returns the answers of those that gave one. */
async function askAll<N extends HookName>(hook: N, argument: HookArgument<N>): Promise<NonNullable<HookAnswer<N>>[]> {
  const answers = await Promise.all(clawsWith(hook).map((claw) => askClaw(claw, hook, argument)));
  return answers.filter(Boolean) as NonNullable<HookAnswer<N>>[];
}

/** A turn's start waits here until the core has its orders, so that the claws record it while the core works on. */
const unannounced: Claw.Event[] = [];

/** Tells the claws of the events that wait, and then of `event`. */
async function announce(event?: Claw.Event): Promise<void> {
  if (event) unannounced.push(event);
  for (let next = unannounced.shift(); next; next = unannounced.shift()) await askAll("event", next);
}

/** A step that fails gives nothing. An owner's claw that holds up a message is left out until it is edited. */
function guarded<T>(claw: Loaded, step: string, work: Promise<T>): Promise<T | undefined> {
  const leaveOut = (): void => {
    if (!claw.owners) return;
    setOffers(claw, undefined);
    claw.host.stop();
  };
  claw.problems.delete(step);
  if (Bun.peek.status(work) === "fulfilled") return work; // Most are done at once, and a timer would cost more.
  return withTimeout(HOOK_MS, work, leaveOut).catch((error) => report(claw, step, error));
}

/** Notes how a step failed, for `!status`, and logs it the first time. */
function report(claw: Loaded, step: string, error: unknown): undefined {
  const problem = `${basename(claw.file)}: ${reason(error).slice(0, 300)}`;
  if (!logged.has(problem)) log(problem);
  logged.add(problem);
  claw.problems.set(step, problem);
}

/** The slow work under way, innermost last: a tool may call another, and so may a command or a message hook. */
const atWork: symbol[] = [];

/** Gives up on slow work when its time has run out or the owner says stop. Its clock stands while inner work runs. */
function supervised<T>(claw: Loaded, ms: number, work: Promise<T>): Promise<T> {
  if (Bun.peek.status(work) === "fulfilled") return work;
  const { promise: givenUp, reject } = Promise.withResolvers<never>();
  const self = Symbol();
  let spentMs = 0;
  const watch = setInterval(() => {
    if (atWork.at(-1) !== self) return;
    spentMs += WATCH_MS;
    if (spentMs >= ms) reject(new Error(`It timed out after ${ms / 1000} s.`));
    else if (stopWanted()) reject(new Error("The owner stopped it before it had finished."));
    else return;
    stopClaw(claw);
  }, WATCH_MS);
  atWork.push(self);
  return Promise.race([givenUp, work]).finally(() => {
    clearInterval(watch);
    atWork.splice(atWork.indexOf(self), 1);
  });
}

function withTimeout<T>(ms: number, work: Promise<T>, giveUp?: () => void): Promise<T> {
  return new Promise((done, fail) => {
    const timer = setTimeout(() => {
      fail(new Error(`It timed out after ${ms / 1000} s.`));
      giveUp?.();
    }, ms);
    work.then(done, fail).finally(() => clearTimeout(timer));
  });
}

// ---------------------------------------------------------------- Where a claw runs

/** A claw, wherever it runs. All that goes in and out is JSON, so that it can cross to another process. */
interface Host {
  load(): Promise<Offers>;
  tools(): Promise<Listed[]>;
  run(name: string, input: unknown): Promise<unknown>;
  command(name: string, rest: string): Promise<unknown>;
  hook<N extends HookName>(name: N, argument: HookArgument<N>): Promise<HookAnswer<N>>;
  stop(): void;
  /** Settles if it has a process, and that ends. */
  exited?: Promise<unknown>;
}

function hostFor(file: string, stamp: string, owners: boolean): Host {
  if (!owners) return localHost(() => import(`${file}?${stamp}`), call);
  if (/\.[cm]?[jt]s$/.test(file) && !/^#TOOLS:/m.test(read(file))) return childHost(file);
  return localHost(async () => ({ tools: await headerTools(file) }), call);
}

/** The tools that an executable declares in its #TOOLS: lines. */
async function headerTools(file: string): Promise<Claw.Tool[]> {
  const head = Buffer.from(await Bun.file(file).slice(0, TEXT_MAX_BYTES).bytes());
  const headers = head.toString().match(/^#TOOLS:.*/gm) ?? [];
  if (headers.length || Bun.which(file)) checkFirstLine(head.toString("latin1"));
  if (headers.length && !Bun.which(file)) throw new Error("It is not executable: run chmod +x on it.");
  if (!headers.length && Bun.which(file)) throw new Error("It has no #TOOLS: line.");
  return headers
    .flatMap((header) => JSON.parse(header.slice("#TOOLS:".length)))
    .map((tool) => ({
      ...tool,
      run: (input: object, { exec }: Claw.Context) =>
        exec([file, tool.name, JSON.stringify(input)], { timeoutMs: tool.timeoutMs }),
    }));
}

/** Throws for a script that the system would fail to start, with a word that it would not give. */
function checkFirstLine(head: string): void {
  if (/^(\xef\xbb\xbf|\xff\xfe|\xfe\xff)/.test(head))
    throw new Error("It starts with a BOM. Save it as UTF-8 without one.");
  if (/^#![^\n]*\r/.test(head)) throw new Error("It has Windows line ends (CRLF). Save it with LF.");
  const [, interpreter] = head.match(/^#!\s*(?:\/usr\/bin\/env\s+(?=\w+\s))?(\S+)/) ?? [];
  if (interpreter && !Bun.which(interpreter))
    throw new Error(`Its first line names ${interpreter}, which is not here.`);
}

function localHost(load: () => Promise<Claw.Module>, call: Claw.Context["call"]): Host {
  const life = new AbortController();
  const { signal } = life;
  const programs: Pick<Claw.Context, "spawn" | "exec"> = {
    spawn: (command, options) => spawn(command, options ?? {}, signal),
    exec: (command, options) => exec(command, options ?? {}, signal),
  };
  const helpers = { dir: DIR, signal, read, decode, write, post, say, call, ...programs };
  const context = (): Claw.Context => ({ ...helpers, channel, folder });
  let module: Claw.Module = {};
  let hooks: Partial<AllHooks> = {};
  let listed: Claw.Tool[] = [];
  return {
    async load() {
      module = await load();
      if (!(module.tools || module.commands || module.turn || module.hooks || module.start)) {
        throw new Error("It exports no tools, commands, turn, hooks or start.");
      }
      hooks = { ...module.hooks, turn: module.turn };
      Promise.try(() => module.start?.(context())).catch((error) => log(reason(error)));
      const help = Object.entries(module.commands ?? {}).map(([word, command]) => [word, command.help]);
      const names = (Object.keys(hooks) as HookName[]).filter((name) => hooks[name]);
      return { help: Object.fromEntries(help), hooks: names, hasTools: "tools" in module };
    },
    async tools() {
      listed = typeof module.tools === "function" ? await module.tools(context()) : (module.tools ?? []);
      return listed.map((tool) => ({ ...tool, runnable: typeof tool?.run === "function" }));
    },
    run: async (name, input) => listed.find((tool) => tool?.name === name)?.run(input as never, context()),
    command: async (name, rest) => module.commands?.[name]?.run(rest, context()),
    hook: async (name, argument) => hooks[name]?.(argument as never, context()) as never,
    stop: () => life.abort(),
  };
}

function childHost(file: string): Host {
  const link = connect({ call }, (message) => child.send(message));
  const child = Bun.spawn([process.execPath, "--no-env-file", import.meta.path, "--host", file], {
    env: ENV,
    stdio: ["ignore", 2, 2],
    ipc: link.receive,
  });
  return {
    load: () => link.request("load"),
    tools: () => link.request("tools"),
    run: (name, input) => link.request("run", name, input),
    command: (name, rest) => link.request("command", name, rest),
    hook: (name, argument) => link.request("hook", name, argument),
    stop: () => child.kill("SIGKILL"),
    exited: child.exited.then((code) => link.close(new Error(`The claw's process ended with ${code}.`))),
  };
}

/** The other end of `childHost`. */
function serveParent(file: string): void {
  const host = localHost(
    () => import(file),
    (...args) => link.request("call", ...args),
  );
  const link: Link = connect(host, (message) => process.send?.(message));
  process.on("disconnect", () => process.exit());
  process.on("message", (message: Message) => {
    channel = message.channel ?? channel;
    folder = message.folder ?? folder;
    link.receive(message);
  });
}

type Message = {
  id: number;
  method?: string;
  args?: unknown[];
  channel?: string;
  folder?: string;
  result?: unknown;
  error?: string;
};
type Link = {
  request<T>(method: string, ...args: unknown[]): Promise<T>;
  receive(message: Message): void;
  close(why: Error): void;
};

/** Lets two processes call each other's methods. A message with a `method` is a request; any other answers one. */
function connect(methods: object, send: (message: Message) => void): Link {
  const waiting = new Map<number, PromiseWithResolvers<never>>();
  let lastId = 0;
  let closed: Error | undefined;
  return {
    async request(method, ...args) {
      if (closed) throw closed;
      lastId += 1;
      const id = lastId;
      const answered = Promise.withResolvers<never>();
      waiting.set(id, answered);
      send({ id, method, args, channel, folder });
      return answered.promise.finally(() => waiting.delete(id));
    },
    receive({ id, method, args = [], result, error }) {
      if (error) waiting.get(id)?.reject(new Error(error));
      else if (!method) waiting.get(id)?.resolve(result as never);
      else {
        Promise.try(() => Reflect.get(methods, method)(...args))
          .then((value) => send({ id, result: JSON.parse(JSON.stringify(value) ?? "null") }))
          .catch((failure) => send({ id, error: reason(failure) }));
      }
    },
    close(why) {
      closed = why;
      for (const answered of waiting.values()) answered.reject(why);
    },
  };
}

// ---------------------------------------------------------------- What a claw is given: files and the chat

const UTF8_OR_BYTE = /[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}|[\x80-\xff]/g;
const PUNCTUATION = /[‘’“”„«»…–—•·´\xa0\xad]|(?<!\p{L})[¿¡]/gu;
/** What text looks like when it is read in the wrong code page: stray marks, and signs or capitals inside words. */
const GARBLED = /[\x80-\x9fƒ†‡ˆ‰‹›˜\uff61-\uff9f\p{Co}]|[^\p{L}\p{ASCII}]\p{L}*[À-ÿ]|\p{L}[£¥¦§¨¬¯±³¶¸¹¼¾¿]\p{L}/u;
const ALL_ACCENTS = /[À-ÿ]{3}|(?<!\p{L})[À-ÿ]{2}(?!\p{L})/u;
const CONFIDENCE_MIN = 10;
const CONFIDENCE_LEAD = 20;

function decode(data: Uint8Array): { text: string; encoding: string } {
  const bytes = Buffer.from(data.buffer, data.byteOffset, data.byteLength);
  const as = (encoding: string): { text: string; encoding: string } => ({ text: decodeAs(encoding, bytes), encoding });
  const head = bytes.toString("latin1", 0, 4);
  if (/^(\xff\xfe|[^\0]\0[^\0]\0)/.test(head)) return as("utf-16le");
  if (/^(\xfe\xff|\0[^\0]\0[^\0])/.test(head)) return as("utf-16be");
  if (isUtf8(bytes)) return as("utf-8");

  // Two programs may have written to one file, so UTF-8 is read as such among the bytes of Windows-1252.
  const raw = bytes.toString("latin1");
  const parts = raw.match(UTF8_OR_BYTE) ?? [];
  const isMostlyUtf8 = 2 * parts.filter((part) => part.length > 1).length >= parts.length;
  const decodePart = (part: string): string =>
    decodeAs(part[1] ? "utf-8" : "windows-1252", Buffer.from(part, "latin1"));
  const western = raw.replace(UTF8_OR_BYTE, decodePart);
  const encoding = isMostlyUtf8 ? "utf-8" : guessCodePage(bytes.subarray(0, TEXT_MAX_BYTES), western);
  return isMostlyUtf8 || encoding === "windows-1252" ? { text: western, encoding } : as(encoding);
}

const decodeAs = (encoding: string, bytes: Uint8Array, fatal = false): string =>
  new TextDecoder(encoding as Bun.Encoding, { fatal }).decode(bytes, { stream: fatal });

// On a short text the detector guesses wildly. So a guess counts only if the text does not look garbled in it, and
// only if it is well ahead of the others. Windows-1252, by far the most common, needs no such lead.
function guessCodePage(bytes: Buffer, western: string): string {
  const { analyse } = import.meta.require(findPackage("chardet")) as typeof import("chardet");
  const isGarbled = (text: string): boolean =>
    [GARBLED, ALL_ACCENTS].some((sign) => sign.test(text.replace(PUNCTUATION, " ")));
  const fits = ({ name, confidence }: { name: string; confidence: number }): boolean => {
    try {
      return confidence >= CONFIDENCE_MIN && !/^UTF/.test(name) && !isGarbled(decodeAs(name, bytes, true));
    } catch {
      return false;
    }
  };
  const guesses = analyse(bytes);
  const [best, next] = guesses.filter((guess) => guess.confidence === 100 || fits(guess));
  const lead = (best?.confidence ?? 0) - (next?.confidence ?? 0);
  const looksWestern = !isGarbled(western.slice(0, TEXT_MAX_BYTES));
  const isSure = looksWestern ? next && lead >= CONFIDENCE_LEAD && bytes.length > 64 : !next || lead >= CONFIDENCE_LEAD;
  if (best && isSure) return new TextDecoder(best.name as Bun.Encoding).encoding;
  if (looksWestern) return "windows-1252";
  throw new Error("It is not UTF-8, and its code page cannot be told for certain. Save it as UTF-8.");
}

function read(path: string): string {
  const file = resolve(DIR, path);
  if (!fs.existsSync(file)) return "";
  const bytes = fs.readFileSync(file);
  try {
    return decode(bytes).text.replace(/\r\n?/g, "\n");
  } catch (error) {
    throw new Error(`${basename(file)}: ${reason(error)}`);
  }
}

function write(path: string, data: string | Uint8Array): void {
  const file = resolve(DIR, path);
  const old = fs.statSync(file, { throwIfNoEntry: false });
  const target = old ? fs.realpathSync(file) : file;
  const staged = join(dirname(target), `.${crypto.randomUUID()}.tmp`);
  fs.mkdirSync(dirname(target), { recursive: true, mode: 0o700 });
  try {
    fs.writeFileSync(staged, data, { mode: old?.mode ?? 0o600, flush: true });
    fs.renameSync(staged, target);
  } finally {
    fs.rmSync(staged, { force: true });
  }
}

function post(to: string, text: string): void {
  if (/^\s*!/.test(text) || text.length > POST_MAX) {
    throw new Error(`A post has at most ${POST_MAX} characters, and no leading "!".`);
  }
  const harmless = COMMAND.test(text.trim()) ? WORD_JOINER + text : text;
  writeFifo("interact_in", Buffer.concat([HOLD_MARK, chatLine(to, harmless)]));
}

function say(text: string, to = channel): void {
  writeFifo("interact_out", chatLine(to, text));
}

function chatLine(to: string, text: string): Buffer {
  if (!EXTENDED || /[\t\n]/.test(to)) throw new Error(`Cannot reach the channel ${JSON.stringify(to)}.`);
  const escaped = text.replaceAll("\\", "\\\\").replaceAll("\n", "\\n").replaceAll("\t", "\\t");
  return Buffer.from(`${to}\t${escaped}\n`);
}

/** One write, which the kernel keeps whole up to 4 KiB. It throws if nobody is reading. */
function writeFifo(name: string, data: string | Buffer): void {
  const fd = fs.openSync(join(FIFO_DIR, name), fs.constants.O_WRONLY | fs.constants.O_NONBLOCK);
  try {
    fs.writeFileSync(fd, data);
  } finally {
    fs.closeSync(fd);
  }
}

// ---------------------------------------------------------------- What a claw is given: programs

// A program must not outlive this process, even if that is killed with SIGKILL. So a shell starts it in a process
// group of its own, and leaves a watchdog there that reads descriptor 3. We hold the other end; when it closes,
// for whatever reason, the watchdog kills the group. The shell reads none of the program's arguments.
const WATCHDOG = '( (read _ <&3; kill -9 0) >&- 2>&- & ); exec "$@" 3<&-';
const PROGRAM_ENV: Claw.SpawnOptions["env"] = { ...ENV, BUN_BE_BUN: undefined };

function shellArguments([program = "", ...args]: string[], { cwd, env = PROGRAM_ENV }: Claw.SpawnOptions): string[] {
  const path = Bun.which(program, { PATH: env?.PATH, cwd });
  if (!path) throw new Error(`There is no executable ${JSON.stringify(program)}.`);
  return ["-c", WATCHDOG, "claw", path, ...args];
}

function killGroup(pid?: number): void {
  try {
    if (pid) process.kill(-pid, "SIGKILL");
  } catch {
    // Nobody is left in it.
  }
}

/** For a program that is talked to. A claw is promised Bun's own streams, at once, so this does without execa. */
function spawn(command: string[], options: Claw.SpawnOptions, signal: AbortSignal): Claw.Child {
  const { cwd, env = PROGRAM_ENV } = options;
  const child = Bun.spawn(["/bin/sh", ...shellArguments(command, options)], {
    cwd,
    env,
    detached: true,
    stdio: ["pipe", "pipe", "pipe", "socket-fd"],
  });
  let alive = true;
  const kill = (): void => {
    if (!alive) return;
    alive = false;
    signal.removeEventListener("abort", kill);
    killGroup(child.pid);
    fs.closeSync(child.stdio[3] as number);
  };
  signal.addEventListener("abort", kill);
  return { stdin: child.stdin, stdout: child.stdout, stderr: child.stderr, exited: child.exited.finally(kill), kill };
}

/** How a program ended, in execa's words. */
type Ended = {
  stdout?: string;
  stderr?: string;
  failed: boolean;
  timedOut: boolean;
  isMaxBuffer: boolean;
  exitCode?: number;
  signal?: string;
  originalMessage?: string;
};

async function runProgram(command: string[], options: Claw.SpawnOptions, cancelSignal: AbortSignal): Promise<Ended> {
  const { cwd, env = PROGRAM_ENV, timeoutMs = TOOL_MS } = options;
  const found = (await import(findPackage("execa")).catch(() => {})) as typeof import("execa") | undefined;
  if (!found) return runWithoutExeca(command, options, cancelSignal);
  const running = found.execa("/bin/sh", shellArguments(command, options), {
    cwd,
    env,
    extendEnv: false,
    detached: true,
    stdio: ["ignore", "pipe", "pipe", "pipe"],
    timeout: timeoutMs,
    cancelSignal,
    killSignal: "SIGKILL",
    maxBuffer: FLOOD_BYTES,
    reject: false,
  });
  running.nodeChildProcess.once("exit", () => killGroup(running.pid));
  return running;
}

/** For a copy of this file in a project that does not have execa. */
async function runWithoutExeca(command: string[], options: Claw.SpawnOptions, signal: AbortSignal): Promise<Ended> {
  const deadline = AbortSignal.timeout(options.timeoutMs ?? TOOL_MS);
  const child = spawn(command, options, AbortSignal.any([signal, deadline]));
  let bytes = 0;
  const collect = async (stream: ReadableStream<Uint8Array>): Promise<string> => {
    const chunks: Uint8Array[] = [];
    for await (const chunk of stream) {
      chunks.push(chunk);
      bytes += chunk.length;
      if (bytes > FLOOD_BYTES) child.kill();
    }
    return Buffer.concat(chunks).toString();
  };
  void child.stdin.end();
  const [stdout, stderr, exitCode] = await Promise.all([collect(child.stdout), collect(child.stderr), child.exited]);
  const isMaxBuffer = bytes > FLOOD_BYTES;
  return { stdout, stderr, exitCode, failed: exitCode !== 0, timedOut: deadline.aborted, isMaxBuffer };
}

async function exec(command: string[], options: Claw.SpawnOptions, cancelSignal: AbortSignal): Promise<string> {
  const { timeoutMs = TOOL_MS } = options;
  const ended = await runProgram(command, options, cancelSignal);
  const { stdout, stderr, failed, timedOut, isMaxBuffer, exitCode, signal, originalMessage } = ended;
  const printed = [stdout, stderr].map((text = "") => text.slice(0, TEXT_MAX_BYTES + 1).trimEnd());
  const output = printed.filter(Boolean).join("\n");
  if (isMaxBuffer) return `[It was stopped for printing over 8 MiB.]\n${output}`;
  if (!failed) return output;
  const ending = `It exited with ${exitCode ?? signal ?? originalMessage}.`;
  throw new Error(`${timedOut ? `It timed out after ${timeoutMs / 1000} s.` : ending}\n${output}`.trim());
}

/** A copy of this file may have no packages beside it. The product's folder does, as does the Bun that it brings. */
function findPackage(name: string): string {
  for (const from of [ROOT, dirname(process.execPath)]) {
    try {
      return Bun.resolveSync(name, from);
    } catch {
      // Perhaps the next has it.
    }
  }
  return name;
}

// ---------------------------------------------------------------- The built-in claw

/** Such as 2026-12-21T18:04:12+01:00: the owner's own time, which sorts and parses as it is. */
function localDate(): string {
  const now = new Date();
  const aheadMs = -now.getTimezoneOffset() * 60_000;
  const sign = aheadMs < 0 ? "-" : "+";
  const hoursAndMinutes = new Date(Math.abs(aheadMs)).toISOString().slice(11, 16);
  const shifted = new Date(now.getTime() + aheadMs);
  return shifted.toISOString().replace(/\.\d+Z$/, sign + hoursAndMinutes);
}

function localTime(): string {
  const weekday = new Date().toDateString().slice(0, 3);
  ENV.TZ ||= Temporal.Now.timeZoneId();
  const [, day, time, offset] = localDate().match(/^(.*)T(.{8})(.*)$/) ?? [];
  return `${weekday} ${day} ${time} (${ENV.TZ}, UTC${offset})`;
}

function systemStatus(): string {
  const proc = (name: string): string => fs.readFileSync(`/proc/${name}`, "utf8");
  const mebibytes = (key: string): number => Math.round(Number(proc("meminfo").split(key)[1]?.match(/\d+/)) / 1024);
  const minutes = Math.floor(Number.parseFloat(proc("uptime")) / 60);
  return `Uptime: ${Math.floor(minutes / 1440)} d ${Math.floor(minutes / 60) % 24} h ${minutes % 60} min
Load: ${proc("loadavg").split(" ", 3).join(" ")}
Memory: ${mebibytes("MemAvailable")} of ${mebibytes("MemTotal")} MiB available`;
}

function withProblems(lines: string[]): string {
  const problems = [...claws.values()].flatMap((claw) => [...claw.problems.values()]);
  return [...lines, ...problems.map((problem) => `Problem: ${problem}`)].join("\n");
}

async function status(): Promise<string> {
  const names = [...claws.values()].filter((claw) => claw.offers).map((claw) => parse(claw.file).name);
  const offered = await offeredTools(); // First, since a claw's status may tell of what it found among them.
  return withProblems([
    `Time: ${localTime()}`,
    ...(await askAll("status", undefined)),
    systemStatus(),
    `Claws: ${names.join(", ")} (${offered.length} tools)`,
  ]);
}

async function callByHand(rest: string): Promise<string> {
  const [name] = rest.split(/\s/, 1);
  if (!name) return "Usage: !call NAME JSON";
  const typed = rest
    .slice(name.length)
    .trim()
    .replace(/^`+(json)?|`+$/g, "");
  // A phone makes quotes curly. They are straightened only if there is no straight one, so as to spare those in a text.
  const json = typed.includes('"') ? typed : typed.replace(/[“”„«»]/g, '"');
  const input = await Promise.try(() => Bun.JSON5.parse(json.trim() || "{}")).catch(() => undefined);
  if (input === undefined) return `Error: The input must be JSON, as in !call ${name} {"key": "value"}`;
  const { text, outcome } = await recordedCall(name, input);
  return outcome === "ok" || outcome === "held" ? text : `Error: ${text}`;
}

const builtInModule: Claw.Module = {
  tools: [
    {
      name: "get_time",
      description: "The current date and time.",
      run: () => `${localTime()}, Unix time ${Math.floor(Date.now() / 1000)}`,
    },
    { name: "system_status", description: "This machine's uptime, load and memory.", run: systemStatus },
  ],
  commands: {
    help: {
      help: "this list",
      run: () =>
        commandHelp()
          .map(([name, help]) => `!${name}: ${help}`)
          .join("\n"),
    },
    stop: { help: "stop the turn that is under way", run: answerStop },
    tools: {
      help: "the tools that the model has",
      run: async () => withProblems((await offeredTools()).map((tool) => `${tool.name}: ${tool.description}`)),
    },
    status: { help: "the model, today's use, the machine, the claws and their problems", run: status },
    call: { help: "run a tool yourself: !call NAME JSON", run: callByHand },
  },
};

const builtIn: Loaded = {
  file: "built-in",
  owners: false,
  host: localHost(async () => builtInModule, call),
  stamp: "fixed",
  problems: new Map(),
};

async function main([first, second]: string[]): Promise<void> {
  for (const event of ["uncaughtException", "unhandledRejection"]) process.on(event, (error) => log(reason(error)));
  if (first === "--host" && second) return serveParent(second);
  await serveCore(first, second).catch((error) => {
    log(reason(error));
    process.exit(1);
  });
}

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

if (import.meta.main) await main(process.argv.slice(2));
