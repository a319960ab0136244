// `planckclaw restore`: unpacks a backup beside the present folders, checks it, and only then swaps their contents.

import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { buffer } from "node:stream/consumers";
import * as archive from "./lib/archive.ts";
import { FLAG, parse, removeAtExit, TEXT, timestamp, usageError } from "./lib/command.ts";
import { CONFIG } from "./lib/config.ts";
import { replaceFile } from "./lib/files.ts";
import { lockMemory } from "./lib/memory.ts";
import { folders, loadEnv } from "./lib/settings.ts";

const USAGE = `Usage: planckclaw restore FILE [--passphrase-file FILE] [--json]

Brings a backup back into this folder. The agent must be stopped.
What it replaces is kept beside it, as NAME.before-TIME.`;

/** One of the archive's two folders: where it is on this machine, where it is unpacked, and where the old one goes. */
type Root = { name: string; dir: string; staged: string; before: string };

function rootAt(name: string, path: string, time: string): Root {
  const dir = fs.existsSync(path) ? fs.realpathSync(path) : path;
  const staged = `${dir}.staged-${time}`;
  removeAtExit(staged);
  return { name, dir, staged, before: `${dir}.before-${time}` };
}

/** Where a path of the archive is now, and where it is unpacked. Undefined for config.env. */
function locate(roots: Root[], path: string): { present: string; staged: string } | undefined {
  const root = roots.find(({ name }) => path.startsWith(`${name}/`));
  if (!root) return;
  const within = path.slice(root.name.length + 1);
  return { present: join(root.dir, within), staged: join(root.staged, within) };
}

function makeParent(path: string): void {
  fs.mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
}

/** Links are made only now that the archive has been checked, so no file has been written through one. */
function finishStaging(roots: Root[], { entries, omitted }: archive.Manifest): void {
  for (const [path, { mode, sha256, link }] of Object.entries(entries)) {
    const staged = locate(roots, path)?.staged;
    if (!staged) continue;
    makeParent(staged);
    if (sha256) {
      fs.chmodSync(staged, mode);
    } else if (link) {
      fs.symlinkSync(link, staged);
    } else {
      fs.mkdirSync(staged, { recursive: true });
      fs.chmodSync(staged, mode | 0o700);
    }
  }
  // A secret that the backup left out stays as it is now, if its place is still free and in a real folder.
  for (const path of omitted) {
    const place = locate(roots, path);
    const parent = entries[dirname(path)];
    const isInFolder = parent ? !parent.link && !parent.sha256 : path.split("/").length === 2;
    if (!place || !isInFolder || entries[path] || !fs.existsSync(place.present)) continue;
    makeParent(place.staged);
    fs.copyFileSync(place.present, place.staged);
  }
}

/** Moves the contents, not the folder, since that is what is locked. Returns whether anything was there before. */
function swapIn({ name: root, dir, staged, before }: Root, clawsDir: string): boolean {
  // A staged history goes with the history that it was made from.
  const isOwners = (name: string): boolean => !archive.isLocal(`${root}/${name}`, clawsDir) || name.endsWith(".tmp");
  const namesIn = (folder: string): string[] => (fs.existsSync(folder) ? fs.readdirSync(folder).filter(isOwners) : []);
  const moveAll = (from: string, to: string): boolean => {
    const names = namesIn(from);
    if (names.length) fs.mkdirSync(to, { recursive: true, mode: 0o700 });
    for (const name of names) fs.renameSync(join(from, name), join(to, name));
    return names.length > 0;
  };
  const hadContents = moveAll(dir, before);
  moveAll(staged, dir);
  return hadContents;
}

/** What the owner must do if the restored settings do not point to the folders that were restored. */
function notesOnFolders(restored: ReturnType<typeof folders>): string[] {
  try {
    const named = folders(loadEnv());
    const moved = (["memoryDir", "clawsDir"] as const).filter((key) => named[key] !== restored[key]);
    return moved.map((key) => `${CONFIG} now names ${named[key]}: move ${restored[key]} there.`);
  } catch (error) {
    return [(error as Error).message];
  }
}

export async function main(args: string[]): Promise<number> {
  const { values, positionals } = parse(args, USAGE, { "passphrase-file": TEXT, json: FLAG }, 1);
  if (!positionals[0]) throw usageError("Name the backup to restore.");
  // The folders are this machine's. Were the backup's settings to choose them, it could write anywhere.
  const { memoryDir, clawsDir } = folders(loadEnv());
  const hasMemory = fs.existsSync(memoryDir);
  if (hasMemory) await lockMemory(memoryDir);
  const source = await archive.openArchive(positionals[0], () => archive.passphrase(values["passphrase-file"]));

  const time = timestamp();
  const roots = [rootAt("memory", memoryDir, time), rootAt("claws", clawsDir, time)];
  let config: Buffer | undefined;
  const manifest = await archive.readArchive(source, async (path, chunks) => {
    const staged = locate(roots, path)?.staged;
    if (staged) {
      makeParent(staged);
      await archive.saveChunks(staged, chunks);
    } else {
      config = await buffer(chunks);
    }
  });
  finishStaging(roots, manifest);

  if (!hasMemory) await lockMemory(memoryDir);
  const kept: string[] = [];
  // The claws go first, since their folder may lie inside the memory folder.
  for (const root of roots.toReversed()) {
    const hadContents = swapIn(root, clawsDir);
    if (hadContents) kept.unshift(root.before);
  }
  if (config && fs.existsSync(CONFIG)) {
    const before = `${CONFIG}.before-${time}`;
    replaceFile(before, fs.readFileSync(CONFIG));
    kept.push(before);
  }
  if (config) replaceFile(CONFIG, config);

  const files = archive.fileCount(manifest);
  const notes = config ? notesOnFolders({ memoryDir, clawsDir }) : [];
  const lines = [`Restored ${files} files.`, ...kept.map((path) => `What was there is kept as ${path}.`), ...notes];
  console.log(values.json ? JSON.stringify({ files, kept, notes }) : lines.join("\n"));
  return 0;
}
