// What every chat bridge does, tried through the launcher. docs/bridges.md says how to point it at your own.

import { writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { describe, expect, test } from "vitest";
import { launch } from "./support/agent.ts";
import { answer, fakeAnthropic, lastSaid, parrot } from "./support/anthropic.ts";
import { fakeDiscord } from "./support/discord.ts";
import { BUN, folder, ROOT, read, run } from "./support/harness.ts";
import { fakeTelegram } from "./support/telegram.ts";

/** A driver plays the owner. `env` is the bridge's settings; `write` and `read` are given the running agent. */
const DRIVERS = {
  piped: () => ({ write: (text, agent) => agent.write(`${text}\n`), read: (agent) => agent.out.next() }),
  discord() {
    const discord = fakeDiscord();
    return {
      env: discord.env,
      ready: () => discord.opened.next(),
      write: (text) => discord.write(text),
      read: async () => (await discord.posts.next()).content,
    };
  },
  telegram() {
    const telegram = fakeTelegram();
    return {
      env: telegram.env,
      write: (text) => telegram.write(text),
      read: async () => (await telegram.posts.next()).text,
    };
  },
};

async function chatsToTry() {
  const { CHAT_BRIDGE, CHAT_DRIVER = "piped" } = process.env;
  if (CHAT_BRIDGE) {
    const driver = DRIVERS[CHAT_DRIVER] ?? (await import(resolve(CHAT_DRIVER))).default;
    return [[CHAT_BRIDGE, resolve(CHAT_BRIDGE), driver]];
  }
  return [
    ["Discord", "discord", DRIVERS.discord],
    ["Telegram", "telegram", DRIVERS.telegram],
    ["the terminal", "terminal", DRIVERS.piped],
    ["the chat in the docs", "./chat.sh", DRIVERS.piped],
  ];
}

const [, SCRIPT] = read(ROOT, "docs/bridges.md").match(/```sh\n(#!.*?)```/s);

describe.each(await chatsToTry())("%s", (_, bridge, makeDriver) => {
  async function open(respond) {
    const driver = await makeDriver();
    const dir = folder({ "chat.sh": SCRIPT });
    const agent = launch({ dir, env: driver.env, model: fakeAnthropic(respond), args: ["--interact", bridge] });
    await driver.ready?.(agent);
    const write = (text) => driver.write(text, agent);
    const next = () => driver.read(agent);
    const ask = async (text) => {
      await write(text);
      return next();
    };
    const fromCore = (line) => writeFileSync(join(dir, "fifo/interact_out"), `${line}\n`);
    return { agent, write, next, ask, fromCore };
  }

  test("carries text both ways unchanged, and answers a command before the message after it", async () => {
    const chat = await open();
    const text = "C:\\new\\table\tZoë 📊 100%s $HOME";
    expect(await chat.ask(text)).toBe(`re: ${text}`);
    await chat.write("!nosuchcommand");
    await chat.write("last");
    expect(await chat.next()).toContain("nosuchcommand");
    expect(await chat.next()).toBe("re: last");
  });

  test("shows a line that answers no message at once, from any channel, and stays in step", async () => {
    const gate = Promise.withResolvers();
    const chat = await open(async (request) => {
      if (lastSaid(request) === "slow") await gate.promise;
      return parrot(request);
    });
    expect(await chat.ask("one")).toBe("re: one");
    chat.fromCore("elsewhere\tA reminder");
    expect(await chat.next()).toBe("A reminder");
    await chat.write("slow");
    await chat.agent.model.requests.until((all) => all.length === 2);
    chat.fromCore("cli\tAnother");
    expect(await chat.next()).toBe("Another");
    gate.resolve();
    expect(await chat.next()).toBe("re: slow");
    expect(await chat.ask("two")).toBe("re: two");
  });

  test("shows nothing for NO_REPLY", async () => {
    const chat = await open((request) => (lastSaid(request) === "hush" ? answer("NO_REPLY") : parrot(request)));
    await chat.write("hush");
    await chat.agent.model.requests.next();
    chat.fromCore("cli\tNO_REPLY");
    expect(await chat.ask("next")).toBe("re: next");
  });

  test("after the core dies, shows one notice, does not ask again, and goes on", async () => {
    const chat = await open((request) => (lastSaid(request) === "hang" ? new Promise(() => {}) : parrot(request)));
    await chat.write("hang");
    await chat.agent.model.requests.next();
    process.kill(chat.agent.pids().core, "SIGKILL");
    expect(await chat.next()).toContain("interrupted");
    expect(await chat.ask("next")).toBe("re: next");
    expect(chat.agent.model.requests.all.map(lastSaid)).toEqual(["hang", "next"]);
  });
});

test("the docs' request gets the docs' response from the docs' brain", async () => {
  const page = read(ROOT, "docs/bridges.md");
  const [, brain] = page.match(/```ts\n(\/\/ my-brain.*?)```/s);
  const [request, response] = [...page.matchAll(/```json\n(.*?)```/gs)].map(([, json]) => JSON.parse(json));
  const alone = await run([BUN, "my-brain.ts"], {
    dir: folder({ "my-brain.ts": brain }),
    input: `${JSON.stringify(request)}\n\n`,
  });
  expect(JSON.parse(alone.stdout)).toEqual(response);
  const agent = launch({ files: { "my-brain.ts": brain }, args: ["--interact", "./wire", "--brain", "./my-brain.ts"] });
  expect(await agent.say("what time is it?")).toMatch(/^The clock says: .*Unix time/s);
});
