// What the tests, the benchmark and the soak share: folders, processes and pipes that clean up after themselves.

import {
  closeSync,
  existsSync,
  lstatSync,
  mkdirSync,
  mkdtempSync,
  openSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";

export const ROOT = join(import.meta.dirname, "../..");
export const CORE = join(ROOT, "planckclaw");
export const BUN = process.execPath;
export const KIB = 1024;
export const MIB = 1024 * KIB;

const undo = [];
export const defer = (action) => undo.push(action);
export async function cleanUp() {
  while (undo.length) await undo.pop()();
}

/** Writes `{path: content}` under `dir`. A script is made executable. */
export function put(dir, files) {
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(dirname(join(dir, path)), { recursive: true, mode: 0o700 });
    writeFileSync(join(dir, path), content, { mode: String(content).startsWith("#!") ? 0o700 : 0o600 });
  }
}

export function folder(files = {}) {
  const dir = mkdtempSync(join(tmpdir(), "planckclaw-test-"));
  defer(() => rmSync(dir, { recursive: true, force: true, maxRetries: 5 }));
  put(dir, files);
  return dir;
}

export const read = (...path) => (existsSync(join(...path)) ? readFileSync(join(...path), "utf8") : "");
export const parseLines = (text) =>
  text
    .split("\n")
    .filter(Boolean)
    .map((line) => JSON.parse(line));
export const range = (length, make = (i) => i) => Array.from({ length }, (_, i) => make(i));
export const utf16 = (text) => Buffer.from(`\ufeff${text}`, "utf16le");

/** History lines for texts that alternate between the owner and the assistant. */
export const historyOf = (texts) =>
  texts.map((content, i) => `${JSON.stringify({ role: i % 2 ? "assistant" : "user", content })}\n`).join("");
export const exchanges = (count) => historyOf(range(count, (i) => [`q${i}`, `a${i}`]).flat());

export const toWire = (text) => text.replaceAll("\\", "\\\\").replaceAll("\n", "\\n").replaceAll("\t", "\\t");
export const fromWire = (text) => text.replace(/\\([nt\\])/g, (_, c) => ({ n: "\n", t: "\t" })[c] ?? c);

/** A seeded generator of numbers from 0 up to 1 (mulberry32). */
export function seeded(seed) {
  let state = seed;
  return () => {
    state = (state + 0x6d2b79f5) | 0;
    let t = Math.imul(state ^ (state >>> 15), state | 1);
    t ^= t + Math.imul(t ^ (t >>> 7), t | 61);
    return ((t ^ (t >>> 14)) >>> 0) / 2 ** 32;
  };
}

/** A list of events that a test can wait on. */
export class Log {
  all = [];
  #taken = 0;
  #changed = Promise.withResolvers();
  push(item) {
    this.all.push(item);
    this.#changed.resolve();
    this.#changed = Promise.withResolvers();
  }
  async until(test) {
    while (!test(this.all)) await this.#changed.promise;
  }
  async find(test) {
    await this.until((all) => all.some(test));
    return this.all.find(test);
  }
  async next() {
    const index = this.#taken++;
    await this.until((all) => all.length > index);
    return this.all[index];
  }
}

/** For a condition that raises no event, such as the end of a process that is not our child. */
export async function eventually(test) {
  const deadline = Date.now() + 30_000;
  while (!(await test())) {
    if (Date.now() > deadline) throw new Error(`Never came true: ${test}`);
    await Bun.sleep(5);
  }
}

export function isAlive(pid) {
  try {
    return !/\) [ZX]/.test(readFileSync(`/proc/${pid}/stat`, "utf8"));
  } catch {
    return false;
  }
}

/** Hands each frame of a stream to `take`, as bytes, one at a time. */
export function onFrames(stream, delimiter, take) {
  const reader = stream.getReader();
  defer(() => reader.cancel().catch(() => {}));
  return (async () => {
    let rest = Buffer.alloc(0);
    for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
      let from = Math.max(0, rest.length - 1);
      rest = Buffer.concat([rest, chunk.value]);
      for (let end = rest.indexOf(delimiter, from); end >= 0; end = rest.indexOf(delimiter, from)) {
        await take(rest.subarray(0, end));
        rest = rest.subarray(end + delimiter.length);
        from = 0;
      }
    }
    if (rest.length) await take(rest);
  })();
}

export function openFifo(path) {
  const fd = openSync(path, "r+");
  defer(() => closeSync(fd));
  return fd;
}

/** Nothing of the machine's environment but PATH, so that no key or base URL is inherited. */
export const cleanEnv = (dir, env = {}) => ({
  PATH: `${dirname(BUN)}:${process.env.PATH}`,
  HOME: dir,
  TZ: "UTC",
  PLANCKCLAW_FIFO_DIR: join(dir, "fifo"),
  ...env,
});

/** Starts a program in `dir`, and logs its output frames and its lines on stderr. */
export function start(command, { dir = folder(), env = {}, delimiter = "\n" } = {}) {
  const child = Bun.spawn(command, { cwd: dir, env: cleanEnv(dir, env), stdio: ["pipe", "pipe", "pipe"] });
  const out = new Log();
  const err = new Log();
  const closed = Promise.all([
    onFrames(child.stdout, delimiter, (frame) => out.push(frame.toString())),
    onFrames(child.stderr, "\n", (line) => err.push(line.toString())),
  ]);
  const stop = (signal = "SIGTERM") => {
    child.kill(signal);
    return child.exited;
  };
  defer(() => stop("SIGKILL"));
  const write = (text) => {
    child.stdin.write(text);
    child.stdin.flush();
  };
  /** Closes its input and waits for it to end. */
  const end = async () => {
    await child.stdin.end();
    const code = await child.exited;
    await closed;
    return { code, stdout: out.all.join(delimiter), stderr: err.all.join("\n") };
  };
  return { child, dir, out, err, write, stop, end };
}

export function run(command, { input = "", ...options } = {}) {
  const started = start(command, options);
  if (input) started.write(input);
  return started.end();
}

/** A server on a free loopback port. */
export function serve(options) {
  const server = Bun.serve({ hostname: "127.0.0.1", port: 0, idleTimeout: 0, ...options });
  defer(() => void server.stop(true));
  return { server, url: `http://127.0.0.1:${server.port}` };
}

/** Starts a program in a pseudo-terminal. `shows` waits for a text after the one that it last saw. */
export function inTerminal(command, { dir = folder(), env = {} } = {}) {
  const output = new Log();
  const screen = () => Buffer.concat(output.all).toString();
  const terminal = { cols: 160, rows: 40, data: (_, bytes) => output.push(Buffer.from(bytes)) };
  const child = Bun.spawn(command, { cwd: dir, env: cleanEnv(dir, { TERM: "xterm", ...env }), terminal });
  defer(async () => {
    child.kill("SIGKILL");
    await child.exited;
    child.terminal.close();
  });
  let seen = 0;
  const shows = async (text) => {
    await output.until(() => screen().includes(text, seen));
    seen = screen().indexOf(text, seen) + text.length;
  };
  return { dir, screen, shows, type: (keys) => child.terminal.write(keys), exited: child.exited };
}

/** Every file, link and folder under `dir`, with its mode and content. */
export function snapshot(dir) {
  const describe = (name) => {
    const path = join(dir, name);
    const stats = lstatSync(path);
    if (stats.isSymbolicLink()) return [name, { mode: stats.mode, content: readlinkSync(path) }];
    const content = stats.isDirectory() ? snapshot(path) : readFileSync(path, "hex");
    return [name, { mode: stats.mode, content }];
  };
  return Object.fromEntries(readdirSync(dir).map(describe));
}

export const configOf = (env) =>
  Object.entries(env)
    .map(([name, value]) => `${name}=${value}\n`)
    .join("");
