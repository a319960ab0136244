// The backup format, version 1: a tar.gz, or the same encrypted with age. It holds memory/, claws/, perhaps
// config.env, and manifest.json, which has each file's SHA-256 and mode, and the folders and links.

import { join } from "node:path";
import * as z from "zod";
import { answered, usageError } from "./command.ts";
import { readText } from "./files.ts";
import { ROOT } from "./install.ts";
import { DEFAULT_CLAWS } from "./settings.ts";

const Entry = z.object({
  mode: z.int().min(0).max(0o777),
  sha256: z.string().optional(),
  link: z.string().min(1).optional(),
});
const Manifest = z.object({
  version: z.literal(1),
  entries: z.record(z.string(), Entry),
  omitted: z.array(z.string()),
});

/** An entry with neither `bytes` nor `link` is a folder. `omitted` names the secrets that were left out. */
export type Backup = { entries: Map<string, { mode: number; bytes?: Uint8Array; link?: string }>; omitted: string[] };

const sha256 = (bytes: Uint8Array): string => Bun.SHA256.hash(bytes, "hex");

/** What belongs to the program or to this run of it. An old place in a chat would have messages answered again. */
export function isLocal(path: string, clawsDir: string): boolean {
  const bundled = ["claws/optional", ...DEFAULT_CLAWS.map((name) => `claws/${name}.ts`)];
  if (clawsDir === join(ROOT, "claws") && bundled.includes(path)) return true;
  return /^memory\/(\.(run|discord|telegram)\.json.*|\.index\.sqlite.*|[^/]*\.tmp)$|^claws\/node_modules$/.test(path);
}

export function pack({ entries, omitted }: Backup): Promise<Uint8Array> {
  const listed = [...entries].map(([path, { bytes, ...entry }]) => [
    path,
    { ...entry, sha256: bytes && sha256(bytes) },
  ]);
  const manifest = JSON.stringify({ version: 1, entries: Object.fromEntries(listed), omitted });
  const files = [...entries].flatMap(([path, { bytes }]) => (bytes ? [[path, bytes]] : []));
  return new Bun.Archive({ "manifest.json": manifest, ...Object.fromEntries(files) }, { compress: "gzip" }).bytes();
}

/** Reads a backup, and throws unless all of it is whole and safe to write. */
export async function unpack(archive: Uint8Array): Promise<Backup> {
  let files: Map<string, File>;
  let manifest: z.infer<typeof Manifest>;
  try {
    files = await new Bun.Archive(Bun.gunzipSync(archive as Uint8Array<ArrayBuffer>)).files();
    manifest = Manifest.parse(await files.get("manifest.json")?.json());
  } catch {
    throw new Error("That is not a whole backup, or it is from a newer PlanckClaw.");
  }
  const entries: Backup["entries"] = new Map();
  const isSafe = (path: string): boolean =>
    /^(config\.env$|memory\/|claws\/)/.test(path) && !/(^|\/)\.{0,2}(\/|$)|\0/.test(path);
  const refuse = (path: string): never => {
    throw new Error(`The backup has an unsafe path: ${JSON.stringify(path)}`);
  };
  for (const path of [...files.keys(), ...manifest.omitted])
    if (path !== "manifest.json" && !isSafe(path)) refuse(path);
  for (const [path, { mode, sha256: expected, link }] of Object.entries(manifest.entries)) {
    // Each entry lies in a folder that came before it, so nothing is ever written through a link.
    const parent = path.split("/").length > 2 ? entries.get(path.replace(/\/[^/]*$/, "")) : { mode };
    if (!isSafe(path) || !parent || parent.link || parent.bytes || (path === "config.env" && !expected)) refuse(path);
    const bytes = expected === undefined ? undefined : await files.get(path)?.bytes();
    if (expected !== (bytes && sha256(bytes)))
      throw new Error(`The backup is damaged: ${JSON.stringify(path)} has changed or is missing.`);
    entries.set(path, bytes ? { mode, bytes } : { mode, link });
  }
  return { entries, omitted: manifest.omitted };
}

export async function passphrase(file: string | undefined, twice = false): Promise<string> {
  if (!file && !process.stdin.isTTY)
    throw usageError("Without a terminal, the passphrase comes from --passphrase-file.");
  const ask = async (message: string): Promise<string> =>
    answered((await import("@clack/prompts")).password({ message }));
  const phrase = file ? readText(file).split("\n")[0] : await ask("Passphrase");
  if (!phrase) throw new Error(file ? `${file} is missing or empty.` : "The passphrase is empty.");
  if (!file && twice && phrase !== (await ask("Once more"))) throw new Error("The passphrases differ.");
  return phrase;
}

export async function decrypt(bytes: Uint8Array, phrase: string): Promise<Uint8Array> {
  const decrypter = new (await import("age-encryption")).Decrypter();
  decrypter.addPassphrase(phrase);
  return decrypter
    .decrypt(bytes)
    .catch(() => Promise.reject(new Error("The passphrase is wrong, or the backup is damaged.")));
}
