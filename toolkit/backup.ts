// `planckclaw backup`: the memory folder and the owner's claws in one archive, read back before it counts.

import * as fs from "node:fs";
import { basename, join, resolve } from "node:path";
import * as archive from "./lib/archive.ts";
import { bytesText, FLAG, parse, printable, removeAtExit, TEXT, timestamp } from "./lib/command.ts";
import { CONFIG } from "./lib/config.ts";
import { readText } from "./lib/files.ts";
import { lock } from "./lib/libc.ts";
import { undoCompaction } from "./lib/memory.ts";
import { folders, loadEnv, SECRET_FILE, SECRET_TEXT } from "./lib/settings.ts";

const USAGE = `Usage: planckclaw backup [FILE] [--encrypt] [--passphrase-file FILE] [--json]

Writes the memory folder and your claws to FILE (default: planckclaw-backup-TIME.tar.gz). The agent may be running.

  --encrypt               encrypt with age and a passphrase; only then do config.env and other secrets go in
  --passphrase-file FILE  the same, with the passphrase from a file`;

const CONVERSATION_FILES = ["history.jsonl", "summary.md", "archive.jsonl"];
const CONVERSATION_FOLDER = /^memory(\/threads\/[^/]+)?$/;
const COMPACTION_TRIES = 100;
const RETRY_MS = 10;
/** An entry of mcp.json whose value only names a setting, which is no secret. */
const REFERENCE_ENTRY = /"[^"]*"\s*:\s*"(Bearer )?\$\{(env:)?\w+\}"\s*,?/g;
const ENV_OR_HEADERS = /(env|headers)"?\s*:\s*\{\s*[^\s}]/i;
const URL_WITH_PASSWORD = /https?:\/\/[^/\s]*@/;

/** `omitted` collects the secrets that are left out. `staged` is the backup itself, which may lie in the workspace. */
type Job = { clawsDir: string; withSecrets: boolean; omitted: string[]; staged: string };
type OpenFile = { fd: number; stats: fs.Stats };

// ---------------------------------------------------------------- Reading files that may be changing
//
// The agent only appends to a file or replaces it by rename. So an open descriptor and the size at that moment are
// as good as a copy, however long the reading takes.

function open(file: string): OpenFile | undefined {
  try {
    const fd = fs.openSync(file, "r");
    return { fd, stats: fs.fstatSync(fd) };
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "ENOENT") throw error;
  }
}

async function* chunksOf(path: string, { fd, stats: { size } }: OpenFile): archive.Chunks {
  for (let offset = 0; offset < size; ) {
    const chunk = Buffer.allocUnsafe(Math.min(archive.CHUNK_BYTES, size - offset));
    const length = fs.readSync(fd, chunk, 0, chunk.length, offset);
    if (!length) throw new Error(`${path} shrank while it was being read. Try again.`);
    offset += length;
    yield chunk.subarray(0, length);
  }
}

/** Compaction moves lines between these files, so they are opened again until none has changed meanwhile. */
async function openConversation(dir: string): Promise<Map<string, OpenFile | undefined>> {
  const stamp = (stats?: fs.Stats): string => `${stats?.ino} ${stats?.size}`;
  for (let tries = 1; tries <= 2 * COMPACTION_TRIES; tries++) {
    const files = new Map(CONVERSATION_FILES.map((name) => [name, open(join(dir, name))]));
    // A staged history that stays for long is from a compaction that failed.
    const isCompacting = tries <= COMPACTION_TRIES && fs.existsSync(join(dir, "history.jsonl.tmp"));
    const isUnchanged = (name: string): boolean =>
      stamp(files.get(name)?.stats) === stamp(fs.statSync(join(dir, name), { throwIfNoEntry: false }));
    if (!isCompacting && CONVERSATION_FILES.every(isUnchanged)) return files;
    for (const file of files.values()) if (file) fs.closeSync(file.fd);
    await Bun.sleep(RETRY_MS);
  }
  throw new Error("The conversation kept changing. Try again when the agent is less busy.");
}

// ---------------------------------------------------------------- What goes in

function holdsSecret(path: string, file: string): boolean {
  if (path.endsWith("/.git/config")) return URL_WITH_PASSWORD.test(readText(file));
  if (path !== "memory/mcp.json") return SECRET_FILE.test(path);
  const literal = readText(file).replace(REFERENCE_ENTRY, "");
  return ENV_OR_HEADERS.test(literal) || SECRET_TEXT.test(literal);
}

/** A link at the top, such as notes/ kept elsewhere, is followed. Deeper ones stay links. */
function statsOf(path: string, file: string): fs.Stats | undefined {
  const isAtTop = path.split("/").length <= 2;
  return isAtTop && fs.existsSync(file) ? fs.statSync(file) : fs.lstatSync(file, { throwIfNoEntry: false });
}

function* fileItem(path: string, file: OpenFile | undefined): Iterable<archive.Item> {
  if (!file) return;
  const { mode, mtime, size } = file.stats;
  yield { path, mode: mode & 0o777, mtime, content: { size, chunks: chunksOf(path, file) } };
  fs.closeSync(file.fd);
}

/** What `file` adds to the archive under `path`. Sockets, FIFOs and devices add nothing. */
async function* itemsAt(path: string, file: string, job: Job): AsyncIterable<archive.Item> {
  if (archive.isLocal(path, job.clawsDir) || basename(file) === basename(job.staged)) return;
  const stats = statsOf(path, file);
  if (!stats) {
    const isMisread = path.includes("\ufffd"); // Or else it has just been deleted.
    if (isMisread) console.error(`planckclaw: ${JSON.stringify(path)} is left out: its name is not UTF-8.`);
    return;
  }
  const item = { path, mode: stats.mode & 0o777, mtime: stats.mtime };
  if (stats.isSymbolicLink()) yield { ...item, link: fs.readlinkSync(file) };
  if (stats.isDirectory()) {
    yield item;
    yield* itemsIn(path, file, job);
  }
  if (!stats.isFile()) return;
  if (job.withSecrets || !holdsSecret(path, file)) yield* fileItem(path, open(file));
  else job.omitted.push(path);
}

async function* itemsIn(path: string, dir: string, job: Job): AsyncIterable<archive.Item> {
  if (!fs.existsSync(dir)) return;
  const conversation = CONVERSATION_FOLDER.test(path) ? await openConversation(dir) : new Map();
  for (const [name, file] of conversation) yield* fileItem(`${path}/${name}`, file);
  for (const name of fs.readdirSync(dir).sort()) {
    if (!conversation.has(name)) yield* itemsAt(`${path}/${name}`, join(dir, name), job);
  }
}

async function* allItems(memoryDir: string, job: Job): AsyncIterable<archive.Item> {
  yield* itemsIn("memory", memoryDir, job);
  yield* itemsIn("claws", job.clawsDir, job);
  yield* itemsAt(CONFIG, CONFIG, job);
}

// ---------------------------------------------------------------- The command

/** An agent that was killed in a compaction has left lines both in history and in the archive. */
function tidyIfStopped(memoryDir: string): void {
  const held = lock(memoryDir);
  if (held === undefined) return;
  undoCompaction(memoryDir);
  fs.closeSync(held);
}

async function verify(file: string, phrase: string): Promise<archive.Manifest> {
  const written = await archive.openArchive(file, () => phrase);
  return archive.readArchive(written, async (_, chunks) => {
    for await (const _chunk of chunks); // Reading is all it takes to have them checked.
  });
}

export async function main(args: string[]): Promise<number> {
  const { values, positionals } = parse(args, USAGE, { encrypt: FLAG, "passphrase-file": TEXT, json: FLAG }, 1);
  const { memoryDir, clawsDir } = folders(loadEnv());
  const encrypted = Boolean(values.encrypt || values["passphrase-file"]);
  const file = resolve(positionals[0] ?? `planckclaw-backup-${timestamp()}.tar.gz${encrypted ? ".age" : ""}`);
  if (!fs.existsSync(memoryDir)) throw new Error(`There is no memory folder at ${memoryDir}.`);
  if (fs.existsSync(file)) throw new Error(`${file} exists. Name another file.`);
  const phrase = encrypted ? await archive.passphrase(values["passphrase-file"], true) : "";

  tidyIfStopped(memoryDir);
  const staged = `${file}.${process.pid}.tmp`;
  const omitted: string[] = [];
  removeAtExit(staged);
  const items = allItems(memoryDir, { clawsDir, withSecrets: encrypted, omitted, staged });
  const plain = archive.writeArchive(items, omitted);
  await archive.saveChunks(staged, encrypted ? await archive.encrypt(plain, phrase) : plain);
  const files = archive.fileCount(await verify(staged, phrase));
  fs.renameSync(staged, file);

  const bytes = fs.statSync(file).size;
  const lines = [`Wrote and verified ${file}: ${files} files, ${bytesText(bytes)}.`];
  if (omitted.length) lines.push(`Secrets left out, since there is no --encrypt: ${omitted.join(", ")}`);
  console.log(values.json ? JSON.stringify({ file, files, bytes, encrypted, omitted }) : printable(lines.join("\n")));
  return 0;
}
