// `planckclaw restore`: checks a backup, unpacks it beside the present folders, and only then swaps their contents.

import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { type Backup, decrypt, isLocal, passphrase, unpack } from "./lib/archive.ts";
import { FLAG, parse, TEXT, timestamp, usageError } from "./lib/command.ts";
import { CONFIG, configValues } from "./lib/config.ts";
import { decode, replaceFile } from "./lib/files.ts";
import { lockMemory } from "./lib/memory.ts";
import { folders, loadEnv } from "./lib/settings.ts";

const USAGE = `Usage: planckclaw restore FILE [--passphrase-file FILE] [--json]

Brings a backup back into this folder. The agent must be stopped.
What it replaces is kept beside it, as NAME.before-TIME.`;

function stage({ entries, omitted }: Backup, root: string, dir: string, staged: string): void {
  const inside = (path: string): string | false => path.startsWith(`${root}/`) && path.slice(root.length + 1);
  fs.mkdirSync(staged, { mode: 0o700 });
  for (const [path, { mode, bytes, link }] of entries) {
    const name = inside(path);
    if (!name) continue;
    if (link) fs.symlinkSync(link, join(staged, name));
    else if (bytes) fs.writeFileSync(join(staged, name), bytes, { flag: "wx", flush: true });
    else fs.mkdirSync(join(staged, name));
    if (!link) fs.chmodSync(join(staged, name), bytes ? mode : mode | 0o700);
  }
  // A secret that the backup left out stays as it is now.
  for (const name of omitted.flatMap((path) => inside(path) || [])) {
    const [from, to] = [join(dir, name), join(staged, name)];
    const reachable = fs.existsSync(dirname(to)) && fs.realpathSync(dirname(to)) === dirname(to);
    if (fs.existsSync(from) && reachable && !fs.lstatSync(to, { throwIfNoEntry: false })) fs.copyFileSync(from, to);
  }
}

export async function main(args: string[]): Promise<number> {
  const { values, positionals } = parse(args, USAGE, { "passphrase-file": TEXT, json: FLAG }, 1);
  if (!positionals[0]) throw usageError("Name the backup to restore.");
  const bytes = fs.readFileSync(positionals[0]);
  const encrypted = bytes.toString("latin1", 0, 18) === "age-encryption.org";
  const backup = await unpack(encrypted ? await decrypt(bytes, await passphrase(values["passphrase-file"])) : bytes);

  // The folders are this machine's. Were the backup's settings to choose them, it could write anywhere.
  const { memoryDir, clawsDir } = folders(loadEnv());
  await lockMemory(memoryDir);
  const suffix = timestamp();
  const roots = Object.entries({ memory: memoryDir, claws: clawsDir }).flatMap(([root, dir]) => {
    if (!fs.existsSync(dir) && ![...backup.entries.keys()].some((path) => path.startsWith(`${root}/`))) return [];
    fs.mkdirSync(dir, { recursive: true, mode: 0o700 });
    const real = fs.realpathSync(dir);
    return { root, dir: real, staged: `${real}.staged-${suffix}`, old: `${real}.before-${suffix}` };
  });
  const kept: string[] = [];
  try {
    for (const { root, dir, staged } of roots) stage(backup, root, dir, staged);
    for (const { root, dir, staged, old } of roots) {
      const owners = (folder: string): string[] =>
        fs.readdirSync(folder).filter((name) => !isLocal(`${root}/${name}`, clawsDir) || name.endsWith(".tmp"));
      for (const name of owners(dir)) {
        if (fs.mkdirSync(old, { recursive: true, mode: 0o700 })) kept.push(old);
        fs.renameSync(join(dir, name), join(old, name));
      }
      for (const name of owners(staged)) fs.renameSync(join(staged, name), join(dir, name));
    }
  } finally {
    for (const { staged } of roots) fs.rmSync(staged, { recursive: true, force: true });
  }

  const config = backup.entries.get(CONFIG)?.bytes;
  const notes: string[] = [];
  if (config) {
    if (fs.existsSync(CONFIG)) {
      kept.push(`${CONFIG}.before-${suffix}`);
      replaceFile(`${CONFIG}.before-${suffix}`, fs.readFileSync(CONFIG));
    }
    replaceFile(CONFIG, config);
    const named = folders({
      ...configValues(decode(Buffer.from(config))),
      ...process.env,
    });
    if (named.memoryDir !== memoryDir) notes.push(`${CONFIG} now names ${named.memoryDir}: move ${memoryDir} there.`);
    if (named.clawsDir !== clawsDir) notes.push(`${CONFIG} now names ${named.clawsDir}: move ${clawsDir} there.`);
  }
  const files = [...backup.entries.values()].filter((entry) => entry.bytes).length;
  const lines = [`Restored ${files} files.`, ...kept.map((path) => `What was there is kept as ${path}.`), ...notes];
  console.log(values.json ? JSON.stringify({ files, kept, notes }) : lines.join("\n"));
  return 0;
}
