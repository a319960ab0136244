import TelegramServer from "telegram-test-api";
import { expect, test } from "vitest";
import { alone, launch } from "./support/agent.ts";
import { answer } from "./support/anthropic.ts";
import { defer, eventually, read, serve } from "./support/harness.ts";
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
