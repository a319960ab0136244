// No tool's definition may fail a request.

import { describe, expect, test } from "vitest";
import { hooks } from "../claws/schemas.ts";
import { launch } from "./support/agent.ts";
import { parrot } from "./support/anthropic.ts";
import { exchanges, put, range } from "./support/harness.ts";
import { fakeCompletions, fakeResponses, refusal } from "./support/models.ts";

const object = (properties, rest) => ({ type: "object", properties, ...rest });
const [NUMBER, STRING] = [{ type: "number" }, { type: "string" }];
const named = (count, prefix = "srv__t") => Object.fromEntries(range(count, (i) => [prefix + i, object({})]));

/** An owner's claw whose tools have these schemas, and echo their input. */
const claw = (schemas) => ({
  "claws/many.ts": `export const tools = Object.entries(${JSON.stringify(schemas)})
    .map(([name, input_schema]) => ({ name, input_schema, run: (input) => input }));`,
});

/** An agent whose provider refuses a request if `why` has words for its tools. */
function agentWith(schemas, why, { status, files } = {}) {
  const model = fakeCompletions((request) => {
    const { tools = [] } = request;
    const names = tools.map((tool) => tool.name);
    const words = why(names, request);
    return words ? refusal(words, status) : parrot(request);
  });
  return launch({ model, env: { PLANCKCLAW_MODEL: "local" }, files: { ...claw(schemas), ...files } });
}

describe("mending", () => {
  const mended = (input_schema) => hooks.tools([{ name: "t", description: "", input_schema }])[0].input_schema;

  test("a sound schema is passed on untouched, whatever its properties are called", () => {
    const schema = object(
      {
        items: { type: "array", items: STRING },
        required: { $ref: "#/$defs/a~1b" },
        type: { default: { items: [1] } },
      },
      { $defs: { "a/b": STRING }, required: ["items"], additionalProperties: false },
    );
    expect(mended(schema)).toBe(schema);
    expect(hooks.status()).toBeUndefined();
  });

  test.each([
    [
      { type: "array", items: [NUMBER, NUMBER], additionalItems: false },
      { type: "array", items: NUMBER, maxItems: 2, description: "In this order: number; number." },
    ],
    [
      { type: "array", prefixItems: [STRING, NUMBER], description: "A pair." },
      { type: "array", items: { anyOf: [STRING, NUMBER] }, description: "A pair. In this order: string; number." },
    ],
    [{ anyOf: [{ type: ["array", "null"] }] }, { anyOf: [{ type: ["array", "null"], items: {} }] }],
    [
      { minimum: 0, exclusiveMinimum: true, maximum: 9, exclusiveMaximum: false },
      { exclusiveMinimum: 0, maximum: 9 },
    ],
    [object({ a: { ...STRING, required: true } }), object({ a: STRING }, { required: ["a"] })],
    [object({ a: true }, { required: ["a", "a"] }), object({ a: {} }, { required: ["a"] })],
    [{ type: "any", description: null, enum: [], minLength: "1", pattern: "(", $ref: "#/$defs/Gone" }, {}],
    [{ type: [], uniqueItems: "yes", maxItems: -1, multipleOf: 0, title: "Kept" }, { title: "Kept" }],
  ])("%j", (before, after) => {
    const schema = object({ x: before });
    const copy = structuredClone(schema);
    expect(mended(schema)).toEqual(object({ x: after }));
    expect(schema).toEqual(copy);
    expect(hooks.status()).toMatch(/^Tools mended: t \(.+\)$/);
  });
});

const ODD = {
  lookup: object({ "ids[]": { type: "array", items: NUMBER } }, { required: ["ids[]"], additionalProperties: false }),
  plot: object({ point: { type: "array", items: [NUMBER, NUMBER] } }),
};

test("Anthropic is never sent an odd name or a tuple, and both tools still work", async () => {
  const agent = launch({ files: claw(ODD) });
  expect(await agent.use("lookup", { "ids[]": [1] })).toBe('result: {"ids[]":[1]}');
  expect(await agent.use("plot", { point: [1, 2] })).toBe('result: {"point":[1,2]}');
  const { input_schema } = agent.request().tools.find((tool) => tool.name === "lookup");
  expect(input_schema).toEqual(object({}, { required: [], description: expect.stringMatching(/required.*"ids\[\]"/) }));
  expect(agent.model.refused).toEqual([]);
  expect(await agent.say("!status")).toMatch(/mended: lookup \(.*ids\[\].*mended: plot \(a tuple\)/s);
});

test("another provider is sent odd names until it refuses one", async () => {
  const hasOddName = ({ tools }) => tools.some((tool) => "ids[]" in tool.parameters.properties);
  let strict = false;
  const agent = agentWith(ODD, (_, request) => strict && hasOddName(request) && "Invalid schema for function 'lookup'");
  await agent.say("hi");
  expect(hasOddName(agent.request())).toBe(true);
  strict = true;
  expect(await agent.say("hi")).toBe("re: hi");
  expect(agent.toolNames()).toContain("lookup");
});

test.each([
  (i) => `tools.${i}.custom.input_schema: JSON schema is invalid`,
  (i) => `Invalid 'tools[${i}].function.description': string too long. Expected a string with maximum length 5.`,
  (i) => `Unknown name "const" at 'tools[0].function_declarations[${i}].parameters': Cannot find field.`,
  () => "Invalid schema for function 'bad': In context=('properties', 'good'), it is not valid.",
])("a tool that the provider names is left out until it is edited: %s", async (words) => {
  const isBad = (tool) => tool.name === "bad" && tool.parameters.properties.x;
  const why = (_, { tools }) => tools.some(isBad) && words(tools.findIndex(isBad));
  const agent = agentWith({ good: object({}), bad: object({ x: STRING }) }, why);
  expect(await agent.say("one")).toMatch(/^re: one\n\n\[Tools left out.*: bad\. !status/);
  expect(await agent.say("two")).toBe("re: two");
  expect(agent.model.requests.all).toHaveLength(3);
  expect(agent.stored()).toEqual(["one", "re: one", "two", "re: two"]);
  expect(await agent.say("!status")).toContain("Tools left out: bad (the provider said");
  put(agent.dir, claw({ bad: object({}) }));
  expect(await agent.use("bad")).toBe("result: {}");
  expect(agent.toolNames()).toContain("bad");
});

test.each([
  [
    128,
    "Invalid 'tools': array too long. Expected an array with maximum length 128, but got an array with length 199.",
  ],
  [128, "Too many tools"],
  [40, "'tools' : maximum number of items is 40"],
])("past %i tools, MCP's go first, and history stays: %s", async (limit, words) => {
  const files = { "memory/history.jsonl": exchanges(5) };
  const agent = agentWith({ ...named(136), mine: object({}) }, (names) => names.length > limit && words, { files });
  expect(await agent.say("hi")).toMatch(/^re: hi\n\n\[Tools left out.* more\./);
  expect(agent.toolNames()).toHaveLength(limit);
  expect(agent.toolNames()).toEqual(expect.arrayContaining(["get_time", "memory_save", "mine", "srv__t0"]));
  expect(agent.request().messages).toHaveLength(11);
  expect(agent.model.requests.all).toHaveLength(2);
  expect(await agent.say("!status")).toContain(`srv__t135 (the model takes at most ${limit} tools)`);
});

test("MCP tools that overflow a small model's context are cut before its history is", async () => {
  const wordy = object({ x: { description: "word ".repeat(200) } });
  const schemas = Object.fromEntries(range(80, (i) => [`srv__t${i}`, wordy]));
  const why = (_, request) => JSON.stringify(request).length > 32_000 && "request exceeds the available context size";
  const agent = agentWith(schemas, why, { files: { "memory/history.jsonl": exchanges(5) } });
  expect(await agent.say("hi")).toMatch(/^re: hi\n\n\[Tools left out/);
  expect(agent.toolNames().filter((name) => name.startsWith("srv__"))).toHaveLength(20);
  expect(agent.request().messages).toHaveLength(11);
});

test("OpenAI's own models are never sent over 128", async () => {
  const agent = launch({ model: fakeResponses(), files: claw(named(136)) });
  await agent.say("hi");
  expect(agent.model.bodies.map((body) => body.tools.length)).toEqual([128]);
});

test("a tool that the provider will not name is found, and every message meanwhile is answered", async () => {
  const agent = agentWith(named(16), (names) => names.includes("srv__t13") && "JSON schema conversion failed");
  for (const i of range(5)) {
    expect(await agent.say(`m${i}`)).toMatch(`re: m${i}`);
    expect(agent.toolNames()).toContain("memory_save");
  }
  const before = agent.model.requests.all.length;
  await agent.say("again");
  expect(agent.model.requests.all).toHaveLength(before + 1);
  expect(agent.toolNames().filter((name) => name.startsWith("srv__"))).toHaveLength(15);
  expect(await agent.say("!status")).toContain(
    'left out: srv__t13 (the provider said "JSON schema conversion failed")',
  );
});

test("a refusal that gives no cause is tried without the MCP tools", async () => {
  const agent = agentWith(named(1), (names) => names.includes("srv__t0") && "Request contains an invalid argument.");
  expect(await agent.say("hi")).toMatch(/^re: hi.*: srv__t0\./s);
});

test("more bad tools than a turn has tries do not fail it", async () => {
  const firstBad = (names) => names.findIndex((name) => name.startsWith("srv__"));
  const agent = agentWith(named(30), (names) => firstBad(names) >= 0 && `tools.${firstBad(names)}: invalid`);
  expect(await agent.say("hi")).toMatch(/^re: hi/);
});

test.each([
  [400, "registry.ollama.ai/library/gemma3 does not support tools"],
  [404, "No endpoints found that support tool use."],
])("a model that takes no tools answers without, and the next model has them: %i", async (status, words) => {
  const agent = agentWith({ mine: object({}) }, (names, { model }) => model === "local" && names[0] && words, {
    status,
  });
  expect(await agent.say("hi")).toMatch(/^re: hi\n\n\[Tools left out/);
  expect(await agent.say("!status")).toContain("(the model takes no tools)");
  await agent.say("!model other");
  expect(await agent.use("mine")).toBe("result: {}");
  expect(agent.toolNames()).toContain("mine");
});

test.each([
  "tool call validation failed: parameters for tool get_time did not match schema",
  "Function call is missing a thought_signature in functionCall parts: default_api:get_time",
  "messages.2: `tool_use` ids were found without `tool_result` blocks",
  "This model's maximum context length is 8192 tokens. You requested 9000 (3 in the functions).",
  "Image URLs are not allowed in a tool message",
  "Function tools with reasoning_effort are not supported for gpt-6-astra in /v1/chat/completions.",
  "Invalid value for temperature",
])("no tool is blamed for: %s", (words) => {
  hooks.tools(["get_time", ...Object.keys(named(9))].map((name) => ({ name, input_schema: object({}) })));
  const response = { error: "fatal", status: 400, message: `The provider refused the request (400: ${words}).` };
  expect(hooks.round({ purpose: "chat", response })).toBeUndefined();
});
