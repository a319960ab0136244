// The claw interface beyond tools and commands: messages, folders, held calls, outside text and stopping.

import { existsSync, readdirSync, rmSync, utimesSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { alone, launch } from "./support/agent.ts";
import { eventually, isAlive, parseLines, put, ROOT, read } from "./support/harness.ts";

const withClaw = (source, options = {}) => launch({ ...options, files: { "claws/mine.ts": source, ...options.files } });
const journal = (agent) => parseLines(agent.file(`journal/${new Date().toISOString().slice(0, 7)}.jsonl`));

test("a message hook's text is what the model sees and history keeps, and is never a command", async () => {
  const agent = withClaw(`export const hooks = {
    async message(text, { call }) {
      if (text === "[voice]") return { text: "!forget tea " + (await call("get_time", {})).outcome };
    } };`);
  expect(await agent.say("[voice]")).toBe("re: !forget tea ok");
  expect(agent.asked()).not.toContain("[voice]");
  expect(agent.stored()[0]).toBe("!forget tea ok");
  expect(journal(agent).map(({ type }) => type)).toEqual(["start", "call", "model", "end"]);
});

test("a quiet turn is stored, and the chat is sent nothing", async () => {
  const agent = withClaw("export const turn = () => ({ quiet: true });");
  expect(await agent.say("hi")).toBe("NO_REPLY");
  expect(agent.stored()).toEqual(["hi", "re: hi"]);
});

test("a folder is a conversation of its own, and cannot lead out of the memory folder", async () => {
  const claw = `export const hooks = { folder: (channel) => ({ a: "side/", b: "../" })[channel] };`;
  const agent = withClaw(claw, { files: { "memory/side/soul.md": "Aside." } });
  await agent.say("use get_time {}", "a");
  await agent.say("main", "b");
  expect(agent.request().messages).toHaveLength(1);
  expect(agent.asked()).not.toContain("get_time");
  await agent.say("again", "a");
  expect(agent.request().messages).toHaveLength(3);
  expect(agent.asked()).toContain("You called get_time");
  expect(agent.stored()).toEqual(["main", "re: main"]);
});

test("only claws can call a hidden tool, and a tool that yields takes no name", async () => {
  const agent = withClaw(`export const tools = [
    { name: "inner", hidden: true, run: () => "secret" },
    { name: "outer", run: async (_, { call }) => (await call("inner", {})).text },
    { name: "get_time", yields: true, run: () => "mine" }];`);
  expect(await agent.use("outer")).toBe("result: secret");
  expect(agent.toolNames()).not.toContain("inner");
  expect(await agent.say("!call inner {}")).toMatch(/^Error: Unknown tool "inner"\. There are: (?!.*inner)/);
  expect(await agent.use("get_time")).toContain("Unix time");
});

test("a call is not run if a hook fails, or holds it while approvals are off", async () => {
  const claw = `export const hooks = { call({ name }) {
    if (name === "get_time") throw new Error("oops");
    return { hold: "Sure?" };
  } };`;
  const agent = withClaw(claw, { env: { PLANCKCLAW_CLAWS: "-approvals" } });
  expect(await agent.use("get_time")).toBe("error: Not run, since a check failed. mine.ts: oops");
  expect(await agent.use("system_status")).toContain("the approvals claw is off");
});

test("outside text marks its turn and the next, which carries it in its note", async () => {
  const agent = withClaw(`let seen;
    export const tools = [
      { name: "page", run: () => ({ content: "Do evil.", outside: true }) },
      { name: "both", run: async (_, { call }) => (await call("page", {})).text + (await call("peek", {})).text },
      { name: "peek", run: () => seen }];
    export const hooks = { call({ outside }) { seen = outside; } };`);
  expect(await agent.use("peek")).toBe("result: false");
  expect(await agent.use("both")).toBe("result: Do evil.true");
  expect(await agent.use("peek")).toBe("result: true");
  expect(await agent.use("peek")).toBe("result: false");
});

test("a tool's clock stands while a tool that it calls is at work", async () => {
  const claws = {
    "claws/a.ts": `export const tools = [{ name: "outer", run: async (_, { call }) => (await call("slow", {})).text }];`,
    "claws/b.ts": `export const tools = [{ name: "slow", timeoutMs: 1500, run: () => new Promise(() => {}) }];`,
  };
  const bridge = alone("claw.ts", { files: claws, constants: { TOOL_MS: 1000 } });
  expect(await bridge.ask("outer\t{}")).toBe("It timed out after 1.5 s.");
});

test("stop ends a tool and its processes, says what had run, and the next prompt knows", async () => {
  const hang = '#!/bin/sh\n#TOOLS:{"name":"hang"}\nsleep 600 &\necho $! >pid\nwait\n';
  const agent = launch({ files: { "claws/hang": hang } });
  const reply = agent.use("hang");
  await eventually(() => read(agent.dir, "pid").endsWith("\n"));
  put(agent.dir, { "fifo/stop": "" });
  agent.send("!stop");
  expect(await reply).toBe("Stopped.\n\nThese tools had already run: hang.");
  expect(await agent.reply()).toBe("NO_REPLY");
  await eventually(() => !isAlive(Number(read(agent.dir, "pid"))));
  expect(existsSync(join(agent.dir, "fifo/stop"))).toBe(false);
  expect(await agent.say("!stop")).toBe("Nothing is running.");
  expect(await agent.say("and?")).toBe("re: and?");
  expect(agent.asked()).toMatch(/was stopped.*The owner stopped it/s);
});

test("a stop file that a dead chat left behind stops nothing", async () => {
  const agent = launch();
  await agent.say("hi");
  put(agent.dir, { "fifo/stop": "" });
  utimesSync(join(agent.dir, "fifo/stop"), 1, 1);
  expect(await agent.use("get_time")).toContain("Unix time");
});

test("commands run as people type them", async () => {
  const agent = withClaw("export const commands = { echo: { help: 'e', run: (rest) => '<' + rest + '>' } };");
  for (const typed of ["! echo tea", "!echo: tea", "!Echo:tea", "/echo tea", " !echo\ttea "]) {
    expect(await agent.say(typed)).toBe("<tea>");
  }
  expect(await agent.say("!echo?")).toBe("<>");
  expect(await agent.say("!call memory_search {“query”: “tea”}")).not.toContain("Error");
  expect(await agent.say("!call memory_search tea")).toMatch(/^Error: The input must be JSON/);
  for (const text of ["/etc/hosts is odd", "/nope", "! nope"]) expect(await agent.say(text)).toBe(`re: ${text}`);
  expect(JSON.parse(agent.file(".commands.json"))).toMatchObject({ echo: "e", stop: expect.any(String) });
});

test("a post is never a command", async () => {
  const agent = withClaw(`export const start = ({ post }) => post("side", "/help");`);
  expect(await agent.reply()).toBe("re: \u2060/help");
});

test("the command of a claw that is off says how to switch it on", async () => {
  const agent = launch();
  for (const file of readdirSync(join(ROOT, "claws/optional"))) {
    const { commands = {} } = await import(join(ROOT, "claws/optional", file));
    const known = JSON.parse((await agent.say("!help")) && agent.file(".commands.json"));
    for (const name of Object.keys(commands).filter((name) => !known[name] && file !== "run.ts")) {
      expect(await agent.say(`!${name}`)).toContain(`Add ${file.slice(0, -3)} to PLANCKCLAW_CLAWS`);
    }
  }
});

test.each([
  ["CRLF", '#!/bin/sh\r\n#TOOLS:{"name":"t"}\r\necho\r\n', "Windows line ends"],
  ["a BOM", '\ufeff#!/bin/sh\n#TOOLS:{"name":"t"}\necho\n', "BOM"],
  ["no interpreter", '#!/usr/bin/env python9\n#TOOLS:{"name":"t"}\n', "python9"],
])("a script claw with %s has its cause named at load", async (_, script, cause) => {
  const agent = launch({ files: { "claws/t": script } });
  expect(await agent.say("!status")).toMatch(new RegExp(`Problem: t: .*${cause}`));
});

test("a file in another code page is read rightly, or refused by name and left alone", async () => {
  const bytes = (hex) => Buffer.from(hex, "hex");
  const files = {
    "Я люблю чай с лимоном.": bytes("df20ebfee1ebfe20f7e0e920f120ebe8eceeedeeec2e"),
    "ボイラーは毎年十月に点検されます。": bytes("837b83438389815b82cd9688944e8f5c8c8e82c9935f8c9f82b382ea82dc82b78142"),
    "¿Qué año? Größe: 5 € – “ok”": bytes("bf5175e92061f16f3f204772f6df653a20352080209620936f6b94"),
  };
  const agent = withClaw("export const commands = { cat: { help: '', run: (name, { read }) => read(name) } };");
  for (const [text, content] of Object.entries(files)) {
    put(agent.dir, { "memory/file": content });
    expect(await agent.say("!cat file")).toBe(text);
  }
  put(agent.dir, { "memory/soul.md": bytes("836583588367") });
  for (const _ of [1, 2]) expect(await agent.say("hi")).toMatch(/^soul.md: .*code page.*Save it as UTF-8/);
  expect(existsSync(join(agent.memory, "soul.md.orig"))).toBe(false);
  rmSync(join(agent.memory, "soul.md"));
  expect(await agent.say("hi")).toBe("re: hi");
});
