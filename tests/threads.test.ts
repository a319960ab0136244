import { readdirSync, readlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { launch, planckclaw } from "./support/agent.ts";
import { textOf } from "./support/anthropic.ts";
import { folder, parseLines, put, utf16 } from "./support/harness.ts";

const withThreads = ({ env, ...options } = {}) => launch({ ...options, env: { PLANCKCLAW_CLAWS: "threads", ...env } });
const said = (agent, path) => parseLines(agent.file(path)).map((line) => line.content);
const earlier = (agent) =>
  agent
    .request()
    .messages.slice(0, -1)
    .map((message) => textOf(message.content))
    .join("\n");
const search = (agent, query, channel) => agent.say(`!call memory_search ${JSON.stringify({ query })}`, channel);

test("each thread has its own history and instructions, and shares the soul and the facts", async () => {
  const agent = withThreads({
    files: { "memory/soul.md": "You are Planck.", "memory/threads/7/instructions.md": utf16("Réponds en français.") },
  });
  await agent.say("!remember Likes tea", "thread:8");
  await agent.say("in main");
  await agent.say("in seven", "thread:7#tag");
  expect(earlier(agent)).toBe("");
  expect(agent.system()).toMatch(/You are Planck\..*Likes tea.*Réponds en français/s);
  await agent.say("in a topic", "thread:-100123.45");
  expect(agent.system()).not.toContain("français");

  put(agent.memory, { "soul.md": "You are Max." });
  await agent.say("again", "thread:7");
  expect(agent.system()).toContain("You are Max.");
  expect(earlier(agent)).toMatch(/in seven\nre: in seven$/);
  expect(said(agent, "history.jsonl")).toEqual(["in main", "re: in main"]);
  expect(said(agent, "threads/-100123.45/history.jsonl")).toEqual(["in a topic", "re: in a topic"]);
});

test("a thread is compacted, and started afresh, on its own", async () => {
  const agent = withThreads({ env: { HISTORY_MAX: "4", HISTORY_KEEP: "2" } });
  await agent.say("main");
  for (const text of ["a", "b", "c", "d"]) await agent.say(text, "thread:7");
  expect(agent.system()).toContain("A summary.");
  expect(said(agent, "threads/7/archive.jsonl")).toEqual(["a", "re: a", "b", "re: b"]);
  expect(agent.file("summary.md") + agent.file("archive.jsonl")).toBe("");

  await agent.say("!new", "thread:7");
  expect(said(agent, "threads/7/archive.jsonl")).toHaveLength(8);
  await agent.say("e", "thread:7");
  expect(earlier(agent)).toBe("");
  expect(agent.system()).not.toContain("A summary.");
  expect(said(agent, "history.jsonl")).toEqual(["main", "re: main"]);
});

test("search and recall reach every conversation, but recall skips the one at hand", async () => {
  const agent = withThreads();
  await agent.say("The gate code is 4711", "thread:7");
  await agent.say("The ferry leaves from Oban");
  await agent.say("Which gate code?", "thread:7");
  expect(agent.asked()).not.toContain("Recalled");
  await agent.say("Where does the ferry leave?", "thread:7");
  expect(agent.asked()).toMatch(/\[history owner [\d-]+\] The ferry leaves from Oban/);
  await agent.say("What was the gate code?");
  expect(agent.asked()).toMatch(/\[threads\/7\/history owner [\d-]+\] The gate code is 4711/);
  await agent.say("!new", "thread:7");
  expect(await search(agent, "4711", "thread:9")).toMatch(/\[threads\/7\/archive owner [\d-]+\] The gate code/);
  expect(await search(agent, "4711")).not.toContain("7/history");
});

test("a channel's name never becomes a path", async () => {
  const agent = withThreads();
  const ids = ["..", ".", "../../out", "7/../8", "", "9".repeat(300)];
  for (const id of ids) expect(await agent.say("hi", `thread:${id}`)).toBe("re: hi");
  const names = readdirSync(join(agent.memory, "threads"));
  expect(names).toEqual(ids.map(() => expect.stringMatching(/^x[\da-f]+$/)));
  expect(agent.file("history.jsonl")).toBe("");
});

test("a thread whose folder cannot be made stays out of the main conversation", async () => {
  const agent = withThreads({ files: { "memory/threads/7": "a file in the way" } });
  expect(await agent.say("private", "thread:7")).toContain("threads/7");
  expect(agent.file("history.jsonl")).toBe("");
});

test("threads survive a backup, a restore and a restart", async () => {
  const agent = withThreads({ files: { "memory/soul.md": "You are Planck." } });
  await agent.say("before", "thread:7");
  await agent.stop();
  const backup = join(folder(), "backup.tar.gz");
  expect((await planckclaw(["backup", backup], { dir: agent.dir })).code).toBe(0);
  const dir = folder();
  expect(await planckclaw(["restore", backup], { dir })).toMatchObject({ code: 0 });

  const restored = withThreads({ dir });
  await restored.say("after", "thread:7");
  expect(earlier(restored)).toContain("re: before");
  expect(restored.system()).toContain("You are Planck.");
  expect(readlinkSync(join(restored.memory, "threads/7/soul.md"))).toBe("../../soul.md");
});

test("with the claw off there is one conversation", async () => {
  const agent = launch();
  await agent.say("hi", "thread:7");
  expect(agent.stored()).toEqual(["hi", "re: hi"]);
});
