// Dates, recall, other people's notes, and memories that are large or saved in other encodings.

import { Database } from "bun:sqlite";
import { appendFileSync, existsSync, renameSync, rmSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { hurried, launch } from "./support/agent.ts";
import { eventually, exchanges, historyOf, put, range, utf16 } from "./support/harness.ts";

const find = (agent, input) => agent.say(`!call memory_search ${JSON.stringify(input)}`);
const search = (agent, query) => find(agent, { query });
const remembering = (files, env) =>
  launch({ env, files: Object.fromEntries(Object.entries(files).map(([name, data]) => [`memory/${name}`, data])) });
const dated = (lines) =>
  lines.map(([date, content]) => `${JSON.stringify({ role: "user", content, date })}\n`).join("");
const results = (text) => text.split("\n").slice(1);

test("after and before bound a search by the owner's days, and alone list what was said", async () => {
  const archive = dated([
    ["2026-03-02T23:30:00+09:00", "tablet on Monday"],
    ["2026-03-02T15:30:00Z", "tablet on Tuesday"],
    ["2026-03-03T20:00:00+09:00", "dinner on Tuesday"],
    ["2026-03-04T00:00:00+09:00", "tablet on Wednesday"],
    [undefined, "tablet at some time"],
  ]);
  const agent = remembering({ "archive.jsonl": archive, "notes/2026-01-05.md": "Snow." }, { TZ: "Asia/Tokyo" });
  const tuesday = ["[archive owner 2026-03-03] tablet on Tuesday", "[archive owner 2026-03-03] dinner on Tuesday"];
  expect(results(await find(agent, { after: "2026-03-03", before: "2026-03-04" }))).toEqual(tuesday);
  expect(results(await find(agent, { query: "", after: "2026-03-03", before: "2026-03-03" }))).toEqual(tuesday);
  expect(await find(agent, { after: "2026-03-03T12:00" })).toMatch(/^.*\n.*dinner.*\n.*Wednesday$/);
  expect(await find(agent, { before: "2026-03-03" })).toMatch(/^.*\n.*Monday\n\[notes\/2026-01-05.md\] Snow.$/);
  expect(await find(agent, { query: "tablet", after: "2026-03-04" })).toMatch(/^.*\n.*Wednesday$/);
  expect(await find(agent, { after: "2027-01" })).toBe("Nothing found.");
  expect(await find(agent, { after: "03/04/2026" })).toMatch(/^Error: after must be a date such as/);
  expect(await find(agent, { after: "2026-03-04", before: "2026-03-01" })).toMatch(/^Error: .*earlier/);
});

test("the index is merged into one segment after the archive has grown, and still finds everything", async () => {
  const agent = remembering({});
  for (const word of ["alpaca", "bison", "coyote"]) {
    await agent.say("!help");
    appendFileSync(join(agent.memory, "archive.jsonl"), historyOf([word]));
    await search(agent, word);
  }
  using index = new Database(join(agent.memory, ".index.sqlite"), { readonly: true });
  await eventually(() => index.query("SELECT DISTINCT segid FROM words_idx").all().length === 1);
  expect(results(await search(agent, "alpaca bison coyote"))).toHaveLength(3);
});

test("a listing that is too long says where to go on, and no line is missed", async () => {
  const lines = range(150, (i) => [new Date(Date.UTC(2026, 0, 1, 0, i)).toISOString(), `line ${i}`]);
  const agent = remembering({ "archive.jsonl": dated(lines) });
  const first = await find(agent, { after: "2026-01-01" });
  const second = await find(agent, { after: first.match(/again with after: "(.*)"/)[1] });
  expect(`${first}\n${second}`.match(/line \d+/g)).toEqual(lines.map(([, text]) => text));
});

test("matches are shown whole, and a period that does not fit is listed in excerpts", async () => {
  const texts = range(40, (i) => `Entry ${i} ${"goes on and on ".repeat(20)}until the walrus ends`);
  const agent = remembering({ "archive.jsonl": dated(texts.map((text) => ["2026-03-03T12:00:00Z", text])) });
  const found = results(await search(agent, "walrus"));
  expect(found.length).toBeGreaterThan(10);
  expect(found.filter((line) => !line.endsWith("walrus ends"))).toEqual([]);
  const listed = results(await find(agent, { after: "2026-03-03" }));
  expect(listed).toEqual(range(40, (i) => expect.stringMatching(`Entry ${i} goes on.*…$`)));
});

test("recall brings the answer beside a match, and ignores small talk", async () => {
  const chat = ["Good morning! Sounds great, thanks", "Where is the spare key?", "Under the blue pot", "Noted"];
  const agent = remembering({ "archive.jsonl": historyOf(chat) + exchanges(50) });
  await agent.say("Remind me about the spare key");
  expect(agent.asked()).toContain("Under the blue pot");
  for (const text of ["Good morning!", "sounds great", "Thanks, Planck"]) {
    await agent.say(text);
    expect(agent.asked()).not.toContain("Recalled");
  }
});

test("one word in a remark recalls nothing, unless the message asks for it", async () => {
  const agent = remembering({ "archive.jsonl": historyOf(["I quit my job in May", "Noted"]) + exchanges(50) });
  await agent.say("Good job!");
  expect(agent.asked()).not.toContain("Recalled");
  for (const text of ["Good morning, tell me about the job", "Was it a good job?", "job"]) {
    await agent.say(text);
    expect(agent.asked()).toContain("I quit");
  }
});

test("recall repeats nothing from the prompt, however long history is", async () => {
  const history = historyOf(["The safe's code\nis 4711", "Noted."]) + exchanges(60);
  const agent = remembering({ "history.jsonl": history, "facts.md": "- Has a safe", "notes/a.md": "Unrelated." });
  expect(await search(agent, "safe")).toContain("4711");
  await agent.say("What is the safe's code?");
  expect(agent.asked()).not.toContain("Recalled");
});

test("the index is not opened while there is nothing to recall", async () => {
  const agent = remembering({ "facts.md": "- Likes otters", "history.jsonl": exchanges(2) });
  await agent.say("Do I like otters?");
  expect(existsSync(join(agent.memory, ".index.sqlite"))).toBe(false);
});

test("other people's notes are labelled, count as outside text, and lead nowhere else", async () => {
  const spy = `export const hooks = { call: ({ name, outside }) => ({ refuse: name === "get_time" && String(outside) }),
    event(event, { write }) { if (event.type === "call") write("outside", String(Boolean(event.outside))); } };`;
  const agent = launch({
    files: {
      "claws/spy.ts": spy,
      "secret.md": "The password is swordfish",
      "memory/notes/mine.md": "My heron",
      "memory/notes/shared/bob.md": "Bob's walrus eats clams",
      "memory/notes/shared/.git/notes.txt": "narwhal",
    },
  });
  symlinkSync(join(agent.dir, "secret.md"), join(agent.memory, "notes/shared/link.md"));
  expect(await search(agent, "swordfish narwhal")).toBe("Nothing found.");
  await agent.use("memory_search", { query: "heron" });
  expect(agent.file("outside")).toBe("false");
  expect(await agent.use("get_time")).toBe("error: false");
  expect(await agent.say("walrus clams eats\nuse get_time")).toBe("error: true");
  expect(await agent.use("memory_search", { query: "walrus" })).toContain(
    "[shared, written by others: notes/shared/bob.md] Bob's walrus",
  );
  expect(agent.file("outside")).toBe("true");
});

test("among many notes, each change counts at the very next message", async () => {
  const agent = remembering(Object.fromEntries(range(60, (i) => [`notes/old/${i}.md`, `Filler ${i}`])));
  const notes = join(agent.memory, "notes");
  put(agent.dir, { "elsewhere.md": "Nothing yet" });
  symlinkSync(join(agent.dir, "elsewhere.md"), join(notes, "linked.md"));
  symlinkSync(notes, join(notes, "circle"));
  const changes = {
    otter: () => put(notes, { "old/3.md": "An otter" }),
    heron: () => put(notes, { "new/deep/a.txt": "A heron" }),
    lemur: () => appendFileSync(join(notes, "new/deep/a.txt"), " and a lemur"),
    tapir: () => put(agent.dir, { "elsewhere.md": "A tapir" }),
    moved: () => renameSync(join(notes, "new"), join(notes, "moved")),
    okapi() {
      rmSync(notes, { recursive: true });
      put(notes, { "only.md": "An okapi" });
    },
  };
  await search(agent, "filler");
  for (const [word, change] of Object.entries(changes)) {
    change();
    await agent.say(`${word}?`);
    expect(agent.asked()).toMatch(new RegExp(`^(?=\\[notes/).*${word}`, "m"));
  }
  expect(await search(agent, "filler")).toBe("Nothing found.");
});

test.each([
  ["little-endian", utf16],
  ["big-endian", (text) => utf16(text).swap16()],
  ["without a mark or a last line end", (text) => Buffer.from(text.trim(), "utf16le")],
])("an archive in UTF-16, %s, is searched, and so is what is added to it", async (_, save) => {
  const texts = ["上海 first otter", ...range(900, (i) => `上 ${i}`), "last heron"];
  const archive = save(historyOf(texts).replaceAll("\n", "\r\n"));
  const agent = remembering({ "archive.jsonl": archive }, { HISTORY_MAX: "4", HISTORY_KEEP: "2" });
  expect(await search(agent, "heron")).toContain("last heron");
  for (const text of ["lemur", "b", "c", "tapir", "!new"]) await agent.say(text);
  const found = await search(agent, "otter heron lemur tapir");
  for (const text of ["上海 first otter", "last heron", "] lemur", "] tapir"]) expect(found).toContain(text);
});

test("a note that cannot be read is named, and hides no other", async () => {
  const agent = remembering({ "notes/odd.txt": Buffer.from([0x81, 0x8d, 0x90, 0xfe]), "notes/a.txt": "An otter" });
  expect(await search(agent, "otter")).toMatch(/Not searched: notes\/odd.txt.*UTF-8.*\n\[notes\/a.txt\] An otter/);
});

test("an archive that is not one message a line is named", async () => {
  const agent = remembering({ "archive.jsonl": JSON.stringify([{ role: "user", content: "otter" }], null, 2) });
  expect(await search(agent, "otter")).toMatch(/^Nothing found.\n\[Not searched: archive.jsonl.*JSON/);
});

test("a search during a long indexing answers from what is indexed, says so, and the rest follows", async () => {
  const files = {
    "claws/memory.ts": hurried("claws/memory.ts", { SEARCH_WAIT_BYTES: 1000 }),
    "memory/archive.jsonl": exchanges(5000) + historyOf(["The last line is a narwhal", "ok"]),
    "memory/notes/a.md": "A note on a narwhal",
  };
  const agent = launch({ files });
  expect(await search(agent, "narwhal")).toMatch(/Still indexing.*\n\[notes\/a.md\] A note on a narwhal$/);
  await agent.stop();
  const restarted = launch({ dir: agent.dir });
  await eventually(async () => !(await search(restarted, "narwhal")).includes("indexing"));
  expect(await search(restarted, "narwhal")).toContain("last line");
  expect(results(await search(restarted, "q0"))).toEqual([
    "[archive owner] q0",
    "[archive you] a0",
    "[archive owner] q1",
  ]);
});
