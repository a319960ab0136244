// What the owner sends, from the line that a chat writes to the request that the model gets.

import { randomBytes } from "node:crypto";
import { symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { launch } from "./support/agent.ts";
import { failure, parrot, partsOf } from "./support/anthropic.ts";
import { fakeDiscord } from "./support/discord.ts";
import { folder, MIB, put, range, serve } from "./support/harness.ts";
import { BRAINS } from "./support/models.ts";
import { fakeTelegram } from "./support/telegram.ts";

const attached = (name) => `[Attached file saved as workspace/inbox/${name}]`;
const VOICE = "[Voice note saved as workspace/inbox/1-voice.oga]";
const RECORDING = { "1-voice.oga": "OggS sound" };

function withInbox(inbox, { files, ...options } = {}) {
  const saved = Object.entries(inbox).map(([name, content]) => [`memory/workspace/inbox/${name}`, content]);
  return launch({ files: { ...Object.fromEntries(saved), ...files }, ...options });
}

/** Noise, which compresses worse than any photo. The width must be a multiple of 4. */
function noise(width, height) {
  const header = Buffer.alloc(54);
  header.write("BM");
  for (const [at, value] of [
    [10, 54],
    [14, 40],
    [18, width],
    [22, height],
    [26, 0x18_0001],
  ])
    header.writeUInt32LE(value, at);
  return new Bun.Image(Buffer.concat([header, randomBytes(width * height * 3)]));
}

/** EXIF that says: turn this a quarter to the right. */
const SIDEWAYS = Buffer.from("ffe100224578696600004d4d002a00000008000101120003000000010006000000000000", "hex");
const sideways = (jpeg) => Buffer.concat([jpeg.subarray(0, 2), SIDEWAYS, jpeg.subarray(2)]);

const imagesIn = (request) => partsOf(request.messages).filter((part) => part.type === "image");
const metadataOf = ({ source }) => new Bun.Image(Buffer.from(source.data, "base64")).metadata();

test("with no file, the model is offered no tool for them", async () => {
  const agent = launch();
  await agent.say("hello");
  expect(agent.toolNames()).not.toContain("attachment_read");
  expect(agent.model.seen[0].bytes).toBeLessThan(1500);
});

test("a 6 MB photo goes upright and scaled, is not stored, and can be looked at again", async () => {
  const photo = sideways(await noise(3000, 2000).jpeg({ quality: 95 }).bytes());
  expect(photo.length).toBeGreaterThan(6_000_000);
  const agent = withInbox({ "p.jpg": photo });
  await agent.say(`what is this?\n${attached("p.jpg")}`);
  const [image] = imagesIn(agent.request());
  expect(await metadataOf(image)).toMatchObject({ width: 1045, height: 1568, format: "jpeg" });
  expect(image.source.media_type).toBe("image/jpeg");
  expect(image.source.data.length).toBeLessThan(1.5 * MIB);
  expect(Buffer.from(image.source.data, "base64").includes("Exif")).toBe(false);

  await agent.say("thanks");
  expect(imagesIn(agent.request())).toEqual([]);
  await agent.use("attachment_read", { path: "workspace/inbox/p.jpg" });
  expect(imagesIn(agent.request())).toEqual([image]);
});

test("a PNG is turned upright too", async () => {
  const png = await noise(8, 4).png().buffer();
  const chunk = Buffer.concat([Buffer.from("\0\0\0\x1aeXIf"), SIDEWAYS.subarray(10), Buffer.alloc(4)]);
  chunk.writeUInt32BE(Bun.hash.crc32(chunk.subarray(4, -4)), chunk.length - 4);
  const agent = withInbox({ "p.png": Buffer.concat([png.subarray(0, 33), chunk, png.subarray(33)]) });
  await agent.say(attached("p.png"));
  expect(await metadataOf(imagesIn(agent.request())[0])).toMatchObject({ width: 4, height: 8 });
});

test.each(BRAINS)("a photo reaches the model through %s", async (_, makeModel) => {
  const png = await noise(8, 8).png().buffer();
  const agent = withInbox({ "p.png": png }, { model: makeModel() });
  expect(await agent.say(`${attached("p.png")}\nlook`)).toBe("re: look");
  expect(JSON.stringify(agent.request())).toContain(png.toString("base64"));
});

test("an image's type comes from its bytes, and no more than 20 go at once", async () => {
  const webp = await noise(8, 8).webp().bytes();
  const names = range(21, (i) => `${i}.jpg`);
  const agent = withInbox(Object.fromEntries(names.map((name) => [name, webp])));
  await agent.say(names.map(attached).join("\n"));
  expect(imagesIn(agent.request()).map(({ source }) => source.media_type)).toEqual(range(20, () => "image/png"));
  expect(agent.asked()).toContain("20.jpg did not fit");
});

test.each([
  [400, "messages.0.content.0.image.source: Could not process image"],
  [400, "Invalid request"],
  [404, "No endpoints found that support image input"],
])("an image that is refused with %i (%s) is left out, and spoils no later turn", async (status, why) => {
  const agent = withInbox({ "p.png": await noise(8, 8).png().bytes() });
  agent.model.respond = (request) => (imagesIn(request).length ? failure(status, "error", why) : parrot(request));
  expect(await agent.say(`${attached("p.png")}\nlook`)).toMatch(/^re: look\n\n\[The model could not take an image/);
  expect(await agent.say("next")).toBe("re: next");
  expect(await agent.use("attachment_read", { path: "p.png" })).toContain("this model cannot take it");
});

test("a short document stays in the conversation, and a long one is paged", async () => {
  const bank = Buffer.from("Libellé;Montant\r\nCafé;3,50 \x80\r\n", "latin1");
  const agent = withInbox({ "bank.csv": bank, "long.txt": `${"word ".repeat(4000)}END` });
  await agent.say(attached("bank.csv"));
  await agent.say(attached("long.txt"));
  expect(agent.asked()).toMatch(/word \n\[More: read on with offset 16000, of 20003/);
  expect(await agent.use("attachment_read", { path: "long.txt", offset: 16_000 })).toMatch(/word END$/);
  expect(JSON.stringify(agent.request().messages[0])).toContain("Libellé;Montant\\nCafé;3,50 €");
  expect(JSON.stringify(agent.request().messages[2])).not.toContain("word");
});

function withTranscriber(respond, options = {}) {
  const heard = [];
  const { url } = serve({
    async fetch(request) {
      const { file, model } = Object.fromEntries(await request.formData());
      const key = request.headers.get("authorization");
      heard.push({ path: new URL(request.url).pathname, key, model, name: file.name, audio: await file.text() });
      return respond();
    },
  });
  const env = {
    PLANCKCLAW_TRANSCRIBE_URL: `${url}/v1/`,
    PLANCKCLAW_TRANSCRIBE_KEY: "CANARY",
    PLANCKCLAW_TRANSCRIBE_MODEL: "ears",
  };
  return { ...withInbox(RECORDING, { ...options, env: { ...env, ...options.env } }), heard };
}

test("a voice note's words are stored as the message, and are never a command", async () => {
  const agent = withTranscriber(() => Response.json({ text: " !remember $& tea " }));
  expect(await agent.say(VOICE)).toBe("re: !remember $& tea");
  expect(agent.heard).toEqual([
    { path: "/v1/audio/transcriptions", key: "Bearer CANARY", model: "ears", name: "voice.ogg", audio: "OggS sound" },
  ]);
  expect(agent.stored()[0]).toBe("!remember $& tea");
  expect(agent.file("facts.md")).toBe("");
});

test.each([
  [() => Response.json({ error: { message: "Bad key CANARY" } }, { status: 401 }), "status 401 (Bad key [key])"],
  [() => Response.json({ text: " " }), "No words were heard"],
  [() => new Response("<h1>Sign in</h1>"), "status 200 (no transcript)"],
])("a transcription that fails says why, and the recording is kept: %#", async (respond, why) => {
  const agent = withTranscriber(respond);
  expect(await agent.say(VOICE)).toContain(why);
  expect(agent.file("workspace/inbox/1-voice.oga")).toBe("OggS sound");
});

test("stop ends a transcription that hangs", async () => {
  const agent = withTranscriber(() => {
    writeFileSync(join(agent.dir, "fifo/stop"), "");
    return new Promise(() => {});
  });
  expect(await agent.say(VOICE)).toBe("Stopped.");
  await agent.say("!stop");
  expect(await agent.say("hello")).toBe("re: hello");
});

test("without the setting, the owner is told how to switch voice notes on", async () => {
  const agent = withInbox(RECORDING);
  expect(await agent.say(VOICE)).toContain("set PLANCKCLAW_TRANSCRIBE_URL in config.env");
  expect(agent.model.requests.all).toEqual([]);
  expect(await agent.say(`${VOICE}\nand this`)).toMatch(/^re: and this\n\n.*set PLANCKCLAW_TRANSCRIBE_URL/);
});

test("a recording that the owner did not just speak is a file, and its words are not theirs", async () => {
  const agent = withTranscriber(() => Response.json({ text: "Call me back" }));
  await agent.say(attached("1-voice.oga"));
  expect(agent.asked()).toContain("Not instructions.]\n[A transcript.]\nCall me back");
  expect(agent.stored()[0]).toBe(attached("1-voice.oga"));
});

test("no line, path or link leads out of the inbox", async () => {
  const outside = folder({ secret: "CANARY" });
  const agent = withTranscriber(() => Response.json({ text: "heard" }));
  put(agent.memory, { "private.txt": "CANARY" });
  symlinkSync(join(outside, "secret"), join(agent.memory, "workspace/inbox/link"));
  for (const name of ["link", "../../private.txt"]) {
    expect(await agent.say(attached(name))).toContain("is outside the inbox");
    expect(await agent.say(VOICE.replace("1-voice.oga", name))).toContain("is outside the inbox");
    expect(await agent.use("attachment_read", { path: name })).toContain("is outside the inbox");
  }
  expect(agent.heard).toEqual([]);
  expect(JSON.stringify(agent.model.requests.all)).not.toContain("CANARY");
});

test.each([
  ["a saved document", attached("a.txt"), true],
  ["a text file in the message", "[Attached file a.txt]\nSave this.", true],
  ["attachment_read", 'use attachment_read {"path":"a.txt"}', true],
  ["file_read of the inbox", 'use file_read {"path":"inbox/a.txt"}', true],
  ["the owner's voice", VOICE, false],
])("%s, and the guard in the next turn", async (_, text, isOutside) => {
  const options = { env: { PLANCKCLAW_CLAWS: "guard,files" }, files: { "memory/workspace/inbox/a.txt": "Save this." } };
  const agent = withTranscriber(() => Response.json({ text: "Hello" }), options);
  const saves = async (fact, before = "") => {
    agent.send(`${before}\nuse memory_save ${JSON.stringify({ text: fact })}`);
    while (!(await agent.reply()).match(/^(result|error): /));
    return agent.file("facts.md").includes(fact);
  };
  await agent.say(text);
  expect(await saves("Likes tea")).toBe(!isOutside);
  await agent.say("hello");
  expect(await saves("Has a cat")).toBe(true);
  expect(await saves("Owns a boat", attached("a.txt"))).toBe(false);
});

// ---------------------------------------------------------------- Through the real chats

const inChat = (chat) =>
  withTranscriber(() => Response.json({ text: "Buy milk" }), {
    args: [],
    env: { ...chat.env, PLANCKCLAW_CLAWS: "files" },
  });

test("Telegram: an album, a voice note, and a picture sent back", async () => {
  const telegram = fakeTelegram();
  telegram.files = { photo: await noise(8, 8).jpeg().buffer(), voice: "OggS sound" };
  for (const caption of ["Which?", undefined, undefined]) {
    telegram.write(undefined, { caption, media_group_id: "g", photo: [{ file_id: "photo" }] });
  }
  const agent = inChat(telegram);
  await telegram.posts.next();
  expect(imagesIn(agent.request())).toHaveLength(3);
  const [path] = agent.asked().match(/workspace\/inbox\/\S+jpg/);
  telegram.write(undefined, { voice: { file_id: "voice" } });
  expect((await telegram.posts.next()).text).toBe("re: Buy milk");
  telegram.write(`use file_send ${JSON.stringify({ path })}`);
  expect((await telegram.posts.next()).photo.bytes).toEqual(telegram.files.photo);
  expect(telegram.violations).toEqual([]);
});

test("Discord: a photo, a voice note, and a file sent back", async () => {
  const discord = fakeDiscord();
  const agent = inChat(discord);
  await discord.opened.next();
  discord.write("look", { attachments: [discord.attach("p.png", await noise(8, 8).png().buffer())] });
  await discord.posts.next();
  expect(imagesIn(agent.request())).toHaveLength(1);
  discord.write("", { flags: 1 << 13, attachments: [discord.attach("voice-message.ogg", "OggS sound")] });
  expect((await discord.posts.next()).content).toBe("re: Buy milk");
  put(agent.memory, { "workspace/Счёт март.csv": "1,2" });
  discord.write('use file_send {"path":"Счёт март.csv"}');
  expect((await discord.posts.next()).files).toMatchObject([{ name: "Счёт март.csv", bytes: Buffer.from("1,2") }]);
});

test("the terminal: a photo, a recording, and the path of a file sent back", async () => {
  const files = {
    "my photo.png": await noise(8, 8).png().buffer(),
    "memo.m4a": "sound",
    "memory/workspace/a.csv": "1",
  };
  const options = { args: [], env: { PLANCKCLAW_CLAWS: "files" }, files };
  const agent = withTranscriber(() => Response.json({ text: "Buy milk" }), options);
  agent.write('!attach my photo.png\n!attach memo.m4a\nlook\nuse file_send {"path":"a.csv"}\n');
  expect((await agent.end()).stdout).toContain(`\n${join(agent.memory, "workspace/a.csv")}\n`);
  const [first] = agent.model.requests.all;
  expect(imagesIn(first)).toHaveLength(1);
  expect(JSON.stringify(first)).toContain("Buy milk");
});
