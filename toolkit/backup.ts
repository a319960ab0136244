// `planckclaw backup`: the memory folder and the owner's claws in one archive, read back before it counts.

import * as fs from "node:fs";
import { join, resolve } from "node:path";
import { type Backup, decrypt, isLocal, pack, passphrase, unpack } from "./lib/archive.ts";
import { bytesText, FLAG, parse, TEXT, timestamp } from "./lib/command.ts";
import { CONFIG } from "./lib/config.ts";
import { decode } from "./lib/files.ts";
import { lock } from "./lib/libc.ts";
import { undoCompaction } from "./lib/memory.ts";
import { folders, loadEnv, SECRET_FILE, SECRET_TEXT } from "./lib/settings.ts";

const USAGE = `Usage: planckclaw backup [FILE] [--encrypt] [--passphrase-file FILE] [--json]

Writes the memory folder and your claws to FILE (default: planckclaw-backup-TIME.tar.gz). The agent may be running.

  --encrypt               encrypt with age and a passphrase; only then do config.env and other secrets go in
  --passphrase-file FILE  the same, with the passphrase from a file`;

const CONVERSATION = ["history.jsonl", "summary.md", "archive.jsonl"];
const TRIES = 100;

function isSecret(path: string, bytes?: Buffer): boolean {
  if (path !== "memory/mcp.json") return SECRET_FILE.test(path) && bytes !== undefined;
  // A value that only names a setting, as ${TOKEN} does, is no secret.
  const literal = decode(bytes ?? Buffer.alloc(0)).replace(/"[^"]*"\s*:\s*"(Bearer )?\$\{\w+\}"\s*,?/g, "");
  return /(env|headers)"?\s*:\s*\{\s*[^\s}]/i.test(literal) || SECRET_TEXT.test(literal);
}

/** Compaction moves lines between these files, so they are read again until none changed meanwhile. */
async function readConversation(dir: string): Promise<[string, Buffer][]> {
  const stamps = (): string =>
    CONVERSATION.map((name) => fs.statSync(join(dir, name), { throwIfNoEntry: false }))
      .map((s) => `${s?.ino} ${s?.size}`)
      .join();
  for (let tries = 1; tries <= TRIES * 2; tries++) {
    const before = stamps();
    const files = CONVERSATION.filter((name) => fs.existsSync(join(dir, name))).map((name): [string, Buffer] => [
      name,
      fs.readFileSync(join(dir, name)),
    ]);
    // A staged history that stays is from a compaction that failed.
    if ((tries > TRIES || !fs.existsSync(join(dir, "history.jsonl.tmp"))) && before === stamps()) return files;
    await Bun.sleep(10);
  }
  throw new Error("The conversation kept changing. Try again when the agent is less busy.");
}

export async function main(args: string[]): Promise<number> {
  const { values, positionals } = parse(args, USAGE, { encrypt: FLAG, "passphrase-file": TEXT, json: FLAG }, 1);
  const { memoryDir, clawsDir } = folders(loadEnv());
  const encrypted = Boolean(values.encrypt || values["passphrase-file"]);
  const out = resolve(positionals[0] ?? `planckclaw-backup-${timestamp()}.tar.gz${encrypted ? ".age" : ""}`);
  if (!fs.existsSync(memoryDir)) throw new Error(`There is no memory folder at ${memoryDir}.`);
  if (fs.existsSync(out)) throw new Error(`${out} exists. Name another file.`);
  const phrase = encrypted ? await passphrase(values["passphrase-file"], true) : "";

  const backup: Backup = { entries: new Map(), omitted: [] };
  const add = (path: string, file: string): void => {
    // A link at the top, such as notes/ kept elsewhere, is followed. Deeper ones stay links.
    const stats = (path.split("/").length <= 2 && fs.existsSync(file) ? fs.statSync : fs.lstatSync)(file, {
      throwIfNoEntry: false,
    });
    if (!stats || isLocal(path, clawsDir) || !(stats.isFile() || stats.isDirectory() || stats.isSymbolicLink())) return;
    const bytes = stats.isFile() ? fs.readFileSync(file) : undefined;
    if (!encrypted && isSecret(path, bytes)) return void backup.omitted.push(path);
    backup.entries.set(path, {
      mode: stats.mode & 0o777,
      bytes,
      link: stats.isSymbolicLink() ? fs.readlinkSync(file) : undefined,
    });
    if (stats.isDirectory()) addAll(path, file);
  };
  const addAll = (path: string, dir: string): void => {
    for (const name of fs.existsSync(dir) ? fs.readdirSync(dir).sort() : []) add(`${path}/${name}`, join(dir, name));
  };
  const stopped = lock(memoryDir);
  if (stopped !== undefined) {
    undoCompaction(memoryDir);
    fs.closeSync(stopped);
  }
  addAll("memory", memoryDir);
  addAll("claws", clawsDir);
  add(CONFIG, CONFIG);
  for (const [name, bytes] of await readConversation(memoryDir)) {
    backup.entries.set(`memory/${name}`, { mode: backup.entries.get(`memory/${name}`)?.mode ?? 0o600, bytes });
  }

  let bytes = await pack(backup);
  if (encrypted) {
    const encrypter = new (await import("age-encryption")).Encrypter();
    encrypter.setPassphrase(phrase);
    bytes = await encrypter.encrypt(bytes);
  }
  const staged = `${out}.${process.pid}.tmp`;
  try {
    fs.writeFileSync(staged, bytes, { mode: 0o600, flush: true });
    const written = fs.readFileSync(staged);
    await unpack(encrypted ? await decrypt(written, phrase) : written);
    fs.renameSync(staged, out);
  } finally {
    fs.rmSync(staged, { force: true });
  }
  const files = [...backup.entries.values()].filter((entry) => entry.bytes).length;
  const { omitted } = backup;
  if (values.json) console.log(JSON.stringify({ file: out, files, bytes: bytes.length, encrypted, omitted }));
  else
    console.log(
      `Wrote and verified ${out}: ${files} files, ${bytesText(bytes.length)}.${omitted.length ? `\nSecrets left out, for want of --encrypt: ${omitted.join(", ")}` : ""}`,
    );
  return 0;
}
