import { expect, test } from "vitest";
import { LAUNCH, planckclaw } from "./support/agent.ts";
import { answer, fakeAnthropic, textOf } from "./support/anthropic.ts";
import { inTerminal } from "./support/harness.ts";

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

test("Ctrl-C stops it in the middle of a turn", async () => {
  const model = fakeAnthropic(() => new Promise(() => {}));
  const terminal = inTerminal(LAUNCH, { env: model.env });
  await terminal.shows("> ");
  terminal.type("hi\r");
  await model.requests.next();
  terminal.type("\x03");
  expect(await terminal.exited).toBe(0);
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
