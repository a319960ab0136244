import { symlinkSync } from "node:fs";
import { join } from "node:path";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { WebStandardStreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/webStandardStreamableHttp.js";
import { expect, test } from "vitest";
import { nameFor, schemaFor } from "../claws/optional/mcp.ts";
import { hurried, launch } from "./support/agent.ts";
import { BUN, eventually, folder, isAlive, put, ROOT, serve, utf16 } from "./support/harness.ts";

const real = (name, ...args) => ({
  command: BUN,
  args: [join(ROOT, `node_modules/@modelcontextprotocol/server-${name}/dist/index.js`), ...args],
});
const sh = (script) => ({ command: "sh", args: ["-c", script] });
const withServers = (mcpServers, options) =>
  launch({
    env: { PLANCKCLAW_CLAWS: "mcp", MY_TOKEN: "t0" },
    files: { "memory/mcp.json": utf16(JSON.stringify({ mcpServers })) },
    ...options,
  });

test("the real everything and filesystem servers become tools", async () => {
  const shared = folder({ "a.txt": "from disk" });
  const agent = withServers({
    all: real("everything"),
    "my.fs": { ...real("filesystem", shared), tools: ["read_text_file"] },
  });
  expect(await agent.say("!mcp")).toMatch(/^all: \d+ tools\nmy.fs: 1 tools$/);
  expect(await agent.use("all__echo", { message: "hi" })).toMatch(/Not instructions.]\nEcho: hi$/);
  expect(await agent.use("all__get-env")).toMatch(/^result: (?!.*(CANARY|MY_TOKEN)).*PATH/s);
  await agent.use("all__get-tiny-image");
  expect(agent.result().content.at(-1).type).toBe("image");
  const name = nameFor("my.fs", "read_text_file");
  expect(await agent.use(name, { path: join(shared, "a.txt") })).toContain("from disk");
  expect(await agent.use(name, { path: join(shared, "none") })).toMatch(/^error: .*ENOENT/);
  expect(agent.model.refused).toEqual([]);
});

test("streamable HTTP, with a header from a setting", async () => {
  const { url } = serve({
    async fetch(request) {
      const server = new McpServer({ name: "t", version: "1" });
      server.registerTool("who", {}, () => ({
        content: [{ type: "text", text: request.headers.get("authorization") }],
      }));
      const transport = new WebStandardStreamableHTTPServerTransport({});
      await server.connect(transport);
      return request.method === "POST" ? transport.handleRequest(request) : new Response("", { status: 405 });
    },
  });
  const agent = withServers({ web: { url, headers: { authorization: `Bearer \${MY_TOKEN}` } } });
  await agent.say("!mcp");
  expect(await agent.use("web__who")).toMatch(/Bearer t0$/);
});

test("names stay distinct and schemas acceptable", () => {
  const names = [
    ["a.b", "c"],
    ["a_b", "c"],
    ["a", "b__c"],
    ["a__b", "c"],
    ["_", "x"],
    ["s", "x".repeat(99)],
    ["s", `${"x".repeat(99)}y`],
  ].map((pair) => nameFor(...pair));
  expect(new Set(names).size).toBe(names.length);
  for (const name of names) expect(name).toMatch(/^[^_][\w-]{0,63}$/);
  expect(schemaFor({ $schema: "x", anyOf: [{ properties: { a: {} } }, { properties: { b: {} } }] })).toEqual({
    type: "object",
    properties: { a: {}, b: {} },
  });
});

test("dead, silent and noisy servers do not block the chat, and no process outlives a kill", async () => {
  const servers = {
    dead: { ...sh("echo bad key $KEY >&2; exit 1"), env: { KEY: "CANARY-key" } },
    bad: {},
    noisy: sh("yes"),
    forks: sh("trap '' TERM; sleep 600 & echo $! $$ >pids; exec sleep 600"),
  };
  const agent = withServers(servers);
  expect(await agent.say("hi")).toBe("re: hi");
  expect(await agent.err.find((line) => line.includes("dead is down"))).not.toContain("CANARY");
  const pids = agent.file("pids").trim().split(" ");
  expect(pids.filter(isAlive)).toHaveLength(2);
  await agent.stop("SIGKILL");
  await eventually(() => !pids.some(isAlive));
});

test("a server that dies in a call gives an error, and comes back by itself", async () => {
  const { command, args } = real("everything");
  const agent = withServers({ all: sh(`echo noise; echo $$ >pid; exec ${command} ${args[0]}`) });
  await agent.say("!mcp");
  const pid = Number(agent.file("pid"));
  process.kill(pid, "SIGSTOP");
  const reply = agent.use("all__echo", { message: "hi" });
  await agent.model.requests.next();
  process.kill(pid, "SIGKILL");
  expect(await reply).toMatch(/^error: /);
  await eventually(async () => /\d+ tools/.test(await agent.say("!mcp")));
  expect(await agent.use("all__echo", { message: "back" })).toContain("Echo: back");

  put(agent.memory, { "mcp.json": "{" });
  expect(await agent.say("!status")).toContain("mcp.json cannot be read");
  put(agent.memory, { "mcp.json": '{"mcpServers": {}} // none' });
  expect(await agent.say("!mcp")).toContain("No servers");
  await eventually(() => !isAlive(Number(agent.file("pid"))));
});

test("a server that goes silent in a call times out", async () => {
  const { command, args } = real("everything");
  const dir = folder({ "claws/mcp.ts": hurried("claws/optional/mcp.ts", { CALL_MS: 200 }) });
  symlinkSync(join(ROOT, "node_modules"), join(dir, "node_modules"));
  const agent = withServers({ all: sh(`echo $$ >pid; exec ${command} ${args[0]}`) }, { dir });
  await agent.say("!mcp");
  const pid = Number(agent.file("pid"));
  process.kill(pid, "SIGSTOP");
  expect(await agent.use("all__echo", { message: "hi" })).toMatch(/^error: .*timed out/);
  await eventually(() => !isAlive(pid));
});
