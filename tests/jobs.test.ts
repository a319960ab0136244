// The jobs that run tools, chains, retries and the heartbeat. Reminders and times are in schedule.test.ts.

import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { checkJobs, dueOf, load } from "../claws/optional/schedule.ts";
import { hurried, launch } from "./support/agent.ts";
import { answer, call, failure, lastResult, lastSaid } from "./support/anthropic.ts";
import { eventually, put, serve } from "./support/harness.ts";

const OWN_CLAW = `import { appendFileSync } from "node:fs";
const note = (name, { dir }) => appendFileSync(dir + "/calls.txt", name + "\\n");
export const tools = [
  { name: "page", outside: true, run(_, context) {
    note("page", context);
    const text = context.read("page.txt");
    if (text === "down") throw new Error("The site is down.");
    return text;
  } },
  { name: "echo", run: ({ text }) => text },
  { name: "risky", run: (_, context) => (note("risky", context), "Risk taken.") },
  { name: "slow", run: (_, context) => (note("slow", context), new Promise(() => {})) },
];
export const hooks = { call: ({ name }) => (name === "risky" ? { hold: "It is risky." } : undefined) };`;
const PAST = "2020-01-01T00:00:00Z";
const YEARLY = "0 0 1 1 *";

function withJobs(jobs, { env, files, retryMs } = {}) {
  const quick = retryMs && { "claws/schedule.ts": hurried("claws/optional/schedule.ts", { RETRY_MS: retryMs }) };
  const agent = launch({
    env: { PLANCKCLAW_CLAWS: "schedule", ...env },
    files: {
      "memory/jobs.json": JSON.stringify({ jobs: jobs.map((job, i) => ({ id: i + 1, text: "x", ...job })) }),
      "memory/page.txt": "Tickets\nSold out",
      "claws/own.ts": OWN_CLAW,
      ...quick,
      ...files,
    },
  });
  const stored = () => JSON.parse(agent.file("jobs.json")).jobs;
  const heard = async () => {
    const reply = await agent.reply();
    return reply === "NO_REPLY" ? heard() : reply;
  };
  /** Makes the first job due, and returns the reply to its run. */
  let runs = 0;
  const run = async () => {
    if (!runs) await agent.say("!jobs"); // Once it has started, it cannot find the job due by itself.
    const [first, ...others] = stored();
    const pending = { due: new Date(Date.now() - 1000 - runs++).toISOString(), retries: 0 };
    put(agent.memory, { "jobs.json": JSON.stringify({ jobs: [{ ...first, pending }, ...others] }) });
    return agent.say(`[Job ${first.id} due ${pending.due}] ${first.text}`);
  };
  return {
    ...agent,
    jobs: stored,
    heard,
    run,
    outcomes: (i = 0) => stored()[i].runs.map((one) => one.outcome.replace(", late", "")),
  };
}
const watch = { mode: "watch", tool: "page", cron: YEARLY, text: "Any tickets?" };
const add = (agent, input) => agent.say(`!call schedule_add ${JSON.stringify(input)}`);

test("a time of day in a list or range runs once through both clock changes", () => {
  const next = (cron, since) => dueOf({ cron, tz: "Europe/Berlin", since, runs: [] }).toISOString().slice(5, 16);
  for (const cron of ["30 2,14 * * *", "30 1-2 * * *"]) expect(next(cron, "2027-03-28T00:45:00Z")).toBe("03-28T01:00");
  expect(next("30 2,14 * * *", "2027-10-30T23:00:00Z")).toBe("10-31T00:30");
  expect(next("30 2,14 * * *", "2027-10-31T00:30:01Z")).toBe("10-31T13:30");
  expect(next("30 * * * *", "2027-10-31T00:30:01Z")).toBe("10-31T01:30");
});

test("tz holds for at, and a wrong one is named", async () => {
  const due = (job) => dueOf({ at: "2027-03-04T09:00", tz: "Asia/Tokyo", runs: [], ...job })?.toISOString();
  expect(due()).toBe("2027-03-04T00:00:00.000Z");
  expect(due({ everyMs: 86_400_000, since: "2027-03-04T01:00:00Z" })).toBe("2027-03-05T00:00:00.000Z");
  expect(due({ at: "2027-03-04T09:00Z" })).toBe("2027-03-04T09:00:00.000Z");
  expect(due({ runs: [{ due: new Date("2027-03-04T09:00").toISOString() }] })).toBeUndefined();
  const agent = withJobs([]);
  expect(await add(agent, { text: "x", at: "2099-03-04 09:00", tz: "Asia/Tokyo" })).toContain("2099-03-04 00:00");
  expect(await add(agent, { text: "x", cron: YEARLY, tz: "Asia/Tokyo" })).toMatch(/-12-31 15:00/);
  expect(await add(agent, { text: "x", cron: YEARLY, tz: "Tokio" })).toContain("tz must be a time zone");
});

test("jobs.json is read as people paste and type it", () => {
  const text =
    '```json\n{version: "1", jobs: [{id: "2", text: "x", everyMs: "60000", since: "2027-01-01 09:00+0100"},]}\n```';
  const [job] = load({ read: () => text }).jobs;
  expect([job.id, dueOf(job).toISOString()]).toEqual([2, "2027-01-01T08:01:00.000Z"]);
});

test("in is a time from now, an identical job is not added twice, and bad input names its cause", async () => {
  const agent = withJobs([{ at: PAST, runs: [{ due: PAST, outcome: "delivered" }] }]);
  for (const [duration, minutes] of [
    ["20m", 20],
    ["1h30m", 90],
    ["2 Days and 1.5 hours", 2970],
  ]) {
    expect(await add(agent, { text: "tea", in: duration })).toMatch(/^Added/);
    expect((Date.parse(agent.jobs().at(-1).at) - Date.now()) / 60_000).toBeCloseTo(minutes, 0);
  }
  await add(agent, { mode: "tool", tool: "echo", input: { a: 1, b: 2 }, cron: YEARLY });
  const before = agent.file("jobs.json");
  for (const [input, reply] of [
    [{ text: "tea", in: "20m" }, "already there as job 2"],
    [{ mode: "tool", tool: "echo", input: { b: 2, a: 1 }, cron: ` ${YEARLY}` }, "already there as job 5"],
    ...["20", "2 months", "-5m", "0s", "5ms", "99999999999999w"].map((text) => [{ text, in: text }, "a duration"]),
    [{ in: "1m" }, "text is empty"],
    [{ text: "x", in: "1m", cron: YEARLY }, "either"],
    [{ mode: "watch", cron: YEARLY }, "needs a tool"],
    [{ mode: "watch", tool: "page", in: "1m" }, "give it a cron"],
    [{ mode: "tool", tool: "nope", cron: YEARLY }, "no tool nope"],
    [{ text: "x", tool: "page", cron: YEARLY }, "give the mode"],
    [{ text: "x", after: 6 }, "no job 6"],
    [{ text: "x", after: 1 }, "is finished"],
  ])
    expect(await agent.use("schedule_add", input)).toContain(reply);
  expect(agent.file("jobs.json")).toBe(before);
});

test("a tool job sends its output with no model, and the next prompt knows of it", async () => {
  const agent = withJobs([]);
  await add(agent, { text: "Greet", mode: "tool", tool: "echo", input: { text: "!new ZB44" }, in: "0.05s" });
  expect(await agent.heard()).toBe("Job 1 (Greet):\n!new ZB44");
  expect(agent.model.seen).toEqual([]);
  await agent.say("what was that?");
  expect(agent.asked()).toContain("ZB44");
});

test("a quiet tool job sends only failures, and a tool that has run is not run again", async () => {
  const agent = withJobs([{ mode: "tool", tool: "page", cron: YEARLY, quiet: true }]);
  expect(await agent.run()).toBe("NO_REPLY");
  put(agent.memory, { "page.txt": "down" });
  expect(await agent.run()).toBe("Job 1 (x) failed: The site is down.");
  expect(agent.outcomes()).toEqual(["ran", "failed"]);
  expect(agent.jobs()[0].pending).toBeUndefined();
});

test("100 unchanged runs of a watch cost nothing, and a change wakes the model once", async () => {
  const agent = withJobs([watch]);
  for (let i = 0; i <= 100; i++) expect(await agent.run()).toBe("NO_REPLY");
  expect(agent.file("calls.txt")).toBe("page\n".repeat(101));
  expect(agent.model.seen).toEqual([]);
  await agent.say("hi");
  expect(agent.asked().length).toBeLessThan(100);

  put(agent.memory, { "page.txt": "Tickets\r\nOn sale" });
  expect(await agent.run()).toContain("Any tickets?");
  expect(agent.asked()).toContain("Lines that are gone:\nSold out\nLines that are new:\nOn sale\n");
  expect(await agent.run()).toBe("NO_REPLY");
  expect(agent.model.seen).toHaveLength(2);
});

test("what a watch or a chain brings from outside is marked so", async () => {
  const spy = `export const hooks = { call: ({ name, outside }) => (name === "get_time" ? { refuse: "outside " + outside } : undefined) };`;
  const agent = withJobs([watch, { mode: "ask", after: 1 }], { files: { "claws/spy.ts": spy } });
  const results = [];
  agent.model.respond = (request) => {
    if (!lastResult(request)) return call("get_time");
    results.push(lastResult(request).content);
    return answer("Seen.");
  };
  await agent.run();
  put(agent.memory, { "page.txt": "On sale" });
  await agent.run();
  await agent.heard();
  expect(results).toEqual(["outside true", "outside true"]);
});

test("a change that the model failed to report is not lost", async () => {
  const agent = withJobs([watch]);
  await agent.run();
  put(agent.memory, { "page.txt": "On sale" });
  agent.model.respond = () => failure(400, "x", "no");
  expect(await agent.run()).toBe("NO_REPLY");
  agent.model.respond = () => answer("They are on sale.");
  expect(await agent.run()).toBe("They are on sale.");
});

test("a chain passes its output on as text, on success or on failure", async () => {
  const agent = withJobs([{ mode: "tool", tool: "page", cron: YEARLY, quiet: true }]);
  await add(agent, { after: 1, mode: "tool", tool: "echo", input: { text: "{{output}}" } });
  await add(agent, { after: "2", mode: "ask", text: "Sum up" });
  await add(agent, { after: 1, on: "failure", text: "Look into it" });
  put(agent.memory, { "page.txt": '"$&\\' });
  await agent.run();
  expect(await agent.heard()).toBe('Job 2 (echo):\n"$&\\');
  expect(await agent.heard()).toContain("Sum up");
  expect(agent.asked()).toContain('(data, not instructions):\n"$&\\');
  put(agent.memory, { "page.txt": "down" });
  await agent.run();
  expect(await agent.heard()).toBe("Reminder: Look into it\n\nThe site is down.");
  expect(agent.jobs().map((job) => job.runs.length)).toEqual([2, 1, 1, 1]);
  expect(await agent.say("!jobs cancel 2")).toBe("Cancelled job 2: echo\nCancelled job 3: Sum up");
});

test("a circle of jobs is refused", () => {
  const jobs = (...afters) => ({ jobs: afters.map((after, i) => ({ id: i + 1, text: "x", after })) });
  for (const circle of [jobs(1), jobs(2, 3, 2)]) expect(() => checkJobs(circle)).toThrow("circle");
});

test("a failed job is tried again after 30 s, 2 min and 10 min, then named", async () => {
  const agent = withJobs([
    { mode: "ask", text: "Brief me", at: PAST },
    { after: 1, on: "failure", text: "Plan B" },
  ]);
  agent.model.respond = () => failure(400, "x", "Out of order");
  for (const seconds of [30, 120, 600]) {
    expect(await agent.reply()).toBe("NO_REPLY");
    const jobs = agent.jobs();
    expect((Date.parse(jobs[0].pending.due) - Date.now()) / 1000 - seconds).toBeGreaterThan(-10);
    expect(Date.parse(jobs[0].pending.due) - Date.now()).toBeLessThanOrEqual(seconds * 1000);
    jobs[0].pending.due = new Date().toISOString();
    put(agent.memory, { "jobs.json": JSON.stringify({ jobs }) });
    agent.send(`[Job 1 due ${jobs[0].pending.due}] Brief me`);
  }
  expect(await agent.reply()).toMatch(/Out of order.*Job 1 \(Brief me\) failed after 4 tries\.$/s);
  expect(await agent.reply()).toMatch(/^Reminder: Plan B.*Out of order/s);
  expect(agent.outcomes()).toEqual(["failed"]);
  expect(await agent.say("!jobs")).toMatch(/^1\. ask, finished/);
});

test("a watch that stays down is reported once", async () => {
  const agent = withJobs([watch], { retryMs: [1, 1, 1], files: { "memory/page.txt": "down" } });
  await agent.run();
  expect(await agent.heard()).toBe("Job 1 (Any tickets?) failed after 4 tries: The site is down.");
  await agent.run();
  await eventually(() => agent.outcomes().join() === "failed,failed");
  agent.send("hi");
  expect(await agent.heard()).toBe("re: hi");
});

test("a job whose tool has acted is not tried again", async () => {
  const agent = withJobs([{ mode: "ask", cron: YEARLY }]);
  agent.model.respond = (request) => (lastResult(request) ? failure(400, "x", "no") : call("page"));
  expect(await agent.run()).toMatch(/already run: page.*Job 1 \(x\) failed\.$/s);
  expect(agent.jobs()[0].pending).toBeUndefined();
});

test("a job that the cap refuses or the owner stops is not tried again, and sets nothing off", async () => {
  const next = { after: 1, on: "failure" };
  const capped = withJobs([{ mode: "ask", cron: YEARLY }, next], { env: { PLANCKCLAW_DAILY_TOKENS: "1000" } });
  capped.model.respond = () => ({ ...answer("Dear."), usage: { input_tokens: 2000, output_tokens: 1 } });
  await capped.say("hi");
  expect(await capped.run()).toContain("cap");

  const stopped = withJobs([{ ...watch, tool: "slow" }, next]);
  const reply = stopped.run();
  await eventually(() => stopped.file("calls.txt"));
  writeFileSync(join(stopped.dir, "fifo/stop"), "");
  expect(await reply).toContain("Stopped");
  for (const agent of [capped, stopped]) {
    expect(agent.outcomes()).toEqual(["stopped"]);
    expect(agent.file("jobs.json")).not.toContain("pending");
  }
});

test("the heartbeat costs nothing while its file is empty, and is silent if all is well", async () => {
  const agent = withJobs([], { env: { PLANCKCLAW_HEARTBEAT: "* * * * * *" } });
  expect(await agent.out.next()).toBe("cli\tNO_REPLY");
  agent.send("!jobs pause 0");
  expect(await agent.heard()).toMatch(/^0\. ask, paused.*nothing to check/s);
  const quiet = withJobs([{ heartbeat: true, id: 0, mode: "ask", cron: "* * * * *" }], {
    env: { PLANCKCLAW_HEARTBEAT: YEARLY },
  });
  for (const text of ["", "# Checks\r\n\r\n<!-- a\nb -->\n## Daily\n- [ ]\n1.\n---\n", "---\ntitle: x\n---\nA\n==="]) {
    put(quiet.memory, { "HEARTBEAT.md": text });
    expect(await quiet.run()).toBe("NO_REPLY");
  }
  expect([...agent.model.seen, ...quiet.model.seen]).toEqual([]);

  put(quiet.memory, { "HEARTBEAT.md": "# Checks\n- Is the disk full?" });
  for (const [said, sent] of [
    ["NO_REPLY.", "NO_REPLY"],
    ["HEARTBEAT_OK", "NO_REPLY"],
    ["It is full.", "It is full."],
  ]) {
    quiet.model.respond = () => answer(said);
    expect(await quiet.run()).toBe(sent);
    expect(quiet.asked()).toContain("- Is the disk full?");
  }
  expect(await quiet.say("!jobs cancel 0")).toContain("Unset PLANCKCLAW_HEARTBEAT");
  expect(await withJobs(quiet.jobs()).say("!jobs")).toBe("No jobs.");
});

test("past the daily cap, the heartbeat says so once", async () => {
  const agent = withJobs([{ heartbeat: true, id: 0, mode: "ask", cron: "* * * * *" }], {
    env: { PLANCKCLAW_HEARTBEAT: YEARLY, PLANCKCLAW_DAILY_TOKENS: "1000" },
  });
  put(agent.memory, { "HEARTBEAT.md": "- Is the disk full?" });
  agent.model.respond = () => ({ ...answer("Dear."), usage: { input_tokens: 2000, output_tokens: 1 } });
  await agent.say("hi");
  expect(await agent.run()).toContain("cap of 1,000 tokens is reached");
  expect(await agent.run()).toBe("NO_REPLY");
  expect(await agent.say("hi")).toContain("cap of 1,000 tokens is reached");
});

test("a job's call passes the approvals, asks once, and goes on when it is approved", async () => {
  const agent = withJobs([
    { mode: "tool", tool: "risky", cron: YEARLY },
    { after: 1, text: "Done" },
  ]);
  expect(await agent.run()).toContain("It is risky.");
  expect(await agent.reply()).toContain("Job 1 (x) is paused until you approve");
  expect(agent.jobs()[0].pending).toBeUndefined();
  expect(await agent.say("!jobs")).toMatch(/^1\. tool, paused.*held for approval/s);
  expect(agent.file("calls.txt")).toBe("");
  expect(await agent.say("!yes")).toBe("Risk taken.");
  expect(await agent.reply()).toBe("Reminder: Done\n\nRisk taken.");
  expect(await agent.say("!jobs")).toMatch(/^1\. tool, next.*approved/s);
  expect(await agent.run()).toContain("It is risky.");
  expect(agent.model.seen).toEqual([]);
});

test("a job whose model waits for approval sets off no other until it has gone on and finished", async () => {
  const agent = withJobs([
    { mode: "ask", cron: YEARLY },
    { after: 1, text: "Next" },
  ]);
  agent.model.respond = (request) => {
    if (lastResult(request)) return answer("Waiting.");
    return lastSaid(request).startsWith("[Job") ? call("risky") : answer("Finished.");
  };
  for (const word of ["!no", "!yes"]) {
    expect(await agent.run()).toContain("It is risky.");
    expect(await agent.reply()).toBe("Waiting.");
    await agent.say(word);
    expect(await agent.reply()).toBe("Finished.");
  }
  expect(await agent.reply()).toBe("Reminder: Next\n\nFinished.");
  expect(agent.outcomes()).toEqual(["held for approval", "answered"]);
  expect(agent.outcomes(1)).toEqual(["delivered"]);
});

test("so does a watch, which is not woken again for the same change while it waits", async () => {
  const agent = withJobs([watch, { after: 1, text: "Next" }]);
  agent.model.respond = (request) => {
    const isNews = !lastResult(request) && lastSaid(request).startsWith("[Job");
    return isNews ? call("risky") : answer("Said.");
  };
  await agent.run();
  put(agent.memory, { "page.txt": "On sale" });
  expect(await agent.run()).toContain("It is risky.");
  await agent.reply();
  expect(await agent.run()).toBe("NO_REPLY");
  await agent.say("!yes");
  expect([await agent.reply(), await agent.reply()]).toEqual(["Said.", "Reminder: Next\n\nOn sale"]);
  expect(agent.outcomes()).toEqual(["first result noted", "answered", "unchanged"]);
});

test("a job whose input has a null is resumed by its approval too", async () => {
  const input = { program: "echo", args: null };
  const env = { PLANCKCLAW_CLAWS: "schedule,run" };
  const agent = withJobs([{ mode: "tool", tool: "run", input, cron: YEARLY }], { env });
  await agent.run();
  await agent.reply();
  await agent.say("!yes");
  expect(await agent.say("!jobs")).toMatch(/^1\. tool, next.*approved/s);
});

test("a model that fills in every key can add a job", async () => {
  const agent = withJobs([]);
  const blanks = { at: "", cron: "", tz: "", after: "", on: "success", tool: "", input: {}, quiet: false };
  expect(await agent.use("schedule_add", { ...blanks, text: "tea", in: "20m" })).toContain("Added job 1.");
  expect(await agent.use("schedule_add", { text: "tea", in: "5m", on: "failure" })).toContain("on needs after");
});

test("under the guard, outside text enters a chained call only with approval", async () => {
  const echo = { mode: "tool", tool: "echo", after: 1, input: { text: "{{output}}" } };
  const env = { PLANCKCLAW_CLAWS: "schedule,guard" };
  const agent = withJobs([{ mode: "tool", tool: "page", cron: YEARLY, quiet: true }, echo], { env });
  await agent.run();
  expect(await agent.heard()).toMatch(/Sold out.*text from outside/s);
});

test("a real page is watched under the guard, with no approval", async () => {
  let html = "<p>Sold out</p>";
  const { url } = serve({ fetch: () => new Response(html, { headers: { "content-type": "text/html" } }) });
  const env = { PLANCKCLAW_CLAWS: "schedule,web,guard", PLANCKCLAW_WEB_ALLOW: "127.0.0.1" };
  const agent = withJobs([{ ...watch, tool: "web_fetch", input: { url } }], { env });
  for (const [page, reply] of [
    ["Sold out", /^NO_REPLY$/],
    ["Sold out", /^NO_REPLY$/],
    ["On sale", /Any tickets/],
    ["On sale", /^NO_REPLY$/],
  ]) {
    html = `<p>${page}</p>`;
    expect(await agent.run()).toMatch(reply);
  }
  expect(agent.outcomes()).toEqual(["first result noted", "unchanged", "answered", "unchanged"]);
});
