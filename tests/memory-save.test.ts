// Saving and forgetting change only the lines that they are about, whatever the owner's editor made of the file.

import { readdirSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { launch } from "./support/agent.ts";
import { put, read, utf16 } from "./support/harness.ts";

const TODAY = () => new Date().toISOString().slice(0, 10);
const factsOf = (agent) => readFileSync(join(agent.memory, "facts.md"));
const cp1251 = (text) =>
  Buffer.from([...text].map((letter) => letter.charCodeAt(0) - (letter > "\x7f" ? "А".charCodeAt(0) - 0xc0 : 0)));
const SJIS = { 猫: "944c", が: "82aa", 好: "8d44", き: "82ab", で: "82c5", す: "82b7", "。": "8142", 犬: "8ca2" };
const cp932 = (text) => Buffer.concat([...text].map((c) => (SJIS[c] ? Buffer.from(SJIS[c], "hex") : Buffer.from(c))));
const RUSSIAN = "- Любит зеленый чай и долгие прогулки по вечерам, но не любит рано вставать по утрам";

test.each([
  ["UTF-8 with a mark", (text) => Buffer.from(`\ufeff${text}`), "- Zoë", "Aime le thé"],
  ["UTF-16", utf16, "- 上海", "Likes 🍵"],
  ["big-endian UTF-16", (text) => utf16(text).swap16(), "- 上海", "Likes 🍵"],
  ["Windows-1252", (text) => Buffer.from(text, "latin1"), "- Zoë", "Aime le thé"],
  ["Windows-1251", cp1251, RUSSIAN, "Живет в Москве"],
  ["Shift JIS", cp932, `- ${"猫が好きです。".repeat(5)}`, "犬が好きです。"],
])("facts.md stays in %s, with its line ends", async (_, save, old, added) => {
  const agent = launch({ files: { "memory/facts.md": save(`- Has a cat\r\n${old}`) } });
  expect(await agent.say(`!remember ${added}`)).toBe("Saved.");
  expect(await agent.say("!forget cat")).toBe("Forgot: Has a cat");
  expect(factsOf(agent)).toEqual(save(`${old}\r\n- ${added} (${TODAY()})\r\n`));
  await agent.say("hi");
  expect(agent.system()).toContain(`${old}\n- ${added}`);
});

test.each([
  ["lacks a character", cp1251(`${RUSSIAN}\n`), /unchanged.*windows-1251.*UTF-8/],
  ["cannot be told", Buffer.from([0x2d, 0x20, 0x81, 0x8d, 0x90, 0xfe]), /unchanged.*code page/],
])("if the code page %s, the owner is told and the file is left alone", async (_, bytes, message) => {
  const agent = launch({ files: { "memory/facts.md": bytes, "memory/USER.md": "Lives in Lyon" } });
  expect(await agent.say("!remember Likes 🍵")).toMatch(message);
  expect(factsOf(agent)).toEqual(bytes);
  await agent.say("hi");
  expect(agent.system()).toContain("Lyon");
});

test("a stray byte in a UTF-8 file is never rewritten", async () => {
  const facts = Buffer.concat([Buffer.from("- Zoë’s café\n- Caf"), Buffer.from([0xe9]), Buffer.from("\n")]);
  const agent = launch({ files: { "memory/facts.md": facts } });
  expect(await agent.say("!remember Has a cat")).toBe("Saved.");
  expect(await agent.say("!forget cat")).toContain("Forgot");
  expect(await agent.say("!forget Zoë")).toMatch(/unchanged.*UTF-8/);
  expect(factsOf(agent)).toEqual(facts);
});

test("a fact is found whichever quotes, dashes and accents the keyboard makes", async () => {
  const agent = launch({ files: { "memory/facts.md": "- I don’t eat meat\n* Calls it “the cafe\u0301” – always\n" } });
  expect(await agent.say("!remember I don't eat\u00a0meat")).toBe("Already known.");
  expect(await agent.say("!forget I don't")).toBe("Forgot: I don’t eat meat");
  expect(await agent.say('!forget "the café" - always')).toContain("Forgot");
  expect(agent.file("facts.md")).toBe("");
});

test("memory_save adds to a note, and never writes outside notes/ or among other people's", async () => {
  const agent = launch({ files: { "memory/notes/shared/a.md": "Theirs", "memory/soul.md": "Soul" } });
  const save = (note, text = "Ferry at nine") => agent.use("memory_save", { text, note });
  expect(await save("Skye trip")).toBe("result: Saved in notes/Skye trip.md.");
  await save("notes/Skye trip.md", "Pack:\n  boots");
  expect(agent.file("notes/Skye trip.md")).toBe(`- Ferry at nine (${TODAY()})\n- Pack:\n  boots (${TODAY()})\n`);
  expect(await agent.use("memory_search", { query: "skye", after: TODAY() })).toContain("trip.md] - Ferry at nine");

  put(agent.dir, { "outside.md": "" });
  symlinkSync(join(agent.dir, "outside.md"), join(agent.memory, "notes/link.md"));
  for (const note of ["../soul.md", join(agent.dir, "outside.md"), "shared/a.md", "..", "a\\b", "a\0", " ", "link"]) {
    expect(await save(note)).toMatch(/^error: /);
  }
  expect(readdirSync(join(agent.memory, "notes")).sort()).toEqual(["Skye trip.md", "link.md", "shared"]);
  expect([agent.file("soul.md"), agent.file("notes/shared/a.md"), read(agent.dir, "outside.md")]).toEqual([
    "Soul",
    "Theirs",
    "",
  ]);
  expect(agent.file("facts.md")).toBe("");
});

test("the first request stays within 1,500 bytes", async () => {
  const agent = launch();
  await agent.say("hello");
  expect(agent.model.seen[0].bytes).toBeLessThanOrEqual(1500);
});
