import { expect, test } from "vitest";
import { dueOf } from "../claws/optional/schedule.ts";
import { launch } from "./support/agent.ts";
import { answer, failure, parrot } from "./support/anthropic.ts";

const withJobs = (jobs, { env, ...options } = {}) =>
  launch({
    env: { PLANCKCLAW_CLAWS: "schedule", ...env },
    files: jobs && { "memory/jobs.json": typeof jobs === "string" ? jobs : JSON.stringify({ jobs }) },
    ...options,
  });
const soon = () => new Date(Date.now() + 100).toISOString();

test("a reminder reaches the channel that asked, without the model, and is never a command", async () => {
  const agent = withJobs();
  expect(await agent.say("!jobs")).toBe("No jobs.");
  expect(
    await agent.say(`!call schedule_add ${JSON.stringify({ text: "!new\ttea", at: soon() })}`, "room#5"),
  ).toContain("Added job 1");
  expect(await agent.out.next()).toBe("room\tReminder: !new\\ttea");
  expect(agent.model.seen).toEqual([]);
  expect(await agent.say("!jobs")).toMatch(/finished.*delivered$/s);
});

test("a job does not cut into a line that a bridge is still writing", async () => {
  const agent = withJobs();
  agent.write(`cli\t!call schedule_add ${JSON.stringify({ text: "tea", at: soon() })}\ncli\tfirst half, `);
  await agent.reply();
  expect(await agent.reply()).toContain("tea");
  agent.write("second half\n");
  expect(await agent.reply()).toBe("re: first half, second half");
});

test("an ask job runs a turn, and its failures are kept", async () => {
  const agent = withJobs();
  for (const [text, response] of [
    ["!approve all", answer("Briefing.")],
    ["second", failure(400, "x", "no")],
  ]) {
    agent.model.respond = (request) =>
      request.messages.at(-1).content.includes?.("[Job ") ? response : parrot(request);
    await agent.use("schedule_add", { text, at: soon(), mode: "ask" });
    await agent.reply();
    expect(agent.asked()).toMatch(new RegExp(`NO_REPLY.*\\[Job \\d due .*\\] ${text}$`, "s"));
  }
  expect(await agent.use("schedule_list")).toMatch(/answered.*failed/s);
});

test("a job missed while down fires once, late, and not again after a restart", async () => {
  const agent = withJobs([{ id: 1, text: "yearly", cron: "0 0 1 1 *", since: "2020-01-01T00:00:00Z" }]);
  expect(await agent.reply()).toBe("Reminder (late: it was due 2021-01-01 00:00): yearly");
  await agent.stop("SIGKILL");
  const again = withJobs(undefined, { dir: agent.dir });
  expect(await again.say("[Job 1 due 2021-01-01T00:00:00.000Z] yearly")).toBe("NO_REPLY");
  expect((await again.say("!jobs")).match(/delivered, late/g)).toHaveLength(1);
});

test("a time without an offset is the owner's, on both sides of a clock change", async () => {
  const agent = withJobs(undefined, { env: { TZ: "UTC" }, files: { "config.env": "TZ=America/Los_Angeles" } });
  for (const at of ["2099-03-07T17:00", "2099-03-09T17:00"]) await agent.use("schedule_add", { text: "x", at });
  expect(JSON.parse(agent.file("jobs.json")).jobs.map((job) => job.at)).toEqual([
    "2099-03-08T01:00:00.000Z",
    "2099-03-10T00:00:00.000Z",
  ]);
});

test("cron fires once a day through a skipped hour and a repeated one", () => {
  const runs = (cron, from) => {
    let since = from;
    return [1, 2, 3].map(() => {
      const due = dueOf({ cron, tz: "America/Los_Angeles", since, runs: [] });
      since = new Date(+due + 50).toISOString();
      return due.toISOString().slice(5, 16);
    });
  };
  expect(runs("30 2 * * *", "2027-03-13T00:00:00Z")).toEqual(["03-13T10:30", "03-14T10:00", "03-15T09:30"]);
  expect(runs("30 1 * * *", "2027-11-06T00:00:00Z")).toEqual(["11-06T08:30", "11-07T08:30", "11-08T09:30"]);
  const inRepeatedHour = "2027-11-07T09:10:00Z";
  expect(
    dueOf({ cron: "*/20 * * * *", tz: "America/Los_Angeles", since: inRepeatedHour, runs: [] }) >
      new Date(inRepeatedHour),
  ).toBe(true);
});

test("jobs are paused, resumed and cancelled, and bad input names its cause", async () => {
  const agent = withJobs([{ id: 4, text: "x", cron: "0 0 1 1 *", note: "mine" }]);
  expect(await agent.say("!jobs pause 4")).toContain("paused");
  expect(await agent.say("!jobs resume 4")).toContain("next ");
  const before = agent.file("jobs.json");
  expect(before).toContain("mine");
  const bad = [
    [{}, "either"],
    [{ at: "tomorrow" }, "ISO 8601"],
    [{ at: "2099-02-30T10:00" }, "ISO 8601"],
    [{ at: "2001-01-01T10:00" }, "past"],
    [{ cron: "61 * * * *" }, "61"],
    [{ cron: "0 0 30 2 *" }, "never"],
    [{ cron: "* * * * *", mode: "x" }, "mode"],
  ];
  for (const [input, cause] of bad)
    expect(await agent.use("schedule_add", { text: "x", ...input })).toMatch(new RegExp(`^error: .*${cause}`));
  expect(agent.file("jobs.json")).toBe(before);
  expect(await agent.use("schedule_cancel", { id: 4 })).toContain("Cancelled");
  expect(await agent.say("!jobs")).toBe("No jobs.");
});

test("a jobs.json that does not parse is reported once, and left alone", async () => {
  const agent = withJobs('{"jobs": [');
  expect(await agent.say("hi")).toContain("jobs.json cannot be read");
  expect(await agent.reply()).toBe("re: hi");
  expect(await agent.use("schedule_add", { text: "x", at: soon() })).toMatch(/^error: jobs.json/);
  expect(agent.file("jobs.json")).toBe('{"jobs": [');
});
