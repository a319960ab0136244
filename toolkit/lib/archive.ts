// The backup format, version 1: a tar.gz, or the same encrypted with age. It holds memory/, claws/, perhaps
// config.env, and manifest.json, which has each file's SHA-256 and mode, and the folders and links.
//
// Archives are written and read as streams, so their size costs no memory. The manifest may come anywhere in one.
// So a reader hands over each file before it can know that the file is sound, and its caller must hold them apart
// until the whole archive has been read.

import { once } from "node:events";
import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { pipeline, Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { createGunzip, createGzip } from "node:zlib";
import * as tar from "tar-stream";
import * as z from "zod";
import { answered, usageError } from "./command.ts";
import { CONFIG } from "./config.ts";
import { readText } from "./files.ts";
import { ROOT } from "./install.ts";
import { DEFAULT_CLAWS } from "./settings.ts";

const MANIFEST = "manifest.json";
const MANIFEST_MAX_BYTES = 256 * 1024 * 1024;
export const CHUNK_BYTES = 256 * 1024;
const AGE_MAGIC = "age-encryption.org";
const KNOWN_ROOT = /^(config\.env$|memory\/|claws\/)/;
const EMPTY_OR_DOTS = /(^|\/)\.{0,2}(\/|$)|\0/;
const BUNDLED_CLAWS = ["claws/optional", ...DEFAULT_CLAWS.map((name) => `claws/${name}.ts`)];
const LOCAL = [
  /^memory\/\.(run|discord|telegram)\.json/, // With an old place in a chat, messages would be answered again.
  /^memory\/\.index\.sqlite/,
  /^memory\/\.(outbox|approval-waiting)$/,
  /^memory\/(threads\/[^/]+\/)?[^/]*\.tmp$/,
  /^claws\/node_modules$/,
];

/** An entry with neither `sha256` nor `link` is a folder. `omitted` names the secrets that were left out. */
const Manifest = z.object({
  version: z.literal(1),
  entries: z.record(
    z.string(),
    z.object({ mode: z.int().min(0).max(0o777), sha256: z.string().optional(), link: z.string().min(1).optional() }),
  ),
  omitted: z.array(z.string()),
});
export type Manifest = z.infer<typeof Manifest>;

export type Chunks = AsyncIterable<Uint8Array>;
export type Content = { size: number; chunks: Chunks | Uint8Array[] };
/** A file, a link, or else a folder. */
export type Item = { path: string; mode: number; content?: Content; link?: string; mtime?: Date };

/** What is wrong with an archive, as opposed to with the disk. */
class ArchiveError extends Error {}

const notWhole = (): Error => new ArchiveError("That is not a whole backup, or it is from a newer PlanckClaw.");
const unsafePath = (path: string): Error => new ArchiveError(`The backup has an unsafe path: ${JSON.stringify(path)}`);
const damaged = (path: string): Error =>
  new ArchiveError(`The backup is damaged: ${JSON.stringify(path)} has changed or is missing.`);
const undecryptable = (): Error => new ArchiveError("The passphrase is wrong, or the backup is damaged.");

export const contentOf = (bytes: Uint8Array): Content => ({ size: bytes.length, chunks: [bytes] });
export const fileCount = ({ entries }: Manifest): number => Object.values(entries).filter((e) => e.sha256).length;

/** What belongs to the program or to one run of it. It is neither backed up nor replaced. */
export function isLocal(path: string, clawsDir: string): boolean {
  if (clawsDir === join(ROOT, "claws") && BUNDLED_CLAWS.includes(path)) return true;
  return LOCAL.some((pattern) => pattern.test(path));
}

async function* hashed(chunks: Content["chunks"], hash: Bun.SHA256): Chunks {
  for await (const chunk of chunks) {
    hash.update(chunk);
    yield chunk;
  }
}

/** Writes a new file, through to the disk. */
export async function saveChunks(path: string, chunks: Chunks): Promise<void> {
  const fd = fs.openSync(path, "wx", 0o600);
  try {
    for await (const chunk of chunks) fs.writeFileSync(fd, chunk);
    fs.fsyncSync(fd);
  } finally {
    fs.closeSync(fd);
  }
}

// ---------------------------------------------------------------- Writing

/** Returns a file's SHA-256. */
async function addItem(pack: tar.Pack, { path: name, mode, mtime, content, link }: Item): Promise<string | undefined> {
  const otherType = link ? "symlink" : "directory";
  const entry = pack.entry({
    name,
    mode,
    mtime,
    type: content ? "file" : otherType,
    size: content?.size,
    linkname: link,
  });
  const written = once(entry, "close");
  written.catch(() => {}); // Awaited below, unless the same failure is thrown sooner.
  const hash = new Bun.SHA256();
  for await (const chunk of hashed(content?.chunks ?? [], hash)) {
    if (!entry.write(chunk)) await once(entry, "drain");
  }
  entry.end(undefined);
  await written;
  return content && hash.digest("hex");
}

async function addItems(pack: tar.Pack, items: AsyncIterable<Item> | Item[], omitted: string[]): Promise<void> {
  const manifest: Manifest = { version: 1, entries: {}, omitted };
  for await (const item of items) {
    manifest.entries[item.path] = { mode: item.mode, link: item.link, sha256: await addItem(pack, item) };
  }
  await addItem(pack, { path: MANIFEST, mode: 0o600, content: contentOf(Buffer.from(JSON.stringify(manifest))) });
  pack.finalize();
}

/** The bytes of an archive. A folder must come before what is in it. `omitted` is read after the last item. */
export function writeArchive(items: AsyncIterable<Item> | Item[], omitted: string[]): Chunks {
  const pack = tar.pack();
  const gzip = createGzip({ chunkSize: CHUNK_BYTES });
  addItems(pack, items, omitted).catch((error) => pack.destroy(error));
  // A failure reaches whoever reads the result, so the callback has nothing to do.
  return pipeline(Readable.from(pack), gzip, () => {});
}

// ---------------------------------------------------------------- Reading

const isSafe = (path: string): boolean => KNOWN_ROOT.test(path) && !EMPTY_OR_DOTS.test(path);

/** Reports any failure to read a stream as `failure`, unless it has a better name already. */
async function* failingAs<T>(failure: () => Error, stream: AsyncIterable<T>): AsyncIterable<T> {
  try {
    yield* stream;
  } catch (error) {
    throw error instanceof ArchiveError ? error : failure();
  }
}

async function parseManifest(chunks: Chunks): Promise<Manifest> {
  const bytes = await buffer(chunks);
  try {
    return Manifest.parse(JSON.parse(bytes.toString()));
  } catch {
    throw notWhole();
  }
}

/** Every entry must lie in a folder that is listed before it, so that nothing is ever written through a link. */
function checkManifest({ entries, omitted }: Manifest, sums: Map<string, string>): void {
  const folders = new Set([".", "memory", "claws"]);
  for (const [path, { sha256, link }] of Object.entries(entries)) {
    if (!isSafe(path) || !folders.has(dirname(path)) || (path === CONFIG && !sha256)) throw unsafePath(path);
    if (sha256 !== sums.get(path)) throw damaged(path);
    if (!sha256 && !link) folders.add(path);
  }
  for (const path of omitted) if (!isSafe(path)) throw unsafePath(path);
  for (const path of sums.keys()) if (!entries[path]) throw damaged(path);
}

/** Hands each file to `take`, which must read all of it. Throws unless the archive is whole and safe to write. */
export async function readArchive(
  archive: Chunks | Uint8Array[],
  take: (path: string, chunks: Chunks) => Promise<unknown>,
): Promise<Manifest> {
  const extract = tar.extract();
  const gunzip = createGunzip({ chunkSize: CHUNK_BYTES });
  pipeline(Readable.from(archive, { objectMode: false }), gunzip, extract, (error) => error && extract.destroy(error));
  const sums = new Map<string, string>();
  let manifest: Manifest | undefined;

  for await (const entry of failingAs(notWhole, extract)) {
    const { name, type, size = 0 } = entry.header;
    const chunks = failingAs(notWhole, entry as Chunks);
    if (name === MANIFEST && size <= MANIFEST_MAX_BYTES) {
      manifest = await parseManifest(chunks);
    } else if (type !== "file") {
      entry.resume(); // Folders and links are made from the manifest alone.
    } else {
      if (!isSafe(name) || sums.has(name)) throw unsafePath(name);
      const hash = new Bun.SHA256();
      await take(name, hashed(chunks, hash));
      sums.set(name, hash.digest("hex"));
    }
  }
  if (!manifest) throw notWhole();
  checkManifest(manifest, sums);
  return manifest;
}

// ---------------------------------------------------------------- Small archives, held in memory

export type Backup = { entries: Map<string, { mode: number; bytes?: Uint8Array; link?: string }>; omitted: string[] };

export function pack({ entries, omitted }: Backup): Promise<Uint8Array> {
  const items = [...entries].map(([path, { bytes, ...rest }]) => ({
    path,
    ...rest,
    content: bytes && contentOf(bytes),
  }));
  return buffer(writeArchive(items, omitted));
}

export async function unpack(archive: Uint8Array): Promise<Backup> {
  const files = new Map<string, Uint8Array>();
  const manifest = await readArchive([archive], async (path, chunks) => files.set(path, await buffer(chunks)));
  const listed = Object.entries(manifest.entries);
  const entries = new Map(listed.map(([path, { mode, link }]) => [path, { mode, link, bytes: files.get(path) }]));
  return { entries, omitted: manifest.omitted };
}

// ---------------------------------------------------------------- Encryption

export async function passphrase(file: string | undefined, twice = false): Promise<string> {
  if (file) {
    const [firstLine] = readText(file).split("\n");
    if (!firstLine) throw new Error(`${file} is missing or empty.`);
    return firstLine;
  }
  if (!process.stdin.isTTY) throw usageError("Without a terminal, the passphrase comes from --passphrase-file.");
  const { password } = await import("@clack/prompts");
  const phrase = await answered(password({ message: "Passphrase" }));
  if (!phrase) throw new Error("The passphrase is empty.");
  const repeated = twice ? await answered(password({ message: "Once more" })) : phrase;
  if (repeated !== phrase) throw new Error("The passphrases differ.");
  return phrase;
}

/** A web stream, as age takes it, that reads no further ahead than it is asked to. */
function toWebStream(chunks: Chunks): ReadableStream<Uint8Array> {
  const iterator = chunks[Symbol.asyncIterator]();
  return new ReadableStream({
    async pull(controller) {
      const { done, value } = await iterator.next();
      if (done) controller.close();
      else controller.enqueue(value);
    },
  });
}

export async function encrypt(archive: Chunks, phrase: string): Promise<Chunks> {
  const { Encrypter } = await import("age-encryption");
  const encrypter = new Encrypter();
  encrypter.setPassphrase(phrase);
  return encrypter.encrypt(toWebStream(archive));
}

async function decryptChunks(encrypted: Chunks, phrase: string): Promise<Chunks> {
  const { Decrypter } = await import("age-encryption");
  const decrypter = new Decrypter();
  decrypter.addPassphrase(phrase);
  try {
    return failingAs(undecryptable, await decrypter.decrypt(toWebStream(encrypted)));
  } catch {
    throw undecryptable();
  }
}

/** For a small archive, held in memory. */
export async function decrypt(bytes: Uint8Array, phrase: string): Promise<Uint8Array> {
  return buffer(await decryptChunks(new Blob([bytes as Uint8Array<ArrayBuffer>]).stream(), phrase));
}

/** A backup file's tar.gz. The passphrase is asked for only if the file is encrypted. */
export async function openArchive(path: string, getPhrase: () => string | Promise<string>): Promise<Chunks> {
  const file = fs.createReadStream(path, { highWaterMark: CHUNK_BYTES });
  await once(file, "readable");
  const start: Buffer | null = file.read();
  if (start) file.unshift(start);
  const isEncrypted = start?.toString("latin1", 0, AGE_MAGIC.length) === AGE_MAGIC;
  return isEncrypted ? decryptChunks(file, await getPhrase()) : file;
}
