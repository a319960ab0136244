// A chat bridge alone, with the test as the core and the other bridges.

import { closeSync, constants, mkdirSync, openSync, writeSync } from "node:fs";
import { join } from "node:path";
import { alone } from "./agent.ts";
import { eventually, folder, fromWire, toWire } from "./harness.ts";

const HURRY = { RETRY_MS: 2, PREVIEW_AFTER_MS: 0, PREVIEW_GAP_MS: 5, CLEAR_RETRY_MS: 5 };
const HURRY_DISCORD = { ...HURRY, BACKOFF_MS: [5, 10, 20, 60], IDENTIFY_GAP_MS: 5 };

/** Starts the bridge that belongs to a fake Discord or Telegram. */
export function chatBridge(fake, { env, constants: changed, dir = folder(), ...options } = {}) {
  const isDiscord = "DISCORD_BOT_TOKEN" in fake.env;
  mkdirSync(join(dir, "fifo"), { recursive: true });
  const bridge = alone(isDiscord ? "interact.ts" : "interact-telegram.ts", {
    dir,
    env: { ...fake.env, PLANCKCLAW_EXTENSIONS: "1", ...env },
    constants: { ...(isDiscord ? HURRY_DISCORD : HURRY), ...changed },
    ...options,
  });
  const next = async () => {
    const [channel, text] = (await bridge.out.next()).split("\t");
    return { channel, text: fromWire(text), reply: (answer) => bridge.write(`${channel}\t${toWire(answer)}\n`) };
  };
  const heard = async () => {
    const { text, reply } = await next();
    reply("NO_REPLY");
    return text;
  };
  /** Writes lines to the `progress` FIFO, once the bridge reads it. */
  const progress = (...lines) =>
    eventually(() => {
      try {
        const fd = openSync(join(dir, "fifo/progress"), constants.O_WRONLY | constants.O_NONBLOCK);
        for (const line of lines) writeSync(fd, `${JSON.stringify(line)}\n`);
        closeSync(fd);
        return true;
      } catch {
        return false;
      }
    });
  return { ...bridge, next, heard, progress };
}
