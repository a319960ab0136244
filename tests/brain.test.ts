import Anthropic from "@anthropic-ai/sdk";
import { expect, test } from "vitest";
import { alone, launch } from "./support/agent.ts";
import { answer, failure, fakeAnthropic, KEY, lastResult, message, parrot, toolUse } from "./support/anthropic.ts";

const ask = (content = "hi") => ({
  model: "claude-haiku-4-5-20251001",
  max_tokens: 64,
  system: "Be kind.",
  messages: [{ role: "user", content }],
});

function brain(respond, env = {}, constants = {}) {
  const model = fakeAnthropic(respond);
  return { model, ...alone("brain.ts", { env: { ...model.env, ...env }, constants: { BACKOFF_MS: 1, ...constants } }) };
}

test("sends the SDK's auth and version headers, over one connection", async () => {
  const { model, ask: send } = brain();
  expect((await send(ask())).content).toEqual([{ type: "text", text: "re: hi" }]);
  await send(ask());
  await new Anthropic({ apiKey: KEY, authToken: null, baseURL: model.url }).messages.create(ask());
  const [ours, again, theirs] = model.seen;
  for (const name of ["authorization", "x-api-key", "anthropic-version"])
    expect(ours.headers.get(name)).toBe(theirs.headers.get(name));
  expect(again.port).toBe(ours.port);
});

test("applies the model and the limit, caches the system prompt, and mends Unicode", async () => {
  const { model, ask: send } = brain(parrot, { PLANCKCLAW_MODEL: "claude-haiku-5-5" });
  await send(ask("half \ud83d and \\ud83d"));
  expect(model.requests.all[0]).toMatchObject({
    model: "claude-haiku-5-5",
    max_tokens: 4096,
    system: [{ text: "Be kind.", cache_control: { type: "ephemeral" } }],
    messages: [{ content: "half \ufffd and \\ud83d" }],
  });
});

test.each([
  [401, "invalid x-api-key", /ANTHROPIC_API_KEY/],
  [400, "Your credit balance is too low", /out of credit/],
  [404, "model: x", /PLANCKCLAW_MODEL/],
  [400, `prompt is too long for ${KEY}`, /HISTORY_WINDOW.*\[secret\]/],
])("%i is fatal at once, with a cause: %s", async (status, text, cause) => {
  const { model, ask: send } = brain(() => failure(status, "error", text));
  expect(await send(ask())).toEqual({ error: "fatal", message: expect.stringMatching(cause) });
  expect(model.seen).toHaveLength(1);
});

test("retries what may pass, after the wait that it is told", async () => {
  const responses = [
    failure(429, "rate", "slow", { "retry-after": "0.2" }),
    failure(529, "overloaded", "busy"),
    answer("ok"),
  ];
  const times = [];
  const { ask: send } = brain(() => times.push(performance.now()) && responses.shift());
  expect((await send(ask())).content[0].text).toBe("ok");
  expect(times[1] - times[0]).toBeGreaterThan(190);
});

test("heeds x-should-retry, and does not sit out a long retry-after", async () => {
  const responses = [
    failure(500, "api", "no", { "x-should-retry": "false" }),
    failure(429, "rate", "cap", { "retry-after": "3600" }),
  ];
  const { model, ask: send } = brain(() => responses.shift());
  expect((await send(ask())).error).toBe("fatal");
  expect((await send(ask())).message).toContain("60 minutes");
  expect(model.seen).toHaveLength(2);
});

test("silence is a timeout, and the third in a row is fatal", async () => {
  const { ask: send } = brain(() => new Promise(() => {}), {}, { TIMEOUT_MS: 20 });
  expect([await send(ask()), await send(ask()), await send(ask())].map((frame) => frame.error)).toEqual([
    "timeout",
    "timeout",
    "fatal",
  ]);
});

test("gives one frame for each, whatever comes in or back", async () => {
  const responses = [...Array(3).fill("<html>\n\n</html>"), JSON.stringify(answer("a\n\nb"), null, 2)];
  const bridge = brain(() => new Response(responses.shift()));
  bridge.write(`not json\n\n{}\n\n${JSON.stringify(ask(), null, 1)}\n\n${JSON.stringify(ask())}`);
  await bridge.end();
  const frames = bridge.out.all.map((frame) => JSON.parse(frame));
  expect(frames.map((frame) => frame.error ?? frame.content[0].text)).toEqual(["fatal", "fatal", "timeout", "a\n\nb"]);
});

test("continues a paused turn", async () => {
  const responses = [answer("one", "pause_turn"), answer("two")];
  expect((await brain(() => responses.shift()).ask(ask())).content.map((block) => block.text)).toEqual(["one", "two"]);
});

test("a blank text block beside a call does not poison the turn, and thinking goes back untouched", async () => {
  const thinking = { type: "thinking", thinking: "", signature: "sig" };
  const model = fakeAnthropic((request) =>
    lastResult(request)
      ? answer("done")
      : message([thinking, { type: "text", text: "\n" }, toolUse("get_time")], "tool_use"),
  );
  const agent = launch({ model });
  expect([await agent.say("one"), await agent.say("two")]).toEqual(["done", "done"]);
  expect(agent.request().messages.at(-2).content[0]).toEqual(thinking);
  expect(model.refused).toEqual([]);
});

test.each(["brain.ts", "brain-openai.ts", "brain-responses.ts", "brain-offline.ts"])(
  "%s logs what is wrong with a frame",
  async (name) => {
    const bridge = alone(name);
    const frames = [
      ["hello", "JSON Parse error"],
      ["[]", "it must be a JSON object"],
      ['{"prompt":"hi"}', "messages must be an array"],
      ['{"messages":["hi"]}', "messages[0] must be an object"],
    ];
    for (const [frame] of frames) bridge.write(`${frame}\n\n`);
    await bridge.end();
    expect(bridge.out.all.map((frame) => JSON.parse(frame))).toEqual(
      frames.map(([, cause]) => ({ error: "fatal", message: expect.stringContaining(cause) })),
    );
    for (const [, cause] of frames) await bridge.err.find((line) => line.startsWith("brain: ") && line.includes(cause));
  },
);
