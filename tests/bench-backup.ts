// `bun tests/bench-backup.ts [CHECKOUT] [MB]`: the time and peak memory of backup and restore, plain and encrypted.
// The workspace (500 MB by default) is one file of half that size and 500 smaller ones, all random bytes.

import { randomBytes } from "node:crypto";
import { appendFileSync, rmSync } from "node:fs";
import { join, resolve } from "node:path";
import { BUN, cleanUp, folder, MIB, ROOT, range, start } from "./support/harness.ts";

const SMALL_FILES = 500;

const [checkout = ROOT, megabytes = "500"] = process.argv.slice(2);
const pieceBytes = Math.round((Number(megabytes) * 1e6) / 2 / SMALL_FILES);

async function measure(name, args, dir) {
  const started = performance.now();
  const command = start([BUN, join(resolve(checkout), "launch.ts"), ...args], { dir });
  const { code, stderr } = await command.end();
  if (code) throw new Error(stderr);
  const seconds = (performance.now() - started) / 1000;
  const { cpuTime, maxRSS } = command.child.resourceUsage();
  const cells = [name, seconds.toFixed(1), (Number(cpuTime.total) / 1e6).toFixed(1), Math.round(maxRSS / MIB)];
  console.log(`| ${cells.join(" | ")} |`);
}

try {
  const dir = folder({ phrase: "correct horse", "memory/workspace/large": "" });
  for (const i of range(SMALL_FILES)) {
    appendFileSync(join(dir, "memory/workspace/large"), randomBytes(pieceBytes));
    appendFileSync(join(dir, `memory/workspace/${i}`), randomBytes(pieceBytes));
  }
  console.log(`| ${megabytes} MB | Time, s | CPU, s | Peak memory, MiB |\n| --- | --- | --- | --- |`);
  const archive = join(dir, "archive");
  for (const [kind, flags] of Object.entries({ plain: [], encrypted: ["--passphrase-file", join(dir, "phrase")] })) {
    const target = folder();
    await measure(`backup, ${kind}`, ["backup", archive, ...flags], dir);
    await measure(`restore, ${kind}`, ["restore", archive, ...flags], target);
    for (const path of [archive, target]) rmSync(path, { recursive: true });
  }
} finally {
  await cleanUp();
}
