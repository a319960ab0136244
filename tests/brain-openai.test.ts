import OpenAI from "openai";
import { expect, test } from "vitest";
import { alone, launch } from "./support/agent.ts";
import { Log, serve } from "./support/harness.ts";

const completion = (message, finish_reason = "stop") => ({
  choices: [{ index: 0, message: { role: "assistant", ...message }, finish_reason }],
});
const calling = (args, extra = {}) => ({
  id: "",
  type: "function",
  function: { name: "echo", arguments: args },
  ...extra,
});
const ECHO = { "claws/echo.ts": 'export const tools = [{ name: "echo", run: (input) => JSON.stringify(input) }];' };
const HI = { model: "x", max_tokens: 9, messages: [{ role: "user", content: "hi" }] };

/** Gives these responses in turn, and refuses what a strict provider would. */
function fakeOpenAI(...responses) {
  const requests = new Log();
  const headers = [];
  const { url } = serve({
    async fetch(http) {
      const request = await http.json();
      const ids = request.messages.flatMap((m) => m.tool_calls ?? []).map((call) => call.id);
      const answered = request.messages.filter((m) => m.role === "tool").map((m) => m.tool_call_id);
      const sound = ids.join() === answered.join() && new Set(ids).size === ids.length && ids.every(Boolean);
      if (!http.url.endsWith("/v1/chat/completions") || !sound || request.messages.some((m) => m.content === null)) {
        return Response.json({ error: { message: "Malformed." } }, { status: 400 });
      }
      requests.push(request);
      headers.push(http.headers);
      const response = responses.shift() ?? completion({ content: "ok" });
      return response instanceof Response ? response : Response.json(response);
    },
  });
  return { requests, headers, env: { OPENAI_BASE_URL: `${url}/v1`, PLANCKCLAW_MODEL: "local" } };
}
const bridge = (model, env) =>
  alone("brain-openai.ts", { env: { ...model.env, ...env }, constants: { BACKOFF_MS: 1 } });

test("sends what the openai package sends", async () => {
  const model = fakeOpenAI();
  const schema = { type: "object", properties: {} };
  const reply = await bridge(model, { OPENAI_API_KEY: "sk-x" }).ask({
    ...HI,
    system: "Be kind.",
    tools: [{ name: "t", description: "d", input_schema: schema }],
  });
  const sent = new OpenAI({ apiKey: "sk-x", baseURL: model.env.OPENAI_BASE_URL }).chat.completions.create({
    model: "local",
    stream: true,
    stream_options: { include_usage: true },
    max_tokens: 4096,
    messages: [{ role: "system", content: "Be kind." }, ...HI.messages],
    tools: [{ type: "function", function: { name: "t", description: "d", parameters: schema } }],
  });
  const theirs = await (await sent.asResponse()).json();
  expect(model.requests.all[0]).toEqual(model.requests.all[1]);
  expect(model.headers[0].get("authorization")).toBe(model.headers[1].get("authorization"));
  expect(reply).toMatchObject({
    content: [{ type: "text", text: theirs.choices[0].message.content }],
    stop_reason: "end_turn",
  });
});

test("a keyless model makes parallel calls, with every quirk of arguments, ids and echoes", async () => {
  const extra_content = { google: { thought_signature: "sig" } };
  const tool_calls = [calling({ city: "Paris" }, { extra_content }), calling(""), calling('{"city":"Pa')];
  const model = fakeOpenAI(completion({ content: null, reasoning_content: "hm", tool_calls }));
  const agent = launch({ model, files: ECHO });
  expect(await agent.say("go")).toBe("ok");
  const [assistant, ...results] = agent.request().messages.slice(-4);
  expect(assistant).toMatchObject({
    content: "",
    reasoning_content: "hm",
    tool_calls: [{ extra_content }, {}, { function: { name: "echo" } }],
  });
  expect(results.map((m) => m.content)).toEqual([
    '{"city":"Paris"}',
    "{}",
    expect.stringMatching(/^Error: .*not a valid JSON/),
  ]);
  expect(model.headers[0].has("authorization")).toBe(false);
  await agent.say("again");
  expect(JSON.stringify(agent.request())).not.toContain("reasoning");
});

test("a null reply is not stored", async () => {
  const agent = launch({ model: fakeOpenAI(completion({ content: null })) });
  expect([await agent.say("one"), await agent.say("two")]).toEqual(["The model gave no answer.", "ok"]);
  expect(agent.stored()).toEqual(["two", "ok"]);
});

test("a tool's image follows its result as a user message", async () => {
  const model = fakeOpenAI();
  const image = { type: "image", source: { type: "base64", media_type: "image/png", data: "AAAA" } };
  const turn = [
    { role: "assistant", content: [{ type: "tool_use", id: "a", name: "t", input: {} }] },
    { role: "user", content: [{ type: "tool_result", tool_use_id: "a", content: [image] }] },
  ];
  await bridge(model).ask({ ...HI, messages: [...HI.messages, ...turn] });
  expect(model.requests.all[0].messages.slice(-2)).toMatchObject([
    { role: "tool" },
    { role: "user", content: [{}, { image_url: { url: "data:image/png;base64,AAAA" } }] },
  ]);
});

const error = (status, body) => Response.json(body, { status });
test.each([
  [
    "a cut-off call",
    () => completion({ content: "so", tool_calls: [calling("{")] }, "length"),
    { stop_reason: "max_tokens", content: [{ text: "so" }] },
  ],
  ["a filter", () => completion({ content: "" }, "content_filter"), { stop_reason: "refusal" }],
  ["inline thinking", () => completion({ content: "<think>hm</think>\nyes" }), { content: [{ text: "yes" }] }],
  [
    "an error with status 200",
    () => ({ error: { code: 402, message: "Pay" } }),
    { error: "fatal", message: expect.stringContaining("credit") },
  ],
  [
    "an error in a choice",
    () => ({ choices: [{ error: { code: 502, message: "Down" } }] }),
    { content: [{ text: "ok" }] },
  ],
  [
    "an error in an array",
    () => error(400, [{ error: { message: "API key not valid" } }]),
    { message: expect.stringContaining("OPENAI_API_KEY") },
  ],
  ["a malformed call", () => error(400, { error: { code: "tool_use_failed" } }), { content: [{ text: "ok" }] }],
  ["no quota", () => error(429, { error: { code: "insufficient_quota", message: "quota" } }), { error: "fatal" }],
])("copes with %s", async (_, response, expected) => {
  expect(await bridge(fakeOpenAI(response())).ask(HI)).toMatchObject(expected);
});

test("switches to max_completion_tokens when told to", async () => {
  const model = fakeOpenAI(error(400, { error: { message: "Use 'max_completion_tokens' instead." } }));
  await bridge(model).ask(HI);
  expect(model.requests.all.map((request) => Object.keys(request)[1])).toEqual(["max_tokens", "max_completion_tokens"]);
});

test("does not sit out a long retry-after, and says how long it is", async () => {
  const model = fakeOpenAI(Response.json({ error: "slow" }, { status: 429, headers: { "retry-after": "3600" } }));
  expect(await bridge(model).ask(HI)).toEqual({ error: "timeout", message: expect.stringContaining("60 minutes") });
  expect(model.requests.all).toHaveLength(1);
});
