// The orders that a hook gives the core.

import { expect, test } from "vitest";
import { answer, call, isCompaction } from "./support/anthropic.ts";
import { bareCore, rich } from "./support/core.ts";
import { exchanges, historyOf, MIB } from "./support/harness.ts";

const ROUND = { round: "__round__" };
const prompt = (core) => core.requests.all.at(-1).messages.map((message) => message.content);
const line = (fields) => `${JSON.stringify(fields)}\n`;

function ordered(orders, files) {
  const core = bareCore({ env: { PLANCKCLAW_EXTENSIONS: "1" }, files });
  core.hook = () => rich(orders);
  return core;
}

test("a user's date and note go ahead of the text, and the assistant's lines stay its own", async () => {
  const history =
    line({ role: "user", content: "q", date: "2026-01-02", note: "You read a file." }) +
    line({ role: "assistant", content: "a", date: "2026-01-02", note: "never shown" }) +
    line({ role: "user", content: " ", date: "2026-01-03" }) +
    line({ role: "assistant", content: "to a blank" });
  const core = bareCore({ files: { "history.jsonl": history } });
  await core.say("now");
  expect(prompt(core)).toEqual(["2026-01-02\n\nYou read a file.\n\nq", "a", "now"]);
});

test("orders set the model, the window, the message's blocks and the lines to store, for one turn", async () => {
  const blocks = [{ type: "text", text: "look" }];
  const store = historyOf(["said", "answered"]);
  const core = ordered({ model: "other", window: 2, blocks, store }, { "history.jsonl": exchanges(2) });
  expect(await core.say("hi")).toBe("ok");
  expect(core.requests.all[0].model).toBe("other");
  expect(prompt(core)).toEqual(["q1", "a1", blocks]);
  expect(core.file("history.jsonl")).toBe(exchanges(2) + store);

  core.hook = () => rich({ window: null });
  await core.say("again");
  expect(core.requests.all[1].model).toBe("claude-haiku-4-5-20251001");
  expect(prompt(core)).toHaveLength(7);
});

test("`folder` moves a turn's files, and `keep` says when and how far they are compacted", async () => {
  const files = { "history.jsonl": exchanges(1), "side/history.jsonl": exchanges(2), "side/soul.md": "Side." };
  const core = ordered({ folder: "side/", keep: 2 }, files);
  await core.say("hi");
  await core.settle();
  expect(core.requests.all[0].system).toBe("Side.");
  expect(core.file("side/archive.jsonl")).toBe(exchanges(2));
  expect(core.file("side/history.jsonl")).toBe(historyOf(["hi", "ok"]));
  expect([core.file("side/summary.md"), core.file("history.jsonl")]).toEqual(["ok", exchanges(1)]);
});

test("the round hook sees every frame, and its answer stands for the frame", async () => {
  const core = ordered(ROUND, { "history.jsonl": exchanges(2) });
  const responses = [call("t"), "<html>", answer("summary")];
  const replacements = [responses[0], answer("mended"), answer("shorter")];
  const seen = [];
  core.brain = () => responses[seen.length];
  core.round = (frame) => rich({ ...replacements[seen.push(frame) - 1], ...ROUND, keep: 2 });
  expect(await core.say("hi")).toBe("mended");
  await core.settle();
  expect(seen).toEqual([responses[0], null, responses[2]]);
  expect(isCompaction(core.requests.all[2])).toBe(true);
  expect(core.file("summary.md")).toBe("shorter");
});

test("the round hook can end a turn unstored, or start it again with new orders", async () => {
  const core = ordered(ROUND, { "history.jsonl": exchanges(3) });
  const rounds = [{ again: true, window: 2, ...ROUND }, { reply: "Enough." }];
  core.brain = () => call("t");
  core.round = () => rich(rounds.shift());
  expect(await core.say("hi")).toBe("Enough.");
  expect(core.requests.all.map((request) => request.messages.length)).toEqual([7, 3]);
  expect(core.calls.all).toEqual([]);
  expect(core.file("history.jsonl")).toBe(exchanges(3));
});

test("only JSON's own white space may stand between tokens", async () => {
  const core = bareCore();
  for (const [gap, reply] of [
    [" \t\r\n ", "ok"],
    ["\f", "I'm temporarily unavailable."],
  ]) {
    core.brain = () => JSON.stringify(answer("ok")).replace(":", `:${gap}`);
    expect(await core.say("hi")).toBe(reply);
  }
});

test("the messages behind an outsize one, which is read in bulk, are all answered", async () => {
  const core = bareCore();
  core.send("interact_in", `a\t${"x".repeat(30 * MIB)}\nb\tone\nc\ttwo\n`);
  await core.replies.until((all) => all.length === 3);
  expect(core.replies.all).toEqual(["a\tMessage is over 128 KiB.", "b\tok", "c\tok"]);
});
