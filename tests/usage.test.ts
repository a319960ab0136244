// The bill, the cap, and which model answers.

import { rmSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { launch } from "./support/agent.ts";
import { call, failure, isCompaction, lastResult, parrot } from "./support/anthropic.ts";
import { exchanges, range, read } from "./support/harness.ts";
import { BRAINS, metered } from "./support/models.ts";

/** 100 tokens against the cap. */
const USAGE = { input_tokens: 50, cache_read_input_tokens: 400, output_tokens: 10 };
const add = (mode) => `!call schedule_add ${JSON.stringify({ text: mode, at: new Date(), mode })}`;

describe.each(BRAINS)("with %s", (_, fakeModel) => {
  const start = (env, options) => launch({ model: fakeModel(metered(USAGE)), env, ...options });

  test("!usage counts chat, jobs and summaries, and prices a model that it knows", async () => {
    const agent = start({ PLANCKCLAW_CLAWS: "schedule" }, { files: { "memory/history.jsonl": exchanges(100) } });
    await agent.say("hi");
    await agent.say(add("ask"));
    await agent.reply();
    const report = await agent.say("!usage");
    for (const period of ["Today", "This week", "This month"]) {
      expect(report).toContain(`${period}: 1,350 in (1,200 cached), 30 out, about $0.0004\n- claude-haiku-4-5`);
    }
    for (const purpose of ["chat", "job", "summary"]) expect(report).toContain(`- ${purpose}: 450 in (400 cached)`);
    expect(await agent.say("!status")).toMatch(/Model: claude-haiku-4-5.*Today: 300 tokens; no cap/s);
  });

  test("the cap warns once, then stops the model but not commands or reminders, across restarts", async () => {
    const env = { PLANCKCLAW_DAILY_TOKENS: "1000", PLANCKCLAW_CLAWS: "schedule" };
    let agent = start(env);
    const replies = [];
    for (const i of range(8)) replies.push(await agent.say(`m${i}`));
    await agent.stop("SIGKILL");
    agent = start(env, { dir: agent.dir });
    for (const i of range(3)) replies.push(await agent.say(`n${i}`));
    expect(replies.map((reply) => reply.includes("80%")).lastIndexOf(true)).toBe(7);
    expect(replies.slice(8)).toEqual(["re: n0", "re: n1", expect.stringContaining("PLANCKCLAW_DAILY_TOKENS")]);
    for (const [mode, reply] of [
      ["remind", "Reminder: remind"],
      ["ask", "cap of 1,000 tokens"],
    ]) {
      expect(await agent.say(add(mode))).toContain("Added job");
      expect(await agent.reply()).toContain(reply);
    }
    expect(agent.model.requests.all).toHaveLength(2);
  });

  test("the cap holds in the middle of a turn, and before a summary", async () => {
    const looping = start({ PLANCKCLAW_DAILY_TOKENS: "250" });
    looping.model.respond = metered(USAGE, (request) => call("get_time", { n: request.messages.length }));
    expect(await looping.say("go")).toMatch(/cap of 250.*get_time \(2 times\)/s);
    expect(looping.model.requests.all).toHaveLength(3);

    const full = start({ PLANCKCLAW_DAILY_TOKENS: "100" }, { files: { "memory/history.jsonl": exchanges(100) } });
    expect(await full.say("hi")).toMatch(/^re: hi/);
    await full.say("");
    expect(full.model.requests.all.filter(isCompaction)).toEqual([]);
  });

  test("!model switches at once and for good, and a refused name leaves a way back", async () => {
    let agent = start({ PLANCKCLAW_MODEL: "claude-sonnet-5-5" });
    const modelAsked = () => agent.say("hi").then(() => agent.request().model);
    expect(await agent.say("!model")).toBe("Model: claude-sonnet-5-5");
    await agent.say("!model claude-haiku-4-5-20251001");
    expect(await modelAsked()).toBe("claude-haiku-4-5-20251001");
    await agent.stop();
    agent = start({ PLANCKCLAW_MODEL: "claude-sonnet-5-5" }, { dir: agent.dir });
    expect(await modelAsked()).toBe("claude-haiku-4-5-20251001");

    expect(await agent.say('!model a "b"')).toContain("is no model's name");
    for (const name of ["@cf/meta/llama", "~maker/latest", "/models/q.gguf"]) {
      expect(await agent.say(`!model ${name}`)).toContain(`Model: ${name} `);
    }
    await agent.say("!model nope");
    agent.model.respond = (request) => (request.model === "nope" ? failure(404, "x", "model: nope") : parrot(request));
    expect(await agent.say("hi")).toMatch(/nope.*!model reset/);
    await agent.say("!model reset");
    expect(await modelAsked()).toBe("claude-sonnet-5-5");
  });

  test.each([
    [529, "overloaded"],
    [429, "rate-limited"],
    [404, "retired"],
  ])("after a %i in mid-turn the fallback answers, says so, and runs no tool twice", async (status, word) => {
    const files = { "claws/count": '#!/bin/sh\n#TOOLS:{"name":"count"}\nprintf x >>effects; echo done\n' };
    const agent = start({ PLANCKCLAW_FALLBACK_MODEL: "claude-sonnet-5-5" }, { files });
    const fails = (request) => request.model.includes("haiku") && lastResult(request);
    agent.model.respond = (request) =>
      fails(request) ? failure(status, "x", "no", { "retry-after-ms": "0" }) : parrot(request);
    expect(await agent.use("count")).toMatch(new RegExp(`^result: done\n\n\\[claude-sonnet-5-5 answered.*${word}`));
    expect(read(agent.dir, "effects")).toBe("x");
    expect(await agent.say("hi")).toBe("re: hi");
    expect(agent.request().model).toContain("haiku");
    expect(agent.stored()[1]).toBe("result: done");
  });
});

test("a day is the owner's, and earlier days count only in the report", async () => {
  const env = { TZ: "Pacific/Kiritimati", PLANCKCLAW_DAILY_TOKENS: "500" };
  const dayAt = (hours) => new Date(Date.now() + hours * 3_600_000).toISOString().slice(0, 10);
  const use = (day, input) => JSON.stringify({ day, model: "mine", purpose: "chat", input, cached: 0, output: 0 });
  const [yesterday, today] = [dayAt(14 - 24), dayAt(14)];
  const lines = `${use(yesterday, 9000)}\n${use(today, 20)}\n{"torn`;
  const agent = launch({ env, files: { [`memory/usage/${today.slice(0, 7)}.jsonl`]: lines } });
  agent.model.respond = metered(USAGE);
  expect(await agent.say("hi")).toBe("re: hi");
  expect(await agent.say("!usage")).toMatch(/- mine: 20 in \(0 cached\), 0 out, price unknown.*120 of 500 tokens/s);
});

test("a wrong key is not handed to the fallback", async () => {
  const agent = launch({ env: { PLANCKCLAW_FALLBACK_MODEL: "claude-sonnet-5-5", ANTHROPIC_API_KEY: "wrong" } });
  expect(await agent.say("hi")).toContain("ANTHROPIC_API_KEY");
  expect(agent.model.seen).toHaveLength(1);
});

test("a ledger that is deleted between two turns begins again with the next", async () => {
  const [[, fakeModel]] = BRAINS;
  const agent = launch({ model: fakeModel(metered(USAGE)) });
  await agent.say("one");
  await agent.say("two");
  rmSync(join(agent.memory, "usage"), { recursive: true });
  await agent.say("three");
  expect(await agent.say("!usage")).toContain("Today: 450 in (400 cached), 10 out");
});
