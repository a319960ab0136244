// Threads: each Discord thread, further channel and Telegram topic is a conversation of its own.
//
// With this claw on, the chats name such a channel "thread:ID". Its history, summary and archive are then kept in
// threads/ID/, where the owner may add an instructions.md. The soul, the facts and the search are shared.

import * as fs from "node:fs";
import { join } from "node:path";

const PREFIX = "thread:";
/** The chats' ids: a number, or a chat's and a topic's with a dot between. It can never be "." or "..". */
const PLAIN_ID = /^-?\d[\d.-]{0,63}$/;
const SOUL = "soul.md";
const INSTRUCTIONS = "instructions.md";
const INSTRUCTIONS_BUDGET = 20_000;

/** A name that someone chose never becomes a path: any id but a plain one is hashed. */
function folderName(id: string): string {
  return PLAIN_ID.test(id) ? id : `x${Bun.SHA256.hash(id, "hex").slice(0, 24)}`;
}

/** The core looks for all of its files in the conversation's folder, so the soul is linked there. */
function prepareFolder(path: string): void {
  if (fs.lstatSync(join(path, SOUL), { throwIfNoEntry: false })) return;
  fs.mkdirSync(path, { recursive: true, mode: 0o700 });
  fs.symlinkSync(`../../${SOUL}`, join(path, SOUL));
}

export const hooks: Claw.Hooks = {
  folder(channel, { dir }) {
    if (!channel.startsWith(PREFIX)) return;
    const folder = `threads/${folderName(channel.slice(PREFIX.length))}/`;
    try {
      prepareFolder(join(dir, folder));
    } catch (error) {
      // The folder is named all the same. Otherwise this thread's words would go into the main conversation.
      console.error(`claw: threads.ts: ${(error as Error).message}`);
    }
    return folder;
  },
};

export function turn(_: string, { folder, read }: Claw.Context): Claw.Turn | undefined {
  const instructions = folder && read(folder + INSTRUCTIONS).trim();
  if (!instructions) return;
  const cutOff = instructions.length > INSTRUCTIONS_BUDGET ? "\n[Cut off.]" : "";
  return { system: `# Instructions for this thread\n${instructions.slice(0, INSTRUCTIONS_BUDGET)}${cutOff}` };
}
