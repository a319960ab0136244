// The whole agent as a client for @modelcontextprotocol/conformance: it calls each tool of the server at URL.
//
//   bun mcp-client.ts URL

import { launch } from "./agent.ts";
import { cleanUp } from "./harness.ts";

const files = { "memory/mcp.json": JSON.stringify({ mcpServers: { server: { url: process.argv[2] } } }) };
const agent = launch({ env: { PLANCKCLAW_CLAWS: "mcp" }, files });
const replies = [await agent.say("!mcp")];
await agent.say("hello");
for (const name of agent.toolNames().filter((name) => name.startsWith("server__"))) {
  replies.push(await agent.use(name, { a: 2, b: 3 }));
}
console.log(replies.join("\n"));
await cleanUp();
process.exit(replies.some((reply) => /^(error|server: down):/.test(reply)) ? 1 : 0);
