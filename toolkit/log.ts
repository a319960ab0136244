// `planckclaw log`: prints the journal, and can go on printing it as it grows.

import { statSync } from "node:fs";
import { describeEntry, type Entry, journalFiles, parseEntries } from "../claws/journal.ts";
import { FLAG, parse, printable, printableJson } from "./lib/command.ts";
import { folders, loadEnv } from "./lib/settings.ts";

const USAGE = `Usage: planckclaw log [--follow] [--json]

Prints the journal, oldest first: each message, tool call, model call and outcome.

  --follow, -f  start near the end, and go on printing what happens, until Ctrl-C
  --json        one JSON object a line`;

const POLL_MS = 200;
const FOLLOW_BACK_BYTES = 16 * 1024;
const LINE_FEED = 0x0a;

type Format = (entry: Entry) => string;

function asText(entry: Entry): string {
  try {
    return printable(describeEntry(entry));
  } catch {
    return printableJson(entry); // An entry that was edited by hand may lack a field.
  }
}

/** Prints the whole lines from `offset` on, and returns the offset after them. A line still being written waits. */
async function printFrom(file: string, offset: number, format: Format): Promise<number> {
  const size = statSync(file, { throwIfNoEntry: false })?.size ?? 0;
  if (size <= offset) return size;
  let printed = offset;
  let pending = Buffer.alloc(0);
  for await (const chunk of Bun.file(file).slice(offset).stream()) {
    pending = Buffer.concat([pending, chunk]);
    const end = pending.lastIndexOf(LINE_FEED) + 1;
    const lines = parseEntries(pending.toString("utf8", 0, end)).map((entry) => `${format(entry)}\n`);
    if (lines.length) await Bun.stdout.write(lines.join(""));
    pending = pending.subarray(end);
    printed += end;
  }
  return printed;
}

async function follow(dir: string, format: Format): Promise<never> {
  const files = journalFiles(dir);
  const offsets = new Map(files.map((file) => [file, statSync(file).size]));
  const newest = files.at(-1);
  if (newest) offsets.set(newest, Math.max(0, statSync(newest).size - FOLLOW_BACK_BYTES));
  while (true) {
    for (const file of journalFiles(dir)) offsets.set(file, await printFrom(file, offsets.get(file) ?? 0, format));
    await Bun.sleep(POLL_MS);
  }
}

export async function main(args: string[]): Promise<number> {
  const { values } = parse(args, USAGE, { follow: { ...FLAG, short: "f" }, json: FLAG });
  const env = loadEnv();
  if (env.TZ) process.env.TZ = env.TZ;
  const { memoryDir } = folders(env);
  const format = values.json ? printableJson : asText;
  const files = journalFiles(memoryDir);
  if (!files.length) console.error(`planckclaw: The journal in ${memoryDir} is empty.`);
  try {
    if (values.follow) await follow(memoryDir, format);
    for (const file of files) await printFrom(file, 0, format);
  } catch (error) {
    // The reader, such as `head`, has seen enough.
    if ((error as NodeJS.ErrnoException).code !== "EPIPE") throw error;
  }
  return 0;
}
