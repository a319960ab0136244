// `planckclaw ask`: sends one message to the agent's socket, which claws/ask.ts describes, and prints the reply.
//
// If no agent runs, it starts one that serves this caller only, with this same file as its chat bridge.
// Callers that come meanwhile wait until that one has gone, and then start their own.

import { closeSync, existsSync, openSync } from "node:fs";
import { createConnection } from "node:net";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { Readable } from "node:stream";
import { isatty } from "node:tty";
import { type Answer, DATA_MAX_BYTES, type Request, SOCKET } from "../claws/ask.ts";
import { FLAG, parse, printable, printableJson, usageError } from "./lib/command.ts";
import { SetupError } from "./lib/config.ts";
import { decode } from "./lib/files.ts";
import { requirePlatform } from "./lib/install.ts";
import { isRunning } from "./lib/memory.ts";
import { type Env, folders, loadEnv, splitList } from "./lib/settings.ts";

const USAGE = `Usage: planckclaw ask [--notify] [--json] TEXT

Sends TEXT to the agent and prints its reply. If no agent runs, one is started for this message.
Piped input goes with it as data: df -h | planckclaw ask "anything wrong?"

  --notify  send the reply to your chat instead
  --json    print the reply, the outcome, the model and the tokens used, as JSON

Exits with 1 if the turn fails.`;

const RETRY_MS = 25;
/** How long an agent that runs may take to open its socket. */
const LISTEN_MS = 20_000;
const STDIN_HINT_MS = 5000;
const GOOD_OUTCOMES = ["answered", "replied", "silent"];
const CUT_NOTE = `\n[Cut off: the rest is over the limit of ${DATA_MAX_BYTES / 1024} KiB.]`;
/** The journal's line for each turn, which is no news to the caller, and which cron would mail. */
const TURN_LOG = /^\d{4}-\d\d-\d\d [\d:]+ \w+ on .*\n/gm;
const INTERRUPTED = "The agent stopped before it had answered. A tool may have acted, so it was not asked again.";

const warn = (line: string): void => console.error(`planckclaw: ${line}`);

export async function main(args: string[]): Promise<number> {
  const { values, positionals } = parse(args, USAGE, { notify: FLAG, json: FLAG }, Number.POSITIVE_INFINITY);
  requirePlatform();
  const env = loadEnv();
  if (splitList(env.PLANCKCLAW_CLAWS).includes("-ask") || env.PLANCKCLAW_EXTENSIONS === "0") {
    throw new SetupError("This needs the ask claw. Remove -ask from PLANCKCLAW_CLAWS, or PLANCKCLAW_EXTENSIONS=0.");
  }
  const text = positionals.join(" ");
  const piped = await readPiped();
  if (!text.trim() && !piped) throw usageError("There is nothing to ask.");
  // The agent's launcher tells only a terminal of a new folder that no setting names, and this is its terminal.
  const { memoryDir } = folders(env);
  if (!existsSync(memoryDir) && !env.PLANCKCLAW_DIR && isatty(2)) warn(`Making a new memory folder, ${memoryDir}`);
  const message = text.trim() ? { text, data: piped } : { text: piped, outside: true };

  const { answer, hadChat } = await ask({ ...message, notify: values.notify, caller: crypto.randomUUID() }, env);
  const { outcome = "failed", reply = "", model, usage } = answer;
  const succeeded = GOOD_OUTCOMES.includes(outcome);
  const wentToChat = values.notify && hadChat;
  if (values.notify && !hadChat) warn("No agent was running, so nothing was sent to your chat.");
  if (values.json) await print(printableJson({ reply, outcome, model, usage }));
  else if (!succeeded) warn(printable(reply));
  else if (reply && !wentToChat) await print(isatty(1) ? printable(reply) : reply);
  return succeeded ? 0 : 1;
}

/** Unlike console.log, it ends only when a slow pipe has taken it all. */
const print = (text: string): Promise<unknown> => new Promise((done) => process.stdout.write(`${text}\n`, done));

/** Standard input as text, unless it is a terminal. No more is read than can be sent. */
async function readPiped(): Promise<string> {
  if (isatty(0)) return "";
  const hint = setTimeout(warn, STDIN_HINT_MS, "Waiting for piped input to end. If there is none, add </dev/null.");
  let bytes = Buffer.alloc(0);
  for await (const chunk of Bun.stdin.stream()) {
    bytes = Buffer.concat([bytes, chunk]);
    if (bytes.length > DATA_MAX_BYTES * 4) break; // Enough in any encoding.
  }
  clearTimeout(hint);
  const text = decode(bytes).trimEnd();
  if (text.includes("\0")) throw new Error("The piped input is not text.");
  if (Buffer.byteLength(text) <= DATA_MAX_BYTES) return text;
  warn(`Only the first ${DATA_MAX_BYTES / 1024} KiB of the piped input is sent.`);
  const head = Buffer.from(text).subarray(0, DATA_MAX_BYTES - CUT_NOTE.length);
  return new TextDecoder().decode(head, { stream: true }) + CUT_NOTE;
}

// ---------------------------------------------------------------- Reaching an agent

/** Tries until an agent has taken the request, and starts one whenever none runs. */
async function ask(request: Request, env: Env): Promise<{ answer: Answer; hadChat: boolean }> {
  const { memoryDir } = folders(env);
  let own: OwnAgent | undefined;
  let deadline = Date.now() + LISTEN_MS;
  try {
    while (Date.now() < deadline) {
      const answer = await send(request, memoryDir);
      if (answer && answer.status !== "later") {
        const wasOwnAgent = await own?.stop();
        return { answer, hadChat: !wasOwnAgent };
      }
      if (own?.hasExited()) {
        if (await own.stop()) throw new SetupError("No agent runs, and one could not be started.");
        own = undefined;
      }
      const mustStart = !own && !isRunning(memoryDir);
      if (mustStart) own = startAgent(request, env);
      if (answer || mustStart) deadline = Date.now() + LISTEN_MS;
      await Bun.sleep(RETRY_MS);
    }
    throw new Error(`The agent on ${memoryDir} takes no messages. Restart it, with the ask claw on.`);
  } finally {
    await own?.stop();
  }
}

/** The agent's last line. Nothing if no agent took the request, in which case it is safe to send again. */
async function send(request: Request, memoryDir: string): Promise<Answer | undefined> {
  if (!existsSync(join(memoryDir, SOCKET))) return;
  const folder = openSync(memoryDir, "r"); // This keeps the socket's path within its limit of 108 bytes.
  const socket = createConnection(`/proc/self/fd/${folder}/${SOCKET}`);
  const received: Buffer[] = [];
  socket.on("data", (chunk: Buffer) => received.push(chunk));
  socket.on("error", () => {}); // It closes next.
  socket.write(`${JSON.stringify(request)}\n`);
  await new Promise((done) => socket.on("close", done));
  closeSync(folder);

  const wholeLines = Buffer.concat(received).toString().split("\n").slice(0, -1);
  const answer: Answer | undefined = JSON.parse(wholeLines.at(-1) ?? "null") ?? undefined;
  return answer?.status === "queued" ? { status: "ended", outcome: "failed", reply: INTERRUPTED } : answer;
}

// ---------------------------------------------------------------- An agent for one message

type OwnAgent = {
  hasExited(): boolean;
  /** Waits until it has stored the turn and gone. False if it never ran, because another agent was first. */
  stop(): Promise<boolean>;
};

function startAgent({ caller }: Request, env: Env): OwnAgent {
  const claws = splitList(env.PLANCKCLAW_CLAWS).filter((name) => name !== "api"); // It opens no port.
  const launcher = join(import.meta.dirname, "../launch.ts");
  const child = Bun.spawn([process.execPath, "--no-env-file", launcher, "--interact", import.meta.filename], {
    env: { ...process.env, PLANCKCLAW_CLAWS: claws.join(), PLANCKCLAW_ONLY_CALLER: caller },
    stdio: ["pipe", "ignore", "pipe"],
  });
  const hasRun = Promise.all([child.stderr.text(), child.exited]).then(([log]) => {
    if (log.includes("already running")) return false;
    const news = log.replace(TURN_LOG, "").trimEnd();
    if (news) console.error(printable(news));
    return true;
  });
  return {
    hasExited: () => child.exitCode !== null || child.signalCode !== null,
    stop() {
      void child.stdin.end();
      return hasRun;
    },
  };
}

/** That agent's chat. It logs what claws `say`, and ends with its input, which the caller holds: even a killed one. */
async function serveAsChat(replies: string): Promise<void> {
  const fifo = Bun.file(openSync(replies, "r+")).stream();
  createInterface({ input: Readable.fromWeb(fifo as never) }).on("line", (line) => {
    const said = line.slice(line.indexOf("\t") + 1);
    if (said !== "NO_REPLY") console.error(said.replace(/\\([nt\\])/g, (sequence) => JSON.parse(`"${sequence}"`)));
  });
  await Bun.stdin.bytes();
  process.exit(0);
}

if (import.meta.main) await serveAsChat(process.argv[2] ?? "");
