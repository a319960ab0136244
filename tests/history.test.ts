// A prompt that only grows, within a budget and within the model's size.

import { describe, expect, test } from "vitest";
import { launch } from "./support/agent.ts";
import { answer, isCompaction, lastSaid, parrot } from "./support/anthropic.ts";
import { bill, prefixesOf } from "./support/bill.ts";
import { exchanges, historyOf, range, read } from "./support/harness.ts";
import { BRAINS, fakeCompletions, promptOf } from "./support/models.ts";

const wordy = (bytes) => (request) =>
  isCompaction(request) ? answer("A summary.") : answer(`re: ${lastSaid(request)} `.padEnd(bytes, "x"));
const settle = (agent) => agent.say("");

/** Refuses as llama.cpp does, at four bytes a token. */
const small = (tokens, respond) => (request) =>
  JSON.stringify(request).length / 4 > tokens
    ? Response.json({ error: { message: "the request exceeds the available context size" } }, { status: 400 })
    : respond(request);

describe.each(BRAINS)("with %s", (_, fakeModel) => {
  test("whatever was said is in the prompt or has been summarized, and each request extends the last", async () => {
    const agent = launch({ model: fakeModel(wordy(800)) });
    const said = range(70, (i) => `note ${i}.`);
    let before = [];
    let summarized = "";
    for (const [i, text] of said.entries()) {
      await agent.say(text);
      await settle(agent);
      const [request, summary] = agent.model.requests.all.splice(0);
      for (const old of said.slice(0, i)) expect(promptOf(request) + summarized).toContain(old);
      const hashes = prefixesOf(request).map(({ hash }) => hash);
      expect(hashes.slice(0, before.length)).toEqual(before);
      before = summary ? [] : hashes.slice(0, -1);
      summarized += summary ? promptOf(summary) : "";
      expect(agent.file("history.jsonl").length).toBeLessThan(summary ? 32_768 / 3 : 32_768 + 100);
    }
    expect(summarized).toContain("note 40.");
    expect(agent.stored().filter((_, i) => i % 2 === 0)).toEqual(said);
  });

  test("a model of 8,192 tokens chats on, and its summaries fit too", async () => {
    const old = historyOf(range(60, (i) => `old ${i} `.padEnd(i === 7 ? 60_000 : 2400, "y")));
    const agent = launch({ model: fakeModel(small(8192, wordy(2400))), files: { "memory/history.jsonl": old } });
    for (const i of range(40)) expect(await agent.say(`new ${i}`)).toMatch(new RegExp(`^re: new ${i} x+$`));
    await settle(agent);
    expect(agent.file("history.jsonl").length).toBeLessThan(32_768);
    expect(agent.stored()).toHaveLength(140);
    const refused = agent.model.requests.all.filter((request) => JSON.stringify(request).length > 4 * 8192);
    expect(refused.length).toBeLessThan(6);
  });

  test("a result that is too long for the model is cut, and its tool is not run again", async () => {
    const claw = `import { appendFileSync } from "node:fs";
      export const tools = [{ name: "big", run: () => appendFileSync("effects", "x") ?? "z".repeat(60_000) }];`;
    const agent = launch({ model: fakeModel(small(4000, parrot)), files: { "claws/big.ts": claw } });
    expect(await agent.use("big")).toMatch(/^result: z{4000,16000}\n\[Cut off/);
    expect(read(agent.dir, "effects")).toBe("x");
  });

  test("a message that can never fit gets the cause, and spoils no later one", async () => {
    const agent = launch({ model: fakeModel(small(4000, parrot)), files: { "memory/history.jsonl": exchanges(9) } });
    expect(await agent.say("x".repeat(20_000))).toContain("exceeds the available context size");
    expect(await agent.say("hi")).toBe("re: hi");
    expect(agent.request().messages).toHaveLength(19);
  });

  test("after a summary fails it backs off, tells the owner once, and later recovers", async () => {
    const cutOff = (request) => (isCompaction(request) ? answer("Half", "max_tokens") : parrot(request));
    const agent = launch({ model: fakeModel(cutOff), files: { "memory/history.jsonl": exchanges(101) } });
    const replies = [];
    for (const i of range(14)) replies.push(await agent.say(`m${i}`));
    expect(replies.filter((reply) => reply.includes("could not be summarized"))).toHaveLength(1);
    expect(agent.model.requests.all.filter(isCompaction)).toHaveLength(2);
    expect(agent.stored().join()).not.toContain("could not");
    agent.model.respond = parrot;
    for (const i of range(3)) await agent.say(`n${i}`);
    expect(agent.file("summary.md")).toBe("A summary.");
  });
});

test("most of 40 plain turns is read from the cache", async () => {
  const agent = launch();
  agent.model.respond = wordy(800);
  for (const i of range(40)) await agent.say(`note ${i}`);
  const { sent, billed } = bill(agent.model.requests.all.map((request, minute) => ({ request, minute })));
  expect(billed / sent).toBeLessThan(0.3);
});

test("compaction keeps the last three exchanges, however large, and HISTORY_WINDOW still counts", async () => {
  const agent = launch({ env: { HISTORY_BYTES: "2000", HISTORY_WINDOW: "2" } });
  agent.model.respond = wordy(3000);
  for (const i of range(5)) await agent.say(`note ${i}`);
  await settle(agent);
  expect(agent.file("history.jsonl").match(/(?<=")note \d/g)).toEqual(["note 2", "note 3", "note 4"]);
  expect(agent.model.requests.all.findLast((request) => !isCompaction(request)).messages).toHaveLength(3);
});

test.each([
  [422, "Input validation error: `inputs` tokens + `max_new_tokens` must be <= 8192. Given: 9000 `inputs` tokens"],
  [400, "Invalid request: Your request exceeded model token limit: 8192"],
  [400, "Range of input length should be [1, 30720]"],
  [400, "Prompt exceeds max length"],
  [400, "Input tokens exceed the configured limit of 272000 tokens."],
  [400, "The decoder prompt (length 9000) is longer than the maximum model length of 8192."],
  [429, "Request too large for gpt-4o on tokens per min (TPM): Limit 30000, Requested 31000."],
])("the prompt shrinks after %i %s", async (status, message) => {
  const refusal = () => Response.json({ error: { message } }, { status, headers: { "retry-after": "0" } });
  const agent = launch({ files: { "memory/history.jsonl": historyOf(range(8, () => "y".repeat(1500))) } });
  agent.model.respond = (request) => (JSON.stringify(request).length > 12_000 ? refusal() : parrot(request));
  expect(await agent.say("hi")).toBe("re: hi");
});

test("a request that took too long is not made smaller", async () => {
  const agent = launch({ model: fakeCompletions() });
  agent.model.respond = () => Response.json({ error: { message: "The upstream took too long" } }, { status: 400 });
  expect(await agent.say("hi")).toContain("took too long");
  expect(agent.model.requests.all).toHaveLength(1);
});

test.each([
  ["paste", "z".repeat(15_000)],
  ["document", "[Attached file saved as workspace/inbox/a.txt]"],
])("one long %s does not take a small model's room for history for good", async (_, long) => {
  const files = {
    "memory/history.jsonl": historyOf(range(8, () => "y".repeat(1000))),
    "memory/workspace/inbox/a.txt": "z".repeat(15_000),
  };
  const respond = (request) => answer(isCompaction(request) ? "A summary." : "x".repeat(1000));
  const agent = launch({ files });
  agent.model.respond = small(5000, respond);
  expect(await agent.say(long)).toMatch(/^x+$/);
  for (const i of range(10)) await agent.say(`note ${i}.`);
  await settle(agent);
  const later = agent.model.requests.all.filter((request) => !isCompaction(request)).slice(-5);
  expect(Math.max(...later.map((request) => request.messages.length))).toBeGreaterThan(2 * 5);
});
