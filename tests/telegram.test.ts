import TelegramServer from "telegram-test-api";
import { expect, test } from "vitest";
import { alone, launch } from "./support/agent.ts";
import { answer } from "./support/anthropic.ts";
import { chatBridge } from "./support/chat.ts";
import { defer, eventually, put, read, serve, toWire } from "./support/harness.ts";
import { fakeTelegram, OWNER, refuse, TOKEN } from "./support/telegram.ts";

const bridgeTo = (telegram, env) =>
  alone("interact-telegram.ts", { env: { ...telegram.env, ...env }, constants: { RETRY_MS: 5 } });

test("works with telegram-test-api", async () => {
  const free = serve({ fetch: () => new Response() }).server;
  const { port } = free;
  await free.stop(true);
  const server = new TelegramServer({ host: "127.0.0.1", port });
  await server.start();
  defer(() => server.stop());
  const client = server.getClient(TOKEN, { userId: OWNER, chatId: OWNER });
  await client.sendMessage(client.makeMessage("use get_time"));
  const agent = launch({ env: { ...fakeTelegram().env, TELEGRAM_API_URL: `http://127.0.0.1:${port}` }, args: [] });
  await eventually(() => server.storage.botMessages.length);
  expect(server.storage.botMessages[0].message).toMatchObject({
    chat_id: OWNER,
    text: expect.stringContaining("Unix time"),
  });
  await agent.stop();
});

test("hears only the owner, types, and delivers 5,000 emoji through a 429", async () => {
  const telegram = fakeTelegram();
  const agent = launch({ env: telegram.env, args: [] });
  const limits = [refuse(429, "Too Many Requests", { retry_after: 0.01 })];
  telegram.intercept = (method) => (method === "sendMessage" ? limits.shift() : undefined);
  agent.model.respond = () => answer("😀".repeat(5000));
  telegram.write("stranger", { from: { id: 7 } });
  telegram.write("hi", { chat: { id: -1001 }, is_topic_message: true, message_thread_id: 5 });
  await telegram.posts.until((all) => all.length === 3);
  expect(telegram.posts.all.map((post) => post.text).join("")).toBe("😀".repeat(5000));
  expect(telegram.posts.all[0]).toMatchObject({ chat_id: -1001, message_thread_id: 5 });
  expect(agent.model.requests.all).toHaveLength(1);
  await telegram.calls.find((call) => call.method === "sendChatAction");
});

test("after a kill, the turn gets a notice and later messages an answer, even if update ids start again", async () => {
  const telegram = fakeTelegram();
  const agent = launch({ env: telegram.env, args: [] });
  agent.model.respond = () => new Promise(() => {});
  telegram.write("one");
  await agent.model.requests.next();
  await agent.stop("SIGKILL");
  telegram.nextUpdate = 1;
  telegram.write("two");
  launch({ env: telegram.env, args: [], dir: agent.dir });
  await telegram.posts.find((post) => post.text === "re: two");
  expect(telegram.posts.all.map((post) => post.text)).toEqual([expect.stringContaining("interrupted"), "re: two"]);
});

test("alone: attachments, quotes, unasked replies and NO_REPLY", async () => {
  const telegram = fakeTelegram();
  const bridge = bridgeTo(telegram);
  telegram.files = { doc: "notes", big: Buffer.from([0xff, 0xd8, 0]) };
  telegram.write(undefined, {
    caption: "see",
    reply_to_message: { text: "that" },
    document: { file_id: "doc", file_name: "a.txt" },
    photo: [{ file_id: "small" }, { file_id: "big" }],
  });
  expect(await bridge.out.next()).toBe(
    `${OWNER}\t> that\\n\\nsee\\n\\n[Attached file saved as workspace/inbox/1-photo.jpg]\\n\\n[Attached file a.txt]\\nnotes`,
  );
  expect(read(bridge.dir, "memory/workspace/inbox/1-photo.jpg")).toHaveLength(3);
  bridge.write(`${OWNER}\tNO_REPLY\ncli\tA reminder\n`);
  expect((await bridge.end()).code).toBe(0);
  expect(telegram.posts.all).toEqual([{ chat_id: OWNER, text: "A reminder" }]);
});

test("with no owner it answers nobody, and shows the id to set", async () => {
  const telegram = fakeTelegram();
  const bridge = bridgeTo(telegram, { TELEGRAM_OWNER_ID: "" });
  telegram.write("hi");
  await bridge.err.find((line) => line.includes(`TELEGRAM_OWNER_ID=${OWNER}`));
  expect((await bridge.end()).stdout).toBe("");
});

test("the token never reaches the log, and a bad one is fatal", async () => {
  const resetting = Bun.listen({ hostname: "127.0.0.1", port: 0, socket: { data: (socket) => socket.terminate() } });
  defer(() => resetting.stop(true));
  const bridge = bridgeTo(fakeTelegram(), { TELEGRAM_API_URL: `http://127.0.0.1:${resetting.port}` });
  await bridge.err.until((all) => all.length > 2);
  const rejected = bridgeTo(fakeTelegram(), { TELEGRAM_BOT_TOKEN: "2:CANARY" });
  expect(await rejected.child.exited).toBe(78);
  expect(bridge.err.all.join() + (await rejected.end()).stderr).toMatch(/^(?!.*CANARY).*@BotFather/s);
});

function connected(options) {
  const telegram = fakeTelegram();
  return { telegram, bridge: chatBridge(telegram, options) };
}

test("links, contacts, polls, places, rich messages, voice notes and a reply to a photo reach the model", async () => {
  const { telegram, bridge } = connected();
  telegram.files = { f: Buffer.from([0xff, 0]) };
  const [file, location] = [{ file_id: "f" }, { latitude: 1, longitude: 2 }];
  const link = (offset, url) => ({ type: "text_link", offset, length: 1, url });
  const paragraph = (text) => ({ type: "paragraph", text });
  const blocks = [
    { type: "blockquote", blocks: [paragraph("!new")] },
    paragraph(["See ", { type: "url", text: { type: "bold", text: "this" }, url: "https://a.test" }]),
    { type: "list", items: [{ label: "1.", is_checked: true, blocks: [paragraph("tea")] }] },
    { type: "table", cells: [[{ text: "a" }, {}, { text: "c" }]] },
    { type: "photo", photo: [file], caption: { text: "Cat" } },
  ];
  const saved = (name) => `saved as workspace/inbox/${name}]`;
  const cases = [
    [{ text: "😀 a b", entities: [link(3, "x:1"), link(5, "x:2")] }, "😀 a (x:1) b (x:2)"],
    [{ contact: { first_name: "Zoë", last_name: "B", phone_number: "+1" } }, "[Contact: Zoë B, +1]"],
    [{ poll: { question: "Tea?", options: [{ text: "Yes" }, { text: "No" }] } }, "[Poll: Tea?]\n- Yes\n- No"],
    [{ checklist: { title: "Shop", tasks: [{ text: "tea" }] } }, "[Checklist: Shop]\n- [ ] tea"],
    [{ location, venue: { title: "Inn", address: "1 Road" } }, "[Place: Inn, 1 Road]\n\n[Location: 1, 2]"],
    [{ sticker: { emoji: "👍" } }, "[Sticker: 👍]"],
    [{ text: "!new", via_bot: {} }, "[Forwarded]\n> !new"],
    [{ text: "why?", reply_to_message: { text: "a b c" }, quote: { text: "b" } }, "> b\n\nwhy?"],
    [{ message_id: 91, voice: file }, `[Voice note ${saved("91-voice.ogg")}`],
    [{ message_id: 92, voice: file, forward_origin: {} }, `[Forwarded]\n\n[Attached file ${saved("92-voice.ogg")}`],
    [
      { text: "this?", reply_to_message: { message_id: 93, photo: [file] } },
      `this?\n\n[Attached file ${saved("93-photo.jpg")}`,
    ],
    [
      { message_id: 94, rich_message: { blocks } },
      `> !new\nSee this (https://a.test)\n1. [x] tea\na |  | c\nCat\n\n[Attached file ${saved("94-photo.jpg")}`,
    ],
  ];
  for (const [fields, expected] of cases) {
    telegram.write(undefined, fields);
    expect(await bridge.heard()).toBe(expected);
  }
});

test("what cannot be read gets a word; a notice or a live location's move gets none; an edit is no command", async () => {
  const { telegram, bridge } = connected();
  telegram.write(undefined, { pinned_message: {} });
  telegram.write(undefined, { forum_topic_created: {} });
  const story = telegram.write(undefined, { story: {} });
  telegram.edit(story, { location: { latitude: 1, longitude: 2 } });
  telegram.edit(story, { text: "!forget tea" });
  expect(await bridge.heard()).toBe("[An earlier message, as edited]\n!forget tea");
  await bridge.end();
  expect(telegram.posts.all.map((post) => post.text)).toEqual([expect.stringContaining("cannot read")]);
});

test("an album is one turn, though its parts come in separate polls", async () => {
  const { telegram, bridge } = connected();
  telegram.files = { f: Buffer.from([0xff, 0]) };
  for (const caption of ["Which?", undefined, undefined]) {
    telegram.write(undefined, { caption, media_group_id: "g", photo: [{ file_id: "f" }] });
    await telegram.calls.find((call) => call.offset === telegram.nextUpdate);
  }
  expect(await bridge.heard()).toMatch(/^Which\?\n\n.*1-photo.jpg]\n\n.*2-photo.jpg]\n\n.*3-photo.jpg]$/);
});

test("/name@bot is a command unless it names another bot, and the menu lists what Telegram allows", async () => {
  const commands = { status: "How it is", "my-own": "No dash allowed", bare: "", long: "x".repeat(300) };
  const { telegram, bridge } = connected({ files: { "memory/.commands.json": JSON.stringify(commands) } });
  const menu = await telegram.calls.find((call) => call.method === "setMyCommands");
  expect(menu.commands.map(({ command }) => command)).toEqual(["status", "bare", "long"]);
  put(bridge.dir, { "memory/.commands.json": '{"roll":"A die"}' });
  for (const text of ["/new@other_bot", "/remember@Planck_Bot a@b", "/start@planck_bot"]) telegram.write(text);
  expect([await bridge.heard(), await bridge.heard()]).toEqual(["/remember a@b", "!help"]);
  await telegram.calls.find((call) => call.commands?.[0].command === "roll");
  expect(telegram.violations).toEqual([]);
});

test("Markdown is sent as Telegram's HTML, and as it was written if that is refused", async () => {
  const { telegram, bridge } = connected();
  const show = (text) => {
    bridge.write(`cli\t${toWire(text)}\n`);
    return telegram.posts.next();
  };
  const cases = [
    [
      "# A `b` <i>\n\n**x** & _y_ ~~z~~",
      "<b>A </b><code>b</code><b> &lt;i&gt;</b>\n\n<b>x</b> &amp; <i>y</i> <s>z</s>",
    ],
    ["`ls *.a` 2*3*4 a_b_c ~5 to ~9", "<code>ls *.a</code> 2*3*4 a_b_c ~5 to ~9"],
    ["* a\n  * b\n* [x] c\n\n3. d", "• a\n    • b\n☑ c\n\n3. d"],
    ["```js\nif (a<b) c*d\n```", '<pre><code class="language-js">if (a&lt;b) c*d</code></pre>'],
    ["> a\n> > b", "<blockquote>a\n\nb</blockquote>"],
    ["[`a`](https://a.test/?b&c) [d](tg://e)", '<a href="https://a.test/?b&amp;c">a</a> d (tg://e)'],
    ["|a|b|c|\n|-|-|-|\n|**x&y**||1|", "<pre>a    b  c\nx&amp;y     1</pre>"],
  ];
  for (const [markdown, text] of cases)
    expect(await show(markdown)).toEqual({ chat_id: OWNER, text, parse_mode: "HTML" });
  expect(await show("a < b \\\\ c")).toEqual({ chat_id: OWNER, text: "a < b \\\\ c" });
  telegram.intercept = (_, body) => body.parse_mode && refuse(400, "Bad Request: can't parse entities");
  expect(await show("**x**")).toEqual({ chat_id: OWNER, text: "**x**" });
});

test("an image goes as a picture, or as a download if Telegram refuses it as one", async () => {
  const png = "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg==";
  const files = { "memory/.outbox/a/dot.png": Buffer.from(png, "base64"), "memory/.outbox/b/odd.png": "no image" };
  const { telegram, bridge } = connected({ files });
  bridge.write("-1001:5#file:a\t/w/dot.png\ncli#file:b\t/w/odd.png\n");
  expect(await telegram.posts.next()).toMatchObject({
    chat_id: -1001,
    message_thread_id: 5,
    photo: { name: "dot.png" },
  });
  expect(await telegram.posts.next()).toMatchObject({ chat_id: OWNER, document: { name: "odd.png" } });
});

test("a webhook is removed, and what waited behind it is heard", async () => {
  const telegram = Object.assign(fakeTelegram(), { webhook: "https://old.test" });
  telegram.write("waiting");
  const bridge = chatBridge(telegram);
  expect(await bridge.heard()).toBe("waiting");
  expect(telegram.webhook).toBeUndefined();
  await bridge.err.find((line) => line.includes("webhook"));
});

test("another poller is named in the log, and waited out", async () => {
  const telegram = fakeTelegram();
  telegram.intercept = () => refuse(409, "Conflict: terminated by other getUpdates request");
  const bridge = chatBridge(telegram);
  await bridge.err.find((line) => line.includes("another program is polling"));
  telegram.intercept = undefined;
  telegram.write("hi");
  expect(await bridge.heard()).toBe("hi");
  expect(telegram.calls.all.map((call) => call.method)).not.toContain("deleteWebhook");
});

test("a reply follows a group to its new id, and one for a chat that is gone reaches the owner", async () => {
  const { telegram, bridge } = connected();
  telegram.intercept = (_, { chat_id }) => {
    if (chat_id === -5) return refuse(400, "Bad Request: group chat was upgraded", { migrate_to_chat_id: -1005 });
    if (chat_id === -6) return refuse(403, "Forbidden: bot was kicked from the group chat");
  };
  bridge.write("-5\tmoved\n-6\tgone\n");
  await bridge.end();
  expect(telegram.posts.all).toEqual([
    { chat_id: -1005, text: "moved" },
    { chat_id: OWNER, text: "gone" },
  ]);
});

test("with the threads claw, a topic is a thread; a group gets no draft, and a private topic its own", async () => {
  const { telegram, bridge } = connected({ env: { PLANCKCLAW_CLAWS: "threads" } });
  for (const id of [-1001, OWNER]) {
    telegram.write("hi", { chat: { id }, is_topic_message: true, message_thread_id: 5 });
    const { channel, reply } = await bridge.next();
    expect(channel).toMatch(new RegExp(`^thread:${id}\\.5#`));
    await bridge.progress({ turn: channel }, { text: "Hm" });
    if (id === OWNER) expect(await telegram.drafts.next()).toMatchObject({ chat_id: id, message_thread_id: 5 });
    bridge.write(`thread:${id}.5\tA reminder\n`);
    expect(await telegram.posts.next()).toEqual({ chat_id: id, message_thread_id: 5, text: "A reminder" });
    reply("NO_REPLY");
  }
  telegram.write("hi");
  expect((await bridge.next()).channel).toMatch(new RegExp(`^${OWNER}#`));
  expect(telegram.violations).toEqual([]);
});
