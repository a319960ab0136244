// What an owner stored or wrote with a released version keeps working.

import { cpSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { launch, planckclaw } from "./support/agent.ts";
import { fakeAnthropic, textOf } from "./support/anthropic.ts";
import { CHANNEL, fakeDiscord } from "./support/discord.ts";
import { BUN, CORE, folder, ROOT, read, run } from "./support/harness.ts";
import { fakeTelegram, OWNER } from "./support/telegram.ts";

const RELEASE = join(ROOT, "tests/fixtures/release-1");
const released = (...path) => read(RELEASE, "agent", ...path);

function releasedAgent() {
  const dir = folder();
  cpSync(join(RELEASE, "agent"), dir, { recursive: true });
  cpSync(join(RELEASE, "bridges"), dir, { recursive: true });
  return dir;
}

test("its memory folder and settings open whole", async () => {
  const agent = launch({ dir: releasedAgent() });
  const before = agent.stored();
  expect(await agent.say("hi")).toBe("re: hi");
  expect(agent.system()).toMatch(/You are Planck.*A summary.*Lyon.*green tea.*standup/s);
  const prompt = agent.request().messages.map((message) => textOf(message.content));
  expect(prompt.slice(-5, -1)).toEqual(before.slice(-4));
  expect(agent.asked()).toContain("Europe/Paris");
  expect(await agent.use("memory_search", { query: "ferret boiler" })).toMatch(/(?=.*called Bob)(?=.*October)/s);
  expect(await agent.use("file_read", { path: "list.md" })).toContain("- tea");
  expect(await agent.say("!jobs")).toMatch(/2099-01-31 09:00: Renew the passport\n2\. ask, paused/);
  expect(await agent.say("!mcp")).toBe("docs: disabled");
  expect(await agent.say("!status")).not.toContain("Problem");
  expect(agent.stored().slice(0, before.length + 2)).toEqual([...before, "hi", "re: hi"]);
});

test("its claws work, and their names win over later bundled ones", async () => {
  const agent = launch({ dir: releasedAgent() });
  expect(await agent.use("roll")).toBe("result: 4");
  expect(agent.system()).toContain("Mind the gap.");
  expect(await agent.use("greet", { to: "Zoë" })).toBe('result: hello {"to":"Zoë"}');
  expect(await agent.say("ping")).toBe("pong");
  expect(await agent.say("!usage")).toBe("120 litres");
  expect(agent.file("started.txt")).toBe("yes\n");
});

test("the replies that its chats had not sent are delivered", async () => {
  const [discord, telegram] = [fakeDiscord(), fakeTelegram()];
  for (const chat of [discord, telegram]) launch({ dir: releasedAgent(), env: chat.env, args: [] });
  expect(await discord.posts.next()).toMatchObject({ channel_id: CHANNEL, content: "pong" });
  expect(await telegram.posts.next()).toMatchObject({ chat_id: OWNER, text: "pong" });
});

test.each([
  ["backup.tar.gz", [], ""],
  ["backup.tar.gz.age", ["--passphrase-file", "phrase"], released("config.env")],
])("its %s is restored", async (name, flags, config) => {
  const dir = folder({ phrase: "correct horse\n" });
  expect((await planckclaw(["restore", join(RELEASE, name), ...flags], { dir })).code).toBe(0);
  const paths = [...new Bun.Glob("{memory,claws}/**").scanSync(join(RELEASE, "agent"))];
  expect(paths).toHaveLength(13);
  for (const path of paths) expect(read(dir, path)).toBe(released(path));
  expect(read(dir, "config.env")).toBe(config);
});

test.each([
  ["its chat", ["--interact", "./interact-terminal.ts"], {}],
  ["its brain", ["--brain", "./brain.ts"], {}],
  ["its claw bridge", ["--claw", "./claw.ts"], {}],
  ["its claw bridge, with the extensions", ["--claw", "./claw.ts"], { PLANCKCLAW_EXTENSIONS: "1" }],
])("a copy of %s works beside today's parts", async (_, args, env) => {
  const [dir, model] = [releasedAgent(), fakeAnthropic()];
  const { code, stdout } = await planckclaw(args, { dir, env: { ...model.env, ...env }, input: "use roll\nhi\n" });
  expect({ code, stdout }).toEqual({ code: 0, stdout: "result: 4\nre: hi" });
  expect(model.refused).toEqual([]);
  expect(read(dir, "memory/archive.jsonl")).not.toBe(released("memory/archive.jsonl"));
});

test.each([
  ["files.ts", "cacheDir"],
  ["probe.ts", "askBridge checkChat checkModel"],
  ["settings.ts", "ROOT envFor isScript settingsOf"],
  ["prepare.ts", "DEFAULT_SOUL FIFOS fifoDirFault fifoDirs historyDamage isRunning lockMemory undoCompaction"],
])("toolkit/lib/%s still exports %s", async (file, names) => {
  const exported = await import(join(ROOT, "toolkit/lib", file));
  expect(names.split(" ").filter((name) => !exported[name])).toEqual([]);
});

test("a script of its time can prepare a run, and open an encrypted backup", async () => {
  const script = `
    import { decrypt, unpack } from "${ROOT}/toolkit/lib/archive.ts";
    import { prepareCore, prepareFifos, prepareMemory } from "${ROOT}/toolkit/lib/prepare.ts";
    import { loadEnv, settingsOf } from "${ROOT}/toolkit/lib/settings.ts";
    prepareMemory(".");
    prepareFifos(settingsOf(loadEnv()));
    const backup = await unpack(await decrypt(await Bun.file("${RELEASE}/backup.tar.gz.age").bytes(), "correct horse"));
    console.log(await prepareCore(), backup.entries.has("memory/soul.md"));`;
  const dir = folder();
  expect((await run([BUN, "-e", script], { dir })).stdout).toBe(`${CORE} true`);
  expect(read(dir, "soul.md")).toContain("helpful");
  expect(readdirSync(join(dir, "fifo"))).toHaveLength(6);
});
