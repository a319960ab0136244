// The core's files: history as people leave it, compaction, failing disks and kills.

import { mkdirSync, rmSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { answer, fault, isCompaction, message, parrot, toolUse } from "./support/anthropic.ts";
import { bareCore } from "./support/core.ts";
import { exchanges, historyOf, KIB, MIB, range } from "./support/harness.ts";

const SMALL = { HISTORY_MAX: "6", HISTORY_KEEP: "2" };
const prompt = (core) => core.requests.all.at(-1).messages.map((m) => m.content);

test("the prompt holds the last HISTORY_KEEP lines, or HISTORY_WINDOW, in whole exchanges", async () => {
  for (const [env, expected] of [
    [{ HISTORY_KEEP: "3" }, ["q9", "a9"]],
    [{ HISTORY_KEEP: "0" }, []],
    [{ HISTORY_KEEP: "2", HISTORY_WINDOW: "4" }, ["q8", "a8", "q9", "a9"]],
  ]) {
    const core = bareCore({ env, files: { "history.jsonl": exchanges(10) } });
    await core.say("now");
    expect(prompt(core)).toEqual([...expected, "now"]);
  }
});

test("history survives corrupt, torn, CRLF and hand-edited lines", async () => {
  const lines = [
    '\ufeff{"role":"user","content":"q1"}\r',
    "",
    ' { "content" : [{"type":"text","text":"a1"}], "at": 5, "role" : "assistant" } \r',
    '{"role":"user","content":"unanswered"}',
    "not json",
    '{"role":"user","content":"q2"}',
    JSON.stringify({ role: "assistant", content: [toolUse("t")] }),
    '{"role":"user","content":[{"type":"tool_result","tool_use_id":"x","content":"r"}]}',
    '{"role":"assistant","content":"a2"}',
    '{"role":"system","content":"no"}',
    '{"role":"assistant","content":" "}',
    '{"role":"user","con',
  ].join("\n");
  const core = bareCore({ files: { "history.jsonl": lines } });
  await core.say("q3");
  await core.say("q4");
  expect(prompt(core)).toEqual(["q1", "a1", "q2", "a2", "q3", "ok", "q4"]);
  expect(fault(core.requests.all[1])).toBeUndefined();
  expect(core.file("history.jsonl")).toBe(`${lines}\n${historyOf(["q3", "ok", "q4", "ok"])}`);
});

test("history in one prompt is the newest exchanges that fit in 256 KiB", async () => {
  for (const [size, count] of [
    [64 * KIB - 40, 4],
    [64 * KIB, 2],
    [300 * KIB, 0],
  ]) {
    const core = bareCore({ files: { "history.jsonl": historyOf(range(6, (i) => String(i).repeat(size))) } });
    await core.say("now");
    expect(prompt(core).map((text) => text[0])).toEqual([..."012345".slice(6 - count), "n"]);
  }
});

test("lines of any size that are left out of the prompt spoil none that are in it", async () => {
  const huge = "x".repeat(20 * MIB);
  const unpaired = `${JSON.stringify({ role: "assistant", content: huge })}\n`;
  const history = historyOf([huge, huge, "q1", "a1"]) + unpaired + historyOf(["q2", "a2"]);
  const core = bareCore({ files: { "history.jsonl": history } });
  await core.say("now");
  expect(prompt(core)).toEqual(["q1", "a1", "q2", "a2", "now"]);
});

test("replies first, then compacts into the summary and the archive", async () => {
  const core = bareCore({ env: SMALL, files: { "history.jsonl": exchanges(2), "summary.md": "Old." } });
  core.brain = async (request) => {
    if (!isCompaction(request)) return answer("ok");
    await core.replies.until((all) => all.length === 2);
    return answer('New\n"summary" 📊');
  };
  await core.say("at the limit");
  await core.say("past it");
  await core.settle();
  const old = exchanges(2) + historyOf(["at the limit", "ok"]);
  expect(core.requests.all).toHaveLength(3);
  expect(core.requests.all[2].max_tokens).toBe(2048);
  expect(prompt(core)).toEqual([`EXISTING SUMMARY:\nOld.\n\nCONVERSATION TO SUMMARIZE:\n${old}`]);
  expect(core.file("summary.md")).toBe('New\n"summary" 📊');
  expect(core.file("archive.jsonl")).toBe(old);
  expect(core.file("history.jsonl")).toBe(historyOf(["past it", "ok"]));
});

test("compacts a long history in passes of 256 KiB", async () => {
  const old = historyOf(range(20, (i) => `${i} ${"界".repeat(i === 7 ? 200 * KIB : 15 * KIB)}`));
  const core = bareCore({ env: SMALL, files: { "history.jsonl": old } });
  core.brain = parrot;
  await core.say("now");
  await core.settle();
  const passes = core.requests.all
    .filter(isCompaction)
    .map((request) => Buffer.byteLength(request.messages[0].content));
  expect(passes.length).toBeGreaterThan(3);
  expect(Math.max(...passes)).toBeLessThan(257 * KIB);
  expect(core.file("archive.jsonl")).toBe(old);
  expect(core.file("history.jsonl")).toBe(historyOf(["now", "re: now"]));
});

test.each([{ error: "timeout" }, answer(" "), message([]), answer("Half", "max_tokens"), answer("No.", "refusal")])(
  "a summary of %j changes nothing",
  async (response) => {
    const core = bareCore({ files: { "history.jsonl": exchanges(101), "summary.md": "Old." } });
    core.brain = (request) => (isCompaction(request) ? response : answer("ok"));
    expect(await core.say("hi")).toBe("ok");
    expect(await core.settle()).toBe("Empty message.");
    expect(core.requests.all).toHaveLength(2);
    expect(core.file("history.jsonl")).toBe(exchanges(101) + historyOf(["hi", "ok"]));
    expect([core.file("summary.md"), core.file("archive.jsonl")]).toEqual(["Old.", ""]);
  },
);

test("when history cannot be written, the owner gets the answer and the cause", async () => {
  const core = bareCore();
  rmSync(core.memory, { recursive: true });
  expect(await core.say("hi")).toBe("ok\n\n[Cannot write history.jsonl]");
  mkdirSync(core.memory);
  expect(await core.say("hi")).toBe("ok");
});

test.each(["history.jsonl.tmp", "summary.md.tmp", "archive.jsonl"])(
  "a full disk under %s loses nothing",
  async (name) => {
    const core = bareCore({ env: SMALL, files: { "history.jsonl": exchanges(3), "summary.md": "Old." } });
    symlinkSync("/dev/full", join(core.memory, name));
    await core.say("hi");
    expect(await core.settle()).toContain(`[Cannot write ${name.replace(".tmp", "")}]`);
    expect(core.file("history.jsonl")).toBe(exchanges(3) + historyOf(["hi", "ok"]));
    expect(core.file("summary.md")).toBe("Old.");
  },
);

test("a file that cannot be used leaves no list of tools behind for the next turn", async () => {
  for (const name of ["soul.md", "summary.md", "history.jsonl"]) {
    const core = bareCore();
    core.tools = [{ name: "stale" }];
    mkdirSync(join(core.memory, name));
    expect(await core.say("one")).toBe(`Cannot use ${name}`);
    rmSync(join(core.memory, name), { recursive: true });
    core.tools = [{ name: "fresh" }];
    expect(await core.say("two")).toBe("ok");
    expect(core.requests.all.map(({ tools }) => tools)).toEqual([core.tools]);
  }
});
