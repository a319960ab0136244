// What Discord and Telegram do alike: stop, previews, the inbox, uploads and the state file.

import { existsSync, mkdirSync, readdirSync, symlinkSync, truncateSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { launch } from "./support/agent.ts";
import { fakeAnthropic, lastSaid, parrot } from "./support/anthropic.ts";
import { chatBridge } from "./support/chat.ts";
import { CHANNEL, fakeDiscord } from "./support/discord.ts";
import { eventually, folder, MIB, put, read } from "./support/harness.ts";
import { fakeTelegram, OWNER, refuse } from "./support/telegram.ts";

function discord() {
  const fake = fakeDiscord();
  return Object.assign(fake, {
    home: CHANNEL,
    ready: () => fake.opened.next(),
    posted: async () => (await fake.posts.next()).content,
    previewed: async () => (await fake.previews.next()).content.replace("\n-# working…", ""),
    uploaded: async () => (await fake.posts.next()).files[0],
    sendFile: (text, name, bytes) =>
      fake.write(text, { attachments: [{ ...fake.attach(name, ""), ...serveFile(bytes) }] }),
    forward: (content) => fake.write("", { message_snapshots: [{ message: { content } }] }),
    failPosts(failing) {
      fake.intercept = (request, path) =>
        request.method === "POST" && path.endsWith("/messages") && failing() ? refuse(502, "") : undefined;
    },
  });
  function serveFile(bytes) {
    fake.files.file = bytes;
    return { id: "1", url: `${fake.url}/cdn/file` };
  }
}

function telegram() {
  const fake = fakeTelegram();
  return Object.assign(fake, {
    home: String(OWNER),
    ready() {},
    previews: fake.drafts,
    posted: async () => (await fake.posts.next()).text,
    previewed: async () => (await fake.drafts.next()).text,
    uploaded: async () => (await fake.posts.next()).document,
    sendFile(caption, file_name, bytes) {
      fake.files.file = bytes;
      fake.write(undefined, { caption, document: { file_id: "file", file_name } });
    },
    forward: (text) => fake.write(text, { forward_origin: {} }),
    failPosts(failing) {
      fake.intercept = (method) => (/^send(Message|Document)/.test(method) && failing() ? refuse(502, "") : undefined);
    },
  });
}

describe.each([
  ["discord", discord, 20],
  ["telegram", telegram, 50],
])("%s", (name, makeFake, uploadMaxMib) => {
  async function open(options) {
    const chat = makeFake();
    const bridge = chatBridge(chat, options);
    await chat.ready();
    const stopFile = () => existsSync(join(bridge.dir, "fifo/stop"));
    const saved = (text) => eventually(() => read(bridge.dir, `memory/.${name}.json`).includes(text));
    return { chat, bridge, stopFile, saved };
  }

  test.each(["!stop", "/stop", "Stop."])("%s is signalled at once, and goes ahead of the queue", async (word) => {
    const { chat, bridge, stopFile } = await open();
    chat.write("work");
    const work = await bridge.next();
    chat.sendFile("waiting", "slow.txt", new Promise(() => {}));
    chat.write(word);
    await eventually(stopFile);
    work.reply("Stopped.");
    const stop = await bridge.next();
    expect([stop.text, stopFile()]).toEqual(["!stop", true]);
    stop.reply("NO_REPLY");
    await eventually(() => !stopFile());
  });

  test("stop is only a word when nothing runs, in a sentence, or from someone else", async () => {
    const { chat, bridge, stopFile, saved } = await open();
    chat.write("stop");
    const first = await bridge.next();
    chat.forward("!stop");
    chat.write("stop the music");
    await saved("music");
    expect([first.text, stopFile()]).toEqual(["stop", false]);
    first.reply("ok");
    expect(await bridge.heard()).toBe("[Forwarded]\n> !stop\n\nstop the music");
  });

  test("stop ends a turn whose model hangs, and the next message is answered", async () => {
    const chat = makeFake();
    const model = fakeAnthropic((request) => (lastSaid(request) === "hang" ? new Promise(() => {}) : parrot(request)));
    launch({ env: chat.env, model, args: [] });
    await chat.ready();
    chat.write("hang");
    await model.requests.next();
    chat.write("next");
    chat.write("stop");
    expect(await chat.posted()).toMatch(/^Stopped/);
    expect(await chat.posted()).toBe("re: next");
  });

  test("stop also ends a task that goes on after an approval", async () => {
    const chat = makeFake();
    const isFollowUp = (request) => lastSaid(request).includes("Go on with the task");
    const model = fakeAnthropic((request) => (isFollowUp(request) ? new Promise(() => {}) : parrot(request)));
    launch({ env: { ...chat.env, PLANCKCLAW_CLAWS: "guard", PLANCKCLAW_ASK: "get_time" }, model, args: [] });
    await chat.ready();
    chat.write("use get_time");
    await chat.posts.until((all) => all.length === 2);
    chat.write("!yes");
    await model.requests.find(isFollowUp);
    chat.write("stop");
    while (!(await chat.posted()).startsWith("Stopped"));
    chat.write("next");
    expect(await chat.posted()).toBe("re: next");
  });

  test("a /command goes alone, a path does not, and a command's file follows it", async () => {
    const { chat, bridge, saved } = await open();
    for (const text of ["first", "a", "/etc/hosts is odd", "/status", "b"]) chat.write(text);
    chat.sendFile("!remember this", "a.txt", "tea");
    await saved("tea");
    const turns = ["first", "a\n\n/etc/hosts is odd", "/status", "b", "!remember this", "[Attached file a.txt]\ntea"];
    for (const text of turns) expect(await bridge.heard()).toBe(text);
  });

  test("a preview shows the words and the tool at work, and drops a failed try", async () => {
    const { chat, bridge } = await open();
    const shows = async (text) => {
      while ((await chat.previewed()) !== text);
    };
    chat.write("go");
    const { channel, reply } = await bridge.next();
    await bridge.progress({ turn: channel }, { text: "Let me " }, { text: "look." });
    await shows("Let me look.");
    await bridge.progress({ tool: "web_fetch example.com" });
    await shows("Let me look.\n\n⚙ web_fetch example.com");
    await bridge.progress({ text: "Wrong" }, { restart: true }, { text: "Right" });
    await shows("Let me look.\n\nRight");
    await bridge.progress(...Array(9).fill({ text: "😀".repeat(301) }), { text: "end" });
    while (!(await chat.previewed()).endsWith("😀end"));
    reply("Done.");
    expect(await chat.posted()).toBe("Done.");
    expect(chat.violations).toEqual([]);
  });

  test("a job, a summary and NO_REPLY show no preview", async () => {
    const { chat, bridge } = await open();
    chat.write("go");
    const { channel } = await bridge.next();
    // Waits for some beats of the bridge's own clock, in which a wrong preview would go out.
    const beats = async () => {
      for (let i = 0; i < 5; i++) {
        bridge.write("cli\ttick\n");
        await chat.posted();
      }
    };
    await bridge.progress({ turn: chat.home }, { text: "a job" });
    await beats();
    await bridge.progress({ turn: channel }, { turn: "" }, { text: "a summary" });
    await beats();
    await bridge.progress({ turn: channel }, { text: "NO_RE" });
    await beats();
    await bridge.progress({ text: "PLY" }, { tool: "last" });
    expect(await chat.previewed()).toBe("⚙ last");
  });

  test("a quick turn shows no preview", async () => {
    const { chat, bridge } = await open({ constants: { PREVIEW_AFTER_MS: 60_000 } });
    chat.write("go");
    const { channel, reply } = await bridge.next();
    await bridge.progress({ turn: channel }, { text: "Hi" });
    reply("Hi");
    await chat.posted();
    expect(chat.previews.all).toEqual([]);
  });

  test.each([
    ["Счёт март.pdf", "Счёт_март.pdf"],
    ["mail.eml", "mail.eml"],
    ["a]\n!b/../\u202ec.pdf", "a___b_..__c.pdf"],
    [`${"請".repeat(200)}.pdf`, `${"請".repeat(65)}.pdf`],
  ])("the file %j is saved under its name", async (given, kept) => {
    const { chat, bridge } = await open();
    chat.sendFile("", given, "From: x");
    expect(await bridge.heard()).toBe(`[Attached file saved as workspace/inbox/1-${kept}]`);
    expect(read(bridge.dir, `memory/workspace/inbox/1-${kept}`)).toBe("From: x");
  });

  test("a long text is saved for the attachments claw, or goes inline if that is off", async () => {
    const text = "word ".repeat(4000);
    const on = await open();
    on.chat.sendFile("", "a.txt", text);
    expect(await on.bridge.heard()).toBe("[Attached file saved as workspace/inbox/1-a.txt]");
    const off = await open({ env: { PLANCKCLAW_CLAWS: "files,-attachments" } });
    off.chat.sendFile("", "a.txt", text);
    expect(await off.bridge.heard()).toBe(`[Attached file a.txt]\n${text}`);
  });

  test("a link or a FIFO in the inbox is never written to, nor is an inbox that is a link", async () => {
    const [dir, outside] = [folder(), folder({ kept: "mine" })];
    const inbox = join(dir, "memory/workspace/inbox");
    mkdirSync(inbox, { recursive: true });
    symlinkSync(join(outside, "kept"), join(inbox, "1-a.pdf"));
    symlinkSync(join(outside, "new"), join(inbox, "1.2-a.pdf"));
    Bun.spawnSync(["mkfifo", join(inbox, "1.3-a.pdf")]);
    const first = await open({ dir });
    first.chat.sendFile("", "a.pdf", "%PDF");
    expect(await first.bridge.heard()).toBe("[Attached file saved as workspace/inbox/1.4-a.pdf]");

    const second = await open({ files: { "memory/workspace/x": "" } });
    symlinkSync(outside, join(second.bridge.dir, "memory/workspace/inbox"));
    second.chat.sendFile("", "a.pdf", "%PDF");
    expect(await second.bridge.heard()).toContain("must be a plain folder");
    expect([readdirSync(outside), read(outside, "kept")]).toEqual([["kept"], "mine"]);
  });

  test("a download that a crash cut short is made again", async () => {
    const { chat, bridge, saved } = await open();
    chat.sendFile("see", "a.txt", new Promise(() => {}));
    await saved("a.txt");
    await bridge.stop("SIGKILL");
    chat.files.file = "tea";
    expect(await chatBridge(chat, { dir: bridge.dir }).heard()).toBe("see\n\n[Attached file a.txt]\ntea");
  });

  test("a file is uploaded once, even across a crash, and its copy is deleted", async () => {
    const files = { "memory/.outbox/ab-12/Счёт.csv": "1,2" };
    const { chat, bridge, saved } = await open({ files, constants: { RETRY_MS: 60_000 } });
    chat.failPosts(() => true);
    bridge.write(`${chat.home}#file:ab-12\t/w/Счёт.csv\n`);
    await saved("ab-12");
    await bridge.err.find((line) => line.includes("Uploading"));
    await bridge.stop("SIGKILL");
    chat.failPosts(() => false);
    const again = chatBridge(chat, { dir: bridge.dir });
    expect(await chat.uploaded()).toEqual({ name: "Счёт.csv", bytes: Buffer.from("1,2") });
    await again.end();
    expect([chat.posts.all.length, readdirSync(join(bridge.dir, "memory/.outbox"))]).toEqual([1, []]);
  });

  test("a file that cannot be sent gets a clear error, and only a folder of the outbox is ever sent", async () => {
    const files = { "memory/.outbox/big/a.zip": "", "memory/.outbox/ok/b.txt": "b", "memory/soul.md": "secret" };
    const { chat, bridge } = await open({ files });
    truncateSync(join(bridge.dir, "memory/.outbox/big/a.zip"), uploadMaxMib * MIB + 1);
    bridge.write(`${chat.home}#file:big\t/w/a.zip\n${chat.home}#file:..\tjust text\n`);
    expect(await chat.posted()).toMatch(new RegExp(`could not send.*a.zip.*limit of ${uploadMaxMib} MiB`));
    expect(await chat.posted()).toBe("just text");
    let failures = 8;
    chat.failPosts(() => failures-- > 0);
    bridge.write(`${chat.home}#file:ok\t/w/b.txt\n`);
    expect(await chat.posted()).toMatch(/could not send.*b.txt.*502/);
    expect(read(bridge.dir, "memory/soul.md")).toBe("secret");
  });

  test.each(['{"queue":[{"chan', "", '{"queue":null}', '{"seen":{}}', '{"outbox":[{"channel":"1"}]}'])(
    "the damaged state file %j is kept aside, and the chat goes on",
    async (damaged) => {
      const dir = folder();
      put(dir, { [`memory/.${name}.json`]: damaged });
      const { chat, bridge } = await open({ dir });
      chat.write("hi");
      expect(await bridge.heard()).toBe("hi");
      const [, aside] = (await bridge.err.find((line) => line.includes("damaged"))).match(/moved to (.*)\.$/);
      expect([existsSync(join(dir, aside)), read(dir, aside)]).toEqual([true, damaged]);
    },
  );
});
