#!/usr/bin/env bun
// The chat in a terminal: what is typed goes to the core, one message at a time, and replies are printed.
//
//   bun interact-terminal.ts [REPLIES MESSAGES]     without paths: the wire is stdin and stdout, the chat /dev/tty
//
// When its input is a pipe, each line is a message, only the replies are printed, and it exits after the last.
// Ctrl-D does the same. Ctrl-C clears the line, else stops the turn, else exits with 130.
// Settings: PLANCKCLAW_DIR, PLANCKCLAW_FIFO_DIR, PLANCKCLAW_EXTENSIONS, PLANCKCLAW_MODEL_LABEL, NO_COLOR.

import * as fs from "node:fs";
import { basename, join, resolve } from "node:path";

const CHANNEL = "cli";
const EXTENDED = process.env.PLANCKCLAW_EXTENSIONS === "1";
const DIR = resolve(process.env.PLANCKCLAW_DIR || "memory");
const FIFO_DIR = process.env.PLANCKCLAW_FIFO_DIR || "/tmp/planckclaw";
const STOP_FILE = join(FIFO_DIR, "stop");
const HISTORY_FILE = join(DIR, ".terminal-history");
const HISTORY_LINES = 500;
const ATTACHMENT_MAX_BYTES = 20 * 1024 * 1024;
const NOTICE = "I was interrupted while working on that, and did not try again. Ask again if you like.";
const Exit = { Config: 78, Interrupted: 130, Terminated: 143 };

/** Where messages come from, and where replies go: a terminal, or a pair of pipes. */
interface Screen {
  show(text: string, isMarkdown?: boolean): void;
  /** Is told when a turn begins and ends. */
  setBusy(isBusy: boolean): void;
}

// ---------------------------------------------------------------- The conversation

/** The messages that wait for the turn under way, and the lines that name the files for the next one typed. */
const queue: string[] = [];
const attached: string[] = [];
let turn: { channel: string; text: string } | undefined;
let turnCount = 0;
/** The channel of the core's turn, if it has one. A job or a task that goes on after an approval is no `turn` of ours. */
let coreChannel = "";
let inputEnded = false;
let screen: Screen;
let output = 1;

function takeInput(text: string): void {
  const [, path] = text.trim().match(/^[!/]\s*attach\b:?\s*(.*)$/is) ?? [];
  if (path !== undefined && !commands().attach) screen.show(attach(path));
  else if (isCommand(text)) queue.push(text);
  else if (text.trim() || attached.length) queue.push([text, ...attached.splice(0)].filter(Boolean).join("\n"));
}

const isCommand = (text: string): boolean => /^\s*(!|\/\w+(\s|$))/.test(text);
const isStop = (text: string): boolean => /^\s*([!/]\s*)?stop[.!]*\s*$/i.test(text);

function sendNext(): void {
  if (turn) return;
  const text = queue.shift();
  if (text === undefined && inputEnded) process.exit(0);
  screen.setBusy(text !== undefined);
  if (text === undefined) return;
  turnCount += 1;
  turn = { channel: `${CHANNEL}#${process.pid}.${turnCount}`, text };
  fs.writeFileSync(output, `${EXTENDED ? turn.channel : CHANNEL}\t${toWire(text)}\n`);
}

/** The brain and the claw bridge look for the file while they work. "!stop" follows, and has it deleted. */
function stopTurn(): boolean {
  const isStopping = turn?.text === "!stop" || queue[0] === "!stop";
  if (!EXTENDED || !(turn || coreChannel) || isStopping || !fs.existsSync(FIFO_DIR)) return false;
  fs.writeFileSync(STOP_FILE, "");
  queue.unshift("!stop");
  sendNext();
  return true;
}

// After it has restarted the core, the launcher sends SIGURG. Our message may have died with the old core, or may
// still be waiting for the new one. To find out, we send an empty message, the probe, on the turn's channel with a
// "?" added. Replies keep their order, so if the probe's comes first, the turn was lost.
function probe(): void {
  if (turn) fs.writeFileSync(output, `${turn.channel}?\t\n`);
}

function takeReply(line: string): void {
  const [, to = "", text] = line.match(/^([^\t]*)\t(.*)$/s) ?? [];
  const isProbe = to.endsWith("?");
  const awaited = EXTENDED || isProbe ? turn?.channel : turn && CHANNEL;
  // A core that dies while it reads a channel leaves only the end of it to the next one.
  const answered = awaited?.endsWith(isProbe ? to.slice(0, -1) : to) ? turn : undefined;
  if (text === undefined || (isProbe && !answered)) return;
  const isMarkdown = !to.includes("#file:") && !(answered && isCommand(answered.text) && !text.includes("```"));
  if (answered) screen.setBusy(false);
  if (text.trim() !== "NO_REPLY") screen.show(isProbe ? NOTICE : fromWire(text), isMarkdown);
  if (!answered) return;
  if (coreChannel === answered.channel) coreChannel = ""; // A reply can overtake the progress line that says so.
  if (EXTENDED && answered.text === "!stop") fs.rmSync(STOP_FILE, { force: true });
  turn = undefined;
  sendNext();
}

// ---------------------------------------------------------------- Files

const readIfThere = (path: string): string => (fs.existsSync(path) ? fs.readFileSync(path, "utf8") : "");

/** The claws' commands and their help, as the claw bridge last wrote them down. */
function commands(): Record<string, string> {
  try {
    return JSON.parse(readIfThere(join(DIR, ".commands.json")));
  } catch {
    return {};
  }
}

/** A path as it is typed, or as a terminal writes it when a file is dropped there. */
function pathOf(typed: string): string {
  if (fs.existsSync(typed)) return typed;
  if (typed.startsWith("file://")) return Bun.fileURLToPath(typed);
  const unquoted = typed.match(/^['"“‘](.*)['"”’]$/s)?.[1] ?? typed.replace(/\\(.)/g, "$1");
  return unquoted.replace(/^~(?=\/|$)/, () => process.env.HOME ?? "~");
}

/** Copies a file into the inbox, where the attachments claw reads it, and returns what to tell the owner. */
function attach(typed: string): string {
  if (!typed) return "Usage: !attach PATH";
  try {
    const path = pathOf(typed);
    const stats = fs.statSync(path, { throwIfNoEntry: false });
    if (!stats?.isFile()) throw new Error(stats ? "it is not a plain file." : "there is no such file.");
    if (stats.size > ATTACHMENT_MAX_BYTES) throw new Error("it is over 20 MiB.");
    const name = `${crypto.randomUUID().slice(0, 8)}-${basename(path).replace(/[\p{C}[\]]/gu, "_")}`;
    const inbox = join(DIR, "workspace", "inbox");
    fs.mkdirSync(inbox, { recursive: true, mode: 0o700 });
    if (!fs.lstatSync(inbox).isDirectory()) throw new Error("workspace/inbox is a link.");
    fs.writeFileSync(join(inbox, name), fs.readFileSync(path), { flag: "wx", mode: 0o600 });
    attached.push(`[Attached file saved as workspace/inbox/${name}]`);
    return `${basename(path)} will go with your next message.`;
  } catch (error) {
    return `Cannot attach ${typed}: ${(error as Error).message}`;
  }
}

// ---------------------------------------------------------------- Text for a terminal

// biome-ignore-start lint/suspicious/noControlCharactersInRegex: these are the terminal's own escape sequences.
const COLOUR_CODES = /(\x1b\[[\d;]*m)/;
const PASTE_MARKS = /(\x1b\[20[01]~)/;
// biome-ignore-end lint/suspicious/noControlCharactersInRegex: as above.
const CODE = /(^ *```.*?(?:^ *```|(?!.))|`[^`\n]+`)/ms;
const BARE_URL = /(?<![(<[])\bhttps?:\/\/[^\s`<>|]*[^\s`<>|.,;:!?*)]/g;

/** Shows control characters as their symbols, so that a reply cannot drive the terminal or reorder a line. */
export function harmless(text: string): string {
  const symbol = (c: string): string => (c < " " ? String.fromCharCode(0x2400 + c.charCodeAt(0)) : "\ufffd");
  return text.replaceAll("\r\n", "\n").replace(/(?![\n\t])[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, symbol);
}

/** Changes the parts of a text that lie between the matches of a pattern. */
const between = (pattern: RegExp, text: string, change: (part: string) => string): string =>
  text
    .split(pattern)
    .map((part, i) => (i % 2 ? part : change(part)))
    .join("");

/** A chat's Markdown is looser than a document's: a line end is one, 2*3*4 is a product, and an address is exact. */
function asInChat(prose: string): string {
  const withBreaks = prose.replace(/(?<=\S)\n(?=.)/g, "  \n");
  return withBreaks.replace(/(?<=\d)\*(?=\d)/g, "\\*").replace(BARE_URL, "`$&`");
}

function render(text: string, isMarkdown: boolean, columns: number): string {
  const wrapLine = (line: string): string => Bun.wrapAnsi(line, columns, { trim: false }).replaceAll("\n ", "\n");
  if (!isMarkdown) return harmless(text).replace(/.+/g, wrapLine);
  const source = between(CODE, harmless(text), asInChat);
  const drawn = Bun.markdown.ansi(source, { columns, colors: !process.env.NO_COLOR });
  return between(COLOUR_CODES, drawn, harmless).trimEnd(); // An entity such as &#155; has become a character.
}

// ---------------------------------------------------------------- The terminal

const NEWLINE = "␤";
const SPINNER = "⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏";
const SPIN_MS = 100;
const PREVIEW_MS = 30;
/** Wiping from the very top would have tmux copy the screen into its scrollback. */
const SPARE_ROWS = 4;
const Escape = { PasteOn: "\x1b[?2004h", PasteOff: "\x1b[?2004l", ClearBelow: "\r\x1b[J" };

type Editor = import("node:readline").Interface;
type Display = import("node:tty").WriteStream;

function complete(line: string): [string[], string] {
  const [, typedPath] = line.match(/^[!/]attach\s+(.*)$/) ?? [];
  const starting = (start: string, words: string[]): [string[], string] => [
    words.filter((word) => word.startsWith(start)),
    start,
  ];
  if (typedPath === undefined) {
    const names = /^[!/]\S*$/.test(line) ? Object.keys({ ...commands(), attach: "" }) : [];
    return starting(line, names.map((name) => line[0] + name).sort());
  }
  const folder = typedPath.replace(/[^/]*$/, "");
  const path = pathOf(folder || ".");
  const entries = fs.statSync(path, { throwIfNoEntry: false })?.isDirectory()
    ? fs.readdirSync(path, { withFileTypes: true })
    : [];
  return starting(
    typedPath,
    entries.map((entry) => harmless(folder + entry.name + (entry.isDirectory() ? "/" : ""))),
  );
}

function saveHistory(lines: string[]): void {
  // Without it, only the Up key is the poorer.
  fs.writeFile(HISTORY_FILE, lines.join("\n"), { mode: 0o600 }, () => {});
}

function listenTo(editor: Editor): void {
  editor.on("history", saveHistory);
  editor.on("line", (line) => {
    if (/^\s*[!/]?exit\s*$/i.test(line)) return editor.close();
    if (!(isStop(line) && stopTurn())) takeInput(line.replaceAll(NEWLINE, "\n"));
    sendNext();
  });
  editor.on("SIGINT", () => {
    if (!editor.line) return stopTurn() || process.exit(Exit.Interrupted);
    editor.write(null, { ctrl: true, name: "e" });
    editor.write(null, { ctrl: true, name: "u" });
  });
  editor.on("SIGTSTP", () => {});
  editor.on("close", () => {
    inputEnded = true;
    sendNext();
  });
}

// Below the replies are the preview and then the line being typed. Both are wiped and drawn anew whenever either
// changes, so the preview is kept within the screen: rows that have scrolled off it could not be wiped.
function screenOf(editor: Editor, display: Display): Screen & { setPreview(text: string): void } {
  let preview = "";
  let previewRows = 0;
  let spinner: Timer | undefined;
  let redraw: Timer | undefined;

  const draw = (printed = ""): void => {
    clearTimeout(redraw);
    redraw = undefined;
    const { columns = 80, rows = 24 } = display;
    const typedRows = inputEnded ? 0 : editor.getCursorPos().rows;
    const rendered = preview && render(preview.replaceAll("\t", "  "), true, columns);
    const wrapped = Bun.wrapAnsi(rendered, columns, { hard: true, trim: false });
    const lines = preview ? wrapped.split("\n").slice(-Math.max(1, rows - typedRows - SPARE_ROWS)) : [];
    const up = previewRows + typedRows;
    previewRows = lines.length;
    // The editor redraws from as many rows up as its line had, so that many are left for it.
    const below = lines.map((line) => `${line}\n`).join("") + "\n".repeat(typedRows);
    display.write(`${up ? `\x1b[${up}A` : ""}${Escape.ClearBelow}${printed}${below}`);
    if (!inputEnded) editor.prompt(true);
  };
  // A line that is sent in mid-turn lands below the preview. It is moved above it.
  editor.prependListener("line", (line) => {
    if (!previewRows) return;
    const echo = `> ${line}`;
    previewRows += Math.ceil(Bun.stringWidth(echo) / display.columns);
    draw(`${echo}\n`);
  });
  return {
    show: (text, isMarkdown = false) => draw(`${render(text, isMarkdown, display.columns || 80)}\n\n`),
    setPreview(text) {
      preview = text;
      redraw ??= setTimeout(draw, PREVIEW_MS);
    },
    setBusy(isBusy) {
      let frame = 0;
      const spin = (): void => {
        editor.setPrompt(`${SPINNER[frame++ % SPINNER.length]} `);
        if (!inputEnded) editor.prompt(true);
      };
      clearInterval(spinner);
      if (isBusy) spinner = setInterval(spin, SPIN_MS);
      else editor.setPrompt("> ");
      preview = "";
      draw();
    },
  };
}

/** Shows the model's words as they come, and the tool at work. The brain and the claw bridge write them to a FIFO. */
async function followProgress(setPreview: (text: string) => void): Promise<void> {
  const path = join(FIFO_DIR, "progress");
  if (!fs.existsSync(path)) await Bun.spawn(["mkfifo", "-m", "600", path], { stderr: "ignore" }).exited;
  let earlier = "";
  let words = "";
  for await (const line of readLines(fs.openSync(path, "r+"))) {
    const news: { turn?: string; tool?: string; text?: string; restart?: boolean } = JSON.parse(line);
    if (news.turn) [coreChannel, earlier, words] = [news.turn, "", ""];
    if (news.turn === "") coreChannel = "";
    if (news.tool) [earlier, words] = [words ? `${earlier}${words}\n\n` : earlier, ""];
    words = news.restart ? "" : words + (news.text ?? "");
    const tool = news.tool ? `\`${news.tool.replaceAll("`", "'")}\` …` : "";
    if (coreChannel === turn?.channel) setPreview(earlier + words + tool);
  }
}

async function openTerminal(inputFd: number, outputFd: number): Promise<Screen> {
  const [{ createInterface }, { PassThrough }, tty] = await Promise.all([
    import("node:readline"),
    import("node:stream"),
    import("node:tty"),
  ]);
  const keyboard = inputFd ? new tty.ReadStream(inputFd) : process.stdin;
  const display = outputFd === 1 ? process.stdout : new tty.WriteStream(outputFd);
  const input = new PassThrough();
  const history = readIfThere(HISTORY_FILE).split("\n").filter(Boolean).map(harmless);
  const editor = createInterface({
    input,
    output: display,
    terminal: true,
    history,
    historySize: HISTORY_LINES,
    completer: complete,
  });
  const terminal = screenOf(editor, display);
  listenTo(editor);

  // Within a paste, marked by the terminal or just arriving all at once, a line end does not send.
  let isPasting = false;
  keyboard.setRawMode(true).setEncoding("utf8");
  keyboard.on("data", (keys: string) => {
    for (const part of keys.split(PASTE_MARKS)) {
      if (PASTE_MARKS.test(part)) isPasting = part.endsWith("200~");
      else input.write(part.replace(isPasting ? /\r\n?|\n/g : /(\r\n?|\n)(?=.*[^\r\n])/gs, NEWLINE));
    }
  });
  keyboard.on("end", () => editor.close()).on("error", () => editor.close());
  process.on("SIGTERM", () => process.exit(Exit.Terminated));
  process.on("exit", () => {
    keyboard.setRawMode(false);
    fs.writeFileSync(outputFd, Escape.PasteOff + Escape.ClearBelow);
  });

  const model = readIfThere(join(DIR, "model.txt")).trim() || process.env.PLANCKCLAW_MODEL_LABEL;
  display.write(Escape.PasteOn);
  terminal.show(
    `PlanckClaw${model ? ` with ${model}` : ""}. !help lists the commands, !attach PATH adds a file, and exit leaves.`,
  );
  if (EXTENDED) followProgress(terminal.setPreview).catch(() => {}); // The replies come without it.
  return terminal;
}

// ---------------------------------------------------------------- Pipes

function openPipes(): Screen {
  const readMessages = async (): Promise<void> => {
    for await (const line of readLines(0)) {
      if (!(isStop(line) && !queue.length && stopTurn())) takeInput(line.replace(/\r$/, ""));
      // Lines that arrive together are all read first, so that a "stop" among them waits its turn like any other.
      setImmediate(sendNext);
    }
    inputEnded = true;
    setImmediate(sendNext);
  };
  readMessages().catch(fail);
  return { show: (text) => fs.writeFileSync(1, `${harmless(text)}\n`), setBusy() {} };
}

async function openScreen(wireIsStdio: boolean): Promise<Screen> {
  if (wireIsStdio) return openTerminal(fs.openSync("/dev/tty", "r"), fs.openSync("/dev/tty", "w"));
  // Touching process.stdin costs time, so a pipe is ruled out first.
  const isTerminal = fs.fstatSync(0).isCharacterDevice() && process.stdin.isTTY && process.stdout.isTTY;
  return isTerminal ? openTerminal(0, 1) : openPipes();
}

function fail(error: NodeJS.ErrnoException): never {
  if (error.code === "EPIPE") process.exit(0); // Whoever read the replies has had enough.
  console.error(`terminal: ${error.message}`);
  process.exit(Exit.Config);
}

async function main([from, to]: string[]): Promise<void> {
  if (to) output = openFifo(to, "a");
  screen = await openScreen(!from);
  process.on("SIGURG", probe);
  for await (const line of readLines(from ? openFifo(from, "r") : 0)) takeReply(line);
  process.exit(0);
}

const toWire = (text: string): string => text.replaceAll("\\", "\\\\").replaceAll("\n", "\\n").replaceAll("\t", "\\t");
const ESCAPED: Record<string, string> = { n: "\n", t: "\t", "\\": "\\" };
const fromWire = (text: string): string => text.replace(/\\([nt\\])/g, (_, c) => ESCAPED[c] ?? c);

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

if (import.meta.main) await main(process.argv.slice(2)).catch(fail);
