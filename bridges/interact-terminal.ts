#!/usr/bin/env bun
// The chat in a terminal: what is typed goes to the core, one message at a time, and replies are printed.
//
//   bun interact-terminal.ts [REPLIES MESSAGES]     without paths: the wire is stdin and stdout, the chat /dev/tty
//
// When its input is a pipe, each line is a message, only the replies are printed, and it exits after the last.
// Ctrl-D does the same; Ctrl-C exits with 130 at once.

import { openSync, statSync, writeFileSync } from "node:fs";

const CHANNEL = "cli";
const TAGGED = process.env.PLANCKCLAW_EXTENSIONS === "1";
const NOTICE = "I was interrupted while working on that, and did not try again. Ask again if you like.";
const NEWLINE = "␤";
// biome-ignore lint/suspicious/noControlCharactersInRegex: a terminal brackets a paste with escape sequences.
const PASTE_MARKS = /(\x1b\[20[01]~)/;
const SPINNER = "⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏";
const SPIN_MS = 100;
const EXIT_INTERRUPTED = 130;

type Screen = { messages: AsyncIterable<string>; show(text: string): void; wait(waiting: boolean): void };

const toWire = (text: string): string => text.replaceAll("\\", "\\\\").replaceAll("\n", "\\n").replaceAll("\t", "\\t");
const fromWire = (text: string): string =>
  text.replace(/\\([nt\\])/g, (_, c) => (c === "n" ? "\n" : c === "t" ? "\t" : c));

/** Shows control characters as their symbols, so that a reply cannot drive the terminal or reorder a line. */
export function harmless(text: string): string {
  const symbol = (c: string): string => (c < " " ? String.fromCharCode(0x2400 + c.charCodeAt(0)) : "\ufffd");
  return text.replaceAll("\r\n", "\n").replace(/(?![\n\t])[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, symbol);
}

async function terminal(inputFd: number, outputFd: number): Promise<Screen> {
  const [{ createInterface }, { PassThrough }, tty] = await Promise.all([
    import("node:readline"),
    import("node:stream"),
    import("node:tty"),
  ]);
  const keyboard = inputFd ? new tty.ReadStream(inputFd) : process.stdin;
  const output = outputFd === 1 ? process.stdout : new tty.WriteStream(outputFd);
  const input = new PassThrough();
  const editor = createInterface({ input, output, terminal: true, prompt: "> ", historySize: 500 });
  let pasting = false;
  let closed = false;
  let spinner: Timer | undefined;

  // Within a paste, marked by the terminal or just arriving all at once, a line end does not send.
  keyboard.setRawMode(true).setEncoding("utf8");
  keyboard.on("data", (keys: string) => {
    for (const part of keys.split(PASTE_MARKS)) {
      if (PASTE_MARKS.test(part)) pasting = part.endsWith("200~");
      else input.write(part.replace(pasting ? /\r\n?|\n/g : /(\r\n?|\n)(?=.*[^\r\n])/gs, NEWLINE));
    }
  });
  keyboard.on("end", () => editor.close()).on("error", () => editor.close());
  editor.on("SIGINT", () => process.exit(EXIT_INTERRUPTED)).on("SIGTSTP", () => {});
  editor.on("close", () => (closed = true));
  process.on("SIGTERM", () => process.exit(128 + 15));
  process.on("exit", () => {
    keyboard.setRawMode(false);
    writeFileSync(outputFd, "\x1b[?2004l\r\x1b[K");
  });

  const prompt = (text: string): void => {
    if (closed) return;
    editor.setPrompt(text);
    editor.prompt(true);
  };
  output.write("\x1b[?2004hPlanckClaw. !help lists the commands; Ctrl-D leaves.\n\n");
  prompt("> ");
  const typed = editor[Symbol.asyncIterator]();
  return {
    messages: (async function* () {
      for await (const line of typed) {
        if (!line.trim()) prompt("> ");
        yield line.replaceAll(NEWLINE, "\n");
      }
    })(),
    show(text) {
      // The editor redraws from as many rows up as the draft had, so that many are left for it.
      const { rows } = editor.getCursorPos();
      output.write(`${rows ? `\x1b[${rows}A` : ""}\r\x1b[J${harmless(text)}\n\n${"\n".repeat(rows)}`);
      prompt(editor.getPrompt());
    },
    wait(waiting) {
      clearInterval(spinner);
      let frame = 0;
      if (waiting) spinner = setInterval(() => prompt(`${SPINNER[frame++ % SPINNER.length]} `), SPIN_MS);
      else prompt("> ");
    },
  };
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

async function openScreen(wireIsStdio: boolean): Promise<Screen> {
  if (wireIsStdio) return terminal(openSync("/dev/tty", "r"), openSync("/dev/tty", "w"));
  if (
    !statSync("/dev/stdin", { throwIfNoEntry: false })?.isCharacterDevice() ||
    !process.stdin.isTTY ||
    !process.stdout.isTTY
  ) {
    return { messages: lines(0), show: (text) => writeFileSync(1, `${harmless(text)}\n`), wait() {} };
  }
  return terminal(0, 1);
}

async function main(from?: string, to?: string): Promise<void> {
  const screen = await openScreen(!from);
  const output = to ? open(to, "a") : 1;
  let turn: { tag: string; answered: () => void } | undefined;

  // The launcher signals that it has restarted the core. An empty message then shows whether ours was lost.
  process.on("SIGURG", () => turn && writeFileSync(output, `${CHANNEL}#${turn.tag}?\t\n`));
  const listen = async (): Promise<void> => {
    for await (const line of lines(from ? open(from, "r") : 0)) {
      const [, to = "", text] = line.match(/^([^\t]*)\t(.*)$/s) ?? [];
      const probed = to.endsWith("?");
      // A core that dies while it reads a channel leaves only the end of it to the next one.
      const answers = turn && `${CHANNEL}${TAGGED || probed ? `#${turn.tag}` : ""}${probed ? "?" : ""}`.endsWith(to);
      if (text === undefined || (probed && !answers)) continue;
      if (text.trim() !== "NO_REPLY") screen.show(probed ? NOTICE : fromWire(text));
      if (!answers) continue;
      turn?.answered();
      turn = undefined;
    }
  };
  const talk = async (): Promise<void> => {
    let count = 0;
    for await (const message of screen.messages) {
      if (!message.trim()) continue;
      const { promise, resolve } = Promise.withResolvers<void>();
      turn = { tag: `${process.pid}.${++count}`, answered: resolve };
      screen.wait(true);
      writeFileSync(output, `${CHANNEL}${TAGGED ? `#${turn.tag}` : ""}\t${toWire(message.replace(/\r$/, ""))}\n`);
      await promise;
      screen.wait(false);
    }
  };
  await Promise.race([listen(), talk()]);
}

if (import.meta.main) {
  await main(...process.argv.slice(2)).catch((error: NodeJS.ErrnoException) => {
    if (error.code === "EPIPE") return; // Whoever read the replies has had enough.
    console.error(`terminal: ${error.message}`);
    process.exit(78);
  });
  process.exit(0);
}
