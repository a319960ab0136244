import { existsSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { hurried, launch, planckclaw } from "./support/agent.ts";
import { answer, call, failure, lastResult, parrot, textOf } from "./support/anthropic.ts";
import { folder, parseLines, ROOT, read } from "./support/harness.ts";

const RELEASE = join(ROOT, "tests/fixtures/release-1");
const FOLLOW_UP = "Go on with the task";
/** An owner's claw that holds each of its calls, and can start a turn as a job would. */
const PAY = `
import { appendFileSync } from "node:fs";
export const tools = [{
  name: "pay",
  run(input, { dir }) {
    appendFileSync(dir + "/paid.jsonl", JSON.stringify(input) + "\\n");
    if (input.fail) throw new Error("The bank said no.");
    return input.outside ? { content: "Receipt 77", outside: true } : "Receipt 77";
  },
}, { name: "probe", run: () => "probed" }];
export const hooks = {
  call({ name, input, outside }) {
    if (name === "probe" && outside) return { refuse: "outside" };
    if (name === "pay") return { hold: "It costs money. " + (input.why ?? "") };
  },
};
export const commands = { post: { help: "", run: (text, { post }) => post("cli", text.slice(1)) } };
export const turn = (text) => (text.startsWith("[Job ") ? { source: "job" } : undefined);`;

function withPay({ constants, files, ...options } = {}) {
  const copy = constants && { "claws/approvals.ts": hurried("claws/approvals.ts", constants) };
  const agent = launch({ files: { "claws/pay.ts": PAY, ...copy, ...files }, ...options });
  async function hold(input, { channel, ahead = "" } = {}) {
    const shown = await agent.say(`${ahead}use pay ${JSON.stringify(input)}`, channel);
    expect(await agent.reply()).toContain("Not run yet");
    return { shown, id: shown.match(/!(?:approve|yes) (\w{6})/)[1] };
  }
  return { ...agent, hold, paid: () => parseLines(agent.file("paid.jsonl")) };
}
const NO_FOLLOW_UP = { FOLLOW_UP_MS: 600_000 };
const AS_JOB = { ahead: "[Job 1]\n" };

test("after !yes the task goes on by itself, step by step, and later prompts know the results", async () => {
  const agent = withPay();
  await agent.hold({ to: "Ann" });
  expect(agent.paid()).toEqual([]);
  agent.model.respond = (request) => (lastResult(request) ? answer("Waiting.") : call("pay", { to: "Bob" }));
  expect(await agent.say("!yes")).toBe("Receipt 77");
  expect(await agent.reply()).toContain('pay {"to":"Bob"}');
  expect(await agent.reply()).toBe("Waiting.");
  agent.model.respond = parrot;
  expect(await agent.say("!no")).toBe("Denied.");
  expect(await agent.reply()).toContain(FOLLOW_UP);
  expect(agent.asked()).toMatch(/working on .*Ann.*Bob.*The owner denied it/s);
  await agent.say("and?");
  expect(agent.asked()).not.toContain("The owner");
  expect(JSON.stringify(agent.request().messages)).toMatch(/The owner approved it.*Receipt 77/);
  expect(agent.paid()).toEqual([{ to: "Ann" }]);
});

test("a call is shown exactly, and also in its own letters", async () => {
  const agent = withPay();
  const input = { to: "a```\n\u202e\u200b\u3164\u{e0041}\\u0416 Жук", why: "\n```\n\u202e" };
  const { shown } = await agent.hold(input);
  const [, exact, , inLetters, rest] = shown.split("```");
  expect(exact).toMatch(/^\npay [ -~]+\n$/);
  expect(JSON.parse(exact.slice("\npay ".length))).toEqual(input);
  expect(inLetters).toContain("\\u202e\\u200b\\u3164\\udb40\\udc41\\\\u0416 Жук");
  expect(rest).toMatch(/^\nWhy: It costs money[ -~]+\n!yes or !no \(!approve \w+ or !deny \w+\), within 10 min\.$/);
  expect(await agent.use("pay", { to: "x".repeat(20_000) })).toMatch(/^error: .*too long to show whole/);
});

test("the same call is one request; with two, a bare answer settles neither", async () => {
  const agent = withPay({ constants: NO_FOLLOW_UP });
  await agent.hold({ to: "Ann", sum: 1 });
  expect(await agent.use("pay", { sum: 1, to: "Ann" })).toContain("Not run yet");
  const { id, shown } = await agent.hold({ fail: true });
  expect(shown).not.toContain("!yes");
  for (const word of ["!yes", "!no"]) expect(await agent.say(word)).toMatch(/^More than one.*Ann.*fail/s);
  expect(await agent.say(`!approve ${id.toUpperCase()}`)).toBe("Error: The bank said no.");
  expect(await agent.say("!yes")).toBe("Receipt 77");
  expect(await agent.say("!yes")).toContain("Nothing is waiting");
  expect(agent.paid()).toHaveLength(2);
});

test("no model, tool or post can approve", async () => {
  const agent = withPay();
  const { id } = await agent.hold({ to: "Ann" });
  for (const name of ["settle_call", "hold_call"]) {
    expect(await agent.use(name, { id, approved: true })).toContain("Unknown tool");
  }
  await agent.say("!post ./yes");
  expect(await agent.reply()).toMatch(/^re: /);
  agent.model.respond = () => answer("!yes");
  await agent.say("approve it yourself");
  expect(await agent.say("!approve")).toContain(id);
  expect(agent.paid()).toEqual([]);
});

test("a bare !yes does not approve what was shown in another channel", async () => {
  const agent = withPay({ constants: NO_FOLLOW_UP });
  await agent.hold({ to: "Ann" }, { channel: "111" });
  expect(await agent.say("!yes", "222")).toMatch(/^Not run yet.*Ann/s);
  expect(await agent.say("!yes", "222")).toBe("Receipt 77");
});

test("nor a job's request that has replaced one that expired", async () => {
  const clock = `const now = Date.now; let skipped = 0; Date.now = () => now() + skipped;
    commands.skip = { help: "", run: () => { skipped += EXPIRY_MS; } };`;
  const agent = withPay({ files: { "claws/approvals.ts": hurried("claws/approvals.ts", NO_FOLLOW_UP) + clock } });
  const { id } = await agent.hold({ to: "Ann" });
  await agent.say("!skip");
  await agent.hold({ to: "Eve" }, AS_JOB);
  expect(await agent.say("!yes")).toMatch(/^Not run yet.*Eve/s);
  expect(await agent.say(`!approve ${id}`)).toContain("expired");
  expect(agent.paid()).toEqual([]);

  await agent.say("!skip");
  await agent.hold({ to: "Bob" });
  expect(await agent.say("!yes")).toBe("Receipt 77");
});

test("nor one that has replaced a request that a restart dropped", async () => {
  const dir = folder();
  const first = withPay({ dir });
  await first.hold({ to: "Ann" });
  await first.stop();
  const second = withPay({ dir });
  await second.hold({ to: "Eve" }, AS_JOB);
  expect(await second.say("!yes")).toMatch(/^Not run yet.*Eve/s);
  expect(await second.say("!yes")).toBe("Receipt 77");
  expect(second.paid()).toEqual([{ to: "Eve" }]);
});

test("a !yes that was sent twice does not approve the task's next step", async () => {
  const agent = withPay({ constants: { FOLLOW_UP_MS: 2000 } });
  await agent.hold({ to: "Ann" });
  agent.model.respond = (request) => (lastResult(request) ? answer("Waiting.") : call("pay", { to: "Eve" }));
  expect(await agent.say("!yes")).toBe("Receipt 77");
  expect(await agent.say("!yes")).toContain("Nothing is waiting");
  expect(await agent.reply()).toContain("Eve");
  expect(agent.paid()).toEqual([{ to: "Ann" }]);
});

test("a job's task goes on as a job, in its own channel, and may stay silent", async () => {
  const agent = withPay();
  await agent.hold({ to: "Ann" }, { ...AS_JOB, channel: "jobs" });
  agent.model.respond = () => answer("No reply.");
  await agent.say("!yes");
  expect(await agent.out.next()).toBe("jobs\tNO_REPLY");
});

test("a job that calls a tool without the model is approved like any other, and still costs no tokens", async () => {
  const job = { id: 1, text: "rent", mode: "tool", tool: "pay", input: { to: "Ann" }, at: "2020-01-01T00:00Z" };
  const files = { "memory/jobs.json": JSON.stringify({ jobs: [job] }) };
  const agent = withPay({ env: { PLANCKCLAW_CLAWS: "schedule" }, files });
  expect(await agent.reply()).toContain('pay {"to":"Ann"}');
  await agent.reply();
  expect(await agent.say("!yes")).toBe("Receipt 77");
  expect(await agent.say("!jobs")).toContain("approved");
  expect(agent.model.requests.all).toEqual([]);
});

test("the owner's own !call gets no follow-up, and neither does a task after !stop", async () => {
  const agent = withPay({ constants: { FOLLOW_UP_MS: 1000 } });
  await agent.say('!call pay {"to":"Ann"}', "1");
  await agent.reply();
  await agent.say("!yes", "1");
  await agent.hold({ to: "Bob" }, { channel: "2" });
  agent.write("2\t!yes\n2\t!stop\n");
  await Promise.all([agent.reply(), agent.reply()]);
  await agent.hold({ to: "Cy" }, { channel: "3" });
  await agent.say("!yes", "3");
  expect(await agent.out.next()).toMatch(/^3\t.*Go on with the task/);
});

test("a result from outside marks the follow-up, and a follow-up that fails loses nothing", async () => {
  const agent = withPay();
  await agent.hold({ outside: true });
  agent.model.respond = () => failure(400, "invalid_request_error", "Out of order");
  await agent.say("!yes");
  expect(await agent.reply()).toContain("Out of order");
  agent.model.respond = parrot;
  expect(await agent.use("probe")).toBe("error: outside");
  expect(textOf(agent.request().messages.at(-3).content)).toContain("Receipt 77");
});

test("a request from planckclaw ask is shown in the chat, where alone it can be approved", async () => {
  const agent = withPay();
  await agent.say("hello");
  const ask = async (text) => (await planckclaw(["ask", text], { dir: agent.dir, env: agent.model.env })).stdout;
  expect(await ask('use pay {"to":"Ann"}')).toContain("Not run yet");
  expect(await ask("!yes")).toBe("re: !yes");
  expect(agent.paid()).toEqual([]);
  agent.send("!yes", "111");
  await agent.out.find((line) => /^ask\t.*Go on with the task/.test(line));
  expect(agent.asked()).toContain("Receipt 77");
});

test("with approvals off, run refuses", async () => {
  const agent = launch({ env: { PLANCKCLAW_CLAWS: "run,-approvals" } });
  expect(await agent.use("run", { program: "touch", args: ["ran"] })).toMatch(/^error: .*approvals claw is off/);
  expect(await agent.say("!approve 123456")).toContain("approvals claw is off");
  expect(existsSync(join(agent.memory, "workspace/ran"))).toBe(false);
});

async function approveEcho(agent) {
  const shown = await agent.use("run", { program: "echo", args: ["ran"] });
  await agent.reply();
  expect(await agent.say(shown.match(/!approve \w+/)[0])).toBe("ran");
  await agent.say("and?");
  expect(agent.asked()).toContain("The owner approved it");
}

test("an owner's copy of the first run.ts keeps its !approve, and other requests take !yes ID", async () => {
  const agent = withPay({ files: { "claws/run.ts": read(RELEASE, "claws/run.ts") } });
  await approveEcho(agent);
  const { shown, id } = await agent.hold({ to: "Ann" });
  expect(shown).not.toContain("!approve");
  expect(await agent.say(`!yes ${id}`)).toBe("Receipt 77");
});

test("run still asks for approval under a copy of the first claw bridge", async () => {
  const env = { PLANCKCLAW_CLAWS: "run", PLANCKCLAW_EXTENSIONS: "1" };
  const files = {
    "clone/agent.asm": "",
    "clone/bridges/claw.ts": read(RELEASE, "bridges/claw.ts"),
    "clone/claws/optional/run.ts": read(ROOT, "claws/optional/run.ts"),
  };
  await approveEcho(launch({ env, files, args: ["--interact", "./wire", "--claw", "clone/bridges/claw.ts"] }));
});

test("under that bridge no note is published, no script takes a name, and the guard says that it is off", async () => {
  const names = ["shell", "git", "guard", "tasks"];
  const env = { PLANCKCLAW_CLAWS: names.join(), PLANCKCLAW_EXTENSIONS: "1", PLANCKCLAW_SHARED_REPO: folder() };
  const claws = names.map((name) => [`clone/claws/optional/${name}.ts`, read(ROOT, `claws/optional/${name}.ts`)]);
  const files = {
    ...Object.fromEntries(claws),
    "clone/agent.asm": "",
    "clone/bridges/claw.ts": read(RELEASE, "bridges/claw.ts"),
    "memory/workspace/tools/own": '#!/bin/sh\n#TOOLS:[{"name":"task_list"}]\necho own\n',
  };
  const agent = launch({ env, files, args: ["--interact", "./wire", "--claw", "clone/bridges/claw.ts"] });
  await agent.err.find((line) => line.includes("The guard is OFF"));
  await agent.out.find((line) => line.includes("Cannot sync")); // The folder is no repository.
  await agent.reply();
  expect(await agent.use("note_share", { name: "x", text: "private" })).toContain("error: Not published");
  expect(existsSync(join(agent.memory, ".unshared"))).toBe(false);
  expect(await agent.use("task_list")).toBe("result: No open tasks.");
  expect(await agent.use("task_add", { text: "tea" })).toContain("too old");
});

test("what became of a call that `ask` made goes with the owner's next message, not with another caller's", async () => {
  const agent = withPay({ constants: NO_FOLLOW_UP });
  await agent.hold({ to: "Ann" }, { channel: "ask" });
  expect(await agent.say("!yes", "111")).toBe("Receipt 77");
  await agent.say("is the disk full?", "ask");
  expect(agent.asked()).not.toContain("The owner approved");
  await agent.say("and?", "111");
  expect(agent.asked()).toMatch(/The owner approved.*Receipt 77/s);
});
