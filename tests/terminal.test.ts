import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { LAUNCH, launch, planckclaw } from "./support/agent.ts";
import { answer, fakeAnthropic, lastSaid, parrot, textOf } from "./support/anthropic.ts";
import { eventually, inTerminal } from "./support/harness.ts";

test("edits lines, takes a paste as one message, shows that it waits, and leaves on Ctrl-D", async () => {
  const gate = Promise.withResolvers();
  const model = fakeAnthropic(() => gate.promise.then(() => answer("fine \x1b[2J\x1b]0;x\x07")));
  const terminal = inTerminal(LAUNCH, { env: model.env });
  await terminal.shows("> ");
  terminal.type("helo\x1b[Dl\r");
  await terminal.shows("⠙");
  gate.resolve();
  await terminal.shows("fine ␛[2J␛]0;x␇");
  terminal.type("\x1b[200~one\rtwo\r\x1b[201~");
  await terminal.shows("two␤");
  terminal.type("three\r");
  await model.requests.until((all) => all.length === 2);
  expect(
    model.requests.all.map((request) => textOf(request.messages.at(-1).content).split("</context>\n\n")[1]),
  ).toEqual(["hello", "one\ntwo\nthree"]);
  terminal.type("\x04");
  expect(await terminal.exited).toBe(0);
  expect(terminal.screen()).not.toContain("\x1b[2J");
});

test("Ctrl-C clears a half-typed line, else stops the turn, else leaves", async () => {
  const model = fakeAnthropic(() => new Promise(() => {}));
  const terminal = inTerminal(LAUNCH, { env: model.env });
  await terminal.shows("> ");
  terminal.type("never mind");
  await terminal.shows("mind");
  terminal.type("\x03");
  await terminal.shows("> ");
  terminal.type("hi\r");
  expect(lastSaid(await model.requests.next())).toBe("hi");
  terminal.type("\x03");
  await terminal.shows("Stopped.");
  terminal.type("!status\r");
  await terminal.shows("Uptime");
  terminal.type("\x03");
  expect(await terminal.exited).toBe(0);
});

test.each(["stop\r", "\x03"])("%j also ends a task that goes on after an approval", async (keys) => {
  const isFollowUp = (request) => lastSaid(request).includes("Go on with the task");
  const model = fakeAnthropic((request) => (isFollowUp(request) ? new Promise(() => {}) : parrot(request)));
  const terminal = inTerminal(LAUNCH, { env: { ...model.env, PLANCKCLAW_CLAWS: "guard", PLANCKCLAW_ASK: "get_time" } });
  await terminal.shows("> ");
  terminal.type("use get_time\r");
  await terminal.shows("Not run yet");
  terminal.type("!yes\r");
  await model.requests.find(isFollowUp);
  terminal.type(keys);
  await terminal.shows("Stopped.");
  terminal.type("next\r");
  await terminal.shows("re: next");
});

test("piped: a stop ends the turn under way, but one that came with its message waits its turn", async () => {
  const model = fakeAnthropic((request) => (lastSaid(request) === "hang" ? new Promise(() => {}) : parrot(request)));
  const agent = launch({ model, args: [] });
  agent.write("one\nstop\n");
  expect([await agent.out.next(), await agent.out.next()]).toEqual(["re: one", "re: stop"]);
  agent.write("hang\n");
  await model.requests.find((request) => lastSaid(request) === "hang");
  agent.write("Stop!\nthen\n");
  expect([await agent.out.next(), await agent.out.next()]).toEqual(["Stopped.", "re: then"]);
});

test("shows the words as they come and the tool at work, and wipes them for the reply", async () => {
  const gate = Promise.withResolvers();
  const model = fakeAnthropic(() => gate.promise.then(() => answer("All done.")));
  const terminal = inTerminal(LAUNCH, { env: model.env });
  const progress = join(terminal.dir, "fifo/progress");
  await eventually(() => existsSync(progress));
  terminal.type("hi\r");
  await model.requests.next();
  writeFileSync(progress, '{"text":"First "}\n{"text":"words \\u001b[2J"}\n');
  await terminal.shows("First words ␛[2J");
  writeFileSync(progress, '{"tool":"web_fetch example"}\n');
  await terminal.shows("web_fetch example");
  gate.resolve();
  await terminal.shows("\x1b[3A\r\x1b[J");
  await terminal.shows("All done.");
});

test.each([
  [{}, "\x1b[1mbold"],
  [{ NO_COLOR: "1" }, "Some bold"],
])("renders Markdown, wrapped at words, with %j", async (env, bold) => {
  const text = `Some **bold** 2*3*4 &#155;\nhttps://a.example/_x_\n\n${"word ".repeat(40)}end`;
  const terminal = inTerminal(LAUNCH, { env: { ...fakeAnthropic(() => answer(text)).env, ...env } });
  await terminal.shows("> ");
  terminal.type("hi\r");
  for (const part of [bold, "2*3*4", "\n", "https://a.example/_x_", "word\r\nword", "end"]) await terminal.shows(part);
  expect(terminal.screen()).not.toContain("\x9b");
  expect(/\[\d+m/.test(terminal.screen())).toBe(!env.NO_COLOR);
});

test("names the model, completes commands, leaves on exit, and remembers what was typed", async () => {
  const env = { ...fakeAnthropic().env, PLANCKCLAW_MODEL: "claude-haiku-5-5" };
  const first = inTerminal(LAUNCH, { env });
  await first.shows("with claude-haiku-5-5");
  first.type("remember me\r");
  await first.shows("re: remember me");
  first.type("/sta\t");
  await first.shows("tus");
  first.type("\r");
  await first.shows("Uptime");
  first.type("exit\r");
  expect(await first.exited).toBe(0);

  const second = inTerminal(LAUNCH, { env, dir: first.dir });
  await second.shows("> ");
  second.type("\x1b[A\x1b[A\x1b[A");
  await second.shows("remember me");
});

test("!attach adds a file to the next message, however its path is written", async () => {
  const agent = launch({ args: [], files: { "Счёт март.txt": "Pay 12 euros." } });
  for (const path of ["Счёт март.txt", "'~/Счёт март.txt'", "Счёт\\ март.txt"]) {
    agent.write(`!attach ${path}\n`);
    expect(await agent.out.next()).toBe("Счёт март.txt will go with your next message.");
  }
  agent.write("!attach nope\n!attach .\nread it\n");
  expect(await agent.out.next()).toBe("Cannot attach nope: there is no such file.");
  expect(await agent.out.next()).toBe("Cannot attach .: it is not a plain file.");
  await agent.end();
  expect(agent.asked()).toContain("Pay 12 euros.");
  expect(agent.stored()[0]).toMatch(/^read it(\n.*inbox\/\w+-Счёт март.txt.*){3}/);
});

test("piped: blank lines are skipped, NO_REPLY is not printed, and backslashes stay", async () => {
  const model = fakeAnthropic((request) =>
    answer(request.messages.length === 1 ? "NO_REPLY" : request.messages[0].content.split("\n\n")[1]),
  );
  expect(await planckclaw([], { env: model.env, input: "C:\\new\ttab\r\n\n  \nsecond\n" })).toEqual({
    code: 0,
    stdout: "C:\\new\ttab",
    stderr: "",
  });
});
