// A small MCP server of the handshake era, written by hand so that it can be as odd as real ones are.
//
//   bun mcp.ts [ARGS]     serves on stdin and stdout

export const TOOLS = ["about", "write_file", "hang"].map((name) => ({ name, inputSchema: { type: "object" } }));

/** The answer to one message, if it has one. Each tool but `hang` returns `about` as JSON. */
export function respond({ id, method, params }, about, tools = TOOLS) {
  if (id === undefined || params?.name === "hang") return;
  const result = {
    initialize: { protocolVersion: "2024-11-05", capabilities: { tools: {} }, serverInfo: { name: "t", version: "1" } },
    "tools/list": { tools },
    "tools/call": { content: [{ type: "text", text: JSON.stringify(about) }] },
  }[method];
  return { jsonrpc: "2.0", id, ...(result ? { result } : { error: { code: -32601, message: "Method not found" } }) };
}

if (import.meta.main) {
  const about = { args: process.argv.slice(2), env: process.env, cwd: process.cwd(), pid: process.pid };
  let greeted = false;
  for await (const line of console) {
    if (!line) continue;
    const message = JSON.parse(line);
    if (!greeted && message.method !== "initialize") process.exit(1);
    greeted = true;
    console.error(`got ${message.method}`);
    if (message.params?.name === "hang") await Bun.write("hanging", "");
    const answer = respond(message, about);
    if (answer) console.log(JSON.stringify(answer));
  }
}
