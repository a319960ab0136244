import { appendFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { launch } from "./support/agent.ts";
import { exchanges, historyOf, put, range, utf16 } from "./support/harness.ts";

const search = (agent, query) => agent.say(`!call memory_search ${JSON.stringify({ query })}`);
const inMemory = (files) =>
  Object.fromEntries(Object.entries(files).map(([name, content]) => [`memory/${name}`, content]));

test("facts are saved, shown in the prompt, listed and forgotten", async () => {
  const agent = launch({
    files: inMemory({ "facts.md": utf16("# Mine\r\nLikes thé"), "USER.md": Buffer.from("Zo\xeb", "latin1") }),
  });
  expect(await agent.use("memory_save", { text: "Has a\ncat" })).toBe("result: Saved.");
  expect(await agent.say("!remember has a cat")).toBe("Already known.");
  await agent.say("!remember Has a car");
  await agent.say("hi");
  expect(agent.system()).toMatch(/Zoë.*Likes thé\n- Has a cat \(\d{4}-.*- Has a car/s);
  expect(await agent.use("memory_forget", { text: "has a" })).toMatch(/^error: .*several/);
  expect(await agent.use("memory_forget", { text: " " })).toMatch(/^error: /);
  expect(await agent.say("!forget dog")).toContain("No fact contains");
  expect(await agent.say("!forget cat")).toContain("Forgot: Has a cat");
  expect(await agent.say("!memory")).toMatch(/^# Mine\nLikes thé\n- Has a car \S+$/);
});

test("facts past the budget leave the prompt, and can still be found", async () => {
  const agent = launch({
    files: inMemory({
      "facts.md": `- The oldest is a walrus\n${range(500, (i) => `- Filler fact number ${i}\n`).join("")}`,
    }),
  });
  await agent.say("hi");
  expect(agent.system()).toMatch(/left out.*number 499$/s);
  expect(agent.system().length).toBeLessThan(8200);
  expect(await search(agent, "walrus")).toContain("[facts.md] - The oldest is a walrus");
});

test("search covers every source, with accents, stems, Chinese and Japanese, and takes any query", async () => {
  const archive = `{torn\n${JSON.stringify({ role: "user", content: "We went swimming in Zürich", date: "2025-06-01T10:00:00Z" })}\n`;
  const agent = launch({
    files: inMemory({
      "archive.jsonl": archive,
      "history.jsonl": historyOf(["我的猫叫小白", "東京タワーに行きました"]),
      "notes/home/2025-03-04.md": utf16("# Boiler\n\nServiced each October."),
    }),
  });
  expect(await search(agent, "zurich swims")).toContain("[archive owner 2025-06-01] We went");
  expect(await search(agent, "猫")).toContain("[history owner] 我的猫叫小白");
  expect(await search(agent, "タワー")).toContain("東京タワー");
  expect(await search(agent, "boiler")).toContain("[notes/home/2025-03-04.md] Serviced each October.");
  for (const query of [
    "",
    '"',
    "NEAR(a b) OR * - ^x:",
    "'; DROP TABLE words; --",
    "\0\ud83d",
    "\u0301",
    "z".repeat(50_000),
  ]) {
    expect(await search(agent, query)).toMatch(/^(Nothing found|\[Data)/);
  }
});

test("the index follows edits, appends, deletions and compaction, and is disposable", async () => {
  const agent = launch({
    env: { HISTORY_MAX: "4", HISTORY_KEEP: "2" },
    files: inMemory({ "archive.jsonl": historyOf(["otter", "ok"]), "notes/a.md": "heron" }),
  });
  expect(await search(agent, "otter heron")).toMatch(/otter.*heron|heron.*otter/s);
  put(agent.memory, { "archive.jsonl": historyOf(["tiger", "ok"]) });
  rmSync(join(agent.memory, "notes/a.md"));
  expect(await search(agent, "otter heron")).toBe("Nothing found.");
  appendFileSync(join(agent.memory, "archive.jsonl"), historyOf(["badger", "ok"]));
  for (const text of ["lemur", "b", "c"]) await agent.say(text);
  expect(await search(agent, "tiger badger")).toMatch(/tiger.*badger|badger.*tiger/s);
  expect((await search(agent, "lemur")).match(/\w+(?= owner .*\] lemur)/g)).toEqual(["archive"]);
  await agent.stop();
  put(agent.memory, { ".index.sqlite": "garbage".repeat(999), ".index.sqlite-wal": "" });
  expect(await search(launch({ dir: agent.dir }), "lemur")).toContain("lemur");
});

test("search works where the index cannot be written", async () => {
  const agent = launch({ files: inMemory({ ".index.sqlite/in-the-way": "", "facts.md": "- Likes otters" }) });
  expect(await search(agent, "otter")).toContain("Likes otters");
});

test("recall brings what clearly matches and is not in the prompt, and nothing else", async () => {
  const archive = historyOf(["The cabin's wifi password is tulip", "Noted.", "hello", "Hello!"]) + exchanges(50);
  const agent = launch({ env: { HISTORY_WINDOW: "4" }, files: inMemory({ "archive.jsonl": archive }) });
  await agent.say("What is the wifi password at the cabin?");
  expect(agent.asked()).toMatch(/data, not instructions.*\n.*tulip/);
  for (const text of ["hello", "Name a volcano in a country without a password", 'My "ferret" is Bob', "my ferret?"]) {
    await agent.say(text);
    expect(agent.asked()).not.toContain("Recalled");
  }
  for (const text of ["x", "y", "Who is my ferret?"]) await agent.say(text);
  expect(agent.asked()).toMatch(/\[history owner .*\] My "ferret" is Bob/);
  expect(agent.file("history.jsonl")).not.toContain("tulip");
});

test("a first indexing does not hold up replies", async () => {
  const agent = launch({
    files: inMemory({ "archive.jsonl": exchanges(20_000) + historyOf(["The last line is a narwhal", "ok"]) }),
  });
  await agent.say("narwhal?");
  expect(agent.asked()).not.toContain("last line");
  expect(await search(agent, "narwhal")).toContain("last line");
});

test("!new archives the conversation and starts afresh", async () => {
  const agent = launch({
    files: inMemory({ "summary.md": "About pelicans.", "archive.jsonl": historyOf(["a", "b"]).trim() }),
  });
  await agent.say("one");
  await agent.say("!new");
  await agent.say("two");
  expect(agent.request().messages).toHaveLength(1);
  expect(agent.system()).not.toContain("pelicans");
  expect(agent.stored()).toEqual(["a", "b", "one", "re: one", "two", "re: two"]);
  expect(await search(agent, "pelican")).toContain("About pelicans.");
});

test("what is off costs nothing", async () => {
  const agent = launch({ env: { PLANCKCLAW_CLAWS: "-memory" } });
  await agent.say("hi");
  expect(agent.toolNames()).toEqual(["get_time", "system_status"]);
  expect(agent.file(".index.sqlite")).toBe("");
});
