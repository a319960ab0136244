import { Client, StreamableHTTPClientTransport } from "@modelcontextprotocol/client";
import { Client as OldClient } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport as OldTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import OpenAI from "openai";
import { expect, test } from "vitest";
import { launch } from "./support/agent.ts";
import { call, failure, fakeAnthropic, lastResult, parrot } from "./support/anthropic.ts";
import { defer, MIB, put, range, serve } from "./support/harness.ts";

const TOKEN = "api-CANARY-0123456789";
const headers = { authorization: `Bearer ${TOKEN}` };
const said = (content) => ({ model: "any", messages: [{ role: "user", content }] });

async function withApi({ claws = "api", port, ...options } = {}) {
  const { server } = serve({ fetch: () => new Response() });
  const free = server.port;
  await server.stop(true);
  const env = { PLANCKCLAW_CLAWS: claws, PLANCKCLAW_API_PORT: String(port ?? free), PLANCKCLAW_API_TOKEN: TOKEN };
  const agent = launch({ env, ...options });
  const status = await agent.say("!status");
  const url = `http://127.0.0.1:${free}`;
  const post = (path, body) => fetch(url + path, { method: "POST", headers, body: JSON.stringify(body) });
  return { ...agent, status, url, post, openai: new OpenAI({ apiKey: TOKEN, baseURL: `${url}/v1` }) };
}

test("the openai package talks to the agent, streamed or not", async () => {
  const usage = { input_tokens: 10, output_tokens: 2 };
  const agent = await withApi({ model: fakeAnthropic((request) => ({ ...parrot(request), usage })) });
  const { openai } = agent;
  expect(agent.status).toContain(`API: ${agent.url}`);
  expect((await openai.models.list()).data.map((model) => model.id)).toEqual(["planckclaw"]);
  const messages = [
    { role: "system", content: "unused" },
    { role: "user", content: "unused" },
    { role: "user", content: [{ type: "text", text: "!remember x" }] },
  ];
  expect(await openai.chat.completions.create({ model: "any", messages })).toMatchObject({
    choices: [{ message: { role: "assistant", content: "re: !remember x" }, finish_reason: "stop" }],
    usage: { prompt_tokens: 10, completion_tokens: 2, total_tokens: 12 },
  });
  expect(JSON.stringify(agent.request())).not.toContain("unused");
  const stream = openai.chat.completions.stream({ ...said("use get_time"), stream_options: { include_usage: true } });
  expect(await stream.finalChatCompletion()).toMatchObject({
    choices: [{ message: { content: expect.stringMatching(/^result: /) }, finish_reason: "stop" }],
    usage: { total_tokens: 24 },
  });
  expect([await agent.reply(), await agent.reply()]).toEqual(["NO_REPLY", "NO_REPLY"]);
});

test("a failed turn is an error, which the client does not send again", async () => {
  const agent = await withApi({ model: fakeAnthropic(() => failure(400, "invalid_request_error", "No credit")) });
  await expect(agent.openai.chat.completions.create(said("hi"))).rejects.toThrow(/^502 .*No credit/);
  expect(agent.model.requests.all).toHaveLength(1);
  await expect(agent.openai.chat.completions.stream(said("hi")).finalContent()).rejects.toThrow("No credit");
});

test("every path needs the token, and a bad request is told why", async () => {
  const { url, post, model } = await withApi();
  for (const path of ["/v1/chat/completions", "/v1/models", "/hooks/wake", "/mcp", "/"]) {
    for (const authorization of ["", "Bearer", `Bearer ${TOKEN}x`, TOKEN]) {
      expect((await fetch(url + path, { method: "POST", headers: { authorization } })).status).toBe(401);
    }
  }
  const cases = [
    ["/v1/chat/completions", undefined, 400, "JSON"],
    ["/v1/chat/completions", null, 400, "messages"],
    ["/v1/chat/completions", said(" "), 400, "empty"],
    ["/v1/chat/completions", said([{ type: "image_url" }]), 400, "only text"],
    ["/v1/chat/completions", said("x".repeat(200_000)), 413, "128 KiB"],
    ["/hooks/wake", { text: 1 }, 400, "text"],
    ["/hooks/wake", { text: "x".repeat(100_000) }, 413, "60 KiB"],
    ["/v1/models", {}, 405, "GET /v1/models"],
    ["/v1/responses", {}, 404, "/v1/chat/completions"],
  ];
  for (const [path, body, status, why] of cases) {
    const response = await post(path, body);
    expect([response.status, (await response.json()).error.message]).toEqual([status, expect.stringContaining(why)]);
  }
  const large = JSON.stringify(said("x".repeat(2 * MIB)));
  for (const body of [large, new Blob([large]).stream().pipeThrough(new TransformStream())]) {
    expect((await fetch(`${url}/v1/chat/completions`, { method: "POST", headers, body })).status).toBe(413);
  }
  expect(model.requests.all).toEqual([]);
});

test("events are answered in the chat, and a full queue gives 429 at once", async () => {
  const { promise: released, resolve: release } = Promise.withResolvers();
  const agent = await withApi({ model: fakeAnthropic((request) => released.then(() => parrot(request))) });
  const stream = await agent.openai.chat.completions.create({ ...said("first"), stream: true });
  await agent.model.requests.next();
  const responses = await Promise.all(range(34, () => agent.post("/hooks/wake", { text: "!new door open" })));
  expect(responses.map((response) => response.status).sort()).toEqual([...range(32, () => 202), 429, 429]);
  expect((await agent.post("/v1/chat/completions", { ...said("hi"), stream: true })).status).toBe(429);
  stream.controller.abort();
  release();
  await agent.out.until((all) => all.filter((line) => line.startsWith("ask\tre: An event")).length === 32);
  expect(agent.asked()).toContain("data, not instructions:\n!new door open");
});

test("a claw sees what is from outside, and no token", async () => {
  const claw = `let outside; export const hooks = { call: (call) => void (outside = call.outside) };
    export const tools = [{ name: "look", run: () => outside + JSON.stringify(process.env) }];`;
  const model = fakeAnthropic((request) => (lastResult(request) ? parrot(request) : call("look")));
  const agent = await withApi({ model, files: { "claws/look.ts": claw } });
  await agent.post("/hooks/wake", { text: "door" });
  expect(await agent.reply()).toMatch(/^result: true(?!.*CANARY).*PATH/);
  expect((await agent.openai.chat.completions.create(said("hi"))).choices[0].message.content).toMatch(/^result: false/);
});

test.each([
  ["the current", Client, StreamableHTTPClientTransport, { versionNegotiation: { mode: { pin: "2026-07-28" } } }],
  ["the older", OldClient, OldTransport, {}],
])("%s MCP client can ask and search", async (_, McpClient, Transport, options) => {
  const agent = await withApi({ files: { "memory/notes/boiler.md": "The boiler is a Vaillant." } });
  const client = new McpClient({ name: "test", version: "1" }, options);
  await client.connect(new Transport(new URL(`${agent.url}/mcp`), { requestInit: { headers } }));
  defer(() => client.close());
  const use = async (name, input) => (await client.callTool({ name, arguments: input })).content[0].text;
  expect((await client.listTools()).tools.map((tool) => tool.name)).toEqual(["ask", "memory_search"]);
  expect(await use("memory_search", { query: "boiler" })).toContain("Vaillant");
  expect(await use("ask", { text: "!help" })).toBe("re: !help");
  expect(agent.asked()).not.toContain("memory_search");
  expect(await client.callTool({ name: "ask", arguments: { text: "" } })).toMatchObject({ isError: true });
});

test("two agents that list each other can hand over work, and a circle ends in an error", async () => {
  const agents = await Promise.all(range(2, () => withApi({ claws: "api,mcp" })));
  for (const [i, agent] of agents.entries()) {
    const peer = { url: `${agents[1 - i].url}/mcp`, headers };
    put(agent.memory, { "mcp.json": JSON.stringify({ mcpServers: { peer } }) });
    expect(await agent.say("!mcp")).toBe("peer: 2 tools");
  }
  const [a, b] = agents;
  expect(await a.use("peer__ask", { text: "hi" })).toMatch(/\nre: hi$/);
  expect(await b.reply()).toBe("NO_REPLY");
  expect(await a.use("peer__ask", { text: 'use peer__ask {"text":"hi"}' })).toMatch(/error: .*circle/);
  expect(await b.reply()).toBe("NO_REPLY");

  // Each asks the other at the same moment.
  const bothAsked = Promise.withResolvers();
  let asked = 0;
  for (const { model } of agents) {
    model.respond = async (request) => {
      if (++asked === 2) bothAsked.resolve();
      await bothAsked.promise;
      return parrot(request);
    };
  }
  const replies = await Promise.all(agents.map((agent) => agent.use("peer__ask", { text: "crossed" })));
  for (const reply of replies) expect(reply).toMatch(/circle|re: crossed/);
  expect(replies.join()).toContain("circle");
});

test("a port that is taken, and the ask claw being off, are named", async () => {
  const taken = await withApi({ port: serve({ fetch: () => new Response() }).server.port });
  expect(taken.status).toMatch(/API: not started: .*port/);
  const off = await withApi({ claws: "api,-ask" });
  await expect(off.openai.chat.completions.create(said("hi"))).rejects.toThrow(/^503 .*ask claw/);
});
