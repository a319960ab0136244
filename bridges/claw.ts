#!/usr/bin/env bun
// The claw bridge: finds the tools, runs them, and answers the turn hook.
//
//   bun claw.ts [CALLS RESULTS]     without paths: stdin and stdout
//
// Claws are looked for at every message: the bundled ones that are on, then the files in CLAWS_DIR.
// A bundled claw runs in this process. An owner's TypeScript claw gets a process of its own (this file again,
// with --host), and an executable one for each call, so a claw that fails costs only itself.
// Settings: CLAWS_DIR, PLANCKCLAW_CLAWS, PLANCKCLAW_DIR, PLANCKCLAW_FIFO_DIR, PLANCKCLAW_EXTENSIONS, TZ.

import { isUtf8 } from "node:buffer";
import * as fs from "node:fs";
import { basename, dirname, join, parse, resolve } from "node:path";

const TOOL_MS = 60_000;
const HOOK_MS = 5000;
const TEXT_MAX_BYTES = 64 * 1024;
const FLOOD_BYTES = 8 << 20;
const POST_MAX = 1000;
const EXTENDED = process.env.PLANCKCLAW_EXTENSIONS === "1";
const DIR = resolve(process.env.PLANCKCLAW_DIR || "memory");
const OWN = resolve(process.env.CLAWS_DIR || "claws");
const BUNDLED = fs.existsSync(join(import.meta.dir, "../agent.asm")) ? join(import.meta.dir, "../claws") : undefined;
const SECRETS = /^(ANTHROPIC_(API_KEY|AUTH_TOKEN)|OPENAI_API_KEY|(DISCORD|TELEGRAM)_BOT_TOKEN|BRAVE_API_KEY)$/;
const ENV = Object.fromEntries(
  Object.entries({ ...process.env, TZ: process.env.TZ }).filter(([name]) => !SECRETS.test(name)),
);

type Definition = Omit<Claw.Tool, "run">;
type Ask = { op: "load" | "tools" | "turn" | "run" | "command"; name?: string; input?: unknown };
type Loaded = { help: Record<string, string>; hooked: boolean };
/** A claw, wherever it runs. `stamp` is its file's; without one, it is started afresh at the next message. */
type Host = Partial<Loaded> & { stamp?: string; ask(ask: Ask): Promise<unknown>; stop(): void };

const hosts = new Map<string, Host>();
const logged = new Set<string>();
/** By file, and by the step that failed. */
const problems = new Map<string, Record<string, string | undefined>>();
let tools = new Map<string, { host: Host; definition: Definition }>();
let channel = "cli";

const reason = (error: unknown): string => (error as Error)?.message || String(error);
const isScript = (file: string): boolean => /\.[cm]?[jt]s$/.test(file);

// ---------------------------------------------------------------- What a claw is given

/** Decodes UTF-8, UTF-16 or Windows-1252, with any line ends. A file may mix the first and the last. */
function decode(bytes: Buffer): string {
  const head = bytes.toString("latin1", 0, 4);
  let text: string;
  if (/^(\xff\xfe|[^\0]\0[^\0]\0)/.test(head)) text = new TextDecoder("utf-16le").decode(bytes);
  else if (/^(\xfe\xff|\0[^\0]\0[^\0])/.test(head)) text = new TextDecoder("utf-16be").decode(bytes);
  else if (isUtf8(bytes)) text = new TextDecoder().decode(bytes);
  else {
    const sequences = /[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}|[\x80-\xff]/g;
    text = bytes
      .toString("latin1")
      .replace(sequences, (raw) =>
        new TextDecoder(raw.length > 1 ? "utf-8" : "windows-1252").decode(Buffer.from(raw, "latin1")),
      );
  }
  return text.replace(/\r\n?/g, "\n");
}

function read(path: string): string {
  return fs.existsSync(resolve(DIR, path)) ? decode(fs.readFileSync(resolve(DIR, path))) : "";
}

function write(path: string, data: string | Uint8Array): void {
  const old = fs.statSync(resolve(DIR, path), { throwIfNoEntry: false });
  const target = old ? fs.realpathSync(resolve(DIR, path)) : resolve(DIR, path);
  const staged = join(dirname(target), `.${crypto.randomUUID()}.tmp`);
  fs.mkdirSync(dirname(target), { recursive: true, mode: 0o700 });
  try {
    fs.writeFileSync(staged, data, { mode: old?.mode ?? 0o600, flush: true });
    fs.renameSync(staged, target);
  } finally {
    fs.rmSync(staged, { force: true });
  }
}

/** One write, which the kernel keeps whole up to 4 KiB. It throws if nobody is reading. */
function tell(fifo: string, mark: number[], to: string, text: string): void {
  const escaped = text.replaceAll("\\", "\\\\").replaceAll("\n", "\\n").replaceAll("\t", "\\t");
  const path = join(process.env.PLANCKCLAW_FIFO_DIR || "/tmp/planckclaw", fifo);
  if (!EXTENDED || /[\t\n]/.test(to)) throw new Error(`Cannot reach the channel ${JSON.stringify(to)}.`);
  const fd = fs.openSync(path, fs.constants.O_WRONLY | fs.constants.O_NONBLOCK);
  try {
    fs.writeFileSync(fd, Buffer.concat([Buffer.from(mark), Buffer.from(`${to}\t${escaped}\n`)]));
  } finally {
    fs.closeSync(fd);
  }
}

function post(to: string, text: string): void {
  if (/^\s*!/.test(text) || text.length > POST_MAX)
    throw new Error(`A post has at most ${POST_MAX} characters, and no leading "!".`);
  tell("interact_in", [0xff, 0x1a, 0x0a], to, text); // The mark holds back a line that a bridge is still writing.
}

function spawn(
  [program = "", ...args]: string[],
  { cwd, env = { ...ENV, BUN_BE_BUN: undefined } }: Claw.SpawnOptions = {},
): Claw.Child {
  const path = Bun.which(program, { PATH: env.PATH, cwd });
  if (!path) throw new Error(`There is no executable ${JSON.stringify(program)}.`);
  // The shell reads none of the arguments. It leaves a watchdog, which ends the group when this process goes.
  const guard = '( (read _ <&3; kill -9 0) >&- 2>&- & ); exec "$@" 3<&-';
  const child = Bun.spawn(["/bin/sh", "-c", guard, "claw", path, ...args], {
    cwd,
    env,
    detached: true,
    stdio: ["pipe", "pipe", "pipe", "socket-fd"],
  });
  let alive = true;
  const kill = (): void => {
    if (!alive) return;
    alive = false;
    try {
      process.kill(-child.pid, "SIGKILL");
    } catch {
      // Nobody is left in it.
    }
    fs.closeSync(child.stdio[3] as number);
  };
  return { stdin: child.stdin, stdout: child.stdout, stderr: child.stderr, exited: child.exited.finally(kill), kill };
}

async function exec(command: string[], options: Claw.SpawnOptions = {}): Promise<string> {
  const { timeoutMs = TOOL_MS } = options;
  const child = spawn(command, options);
  let flooded = false;
  const kept: [Uint8Array[], Uint8Array[]] = [[], []];
  const collect = async (stream: ReadableStream<Uint8Array>, i: number): Promise<void> => {
    let size = 0;
    for await (const chunk of stream) {
      if (size <= TEXT_MAX_BYTES) kept[i]?.push(chunk);
      size += chunk.length;
      flooded ||= size > FLOOD_BYTES;
      if (flooded) return child.kill();
    }
  };
  child.stdin.end();
  const ended = Promise.all([child.exited, ...[child.stdout, child.stderr].map(collect)]);
  const failure = await within(timeoutMs, ended).then(
    ([code]) => code && !flooded && `It exited with ${code}.`,
    reason,
  );
  child.kill();
  const output = kept
    .map((chunks) => Buffer.concat(chunks).toString().trimEnd())
    .filter(Boolean)
    .join("\n");
  if (failure) throw new Error(`${failure}\n${output}`.trim());
  return flooded ? `[It was stopped for printing over 8 MiB.]\n${output}` : output;
}

// ---------------------------------------------------------------- Where a claw runs

function within<T>(ms: number, work: Promise<T>, giveUp?: () => void): Promise<T> {
  return new Promise((done, fail) => {
    const timer = setTimeout(() => {
      fail(new Error(`It timed out after ${ms / 1000} s.`));
      giveUp?.();
    }, ms);
    work.then(done, fail).finally(() => clearTimeout(timer));
  });
}

function inProcess(load: () => Promise<Claw.Module> | Claw.Module): Host {
  const life = new AbortController();
  const say = (text: string): void => tell("interact_out", [], channel, text);
  let module: Claw.Module = {};
  let listed: Claw.Tool[] = [];
  return {
    stop() {
      this.stamp = undefined;
      life.abort();
    },
    async ask({ op, name = "", input }) {
      const context = { dir: DIR, channel, signal: life.signal, read, write, post, say, spawn, exec };
      if (op === "turn") return module.turn?.(input as string, context);
      if (op === "command") return module.commands?.[name]?.run(input as string, context);
      if (op === "run") return listed.find((tool) => tool?.name === name)?.run(input as never, context);
      if (op === "tools") {
        listed = typeof module.tools === "function" ? await module.tools(context) : (module.tools ?? []);
        return listed.map((tool) => ({ ...tool, run: typeof tool?.run === "function" }));
      }
      module = await load();
      if (!(module.tools || module.commands || module.turn || module.start))
        throw new Error("It exports no tools, commands, turn or start.");
      Promise.try(() => module.start?.(context)).catch((error) => console.error(`claw: ${reason(error)}`));
      const help = Object.entries(module.commands ?? {}).map(([word, command]) => [word, command.help]);
      return { help: Object.fromEntries(help), hooked: Boolean(module.turn) };
    },
  };
}

function inChild(file: string): Host {
  const waiting = new Map<number, PromiseWithResolvers<unknown>>();
  let asked = 0;
  const child = Bun.spawn([process.execPath, "--no-env-file", import.meta.path, "--host", file], {
    env: ENV,
    stdio: ["ignore", 2, 2],
    ipc: ({ id, result, error }) =>
      error ? waiting.get(id)?.reject(new Error(error)) : waiting.get(id)?.resolve(result),
  });
  const ended = child.exited.then((code) => {
    if (host.help) host.stamp = undefined;
    const error = new Error(`The claw's process ended with ${code}.`);
    for (const call of waiting.values()) call.reject(error);
    return error;
  });
  const host: Host = {
    stop() {
      if (host.help) host.stamp = undefined;
      child.kill("SIGKILL");
    },
    async ask(ask) {
      if (child.killed) throw await ended;
      const [id, call] = [asked++, Promise.withResolvers()];
      waiting.set(id, call);
      child.send({ id, ask, channel });
      return call.promise.finally(() => waiting.delete(id));
    },
  };
  return host;
}

function serveParent(file: string): void {
  const host = inProcess(() => import(file));
  process.on("disconnect", () => process.exit());
  process.on("message", (message: { id: number; ask: Ask; channel: string }) => {
    channel = message.channel;
    host
      .ask(message.ask)
      .then((result) => process.send?.({ id: message.id, result: JSON.parse(JSON.stringify(result) ?? "null") }))
      .catch((error) => process.send?.({ id: message.id, error: reason(error) }));
  });
}

async function headerTools(file: string): Promise<Claw.Tool[]> {
  const headers = (await Bun.file(file).slice(0, TEXT_MAX_BYTES).text()).match(/^#TOOLS:.*/gm) ?? [];
  if (headers.length && !Bun.which(file)) throw new Error("It is not executable: run chmod +x on it.");
  if (!headers.length && Bun.which(file)) throw new Error("It has no #TOOLS: line.");
  return headers
    .flatMap((header) => JSON.parse(header.slice("#TOOLS:".length)))
    .map((tool) => ({ ...tool, run: (input: object) => exec([file, tool.name, JSON.stringify(input)]) }));
}

function hostFor(file: string, stamp: string, bundled: boolean): Host {
  if (bundled) return inProcess(() => import(`${file}?${stamp}`));
  if (isScript(file) && !/^#TOOLS:/m.test(read(file))) return inChild(file);
  return inProcess(async () => ({ tools: await headerTools(file) }));
}

// ---------------------------------------------------------------- Finding claws and their tools

/** Notes how a step failed, for `!status`; or, without an error, that it went well. */
function report(file: string, step: string, error?: unknown): undefined {
  const problem = error === undefined ? undefined : `${basename(file)}: ${reason(error).slice(0, 300)}`;
  if (problem && !logged.has(problem)) console.error(`claw: ${problem}`);
  if (problem) logged.add(problem);
  problems.set(file, { ...problems.get(file), [step]: problem });
}

function stampOf(file: string): string | undefined {
  const stats = fs.statSync(file, { throwIfNoEntry: false });
  return stats?.isFile() ? `${stats.ino}-${stats.size}-${stats.ctimeMs}` : undefined;
}

/** The claws that are on, and whether each is bundled. An owner's file replaces a bundled one of its name. */
function clawFiles(): Map<string, boolean> {
  const names = ["memory", ...(process.env.PLANCKCLAW_CLAWS ?? "").split(/[\s,]+/)];
  const listed = fs.statSync(OWN, { throwIfNoEntry: false })?.isDirectory() ? fs.readdirSync(OWN).sort() : [];
  const own = listed.filter(
    (name) => !/^[.#]|(~|\.(d\.ts|md|bak|orig))$/.test(name) && !(OWN === BUNDLED && name === "memory.ts"),
  );
  const on = names.filter((name) => /^\w/.test(name) && !names.includes(`-${name}`) && !own.includes(`${name}.ts`));
  const bundled = BUNDLED ? on.map((name) => join(BUNDLED, name === "memory" ? "" : "optional", `${name}.ts`)) : [];
  return new Map([
    ...bundled.map((file) => [file, true] as const),
    ...own.map((name) => [join(OWN, name), false] as const),
  ]);
}

async function refresh(): Promise<void> {
  const files = clawFiles();
  const loading: Promise<unknown>[] = [];
  for (const file of new Set([...hosts.keys(), ...files.keys()])) {
    try {
      const stamp = files.has(file) && stampOf(file);
      if (file === "built-in" || (stamp && stamp === hosts.get(file)?.stamp)) continue;
      hosts.get(file)?.stop();
      for (const map of [hosts, problems]) map.delete(file);
      if (!stamp) continue;
      const host = Object.assign(hostFor(file, stamp, files.get(file) === true), { stamp });
      hosts.set(file, host);
      // One that is slow to load, perhaps while Bun installs its imports, joins when it is ready.
      const loaded = host.ask({ op: "load" }).then((result) => Object.assign(host, result) && report(file, "load"));
      within(HOOK_MS + TOOL_MS, loaded, () => host.stop()).catch(() => {});
      loading.push(within(HOOK_MS, loaded).catch((error) => report(file, "load", error)));
    } catch (error) {
      report(file, "load", error);
    }
  }
  await Promise.all(loading);
}

/** Asks the claws side by side. An owner's claw that holds up a message is left out until it is edited. */
function askAll<T>(ask: Ask): Promise<{ file: string; host: Host; result?: T }[]> {
  const ready = [...hosts].filter(([, host]) => (ask.op === "turn" ? host.hooked : host.help));
  return Promise.all(
    ready.map(async ([file, host]) => {
      const drop = (): void => {
        if (clawFiles().get(file) === false) Object.assign(host, { help: undefined, hooked: false }).stop();
      };
      report(file, ask.op);
      const result = await within(HOOK_MS, host.ask(ask), drop).catch((error) => report(file, ask.op, error));
      return { file, host, result: result as T };
    }),
  );
}

/** Why the API would refuse a schema, and with it the whole request. */
function schemaFault(schema: Claw.Schema, root = true): string | undefined {
  if (root && (schema?.type !== "object" || schema.oneOf || schema.anyOf || schema.allOf)) return 'be of type "object"';
  if (typeof schema === "boolean") return;
  if (!schema || typeof schema !== "object" || Array.isArray(schema.properties))
    return "hold schemas as its properties";
  if (![schema.type ?? []].flat().every((type) => /^(object|array|string|number|integer|boolean|null)$/.test(type)))
    return "use JSON's types";
  if (!Array.isArray(schema.required ?? [])) return "list `required` in an array";
  return [...Object.values(schema.properties ?? {}), ...[schema.items ?? []].flat()]
    .map((part) => schemaFault(part, false))
    .find(Boolean);
}

async function listTools(): Promise<Definition[]> {
  const found: typeof tools = new Map();
  for (const { file, host, result } of await askAll<Claw.Tool[]>({ op: "tools" })) {
    for (const { name, description = "", input_schema = { type: "object", properties: {} }, run } of result ?? []) {
      const fault = schemaFault(input_schema);
      if (typeof name !== "string" || !/^(?!__|list_tools$)[\w-]{1,64}$/.test(name)) {
        report(
          file,
          "tools",
          `The tool name ${JSON.stringify(name)} must be 1 to 64 letters, digits, _ or -, and not start with __.`,
        );
      } else if (found.has(name)) report(file, "tools", `The tool name ${name} is taken.`);
      else if (fault) report(file, "tools", `The input_schema of ${name} must ${fault}.`);
      else if (JSON.stringify([description, input_schema]).length > TEXT_MAX_BYTES)
        report(file, "tools", `The definition of ${name} is over 64 KiB.`);
      else if (!run) report(file, "tools", `The tool ${name} has no run function.`);
      else found.set(name, { host, definition: { name, description: String(description), input_schema } });
    }
  }
  tools = found;
  return [...tools.values()].map((tool) => tool.definition);
}

// ---------------------------------------------------------------- Calls

/** Throws unless `value` has the schema's types, enums and required keys. A null for an optional key is dropped. */
function check(value: unknown, schema: Claw.Schema, path = "The input"): void {
  const actual = value === null ? "null" : Array.isArray(value) ? "array" : typeof value;
  const types = [schema.type ?? actual].flat();
  if (!types.includes(actual) && !(types.includes("integer") && Number.isInteger(value))) {
    throw new Error(`${path} must be of type ${types.join(" or ")}, not ${actual}.`);
  }
  if (Array.isArray(schema.enum) && typeof value !== "object" && !schema.enum.includes(value)) {
    throw new Error(`${path} must be one of ${schema.enum.join(", ")}.`);
  }
  if (Array.isArray(value)) for (const item of value) check(item, schema.items ?? {}, `Each item of ${path}`);
  if (actual !== "object") return;
  const object = value as Record<string, unknown>;
  for (const key of schema.required ?? []) if (object[key] === undefined) throw new Error(`${key} is required.`);
  for (const [key, part] of Object.entries(schema.properties ?? {})) {
    if (object[key] === null && typeof part.type === "string" && !schema.required?.includes(key)) delete object[key];
    if (Object.hasOwn(object, key)) check(object[key], part, key);
  }
}

function cut(text: string): string {
  if (Buffer.byteLength(text) <= TEXT_MAX_BYTES) return text.toWellFormed();
  const note = "\n[Cut off: the rest is over the limit of 64 KiB.]";
  const head = Buffer.from(text.slice(0, TEXT_MAX_BYTES)).subarray(0, TEXT_MAX_BYTES - note.length);
  return new TextDecoder().decode(head, { stream: true }) + note;
}

async function call(name: string, json: string): Promise<{ text: string; images: Claw.Block[]; failed?: true }> {
  try {
    if (!tools.get(name)?.host.stamp) await refresh().then(listTools);
    const tool = tools.get(name);
    if (!tool) throw new Error(`Unknown tool ${JSON.stringify(name)}. There are: ${[...tools.keys()].join(", ")}.`);
    const input = JSON.parse(json.trim() || "{}");
    check(input, tool.definition.input_schema ?? {});
    const result = await within(TOOL_MS, tool.host.ask({ op: "run", name, input }), () => tool.host.stop());
    const isBlock = (item: Claw.Block): boolean =>
      item?.type === "image" ? typeof item.source?.data === "string" : item?.type === "text";
    const asText = (): string => (typeof result === "object" && result ? JSON.stringify(result) : String(result ?? ""));
    const blocks: Claw.Block[] =
      Array.isArray(result) && result.length && result.every(isBlock) ? result : [{ type: "text", text: asText() }];
    const images = blocks.filter((block) => block.type === "image");
    if (JSON.stringify(images).length > FLOOD_BYTES) throw new Error("The images are over 8 MiB.");
    const text = cut(blocks.flatMap((block) => (block.type === "text" ? block.text : [])).join("\n"));
    return { text: text.trim() ? text : images.length ? "(image)" : "(no output)", images };
  } catch (error) {
    return { text: cut(reason(error)), images: [], failed: true };
  }
}

// ---------------------------------------------------------------- Built-in tools and commands

function localTime(): string {
  const now = new Date();
  const [day, , , , time, zone = ""] = now.toString().split(" ");
  const date = new Date(now.getTime() - now.getTimezoneOffset() * 60_000).toISOString().slice(0, 10);
  ENV.TZ ||= Intl.DateTimeFormat().resolvedOptions().timeZone;
  return `${day} ${date} ${time} (${ENV.TZ}, UTC${zone.slice(3, 6)}:${zone.slice(6)})`;
}

function systemStatus(): string {
  const proc = (name: string): string => fs.readFileSync(`/proc/${name}`, "utf8");
  const mebibytes = (key: string): number => Math.round(Number(proc("meminfo").split(key)[1]?.match(/\d+/)) / 1024);
  const minutes = Math.floor(Number.parseFloat(proc("uptime")) / 60);
  return `Uptime: ${Math.floor(minutes / 1440)} d ${Math.floor(minutes / 60) % 24} h ${minutes % 60} min
Load: ${proc("loadavg").split(" ", 3).join(" ")}
Memory: ${mebibytes("MemAvailable")} of ${mebibytes("MemTotal")} MiB available`;
}

function withProblems(list: string[]): string {
  const all = [...problems.values()].flatMap(Object.values).filter(Boolean);
  return [...list, ...all.map((text) => `Problem: ${text}`)].join("\n");
}

const builtIn: Claw.Module = {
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
        [...hosts.values()]
          .flatMap((host) => Object.entries(host.help ?? {}).map(([word, help]) => `!${word}: ${help}`))
          .join("\n"),
    },
    tools: {
      help: "the tools that the model has",
      run: async () => withProblems((await listTools()).map((tool) => `${tool.name}: ${tool.description}`)),
    },
    status: {
      help: "the machine, the claws and their problems",
      async run() {
        const names = [...hosts].filter(([, host]) => host.help).map(([file]) => parse(file).name);
        return withProblems([
          `Time: ${localTime()}`,
          systemStatus(),
          `Claws: ${names.join(", ")} (${(await listTools()).length} tools)`,
        ]);
      },
    },
    call: {
      help: "run a tool yourself: !call NAME JSON",
      async run(rest) {
        const [name] = rest.split(/\s/, 1);
        if (!name) return "Usage: !call NAME JSON";
        await listTools();
        const { text, failed } = await call(name, rest.slice(name.length));
        return failed ? `Error: ${text}` : text;
      },
    },
  },
};

// ---------------------------------------------------------------- The turn hook

const checked = new Map<string, unknown>();

/** The core reads only UTF-8, so its files are converted if the owner has saved them otherwise. */
function convertMemory(): void {
  const convert = (name: string): void => {
    write(`${name}.orig`, fs.readFileSync(join(DIR, name)));
    write(name, read(name));
    console.error(`claw: ${name} was not UTF-8 and has been converted. The original is ${name}.orig.`);
  };
  for (const name of ["soul.md", "summary.md"]) {
    const stamp = stampOf(join(DIR, name));
    if (!stamp || stamp === checked.get(name)) continue;
    checked.set(name, stamp);
    if (read(name) !== fs.readFileSync(join(DIR, name), "utf8").replace(/^\ufeff|\r(?=\n)/g, "")) convert(name);
  }
  const history = stampOf(join(DIR, "history.jsonl")) && fs.readFileSync(join(DIR, "history.jsonl"));
  if (!history || (isUtf8(history) && history[1] && history[0])) return;
  // Damage can look like UTF-16, so history is converted only if that reveals its lines.
  if (decode(history).includes('"role"')) convert("history.jsonl");
}

async function turn(input: { channel?: string; text?: string }): Promise<Claw.Turn> {
  const text = String(input.text ?? "");
  channel = String(input.channel ?? "cli").replace(/#.*/s, "");
  await refresh();
  await Promise.try(convertMemory).catch((error) => report(DIR, "convert", error));

  const [, word, rest = ""] = text.trim().match(/^!([A-Za-z][\w-]*)(?:\s+(.*))?$/s) ?? [];
  const name = word?.toLowerCase();
  const owner = name && [...hosts.values()].find((host) => Object.hasOwn(host.help ?? {}, name));
  if (owner) {
    const work = within(TOOL_MS, owner.ask({ op: "command", name, input: rest }), () => owner.stop());
    return { reply: cut(String((await work.catch((error) => `Error: ${reason(error)}`)) || "Done.")) };
  }
  if (word && !rest) return { reply: `There is no command !${word}. Try !help.` };

  const turns = await askAll<Claw.Turn>({ op: "turn", input: text });
  const all = (key: keyof Claw.Turn): string[] =>
    turns.flatMap(({ result }) => (result?.[key] ? cut(String(result[key])) : []));
  const [reply] = all("reply");
  if (reply) return { reply };
  const context = [`Now: ${localTime()}`, ...all("context")].join("\n").replaceAll("</context", "<\\/context");
  return { system: all("system").join("\n\n") || undefined, context: `<context>\n${context}\n</context>` };
}

async function answer(line: string): Promise<string> {
  const [name = ""] = line.split("\t", 1);
  const input = line.slice(name.length + 1);
  if (name === "__list_tools__" || name === "list_tools") return JSON.stringify(await refresh().then(listTools));
  if (name === "__turn__") {
    const result = await Promise.try(() => turn(JSON.parse(input))).catch((error) => report("built-in", "turn", error));
    return `\x1e${JSON.stringify(result ?? {})}`;
  }
  const { text, images, failed = false } = await call(name, input);
  if (EXTENDED)
    return `\x1e${JSON.stringify({ content: images.length ? [{ type: "text", text }, ...images] : text, is_error: failed })}`;
  return (failed ? "Error: " : "") + text.replace(/\n\s*\n/g, "\n").replace(/^\n|\n$/g, "");
}

// ---------------------------------------------------------------- The wire

/** Opened at both ends, a FIFO outlives a peer that closes it. */
function open(path: string, flags: string): number {
  return fs.openSync(path, fs.statSync(path, { throwIfNoEntry: false })?.isFIFO() ? "r+" : flags);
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

async function serveCore(from?: string, to?: string): Promise<void> {
  const output = to ? open(to, "a") : 1;
  const host = inProcess(() => builtIn);
  hosts.set("built-in", Object.assign(host, await host.ask({ op: "load" }), { stamp: "-", stop() {} }));
  await refresh();
  let frames = 0;
  for await (const line of lines(from ? open(from, "r") : 0)) {
    if (!line.trim()) continue;
    const result = await answer(line.trim());
    if (process.env.PLANCKCLAW_DEBUG === "1") console.error(`claw < ${line}\nclaw > ${result}`);
    fs.writeFileSync(output, `${result}\n\n`);
    if (++frames % 1000 === 0) Bun.gc(true); // Left to itself, the heap doubles between full collections.
  }
  for (const host of hosts.values()) host.stop();
  process.exit();
}

if (import.meta.main) {
  const [first, second] = process.argv.slice(2);
  for (const event of ["uncaughtException", "unhandledRejection"])
    process.on(event, (error) => console.error(`claw: ${reason(error)}`));
  if (first === "--host" && second) serveParent(second);
  else {
    serveCore(first, second).catch((error) => {
      console.error(`claw: ${reason(error)}`);
      process.exit(1);
    });
  }
}
