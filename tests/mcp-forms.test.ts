// biome-ignore-all lint/suspicious/noTemplateCurlyInString: mcp.json has variables of this form.

import { existsSync } from "node:fs";
import { join } from "node:path";
import { createMcpHandler, McpServer } from "@modelcontextprotocol/server";
import { expect, test } from "vitest";
import { schemaFor } from "../claws/optional/mcp.ts";
import { launch } from "./support/agent.ts";
import { BUN, eventually, isAlive, Log, put, ROOT, run, serve } from "./support/harness.ts";
import { respond, TOOLS } from "./support/mcp.ts";

const SERVER = join(ROOT, "tests/support/mcp.ts");
const plain = (more = {}, ...args) => ({ command: BUN, args: [SERVER, ...args], ...more });
const withServers = (mcpServers, { env, files } = {}) =>
  launch({
    env: { PLANCKCLAW_CLAWS: "mcp", MY_TOKEN: "t0", ...env },
    files: { "memory/mcp.json": JSON.stringify({ mcpServers }), ...files },
  });
const about = async (agent, server) => JSON.parse((await agent.use(`${server}__about`)).split("\n").at(-1));

/** Streamable HTTP with sessions. */
function sessionServer({ tools = TOOLS, expiredStatus = 404 } = {}) {
  const sessions = new Set();
  const seen = new Log();
  const { url } = serve({
    async fetch(request) {
      if (request.method === "GET") return new Response("", { status: 405 });
      const message = request.method === "POST" ? await request.json() : { method: "DELETE" };
      const session = message.method === "initialize" ? crypto.randomUUID() : request.headers.get("mcp-session-id");
      if (message.method === "initialize") sessions.add(session);
      if (!sessions.has(session)) return new Response("No such session", { status: expiredStatus });
      seen.push(message.method);
      const answer = respond(message, Object.fromEntries(request.headers), tools);
      if (!answer) return new Response("", { status: 202 });
      return Response.json(answer, { headers: { "mcp-session-id": session } });
    },
  });
  return { url, sessions, seen };
}

test("each client's way to lay out the file", async () => {
  const block = JSON.stringify({ a: { serverUrl: sessionServer().url } });
  const agent = withServers({});
  const report = (text) => {
    put(agent.memory, { "mcp.json": text });
    return agent.say("!mcp");
  };
  for (const text of [
    `{"servers": ${block}, "inputs": [],}`,
    `// settings.json\n{"mcp": {"servers": ${block}}}`,
    block,
    ["```json", block, "```"].join("\n"),
    `"mcpServers": ${block}`,
    `${block.slice(1, -1)},`,
    `// mine\n/* too */ ${block.slice(1, -1)}`,
  ]) {
    expect(await report(text), text).toBe("a: 3 tools");
  }
  expect(await report(`{"mcpServers": ${block}, "preferences": {}}`)).toMatch(/Ignored in mcp.json: preferences$/);
  expect(await report(`{"mcpservers": ${block}}`)).toBe("Ignored in mcp.json: mcpservers");
  expect(await report("// none yet")).toBe("No servers in mcp.json.");
  expect(await report("{\n  “mcpServers”: {}}")).toContain("curly quotes");
  expect(await report('{"command": "npx"}')).toContain("needs a name");
  expect(await report('{"mcpServers": []}')).toContain("servers by name");
});

test("tools can be left out, and what has no effect is named", async () => {
  const { url } = sessionServer();
  const agent = withServers({
    a: { url, disabledTools: ["write_file", "wirte"], autoApprove: [] },
    b: { url, type: "streamable-http", tools: ["*"], excludeTools: ["h*", "b__write_file"] },
    c: { url, enabled: false },
    d: { url: "${UNSET}", disabled: "true" },
  });
  expect((await agent.say("!mcp")).split("\n")).toEqual([
    "a: 2 tools; it has no wirte (ignored: autoApprove)",
    "b: 1 tools",
    "c: disabled",
    "d: disabled",
  ]);
  expect(await agent.use("a__write_file")).toMatch(/^error: /);
  expect(agent.toolNames().filter((name) => name.includes("__"))).toEqual(["a__about", "a__hang", "b__about"]);
  expect(await agent.say("!status")).toContain("autoApprove");
});

test("variables, ~ and envFile are filled in", async () => {
  const args = ["${env:MY_TOKEN}", "${NONE:-a b}", "${NONE:-${MY_TOKEN}}", "${userHome}${/}x", "~/y", "${OWN}", "${1}"];
  const env = { OWN: "${input:my-token}", KEY: "${file:~/key}", PORT: 80, GONE: null, SECOND: "env" };
  const agent = withServers(
    {
      a: { command: "~/my bin/srv", args, env, envFile: "../.env.a", cwd: "~" },
      b: { command: `${BUN} "${SERVER}" 'two words'` },
      c: { command: "cmd", args: ["/c", BUN, SERVER] },
    },
    {
      env: { HTTPS_PROXY: "http://127.0.0.1:9", PLANCKCLAW_API_TOKEN: "CANARY-0123456789abcdef" },
      files: {
        "my bin/srv": `#!/bin/sh\nexec ${BUN} ${SERVER} "$@"`,
        key: "k\r\n",
        ".env.a": '\ufeffexport PLANCKCLAW_API_TOKEN=CANARY\r\nexport FIRST="a $b # c"\r\nSECOND=file\r\n',
      },
    },
  );
  expect(await agent.say("!mcp")).toBe("a: 3 tools\nb: 3 tools\nc: 3 tools");
  const a = await about(agent, "a");
  expect(a.args).toEqual(["t0", "a b", "t0", `${agent.dir}/x`, `${agent.dir}/y`, "${OWN}", "${1}"]);
  expect(a.env).toMatchObject({ OWN: "t0", KEY: "k", PORT: "80", FIRST: "a $b # c", SECOND: "env" });
  expect(a.env.HTTPS_PROXY).toBe("http://127.0.0.1:9");
  expect(JSON.stringify(a)).not.toMatch(/CANARY|GONE/);
  expect(a.cwd).toBe(agent.dir);
  expect((await about(agent, "b")).args).toEqual(["two words"]);
});

test("a block that cannot work says why", async () => {
  const denied = serve({ fetch: () => new Response("", { status: 401 }) });
  const cases = [
    [plain({}, "${NONE}"), "${NONE} is not set"],
    [plain({}, "${input:api-key}"), "Add API_KEY to config.env"],
    [plain({}, "${workspaceFolder}/x"), "${workspaceFolder} is not supported"],
    [plain({}, "${command:pick}"), "${command:pick} is not supported"],
    [plain({}, "${PLANCKCLAW_API_TOKEN}"), "no server is given"],
    [plain({ env: { A: "${input:planckclaw-transcribe-key}" } }), "no server is given"],
    [plain({ envFile: "none.env" }), "There is no file"],
    [plain({ cwd: "none" }), "There is no folder"],
    [plain({ sandboxEnabled: true }), "sandboxEnabled is not supported"],
    [plain({ disabledTools: "write_file" }), "disabledTools"],
    [{ type: "ws", url: "ws://127.0.0.1:9" }, '"ws" is not supported'],
    [{ url: "unix:///none.sock" }, "must begin with http"],
    [{ url: denied.url, oauth: {} }, "OAuth is not supported"],
    [{ command: "sh", args: ["-c", "echo $0 is wrong >&2", "${LONG}"] }, "It said: [secret] is wrong"],
  ];
  const secret = "CANARY-0123456789abcdef";
  const env = { PLANCKCLAW_API_TOKEN: secret, PLANCKCLAW_TRANSCRIBE_KEY: secret, LONG: "a-long-token" };
  const agent = withServers({ ...cases.map(([block]) => block) }, { env });
  const lines = (await agent.say("!mcp")).split("\n");
  expect(lines).toEqual(cases.map(([, why]) => expect.stringContaining(why)));
  for (const line of lines) expect(line).toMatch(/^\d+: down: /);
});

test("SSE, declared or not, and again after its stream breaks", async () => {
  const streams = new Map();
  const { url } = serve({
    async fetch(request) {
      const { pathname } = new URL(request.url);
      if (request.headers.get("x-key") !== "t0") return new Response("", { status: 401 });
      if (request.method === "GET") {
        const id = `/${crypto.randomUUID()}`;
        const start = (stream) => {
          streams.set(id, stream);
          stream.enqueue(`event: endpoint\ndata: ${id}\n\n`);
        };
        return new Response(new ReadableStream({ start }), { headers: { "content-type": "text/event-stream" } });
      }
      if (!streams.has(pathname)) return new Response("", { status: 405 });
      const answer = respond(await request.json(), pathname);
      if (answer) streams.get(pathname).enqueue(`data: ${JSON.stringify(answer)}\n\n`);
      return new Response("", { status: 202 });
    },
  });
  const headers = { "X-Key": "${env:MY_TOKEN}" };
  const agent = withServers({ a: { type: "sse", url, headers }, b: { serverUrl: url, headers } });
  expect(await agent.say("!mcp")).toBe("a: 3 tools\nb: 3 tools");
  const first = await about(agent, "a");
  streams.get(first).close();
  await agent.err.find((line) => line.includes("a is down"));
  await eventually(async () => (await agent.say("!mcp")).startsWith("a: 3 tools"));
  expect(await about(agent, "a")).not.toBe(first);
});

test("servers of revision 2026-07-28 only, whose tools may change", async () => {
  const names = ["one"];
  const factory = () => {
    const server = new McpServer({ name: "t", version: "1" });
    for (const name of names) server.registerTool(name, {}, () => ({ content: [{ type: "text", text: name }] }));
    return server;
  };
  const handler = createMcpHandler(factory, { legacy: "reject" });
  const script = `import { McpServer } from "@modelcontextprotocol/server";
    import { serveStdio } from "@modelcontextprotocol/server/stdio";
    serveStdio(() => {
      const server = new McpServer({ name: "t", version: "1" });
      server.registerTool("one", {}, () => ({ content: [{ type: "text", text: "over stdio" }] }));
      return server;
    }, { legacy: "reject" });`;
  const { url } = serve({ fetch: (request) => handler.fetch(request) });
  const agent = withServers({ a: { url }, b: { command: BUN, args: ["-e", script], cwd: ROOT } });
  expect(await agent.say("!mcp")).toBe("a: 1 tools\nb: 1 tools");
  expect(await agent.use("a__one")).toMatch(/\none$/);
  expect(await agent.use("b__one")).toMatch(/over stdio$/);
  names.push("two");
  handler.notify.toolsChanged();
  await eventually(async () => (await agent.say("!mcp")).startsWith("a: 2 tools"));
});

test.each([404, 400])("a session that expires with %i is renewed, and the call runs once", async (expiredStatus) => {
  const { url, sessions, seen } = sessionServer({ expiredStatus });
  const agent = withServers({ a: { url } });
  await agent.say("!mcp");
  sessions.clear();
  expect(sessions.has((await about(agent, "a"))["mcp-session-id"])).toBe(true);
  expect(seen.all.filter((method) => method === "tools/call")).toHaveLength(1);
  put(agent.memory, { "mcp.json": "" });
  await agent.say("!mcp");
  await seen.find((method) => method === "DELETE");
});

test("an odd tool costs the server nothing", async () => {
  const tools = [
    { name: "about", inputSchema: { type: "object" }, outputSchema: { type: "object", $ref: "#/nowhere" } },
    { name: "bare", description: null, outputSchema: "text" },
    { name: "bare" },
    { name: "list", inputSchema: { type: "array", required: true, properties: [] } },
    { description: "nameless" },
  ];
  const agent = withServers({ a: { url: sessionServer({ tools }).url } });
  expect(await agent.say("!mcp")).toBe("a: 3 tools");
  for (const name of ["about", "bare", "list"]) expect(await agent.use(`a__${name}`)).toMatch(/^result: /);
  const $defs = { Query: { properties: { q: {} }, required: ["q"] } };
  expect(schemaFor({ $ref: "#/$defs/Query", $defs })).toEqual({ $defs, type: "object", ...$defs.Query });
});

const toolTaking = (name, value) => ({
  name,
  inputSchema: { type: "object", properties: { value }, required: ["value"] },
});

test("each tool that is left out is named, for as long as it is", async () => {
  const tools = [toolTaking("one", { type: "any" }), toolTaking("two", { type: "int" })];
  const agent = withServers({ a: { url: sessionServer({ tools }).url } });
  await agent.say("!mcp");
  expect(await agent.say("!status")).toMatch(/Problem: .*a__one.*\nProblem: .*a__two/);
  put(agent.memory, { "mcp.json": "{}" });
  expect(await agent.say("!status")).not.toContain("Problem");
});

test("input that a schema allows by prefixItems or nullable reaches the server", async () => {
  const tools = [
    toolTaking("row", { type: "array", prefixItems: [{ type: "string" }], items: { type: "number" } }),
    toolTaking("maybe", { type: "string", nullable: true }),
  ];
  const agent = withServers({ a: { url: sessionServer({ tools }).url } });
  await agent.say("!mcp");
  expect(await agent.use("a__row", { value: ["sum", 1] })).toMatch(/^result: /);
  expect(await agent.use("a__row", { value: ["sum", "1"] })).toContain("must be of type number");
  expect(await agent.use("a__maybe", { value: null })).toMatch(/^result: /);
});

test.each(["an edit", "SIGTERM", "SIGKILL"])("after %s a server gets end of input, SIGTERM, SIGKILL", async (cause) => {
  const script = `trap 'echo term >>log' TERM; echo $$ >pid; ${BUN} ${SERVER}; echo end >>log; exec 2>&-; while :; do sleep 1; done`;
  const agent = withServers({ a: { command: "sh", args: ["-c", script] } });
  expect(await agent.say("!mcp")).toBe("a: 3 tools");
  put(agent.memory, { "mcp.json": "" });
  await (cause === "an edit" ? agent.say("!mcp") : agent.stop(cause));
  await eventually(() => !isAlive(Number(agent.file("pid"))));
  expect(agent.file("log")).toBe("end\nterm\n");
});

test("a server's own timeout holds", async () => {
  const agent = withServers({ a: plain({ timeout: 1 }) });
  await agent.say("!mcp");
  expect(await agent.use("a__hang")).toMatch(/^error: .*timed out/);
});

test.each(["initialize", "tools_call", "sse-retry"])("the conformance suite's client scenario %s", async (scenario) => {
  const suite = [BUN, join(ROOT, "node_modules/.bin/conformance"), "client", "--scenario", scenario];
  const { stdout, stderr } = await run([...suite, "--command", `${BUN} ${join(ROOT, "tests/support/mcp-client.ts")}`]);
  expect(stdout + stderr).toMatch(/Passed: ([1-9]\d*)\/\1, 0 failed/);
  expect(stdout + stderr).not.toMatch(/exited with code/i);
});

test("after the owner says stop during a call, the server comes back", async () => {
  const agent = withServers({ a: plain() });
  await agent.say("!mcp");
  const before = await about(agent, "a");
  const reply = agent.use("a__hang");
  await eventually(() => existsSync(join(agent.memory, "hanging")));
  put(agent.state().fifoDir, { stop: "" });
  expect(await reply).toMatch(/^Stopped/);
  await agent.say("!stop");
  expect(await agent.say("!mcp")).toBe("a: 3 tools");
  expect((await about(agent, "a")).pid).not.toBe(before.pid);
  await eventually(() => !isAlive(before.pid));
});
