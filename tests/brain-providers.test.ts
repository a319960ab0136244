// Where providers differ: their errors, what they refuse, and how they stream and take attachments.

import OpenAI from "openai";
import { describe, expect, test } from "vitest";
import { alone, launch } from "./support/agent.ts";
import { answer, fakeAnthropic, lastResult, message, messageEvents, sse, toolUse } from "./support/anthropic.ts";
import { asResponse, fakeCompletions, fakeResponses, refusal, responseEvents } from "./support/models.ts";

const HI = {
  model: "claude-haiku-4-5",
  max_tokens: 9,
  system: "Be kind.",
  messages: [{ role: "user", content: "hi" }],
};
const TOOLS = [{ name: "t", description: "d", input_schema: { type: "object", properties: {} } }];
const IMAGE = { type: "image", source: { type: "base64", media_type: "image/png", data: "AAAA" } };
const PDF = {
  type: "document",
  title: "scan",
  source: { type: "base64", media_type: "application/pdf", data: "JVBE" },
};
const [IMAGE_URL, PDF_URL] = ["data:image/png;base64,AAAA", "data:application/pdf;base64,JVBE"];
const WITH_MEDIA = {
  ...HI,
  tools: TOOLS,
  messages: [
    { role: "user", content: [IMAGE, PDF, { type: "text", text: "look" }] },
    { role: "assistant", content: [{ type: "tool_use", id: "a", name: "t", input: {} }] },
    { role: "user", content: [{ type: "tool_result", tool_use_id: "a", content: [PDF, IMAGE] }] },
  ],
};
const OK = [{ type: "text", text: "ok" }];
const json = (status, body) => Response.json(body, { status });

/** A brain whose provider gives these responses in turn, and then "ok". */
const brainOf =
  (file, fake) =>
  (...responses) => {
    const model = fake(() => responses.shift() ?? answer("ok"));
    const env = { ...model.env, OPENAI_API_KEY: "sk-CANARY", PLANCKCLAW_EXTENSIONS: "1" };
    return { model, ...alone(file, { env, constants: { BACKOFF_MS: 1 } }) };
  };
const anthropic = brainOf("brain.ts", fakeAnthropic);
const chat = brainOf("brain-openai.ts", fakeCompletions);
const responses = brainOf("brain-responses.ts", fakeResponses);

/** Has the provider refuse each request for which `why` gives a response. */
function refusing(bridge, why) {
  bridge.model.respond = (request) => why(bridge.model.bodies?.at(-1) ?? request) || answer("ok");
  return bridge;
}

describe("errors", () => {
  const raw = JSON.stringify({ error: { message: "No images, please" } });
  test.each([
    ["Mistral's message", json(400, { object: "error", message: "Invalid model: x" }), "400: Invalid model: x"],
    ["a bare message", json(400, { message: "Bad id" }), "400: Bad id"],
    ["FastAPI's detail", json(422, { detail: [{ loc: ["body", "n"], msg: "Too big" }] }), "422: body.n: Too big"],
    ["OpenAI's param", json(400, { error: { message: "Bad", param: "tools[3].name" } }), "400: tools[3].name: Bad"],
    ["Cloudflare's list", json(400, { errors: [{ message: "Bad input", code: 5006 }] }), "400: Bad input"],
    ["Ollama's string", json(400, { error: "no such option" }), "400: no such option"],
    [
      "OpenRouter's raw",
      json(400, { error: { message: "Failed", metadata: { raw } } }),
      "400: Failed: No images, please",
    ],
    ["plain text", new Response("bad\n\x1b[2J sk-CANARY", { status: 400 }), "400: bad [2J [secret]"],
    ["DashScope", json(400, { error: { message: "<400> Bad range" } }), "400: <400> Bad range"],
    ["a web page", new Response("<html>Blocked</html>", { status: 403 }), "403: Forbidden"],
    ["a 404 for a feature", refusal("No endpoints support image input", 404), "404: No endpoints support image input"],
    ["an event", sse([{ error: { code: "invalid_image", message: "Bad image" } }]), "400: Bad image"],
  ])("the cause is shown: %s", async (_, response, cause) => {
    expect(await chat(response).ask(HI)).toEqual({
      error: "fatal",
      status: Number.parseInt(cause, 10),
      message: `The provider refused the request (${cause}).`,
    });
  });

  const gemini = (retryDelay) => {
    const details = [{ "@type": "type.googleapis.com/google.rpc.RetryInfo", retryDelay }];
    const text = "You exceeded your current quota, please check your plan and billing details.";
    return json(429, [{ error: { code: 429, message: text, status: "RESOURCE_EXHAUSTED", details } }]);
  };

  test("Gemini's retryDelay is waited out", async () => {
    const bridge = chat();
    const times = [];
    bridge.model.respond = () => (times.push(performance.now()) === 1 ? gemini("0.5s") : answer("ok"));
    expect((await bridge.ask(HI)).content).toEqual(OK);
    expect(times[1] - times[0]).toBeGreaterThan(500);
  });

  test.each([
    [gemini("590s"), 10],
    [refusal("Rate limit reached. Please try again in 1h2m3.5s.", 429), 63],
  ])("a long wait in the body is told as a rate limit", async (response, minutes) => {
    const { message: text } = await chat(response).ask(HI);
    expect(text).toMatch(new RegExp(`^The provider's rate limit.*Try again in ${minutes} minutes`));
  });

  test.each([anthropic, chat, responses])("a wrong key is fatal at once", async (brain) => {
    const { ask, model } = brain(refusal("Unauthorized", 401));
    expect(await ask(HI)).toEqual({ error: "fatal", status: 401, message: expect.stringContaining("_API_KEY") });
    expect(model.requests.all).toHaveLength(1);
  });
});

test("a 404 for a missing feature is not taken for a retired model", async () => {
  const model = fakeCompletions(() => refusal("No endpoints found that support image input", 404));
  const agent = launch({ model, env: { PLANCKCLAW_FALLBACK_MODEL: "other" } });
  expect(await agent.say("hi")).toContain("support image input");
  expect(model.bodies.map((body) => body.model)).not.toContain("other");
});

describe("Anthropic", () => {
  test("images and PDFs go as they are", async () => {
    const { ask, model } = anthropic();
    await ask(WITH_MEDIA);
    expect(model.requests.all[0].messages).toEqual(WITH_MEDIA.messages);
  });

  test("a call whose input is torn never runs", async () => {
    const torn = (stop) => {
      const events = messageEvents(message([toolUse("t", { path: "a long name" })], stop));
      return sse(events.toSpliced(-4, 1));
    };
    const { ask } = anthropic(torn("max_tokens"), torn("tool_use"));
    expect(await ask(HI)).toMatchObject({ stop_reason: "max_tokens", content: [{ input: {} }] });
    expect((await ask(HI)).content).toEqual(OK);
  });

  test("a gateway that knows no top-level cache_control is sent none", async () => {
    const why = (body) => body.cache_control && refusal("cache_control: Extra inputs are not permitted");
    expect((await refusing(anthropic(), why).ask(WITH_MEDIA)).content).toEqual(OK);
  });
});

describe("chat completions", () => {
  const stream = (deltas, ending = ["[DONE]"]) =>
    sse([...deltas.map((delta) => ({ choices: [{ delta }] })), ...ending]);
  const piece = (fields, name, args) => ({ tool_calls: [{ ...fields, function: { name, arguments: args } }] });

  test("images and PDFs are translated, and their bytes are not counted as tokens", async () => {
    const { ask, model } = chat();
    await ask(WITH_MEDIA);
    const image = { type: "image_url", image_url: { url: IMAGE_URL } };
    const file = { type: "file", file: { filename: "scan.pdf", file_data: PDF_URL } };
    expect(model.bodies[0].messages.slice(1)).toMatchObject([
      { role: "user", content: [{ text: "look" }, image, file] },
      { role: "assistant" },
      { role: "tool" },
      { role: "user", content: [{ type: "text" }, file, image] },
    ]);
    const photo = { ...IMAGE, source: { ...IMAGE.source, data: "A".repeat(1e6) } };
    const { usage } = await ask({ ...HI, messages: [{ role: "user", content: [photo] }] });
    expect(usage.input_tokens).toBeLessThan(1000);
  });

  test("Mistral, which refuses stream_options and a user after a tool, still streams and sees the image", async () => {
    const { ask, model } = refusing(chat(), ({ messages, stream_options }) => {
      const detail = [{ loc: ["body", "stream_options"], msg: "Extra inputs are not permitted" }];
      if (stream_options) return json(422, { object: "error", message: { detail } });
      const roles = messages.map(({ role }) => role).join();
      if (roles.includes("tool,user")) return json(400, { message: "Unexpected role 'user' after role 'tool'" });
    });
    expect([(await ask(WITH_MEDIA)).content, (await ask(WITH_MEDIA)).content]).toEqual([OK, OK]);
    expect(model.bodies).toHaveLength(4);
    expect(model.bodies[3].stream).toBe(true);
    expect(JSON.stringify(model.bodies[3].messages.at(-1))).toContain(IMAGE_URL);
  });

  test("OpenAI's current models work without reasoning, or the owner is told what to set", async () => {
    const { ask } = refusing(chat(), ({ model, reasoning_effort }) => {
      const text = `Function tools with reasoning_effort are not supported for ${model} in /v1/chat/completions. To use function tools, use /v1/responses or set reasoning_effort to 'none'.`;
      if (reasoning_effort !== "none") return refusal(text);
      if (model === "gpt-6-astra") return refusal("Unsupported value: 'reasoning_effort' does not support 'none'.");
    });
    expect((await ask({ ...HI, tools: TOOLS, model: "!gpt-6-sol" })).content).toEqual(OK);
    expect((await ask({ ...HI, tools: TOOLS, model: "!gpt-6-astra" })).message).toContain("PLANCKCLAW_BRAIN=responses");
  });

  test.each([
    [
      "interleaved",
      [
        piece({ index: 0, id: "a" }, "t", '{"n"'),
        piece({ index: 1, id: "b" }, "t", '{"n":2}'),
        piece({ index: 0 }, undefined, ":1}"),
      ],
    ],
    ["with no index or id", [piece({ id: "" }, "t", '{"n":1}'), piece({ id: "" }, "t", '{"n":2}')]],
    ["under one index", [piece({ index: 0, id: "a" }, "t", { n: 1 }), piece({ index: 0, id: "b" }, "t", { n: 2 })]],
    [
      "with the name in every piece",
      [piece({ index: 0, id: "a" }, "t", '{"n"'), piece({ index: 0 }, "t", ":1}"), piece({ index: 1 }, "t", '{"n":2}')],
    ],
  ])("streamed calls are told apart: %s", async (_, deltas) => {
    expect(await chat(stream(deltas)).ask(HI)).toMatchObject({
      stop_reason: "tool_use",
      content: [1, 2].map((n) => ({ name: "t", input: { n } })),
    });
  });

  test("streamed reasoning and signatures go back with the call", async () => {
    const detail = (fields) => ({ reasoning_details: [{ type: "reasoning.text", index: 0, ...fields }] });
    const extra_content = { google: { thought_signature: "sig" } };
    const deltas = [
      { reasoning_content: "h", ...detail({ text: "h", signature: "" }) },
      { reasoning_content: "m", ...detail({ text: "m" }) },
      detail({ signature: "sig" }),
      piece({ index: 0, id: "a", extra_content }, "t", "{}"),
    ];
    const { ask, model } = chat(stream(deltas));
    await ask(HI);
    await ask(WITH_MEDIA);
    expect(model.bodies[1].messages[2]).toMatchObject({
      reasoning_content: "hm",
      ...detail({ text: "hm", signature: "sig" }),
      tool_calls: [{ extra_content }],
    });
  });

  test("a finish reason ends a stream, unless it is an error", async () => {
    const ending = (finish_reason) => [{ choices: [{ delta: {}, finish_reason }] }];
    const halves = [{ content: "\ud83e" }, { content: "\udd80" }];
    const { ask } = chat(stream([{ content: "Half" }], ending("error")), stream(halves, ending("stop")));
    expect((await ask(HI)).content).toEqual([{ type: "text", text: "🦀" }]);
  });
});

describe("Responses", () => {
  const THINKING = { type: "thinking", signature: "sealed" };

  test("sends what the openai package sends", async () => {
    const { ask, model } = responses();
    await ask(WITH_MEDIA);
    const image = { type: "input_image", image_url: IMAGE_URL, detail: "auto" };
    const file = { type: "input_file", filename: "scan.pdf", file_data: PDF_URL };
    const text = (words) => ({ type: "input_text", text: words });
    const stream = new OpenAI({ apiKey: "sk-x", baseURL: model.env.OPENAI_BASE_URL }).responses.stream({
      model: "gpt-6-astra",
      max_output_tokens: 4096,
      instructions: "Be kind.",
      input: [
        { role: "user", content: [text("look"), image, file] },
        { type: "function_call", call_id: "a", name: "t", arguments: "{}" },
        { type: "function_call_output", call_id: "a", output: [text("(no text)"), file, image] },
      ],
      tools: [{ type: "function", name: "t", description: "d", parameters: TOOLS[0].input_schema, strict: false }],
      store: false,
      include: ["reasoning.encrypted_content"],
    });
    await stream.done();
    expect(model.bodies[0]).toEqual(model.bodies[1]);
  });

  test("reasoning is echoed within a turn, and not in the next", async () => {
    const first = message([THINKING, { type: "text", text: "Looking." }, toolUse("get_time")], "tool_use");
    const script = [first, message([THINKING, toolUse("system_status")], "tool_use")];
    const model = fakeResponses(() => script.shift() ?? answer("Noon."));
    const agent = launch({ model });
    expect(await agent.say("time?")).toBe("Looking.\n\nNoon.");
    const { input } = model.bodies.at(-1);
    expect(input.slice(1, 4)).toEqual(asResponse(first).output);
    expect(input.slice(4).map((item) => item.type)).toEqual([
      "function_call_output",
      "reasoning",
      "function_call",
      "function_call_output",
    ]);
    expect(await agent.say("thanks")).toBe("Noon.");
    expect(model.bodies.at(-1).input.map((item) => item.role)).toEqual(["user", "assistant", "user"]);
    expect(model.refused).toEqual([]);
  });

  test("a model with no encrypted reasoning works too", async () => {
    const model = fakeResponses((request) => {
      if (model.bodies.at(-1).include) return refusal("Encrypted content is not supported with this model.");
      return lastResult(request) ? answer("Noon.") : message([{ type: "thinking" }, toolUse("get_time")], "tool_use");
    });
    expect(await launch({ model }).say("time?")).toBe("Noon.");
    expect(model.refused).toEqual([]);
  });

  const ending = (fields) => sse(responseEvents({ ...asResponse(answer("Half")), ...fields }));
  const refused = { type: "message", role: "assistant", content: [{ type: "refusal", refusal: "No." }] };
  const emptied = responseEvents(asResponse(answer("Kept")));
  emptied.at(-1).response = { status: "completed", output: [] };
  test.each([
    ["a cut-off call", message([...OK, toolUse("t")], "max_tokens"), { stop_reason: "max_tokens", content: OK }],
    ["a filter", answer("", "refusal"), { stop_reason: "refusal" }],
    ["a refusal", json(200, { status: "completed", output: [refused] }), { stop_reason: "refusal" }],
    ["a failure that passes", ending({ status: "failed", error: { code: "server_error" } }), { content: OK }],
    ["a failure with no cause", ending({ status: "failed" }), { content: OK }],
    [
      "an error event",
      sse([{ type: "error", code: "context_length_exceeded", message: "Your input exceeds the context window" }]),
      { error: "fatal", status: 400, message: expect.stringContaining("too long") },
    ],
    ["a last event with no output", sse(emptied), { content: [{ text: "Kept" }] }],
  ])("copes with %s", async (_, response, expected) => {
    expect(await responses(response).ask(HI)).toMatchObject(expected);
  });
});
