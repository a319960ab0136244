// The commands that only read: log and usage.

import { appendFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { LAUNCH, launch, planckclaw } from "./support/agent.ts";
import { fakeAnthropic } from "./support/anthropic.ts";
import { folder, parseLines, put, range, run, start } from "./support/harness.ts";
import { metered } from "./support/models.ts";

const entry = (text, time = "2026-03-04T09:00:00.000Z") =>
  `${JSON.stringify({ time, type: "start", source: "chat", channel: "cli", text })}\n`;

test("log and usage show a real turn, with the owner's cap", async () => {
  const model = fakeAnthropic(metered({ input_tokens: 50, output_tokens: 10 }));
  const agent = launch({ model, files: { "config.env": "PLANCKCLAW_DAILY_TOKENS=900000\n" } });
  await agent.use("get_time");
  const show = async (...args) => (await planckclaw(args, { dir: agent.dir })).stdout;
  expect(await show("log")).toMatch(/chat on cli: "use get_time.*get_time {} -> ok.*answered in/s);
  expect(parseLines(await show("log", "--json")).map(({ type }) => type)).toContain("call");
  expect(await show("usage")).toMatch(/^Today: [\d,]+ in.*of 900,000 tokens/s);
  expect(JSON.parse(await show("usage", "--json"))).toMatchObject({ cap: 900000, today: { calls: 2 } });
});

test("log uses the owner's time zone, passes over damage, and cannot drive the terminal", async () => {
  const text = "\x1b[2J\x9b2J\u202eok";
  const journal = `{"torn\n{"time":"never","type":"call"}\n${entry(text).replace('"cli"', '"\\u001b]0;x\\u0007"')}`;
  const dir = folder({ "config.env": "TZ=Asia/Tokyo\n", "memory/journal/2026-03.jsonl": journal });
  const [plain, json] = await Promise.all([planckclaw(["log"], { dir }), planckclaw(["log", "--json"], { dir })]);
  expect(plain.stdout).toContain("2026-03-04 18:00:00 chat");
  expect(parseLines(json.stdout).at(-1).text).toBe(text);
  expect((plain.stdout + json.stdout).replaceAll("\n", "")).not.toMatch(/[\p{Cc}\u202e]/u);
});

test("log --follow waits for whole lines, and goes on into the next month", async () => {
  const dir = folder({ "memory/journal/2026-03.jsonl": entry("one") + entry("two").slice(0, 30) });
  const log = start([...LAUNCH, "log", "--follow"], { dir });
  expect(await log.out.next()).toContain('"one"');
  appendFileSync(join(dir, "memory/journal/2026-03.jsonl"), entry("two").slice(30));
  expect(await log.out.next()).toContain('"two"');
  put(dir, { "memory/journal/2026-04.jsonl": entry("three") });
  expect(await log.out.next()).toContain('"three"');
});

test("a long log arrives whole, and ends quietly when its reader does", async () => {
  const dir = folder({ "memory/journal/2026-03.jsonl": range(20_000, (i) => entry(`é ${i}`)).join("") });
  const piped = (reader) => run(["sh", "-c", `"$@" log | ${reader}`, "sh", ...LAUNCH], { dir });
  expect(await piped("grep -c é")).toMatchObject({ stdout: "20000", stderr: "" });
  expect(await piped("head -1")).toMatchObject({ stdout: expect.stringContaining("é 0"), stderr: "" });
});
