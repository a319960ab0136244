// Holds calls for the owner's approval: those that PLANCKCLAW_ASK names, and, while text from outside is in the turn,
// those by which that text could act or send something out. docs/approvals.md says what this does not stop.

import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";

const FOUND_MAX = 20_000;
const JOURNAL_TAIL_BYTES = 512 * 1024;
/** Stands for a tool's name, for what goes ahead of a message: piped input, an event, a job's news, and recall. */
const CONTEXT = "(context)";
/** They reach the model in its prompt, and outside text cannot change them without approval. */
const OWNERS_FILES = ["soul", "IDENTITY", "USER", "AGENTS", "TOOLS", "facts", "tasks", "HEARTBEAT"];

const { PLANCKCLAW_ASK = "", PLANCKCLAW_CLAWS = "", PLANCKCLAW_SHELL_NETWORK, CLAWS_DIR = "claws" } = process.env;
const listOf = (setting: string): string[] => setting.split(/[\s,]+/).filter(Boolean);
const ASKED = listOf(PLANCKCLAW_ASK).map(
  (pattern) => new RegExp(`^${pattern.split("*").map(RegExp.escape).join(".*")}$`, "i"),
);

/** What each of these would let outside text do. Facts, tasks and jobs come back in later turns as the owner's own. */
const RISKS = new Map([
  ["run", "runs a program"],
  ["schedule_add", "adds a job"],
  ["schedule_cancel", "cancels a job"],
  ["memory_save", "changes your facts"],
  ["memory_forget", "changes your facts"],
  ["task_add", "changes your tasks"],
  ["task_update", "changes your tasks"],
  ["note_share", "publishes a note"],
]);

// ---------------------------------------------------------------- Addresses in text

const URL_IN_TEXT = /https?:\/\/[^\s<>"`\\]{1,2048}/gi;
/** As the owner may type one: example.com/menu. */
const BARE_ADDRESS = /(?<![\w@/.-])(?:[\w-]{1,63}\.){1,8}[a-z]{2,24}(?:\/[^\s<>"`\\]{0,2048})?/gi;
/** Punctuation after an address may belong to it, or to the sentence. */
const TRAILING = /[.,;:!?'’”*_|)\]}]$/;
const TRAILING_MAX = 4;
const URL_KEY = /(url|uri|href|link)s?$/i;
const OTHER_SCHEME = /^(?!https?:)[a-z][a-z\d+-]*:\/\//i;

/** An address, and the same without each mark at its end. */
function readingsOf(address: string): string[] {
  const readings = [address];
  for (let rest = address; TRAILING.test(rest) && readings.length <= TRAILING_MAX; readings.push(rest)) {
    rest = rest.slice(0, -1);
  }
  return readings;
}

const addressesIn = (text: string): string[] => text.replaceAll("](", "] (").match(URL_IN_TEXT) ?? [];

/** Every string in a tool's input, with the key that it stands under. */
function stringsIn(value: unknown, key = ""): [key: string, text: string][] {
  if (typeof value === "string") return [[key, value]];
  if (Array.isArray(value)) return value.flatMap((item) => stringsIn(item, key));
  return Object.entries(Object(value)).flatMap(([inner, item]) => stringsIn(item, inner));
}

// ---------------------------------------------------------------- Found, or composed

// A page can leak the owner's facts by having the model put them in an address. It cannot by a link of its own, since
// it did not know them when it was written. So an address is free to fetch if it was found whole, in a message or in
// a result. But a result may only be the model's own words coming back: from a file, an echo or a search for them.
// So once outside text has come in, results do not count for a host that the model has itself written an address on,
// nor at all from the workspace after the model has written to it, where an address could be put together in pieces.
const found = new Set<string>();
const composedHosts = new Set<string>();
/** The same for the model's answers, which memory brings back. A turn with no call does not show who steered it. */
const answeredHosts = new Set<string>();
/** The conversations in which the model has written to the workspace with outside text before it. */
const wroteIn = new Set<string>();
/** The tools whose latest call may give back anything that the model likes. */
const untrusted = new Set<string>();
let isOutside = false;

/** Parsing drops a step such as "/secret/..", which a tool may yet send. An address that shrinks so is not found. */
function isFound(address: string): boolean {
  const href = URL.parse(address)?.href ?? "";
  return found.has(address) || (found.has(href) && href.length >= address.length);
}

function remember(addresses: string[]): void {
  for (const address of addresses.flatMap(readingsOf)) {
    const { href = address } = URL.parse(address) ?? {};
    for (const form of [address, href, href.replace(/#.*/, "")]) {
      found.delete(form); // So that it counts as the newest.
      found.add(form);
    }
  }
  const excess = Math.max(0, found.size - FOUND_MAX);
  for (const oldest of found.values().take(excess)) found.delete(oldest);
}

function rememberMessage(text: string): void {
  const bare = (text.match(BARE_ADDRESS) ?? []).flatMap((address) => [`https://${address}`, `http://${address}`]);
  remember([...addressesIn(text), ...bare]);
}

function rememberOwnersFiles({ folder, read }: Claw.Context): void {
  for (const name of [...OWNERS_FILES, `${folder}instructions`]) {
    try {
      rememberMessage(read(`${name}.md`));
    } catch {
      // The model was not shown a file that cannot be read.
    }
  }
}

const hostOf = (address: string): string => URL.parse(readingsOf(address).at(-1) ?? "")?.hostname ?? "";

function noteComposed(text: string, hosts = composedHosts): void {
  const composed = addressesIn(text).filter((address) => !readingsOf(address).some(isFound));
  for (const address of composed) hosts.add(hostOf(address));
}

/** A page can give back only its own address, which was found or approved. */
function rememberResult(name: string, result: string): void {
  const mayHoldAnswers = name === "memory_search" || name === CONTEXT;
  const isEcho = (host: string): boolean =>
    name !== "web_fetch" && (composedHosts.has(host) || (mayHoldAnswers && answeredHosts.has(host)));
  if (!untrusted.has(name)) remember(addressesIn(result).filter((address) => !isEcho(hostOf(address))));
}

/** Whether a call is given a web address that was not found. Other servers' tools are known by their input's keys. */
function fetchesComposed({ name, input }: Claw.Call): boolean {
  const given = stringsIn(input).flatMap(([key, text]) => (URL_KEY.test(key) && text ? text : []));
  return given.some((address) => !isFound(address) && (name === "web_fetch" || !OTHER_SCHEME.test(address)));
}

// ---------------------------------------------------------------- Judging a call

/** Whether a tool is `shell`, or one that the agent has written, which is a shell by another name. */
async function isShell(name: string, { call }: Claw.Context): Promise<boolean> {
  if (name === "shell") return true;
  const hasShell = listOf(PLANCKCLAW_CLAWS).includes("shell") || existsSync(join(CLAWS_DIR, "shell.ts"));
  return hasShell && (await call("shell_tool_names", {})).text.split("\n").includes(name);
}

/** Keeps track of what the model has written under outside influence, and so of which results to believe. */
function trackWriting({ name, input }: Claw.Call, inShell: boolean, folder: string): void {
  for (const [, text] of stringsIn(input)) noteComposed(text);
  if (inShell || /^(run|file_write|file_edit)$/.test(name)) wroteIn.add(folder);
  const readsWorkspace = inShell || /^(run$|file_)/.test(name);
  if (readsWorkspace && wroteIn.has(folder)) untrusted.add(name);
}

async function riskOf(call: Claw.Call, context: Claw.Context): Promise<string | undefined> {
  const inShell = await isShell(call.name, context);
  if (fetchesComposed(call)) rememberOwnersFiles(context);
  trackWriting(call, inShell, context.folder);
  if (inShell) return PLANCKCLAW_SHELL_NETWORK === "1" ? "runs a command with network" : undefined;
  if (fetchesComposed(call)) return "uses an address that the model made up, which could carry your data";
  return RISKS.get(call.name);
}

// ---------------------------------------------------------------- The claw

let modelWasAsked = false;

export const hooks: Claw.Hooks = {
  async call(call, context) {
    untrusted.delete(call.name);
    isOutside ||= call.outside;
    if (!call.outside && modelWasAsked) wroteIn.delete(context.folder);
    const risk = call.outside && (await riskOf(call, context));
    if (risk) return { hold: `The model has read text from outside, and this ${risk}.` };
    if (ASKED.some((pattern) => pattern.test(call.name))) return { hold: "PLANCKCLAW_ASK names this tool." };
  },

  event(event) {
    if (event.type === "start") {
      rememberMessage(event.text);
      rememberResult(CONTEXT, event.context ?? "");
    }
    if (event.type === "model") modelWasAsked = event.purpose !== "summary";
    if (event.type === "call") {
      isOutside ||= Boolean(event.outside);
      if (event.outcome === "ok") rememberResult(event.name, event.result);
    }
    if (event.type === "end") {
      if (isOutside) noteComposed(event.reply);
      if (modelWasAsked) noteComposed(event.reply, answeredHosts);
      isOutside = false;
      modelWasAsked = false;
    }
  },

  status: () => `Guard: on. Always asks for: ${listOf(PLANCKCLAW_ASK).join(", ") || "nothing"}`,
};

/** After a restart, the end of the journal gives back the addresses in messages and in the start of each page. */
export async function start({ dir, call }: Claw.Context): Promise<void> {
  if (!call) throw new Error("The guard is OFF: this claw bridge cannot hold a call. Use the bundled one.");
  const journal = join(dir, "journal");
  const names = existsSync(journal) ? readdirSync(journal).filter((name) => name.endsWith(".jsonl")) : [];
  const newest = names.sort().at(-1);
  if (!newest) return;
  const file = Bun.file(join(journal, newest));
  const tail = await file.slice(Math.max(0, file.size - JOURNAL_TAIL_BYTES)).text();
  for (const line of tail.split("\n")) {
    const [entry] = Bun.JSONL.parseChunk(line).values as Claw.Event[];
    if (entry?.type === "start") rememberMessage(entry.text);
    if (entry?.type === "call" && entry.name === "web_fetch" && entry.outcome === "ok")
      remember(addressesIn(entry.result));
  }
}
