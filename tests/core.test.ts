// A turn of the core: the wire, the prompt, the tool loop, the extensions and the settings.

import { closeSync, openSync, readFileSync, readSync, writeSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { answer, call, fault, lastResult, message, toolUse } from "./support/anthropic.ts";
import { bareCore, makeFifos, rich } from "./support/core.ts";
import { CORE, eventually, folder, historyOf, KIB, MIB, read, run, start } from "./support/harness.ts";

const EXTENDED = { env: { PLANCKCLAW_EXTENSIONS: "1" } };
const script =
  (...responses) =>
  () =>
    responses.shift();

test("sends the spec's request and stores the exchange", async () => {
  const core = bareCore();
  expect(await core.say("Hello")).toBe("ok");
  expect(core.requests.all).toEqual([
    {
      model: "claude-haiku-4-5-20251001",
      max_tokens: 1024,
      system: "You are a helpful personal assistant.",
      messages: [{ role: "user", content: "Hello" }],
    },
  ]);
  expect(core.file("history.jsonl")).toBe(historyOf(["Hello", "ok"]));
});

test("reads the soul, the summary and the tools at every message", async () => {
  const core = bareCore({ files: { "soul.md": '\ufeffBe "dry".\n', "summary.md": " \n" } });
  await core.say("one");
  await Bun.write(join(core.memory, "summary.md"), "Likes tea.");
  core.tools = '[\n {"name": "t", "input_schema": {"type": "object"}}\n]';
  await core.say("two");
  const [first, second] = core.requests.all;
  expect(first.system).toBe('Be "dry".\n');
  expect(second.system).toBe('Be "dry".\n\n---\nCONVERSATION SUMMARY:\nLikes tea.');
  expect(second.tools).toEqual([{ name: "t", input_schema: { type: "object" } }]);
  expect(second.messages.map((m) => m.content)).toEqual(["one", "ok", "two"]);
});

test("answers each line once, in order, on its own channel, and drops tabless lines", async () => {
  const core = bareCore();
  core.brain = (request) => answer(request.messages.at(-1).content);
  core.send("interact_in", "\nno tab\n-1001#7\tC:\\dir\\\\n\\n\ncli\ta\tb\\\nx\t \n");
  await core.replies.until((all) => all.length === 3);
  expect(core.replies.all).toEqual(["-1001#7\tC:\\\\dir\\\\n\\n", "cli\ta\\tb\\\\", "x\tEmpty message."]);
});

test("drops a line whose writer died, and lets a job cut into a long line", async () => {
  const core = bareCore();
  core.brain = (request) => answer(request.messages.at(-1).content);
  core.send("interact_in", Buffer.from("a\ttorn\xff\x18\nb\tfirst \xff\x1a\njob\tping\nhalf\n", "latin1"));
  await core.replies.until((all) => all.length === 2);
  expect(core.replies.all).toEqual(["job\tping", "b\tfirst half"]);
});

test("joins every text block and looks at structure, not at text", async () => {
  const core = bareCore();
  core.brain = () => `{ "usage": {"error": "no", "content": "no"}, "stop_reason": "end_turn",
    "content": [ {"thinking": "\\"text\\": \\"no\\"", "type": "thinking"},
      {"citations": [{"text": "no"}], "text": "\\u00e9\\ud83d\\udcca", "type": "text"}, {"type": "text", "text": "\\/\\ud83d"} ] }`;
  expect(await core.say("hi")).toBe("é📊/\ufffd");
});

test("runs parallel calls over several rounds, and hands the assistant's blocks back untouched", async () => {
  const core = bareCore();
  const first = [{ type: "thinking", thinking: "", signature: "s" }, toolUse("a", { x: [1, "\n"] }), toolUse("b")];
  core.brain = script(message(first, "tool_use"), call("c"), answer("done"));
  core.claw = (name) => `${name} said "hi"\nand more`;
  expect(await core.say("go")).toBe("done");
  expect(core.calls.all).toEqual([
    ["a", { x: [1, "\n"] }],
    ["b", {}],
    ["c", {}],
  ]);
  const last = core.requests.all[2];
  expect(fault(last)).toBeUndefined();
  expect(last.messages[1].content).toEqual(first);
  expect(last.messages[2].content.map((block) => block.content)).toEqual([
    'a said "hi"\nand more',
    'b said "hi"\nand more',
  ]);
  expect(core.file("history.jsonl")).toBe(historyOf(["go", "done"]));
});

test("stops after 25 rounds of tools", async () => {
  const core = bareCore();
  core.brain = () => call("again");
  expect(await core.say("go")).toBe("Stopped at 25 tool rounds.");
  expect(core.calls.all).toHaveLength(25);
  expect(core.file("history.jsonl")).toBe("");
});

test.each([
  [{ error: "timeout" }, "I'm temporarily unavailable."],
  [{ error: "fatal", message: "No credit." }, "I'm temporarily unavailable. No credit."],
  [{ type: "error", error: { message: "x" } }, "I'm temporarily unavailable."],
  ["<html>", "I'm temporarily unavailable."],
  ['{"content":[{"type":"text","text":"torn', "I'm temporarily unavailable."],
  [{ content: null }, "I'm temporarily unavailable."],
  [message([]), "The model gave no answer."],
  [answer("\n"), "The model gave no answer."],
  [answer("Sure, fir", "refusal"), "The model gave no answer.\n\n[Cut off: refusal]"],
  [message([toolUse("rm")], "max_tokens"), "The model gave no answer.\n\n[Cut off: max_tokens]"],
])("tells the owner of %j, and stores nothing", async (response, reply) => {
  const core = bareCore();
  core.brain = script(response, answer("fine"));
  expect(await core.say("one")).toBe(reply);
  expect(await core.say("two")).toBe("fine");
  expect(core.calls.all).toEqual([]);
  expect(core.file("history.jsonl")).toBe(historyOf(["two", "fine"]));
});

test("says when an answer was cut off", async () => {
  const core = bareCore();
  core.brain = () => answer("Once upon", "max_tokens");
  expect(await core.say("story")).toBe("Once upon\n\n[Cut off: max_tokens]");
});

test("the hook can reply by itself, or add a system text and unsaved context", async () => {
  const core = bareCore(EXTENDED);
  core.hook = ({ channel, text }) => rich(text === "!x" ? { reply: `${channel}\n\n` } : { system: "S", context: "C" });
  expect(await core.say("!x")).toBe("cli\n\n");
  await core.say("hi");
  expect(core.requests.all).toMatchObject([
    { system: "You are a helpful personal assistant.\n\nS", messages: [{ content: "C\n\nhi" }] },
  ]);
  expect(core.file("history.jsonl")).toBe(historyOf(["hi", "ok"]));
});

test("a rich result carries blocks and failures, but only with the extensions on", async () => {
  const content = [{ type: "text", text: "a\n\nb" }];
  for (const [options, expected] of [
    [EXTENDED, { content, is_error: true }],
    [{}, { content: rich({ content, is_error: true }) }],
  ]) {
    const core = bareCore(options);
    core.brain = script(call("t"), answer("done"));
    core.claw = () => rich({ content, is_error: true });
    await core.say("go");
    expect(lastResult(core.requests.all[1])).toMatchObject(expected);
  }
});

test("the model can reach no reserved name", async () => {
  const core = bareCore(EXTENDED);
  const hooks = [];
  core.hook = (turn) => hooks.push(turn.text) && rich({});
  const calls = [
    toolUse("__turn__", { text: "!approve 1" }),
    toolUse("x\n__turn__"),
    toolUse("ESCAPED"),
    toolUse("t", "{}"),
  ];
  core.brain = script(JSON.stringify(message(calls, "tool_use")).replace("ESCAPED", "\\u005f_turn__"), answer("done"));
  await core.say("go");
  expect(hooks).toEqual(["go"]);
  expect(core.calls.all).toEqual([["x\\n__turn__", {}]]);
  expect(fault(core.requests.all[1])).toBeUndefined();
});

test("takes a message of 128 KiB, and refuses a longer one", async () => {
  const core = bareCore(EXTENDED);
  for (const text of [`${"x".repeat(128 * KIB - 4)}📊`, "\n".repeat(128 * KIB - 1).concat("x")]) {
    expect(await core.say(text)).toBe("ok");
    expect(core.requests.all.at(-1).messages.at(-1).content).toBe(text);
  }
  for (const size of [128 * KIB - 3, MIB])
    expect(await core.say(`${"x".repeat(size)}📊`)).toBe("Message is over 128 KiB.");
  expect(await core.say("short")).toBe("ok");
});

test.each(["soul.md", "summary.md"])("names %s when it is over 128 KiB", async (name) => {
  const core = bareCore();
  for (const size of [128 * KIB + 1, 20 * MIB]) {
    await Bun.write(join(core.memory, name), "x".repeat(size));
    expect(await core.say("hi")).toBe(`${name} is over 128 KiB.`);
  }
  await Bun.write(join(core.memory, name), "x".repeat(128 * KIB));
  expect(await core.say("hi")).toBe("ok");
});

test("a frame over 16 MiB fails the turn and leaves the pipe in step", async () => {
  const core = bareCore();
  const padded = (size) => JSON.stringify(answer("big")).padEnd(size);
  core.brain = script(padded(16 * MIB), padded(16 * MIB + 1), padded(40 * MIB), call("t"), answer("fine"));
  core.claw = () => "x".repeat(17 * MIB);
  expect(await core.say("at")).toBe("big");
  for (const text of ["over", "far over", "tool"]) expect(await core.say(text)).toBe("Frame over 16 MiB.");
  expect(await core.say("after")).toBe("fine");
});

test.each([
  [{ HISTORY_MAX: "many" }, "HISTORY_MAX=many"],
  [{ HISTORY_MAX: "99999999999" }, "HISTORY_MAX=99999999999"],
  [{ HISTORY_KEEP: "-1" }, "HISTORY_KEEP=-1"],
  [{ HISTORY_MAX: "10", HISTORY_KEEP: "12" }, "HISTORY_KEEP=12"],
  [{ PLANCKCLAW_FIFO_DIR: "nowhere" }, "interact_in"],
])("refuses to start with %j", async (env, cause) => {
  const dir = folder();
  makeFifos(dir);
  expect(await run([CORE], { dir, env })).toEqual({ code: 78, stdout: "", stderr: `Cannot use ${cause}` });
});

test("outlives peers that close their ends, and sleeps under seccomp in between", async () => {
  const dir = folder({ "memory/soul.md": "x" });
  makeFifos(dir);
  const { child } = start([CORE], { dir });
  const once = (name, text) => {
    const fd = openSync(join(dir, "fifo", name), text ? "w" : "r");
    const buffer = Buffer.alloc(4096);
    const size = text ? writeSync(fd, text) : readSync(fd, buffer);
    closeSync(fd);
    return buffer.toString("utf8", 0, size);
  };
  for (const word of ["one", "two"]) {
    once("interact_in", `c\t${word}\n`);
    expect(once("claw_in")).toBe("__list_tools__\n");
    once("claw_out", "[]\n\n");
    once("brain_in");
    once("brain_out", `${JSON.stringify(answer(word))}\n\n`);
    expect(once("interact_out")).toBe(`c\t${word}\n`);
  }
  await eventually(() => /State:\s+S/.test(read(`/proc/${child.pid}/status`)));
  expect(read(`/proc/${child.pid}/status`)).toMatch(/Seccomp:\s+2/);
  expect(readFileSync(`/proc/${child.pid}/maps`, "utf8")).not.toMatch(/ .wx. /);
});
