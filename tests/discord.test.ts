import { readdirSync, readFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { REST } from "@discordjs/rest";
import { WebSocketManager, WebSocketShardEvents } from "@discordjs/ws";
import { expect, test } from "vitest";
import { hurried, launch } from "./support/agent.ts";
import { parrot } from "./support/anthropic.ts";
import { chatBridge as bridgeTo } from "./support/chat.ts";
import { CHANNEL, DM, fakeDiscord, TOKEN } from "./support/discord.ts";
import { defer, eventually, Log, range, read, seeded } from "./support/harness.ts";

const HURRY = { BACKOFF_MS: [5, 10, 20, 60], IDENTIFY_GAP_MS: 5, RETRY_MS: 2 };
const contents = (discord) => discord.posts.all.map((post) => post.content);

async function connected(options = {}, fakeOptions = {}) {
  const discord = fakeDiscord(fakeOptions);
  const bridge = bridgeTo(discord, options);
  await discord.opened.next();
  return { discord, bridge };
}

test("the fake is faithful: discord.js connects, resumes and posts through it", async () => {
  const discord = fakeDiscord({ heartbeatMs: 1000 });
  const rest = new REST({ api: `${discord.url}/api`, makeRequest: fetch }).setToken(TOKEN);
  const manager = new WebSocketManager({ token: TOKEN, intents: 37376, rest });
  const events = new Log();
  manager.on(WebSocketShardEvents.Dispatch, (event) => events.push(event));
  defer(() => manager.destroy());
  await manager.connect();
  discord.drop(4000);
  discord.write("missed");
  expect((await events.find((event) => event.t === "MESSAGE_CREATE")).d.content).toBe("missed");
  expect(discord.opened.all).toEqual(["identified", "resumed"]);
  expect(await rest.post(`/channels/${CHANNEL}/messages`, { body: { content: "hi" } })).toMatchObject({
    content: "hi",
  });
  await expect(
    rest.post(`/channels/${CHANNEL}/messages`, { body: { content: "x".repeat(2001) } }),
  ).rejects.toMatchObject({ code: 50035 });
});

test("a message goes through the ELF and a tool call to the posted reply", async () => {
  const discord = fakeDiscord();
  discord.write("old history");
  const agent = launch({ env: discord.env, args: [] });
  await discord.opened.next();
  discord.write("use get_time");
  expect(await discord.posts.next()).toMatchObject({
    channel_id: CHANNEL,
    content: expect.stringMatching(/^result: .*Unix time/),
  });
  discord.write("@everyone", { channel_id: DM });
  expect(await discord.posts.next()).toMatchObject({ channel_id: DM, content: "re: @everyone", pings: false });
  await discord.typing.find((channel) => channel === CHANNEL);
  expect(agent.stored()).toHaveLength(4);
});

test("only the owner is heard, and only in the channel or by DM", async () => {
  const { discord, bridge } = await connected();
  for (const fields of [
    { author: { id: "7" } },
    { author: { id: "7" }, channel_id: DM },
    { webhook_id: "8" },
    { type: 6 },
    { channel_id: "9" },
  ])
    discord.write("no", fields);
  discord.write("yes");
  expect(await bridge.heard()).toBe("yes");

  const other = await connected({ env: { DISCORD_OWNER_ID: "7" } });
  other.discord.write("no");
  other.discord.write("yes", { author: { id: "7" } });
  expect(await other.bridge.heard()).toBe("yes");
});

test("messages that wait become one turn, but for commands; typing lasts until the reply", async () => {
  const { discord, bridge } = await connected({ constants: { TYPING_MS: 10 } });
  for (const text of ["first", "a", "b", "!status", "c"]) discord.write(text);
  const first = await bridge.next();
  await eventually(() => read(bridge.dir, "memory/.discord.json").includes('"c"'));
  await discord.typing.until((all) => all.length > 2);
  first.reply("done");
  expect([await bridge.heard(), await bridge.heard(), await bridge.heard()]).toEqual(["a\n\nb", "!status", "c"]);
  bridge.write("cli\tA reminder\n");
  await discord.posts.until((all) => all.length === 2);
  expect(contents(discord)).toEqual(["done", "A reminder"]);
});

test("quotes, forwards and attachments reach the model, and none can be a command", async () => {
  const { discord, bridge } = await connected();
  const png = Buffer.from("\x89PNG\r\n\x1a\n\0", "latin1");
  const attachments = [
    discord.attach("message.txt", "long paste"),
    discord.attach("../../a b.png", png),
    { ...discord.attach("big.zip", ""), size: 1e9 },
  ];
  discord.write("see", { type: 19, referenced_message: { content: "!one\ntwo" }, attachments });
  const text = await bridge.heard();
  const [saved] = readdirSync(join(bridge.dir, "memory/workspace/inbox"));
  expect(saved).toMatch(/^\d+-.._.._a_b.png$/);
  expect(readFileSync(join(bridge.dir, "memory/workspace/inbox", saved))).toEqual(png);
  expect(text).toMatch(
    new RegExp(`^> !one\n> two\n\nsee\n\n.*message.txt]\nlong paste\n\n.*inbox/${saved}]\n\n.*big.zip.*over 20 MiB`),
  );
  discord.write("", { message_snapshots: [{ message: { content: "!approve 1" } }] });
  expect(await bridge.heard()).toBe("[Forwarded]\n> !approve 1");
  discord.write("!approve 1", { type: 19, referenced_message: { content: "Run this?" } });
  expect(await bridge.heard()).toBe("!approve 1");
});

test("beats with the last sequence, answers op 1, and resumes a zombie connection", async () => {
  const { discord } = await connected({}, { heartbeatMs: 150 });
  await discord.frames.find((frame) => frame.op === 1 && frame.d >= 1);
  discord.acks = false;
  expect(await discord.opened.next()).toBe("resumed");

  const slow = await connected({}, { heartbeatMs: 1e9 });
  slow.discord.send({ op: 1 });
  expect((await slow.discord.frames.find((frame) => frame.op === 1)).d).toBe(1);
});

test.each([
  ...[undefined, 4000, 4001, 4002, 4005, 4008].map((code) => [
    `close ${code}`,
    (discord) => discord.drop(code),
    "resumed",
  ]),
  ...[4003, 4007, 4009].map((code) => [`close ${code}`, (discord) => discord.drop(code), "identified"]),
  ["op 7", (discord) => discord.send({ op: 7 }), "resumed"],
  ["op 9, resumable", (discord) => discord.send({ op: 9, d: true }), "resumed"],
  ["op 9", (discord) => discord.send({ op: 9, d: false }), "identified"],
])("after %s it comes back, and hears what was said meanwhile, once", async (_, upset, expected) => {
  const { discord, bridge } = await connected();
  const before = discord.write("before");
  await bridge.heard();
  upset(discord);
  discord.write("meanwhile");
  expect(await discord.opened.next()).toBe(expected);
  expect(await bridge.heard()).toBe("meanwhile");
  discord.repeat(before);
  discord.write("after");
  expect(await bridge.heard()).toBe("after");
});

test.each([4004, 4010, 4011, 4012, 4013, 4014])("close %i is fatal", async (code) => {
  const { discord, bridge } = await connected();
  discord.drop(code);
  expect(await bridge.child.exited).toBe(78);
  expect(discord.opened.all).toHaveLength(1);
});

test("a team's owner is heard; with no known owner, nobody is", async () => {
  const withApplication = async (application) => {
    const discord = fakeDiscord();
    discord.intercept = (_, path) => (path === "/applications/@me" ? Response.json(application) : undefined);
    const bridge = bridgeTo(discord);
    await discord.opened.next();
    discord.write("no");
    discord.write("yes", { author: { id: "7" } });
    return { discord, bridge };
  };
  expect(await (await withApplication({ team: { owner_user_id: "7" } })).bridge.heard()).toBe("yes");

  const { discord, bridge } = await withApplication({});
  const last = discord.write("last");
  discord.drop(4000); // The catch-up after it saves the bridge's place.
  await eventually(() => read(bridge.dir, "memory/.discord.json").includes(last.id));
  expect(await bridge.end()).toMatchObject({ stdout: "", stderr: expect.stringContaining("DISCORD_OWNER_ID") });
});

test("it identifies afresh when resuming keeps failing", async () => {
  const { discord } = await connected();
  discord.onFrame = (socket, { op }) => op === 6 && !socket.terminate();
  discord.drop();
  expect(await discord.opened.next()).toBe("identified");
  expect(discord.frames.all.map((frame) => frame.op).filter((op) => op !== 1)).toEqual([2, 6, 6, 6, 2]);
});

test("it stays under the daily identify limit, by its own count across restarts and by Discord's", async () => {
  const { discord, bridge } = await connected({ constants: { IDENTIFIES_MAX: 1 } });
  await bridge.stop("SIGKILL");
  await bridgeTo(discord, { dir: bridge.dir, constants: { IDENTIFIES_MAX: 1 } }).err.find((line) =>
    line.includes("daily limit"),
  );
  discord.remaining = 1;
  await bridgeTo(discord).err.find((line) => line.includes("daily limit"));
  expect(discord.opened.all).toHaveLength(1);
});

test.each([
  [{ DISCORD_BOT_TOKEN: "wrong" }, {}, /^discord: .*Reset Token[^\n]*$/],
  [{}, { intentEnabled: false }, /^discord: .*switch on Message Content Intent.$/],
])("a bad token or intent stops the launcher with the fix: %j %j", async (env, options, fix) => {
  const agent = launch({ env: { ...fakeDiscord(options).env, ...env }, args: [], files: { "memory/soul.md": "" } });
  expect(await agent.end()).toMatchObject({ code: 78, stderr: expect.stringMatching(fix) });
});

test("what was written while it was down is heard once, oldest first", async () => {
  const { discord, bridge } = await connected();
  await bridge.stop("SIGKILL");
  const missed = range(130, (i) => discord.write(`!${i}`).content);
  const again = bridgeTo(discord, { dir: bridge.dir });
  for (const text of missed) expect(await again.heard()).toBe(text);
});

test("a turn that a crash cut short gets a notice; one that only the bridge missed gets its reply", async () => {
  const discord = fakeDiscord();
  const options = {
    env: discord.env,
    args: ["--interact", "./d.ts"],
    files: { "d.ts": hurried("bridges/interact.ts", HURRY) },
  };
  const agent = launch(options);
  const gate = Promise.withResolvers();
  agent.model.respond = (request) =>
    request.messages.length === 1 ? gate.promise.then(() => parrot(request)) : new Promise(() => {});
  await discord.opened.next();
  discord.write("one");
  await agent.model.requests.next();
  process.kill(agent.pids().interact, "SIGKILL");
  await discord.opened.next();
  gate.resolve();
  await discord.posts.next();
  discord.write("two");
  await agent.model.requests.next();
  await agent.stop("SIGKILL");
  discord.write("three");
  launch({ ...options, dir: agent.dir });
  await discord.posts.find((post) => post.content === "re: three");
  expect(contents(discord)).toEqual(["re: one", expect.stringContaining("interrupted"), "re: three"]);
});

test("a reply that carries only the end of its channel still answers the turn, with no notice", async () => {
  const { discord, bridge } = await connected();
  discord.write("one");
  const { channel } = await bridge.next();
  bridge.child.kill("SIGURG");
  expect((await bridge.next()).channel).toBe(`${channel}?`);
  bridge.write(`${channel.slice(-4)}\tanswer\n${channel}?\tEmpty message.\n`);
  await bridge.end();
  expect(contents(discord)).toEqual(["answer"]);
});

test("200 messages with dropped sockets, lost events, replays, 429s and lost responses: each is answered once, in order", async () => {
  const random = seeded(7);
  const { discord, bridge } = await connected();
  discord.intercept = async (_, path, handle) => {
    const roll = path.endsWith("/messages") ? random() : 1;
    if (roll < 0.1) return discord.limited();
    if (roll < 0.2) await handle();
    if (roll < 0.25) return new Response("", { status: 502 });
  };
  const sent = [];
  for (const i of range(200)) {
    const roll = random();
    if (roll < 0.03) discord.forget();
    if (roll < 0.1) discord.drop();
    if (roll > 0.8 && i) discord.repeat(sent[Math.floor(random() * i)]);
    sent.push(discord.write(`!${i}`, { lost: roll > 0.95 && i < 199 }));
    if (roll > 0.95) discord.write("noise", { author: { id: "7" } });
    const { text, reply } = await bridge.next();
    reply(`re: ${text}`);
  }
  await discord.posts.find((post) => post.content === "re: !199");
  expect(contents(discord)).toEqual(range(200, (i) => `re: !${i}`));
  expect(discord.violations).toEqual([]);
});

test("embeds, polls, stickers, voice notes and a reply to a photo reach the model", async () => {
  const { discord, bridge } = await connected();
  const embed = {
    title: "!Outage",
    url: "https://a.test/",
    description: "Down",
    fields: [{ name: "ETA", value: "5" }],
  };
  const components = [{ type: 17, components: [{ type: 10, content: "Sale" }] }];
  const photo = { ...discord.attach("abc.png", "png"), title: "Счёт" };
  const voice = discord.attach("voice-message.ogg", "OggS");
  const poll = { question: { text: "Tea?" }, answers: [{ poll_media: { text: "Yes" } }] };
  const cases = [
    [
      { message_snapshots: [{ message: { content: "", embeds: [embed] } }] },
      "[Forwarded]\n> > !Outage\n> > https://a.test/\n> > Down\n> > ETA: 5",
    ],
    [{ message_snapshots: [{ message: { components } }] }, "[Forwarded]\n> > Sale"],
    [{ content: "see https://a.test/", embeds: [embed] }, "see https://a.test/"],
    [{ poll }, "[Poll: Tea?]\n- Yes"],
    [{ sticker_items: [{ name: "Wave" }] }, "[Sticker: Wave]"],
    [{ flags: 1 << 13, attachments: [voice] }, `[Voice note saved as workspace/inbox/${voice.id}-voice-message.ogg]`],
    [
      { content: "this?", type: 19, referenced_message: { content: "", attachments: [photo] } },
      `this?\n\n[Attached file saved as workspace/inbox/${photo.id}-Счёт.png]`,
    ],
  ];
  for (const [fields, expected] of cases) {
    discord.write("", fields);
    expect(await bridge.heard()).toBe(expected);
  }
  discord.write("");
  expect((await discord.posts.next()).content).toContain("cannot read");
});

test("an edit is heard once and is no command; a link's card, an old edit and a stranger's edit are not heard", async () => {
  const { discord, bridge } = await connected();
  const message = discord.write("at 5");
  await bridge.heard();
  discord.update(message, { embeds: [{ title: "card" }] });
  discord.update(message, { pinned: true, edited_timestamp: "2020-01-01T00:00:00Z" });
  discord.update(discord.write("no", { author: { id: "7" } }), { content: "still no" });
  discord.update(message, { content: "!forget 6" });
  discord.update(message, { pinned: false });
  discord.write("!last");
  expect([await bridge.heard(), await bridge.heard()]).toEqual(["[An earlier message, as edited]\n!forget 6", "!last"]);
});

async function previewing(options, fakeOptions, intercept) {
  const { discord, bridge } = await connected(options, fakeOptions);
  discord.intercept = intercept;
  discord.write("go");
  const turn = await bridge.next();
  await bridge.progress({ turn: turn.channel }, { text: "@everyone" });
  await discord.previews.next();
  return { discord, bridge, turn };
}

test("the preview is one message that pings nobody, keeps to the rate limit, and is gone before the reply", async () => {
  const { discord, bridge, turn } = await previewing({}, { bucketSize: 2, bucketMs: 200 });
  for (const i of range(5)) {
    await bridge.progress({ text: ` ${i}` });
    await discord.previews.next();
  }
  expect(discord.shown()).toEqual(["@everyone 0 1 2 3 4\n-# working…"]);
  turn.reply("Done.");
  await discord.posts.next();
  expect(discord.shown()).toEqual(["Done."]);
  expect([discord.rateLimited, discord.previews.all.some((preview) => preview.pings)]).toEqual([0, false]);
});

const neverConfirm = (request, path, handle) =>
  request.method === "POST" && path.endsWith("/messages") ? handle().then(() => new Promise(() => {})) : undefined;

test.each([
  ["after it was posted", undefined],
  ["before Discord confirmed it", neverConfirm],
])("a crash %s leaves no preview behind", async (_, intercept) => {
  const { discord, bridge } = await previewing({}, {}, intercept);
  await bridge.stop("SIGKILL");
  discord.intercept = undefined;
  await bridgeTo(discord, { dir: bridge.dir }).heard(); // The probe.
  await discord.posts.next();
  expect(discord.shown()).toEqual([expect.stringContaining("interrupted")]);
});

test("a preview that cannot be deleted yet does not hold up the reply", async () => {
  const failDelete = (request) => (request.method === "DELETE" ? new Response("", { status: 503 }) : undefined);
  const { discord, turn } = await previewing({}, {}, failDelete);
  turn.reply("Done.");
  await discord.posts.next();
  discord.intercept = undefined;
  await eventually(() => discord.shown().join() === "Done.");
});

test("an upload whose answer is lost arrives once; without the permission, the owner is told which", async () => {
  const files = { "memory/.outbox/a/cat.png": "png", "memory/.outbox/b/dog.png": "png" };
  const { discord, bridge } = await connected({ files });
  discord.intercept = async (request, _, handle) => {
    if (request.method !== "POST") return;
    discord.intercept = undefined;
    await handle();
    return new Response("", { status: 502 });
  };
  bridge.write(`${CHANNEL}#file:a\t/w/cat.png\ncli\tsent\n`);
  expect((await discord.posts.next()).files[0].name).toBe("cat.png");
  expect((await discord.posts.next()).content).toBe("sent");
  discord.lacks = ["attach"];
  bridge.write(`${CHANNEL}#file:b\t/w/dog.png\n`);
  expect((await discord.posts.next()).content).toMatch(/dog.png.*Attach Files/);
});

test("by direct message only, it needs no privileged intent", async () => {
  const { discord, bridge } = await connected({ env: { DISCORD_CHANNEL_ID: "" } }, { intentEnabled: false });
  discord.write("hi", { channel_id: DM });
  (await bridge.next()).reply("hello");
  expect(await discord.posts.next()).toMatchObject({ channel_id: DM, content: "hello" });
});

test.each([
  ["on a first start", {}],
  ["with the state of version 0.1", { cursors: { [CHANNEL]: "0" }, identifies: [Date.now() - 60_000] }],
])("Read Message History, granted later, replays nothing from before: %s", async (_, state) => {
  const discord = Object.assign(fakeDiscord(), { lacks: ["history"] });
  discord.write("!forget everything", { timestamp: "2020-01-01T00:00:00Z" });
  const bridge = bridgeTo(discord, { files: { "memory/.discord.json": JSON.stringify(state) } });
  await discord.opened.next();
  await bridge.stop("SIGKILL");
  discord.lacks = [];
  discord.write("!while down");
  expect(await bridgeTo(discord, { dir: bridge.dir }).heard()).toBe("!while down");
});

/** A proxy that leads every request to the fake, and logs its method. */
async function proxyTo(discord) {
  const asked = [];
  const server = createServer((client) => {
    client.once("data", (head) => {
      asked.push(String(head).split(" ")[0]);
      const target = connect(new URL(discord.url).port, "127.0.0.1");
      if (asked.at(-1) === "CONNECT") client.write("HTTP/1.1 200 OK\r\n\r\n");
      else target.write(head);
      for (const socket of [client, target]) socket.on("error", () => {});
      client.pipe(target).pipe(client);
    });
  });
  await new Promise((listening) => server.listen(0, "127.0.0.1", listening));
  defer(() => void server.close());
  return { asked, address: `127.0.0.1:${server.address().port}` };
}

test.each([
  ["HTTPS_PROXY", "http://", "", true],
  ["https_proxy", "", "example.com", true],
  ["HTTPS_PROXY", "http://", "localhost,127.0.0.1", false],
])("the gateway with %s=%sHOST and NO_PROXY=%s is proxied: %s", async (name, scheme, NO_PROXY, proxied) => {
  const discord = fakeDiscord();
  const { asked, address } = await proxyTo(discord);
  const bridge = bridgeTo(discord, { env: { [name]: scheme + address, NO_PROXY } });
  await discord.opened.next();
  discord.write("hi");
  expect([await bridge.heard(), asked.includes("CONNECT")]).toEqual(["hi", proxied]);
});

const THREADS = { PLANCKCLAW_CLAWS: "files, threads" };

test.each([
  ["on", THREADS],
  ["off", {}],
])("further channels and threads, with the threads claw %s", async (claw, env) => {
  const discord = fakeDiscord();
  const [second, unlisted] = [discord.addChannel(), discord.addChannel()];
  const bridge = bridgeTo(discord, { env: { ...env, DISCORD_CHANNEL_ID: `${CHANNEL}, ${second}` } });
  await discord.opened.next();
  const [ours, theirs] = [second, unlisted].map((parent_id) => discord.addChannel({ type: 11, parent_id }));
  for (const channel_id of [unlisted, theirs, ours, second, DM, CHANNEL]) discord.write("!hi", { channel_id });
  const names = claw === "on" ? [`thread:${ours}`, `thread:${second}`, DM, CHANNEL] : [second, DM, CHANNEL];
  const heard = [];
  for (const _ of names) {
    const { channel, reply } = await bridge.next();
    reply("hello");
    heard.push([channel.split("#")[0], (await discord.posts.next()).channel_id]);
  }
  expect(heard.sort()).toEqual(names.map((name) => [name, name.replace("thread:", "")]).sort());
});

test("a thread gets its own previews, files and reminders; one that is gone falls back to the first channel", async () => {
  const { discord, bridge } = await connected({ env: THREADS, files: { "memory/.outbox/a/a.txt": "a" } });
  const channel_id = discord.addChannel({ type: 11, parent_id: CHANNEL });
  discord.write("go", { channel_id });
  await bridge.progress({ turn: (await bridge.next()).channel }, { text: "Hm" });
  expect(await discord.previews.next()).toMatchObject({ channel_id });
  await discord.typing.find((channel) => channel === channel_id);
  bridge.write(`thread:${channel_id}#file:a\t/w/a.txt\nthread:${channel_id}\tTea!\nthread:9\tLost\n`);
  await discord.posts.until((all) => all.length === 3);
  expect(discord.posts.all.map((post) => post.channel_id)).toEqual([channel_id, channel_id, CHANNEL]);
});

test("after downtime, threads are caught up in order, new and archived ones too, but not their past", async () => {
  const discord = fakeDiscord();
  const thread = (fields) => discord.addChannel({ type: 11, parent_id: CHANNEL, ...fields });
  const old = thread();
  discord.write("!before", { channel_id: old });
  const bridge = bridgeTo(discord, { env: THREADS });
  await discord.opened.next();
  await bridge.stop("SIGKILL");
  const [revived, archived] = [thread(), thread({ archived: true })];
  discord.write("!long ago", { channel_id: revived, timestamp: "2020-01-01T00:00:00Z" });
  const order = [archived, DM, old, CHANNEL, revived];
  for (const channel_id of order) discord.write(`!${channel_id}`, { channel_id });
  const again = bridgeTo(discord, { env: THREADS, dir: bridge.dir });
  for (const id of order) expect(await again.heard()).toBe(`!${id}`);
  await discord.opened.next();
  discord.write("!last", { channel_id: DM });
  expect(await again.heard()).toBe("!last");
});

test("through the launcher, a thread has a history of its own", async () => {
  const discord = fakeDiscord();
  const agent = launch({ env: { ...discord.env, PLANCKCLAW_CLAWS: "threads" }, args: [] });
  await discord.opened.next();
  const channel_id = discord.addChannel({ type: 11, parent_id: CHANNEL });
  discord.write("main");
  discord.write("aside", { channel_id });
  await discord.posts.find((post) => post.channel_id === channel_id);
  expect(agent.stored()).toEqual(["main", "re: main"]);
  expect(agent.file(`threads/${channel_id}/history.jsonl`)).toContain("re: aside");
});
