// An HTTP server on 127.0.0.1:PLANCKCLAW_API_PORT, beside the chat. Every request needs PLANCKCLAW_API_TOKEN.
//
//   POST /v1/chat/completions, GET /v1/models     the agent as an OpenAI model
//   POST /hooks/wake                              an event, whose answer goes to the owner's chat
//   /mcp                                          the agent as an MCP server
//
// It only translates. Each message goes to the ask claw's socket, and waits in its queue.

import { timingSafeEqual } from "node:crypto";
import { closeSync, openSync } from "node:fs";
import { createConnection } from "node:net";
import { createInterface } from "node:readline";
import type { CallToolResult, McpHttpHandler } from "@modelcontextprotocol/server";

const MODEL = "planckclaw";
const SOCKET = ".ask.sock";
const BODY_MAX_BYTES = 1024 * 1024;
const KEEPALIVE_MS = 10_000;
const RETRY_AFTER_S = 5;
const WAKE_TEXT = "An event has come in by webhook. Act on it if I have asked you to, and tell me what matters.";
const GOOD_OUTCOMES = ["answered", "replied", "silent"];

/** The lines of the ask claw's socket, which claws/ask.ts describes. */
type Ask = { text: string; data?: string } & Partial<Record<"outside" | "event" | "notify" | "search", boolean>>;
type Answer = {
  status: string;
  outcome: Claw.Outcome;
  reply: string;
  usage: Record<"input_tokens" | "cached_tokens" | "output_tokens", number>;
};
type Route = (request: Request, dir: string) => Response | Promise<Response>;

class HttpError extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

let state = "not started";

// ---------------------------------------------------------------- The server

export function start({ dir, signal }: Claw.Context): void {
  const { PLANCKCLAW_API_PORT: port, PLANCKCLAW_API_TOKEN: token, PLANCKCLAW_FIFO_DIR } = process.env;
  if (PLANCKCLAW_FIFO_DIR === "/dev/null") return; // `doctor` asks the claws with no agent behind them.
  try {
    if (!port || !token) throw new Error("It needs PLANCKCLAW_API_PORT and PLANCKCLAW_API_TOKEN.");
    const server = Bun.serve({
      hostname: "127.0.0.1",
      port: Number(port),
      development: false,
      maxRequestBodySize: BODY_MAX_BYTES,
      async fetch(request) {
        try {
          checkToken(request, token);
          server.timeout(request, 0); // A turn may take minutes.
          return await routeFor(request)(request, dir);
        } catch (error) {
          return errorResponse(error);
        }
      },
    });
    signal.addEventListener("abort", () => server.stop(true));
    state = server.url.origin;
  } catch (error) {
    state = `not started: ${(error as Error).message}`;
    throw new Error(`The API is ${state}`);
  }
}

/** Compares hashes, which are of one length, so that the time taken tells nothing of the token. */
function checkToken(request: Request, token: string): void {
  const [, given = ""] = request.headers.get("authorization")?.match(/^Bearer +(.*)$/i) ?? [];
  const hash = (text: string): Buffer => Bun.CryptoHasher.hash("sha256", text);
  if (timingSafeEqual(hash(given), hash(token))) return;
  throw new HttpError(401, "Send the header Authorization: Bearer and the value of PLANCKCLAW_API_TOKEN.");
}

const model = { id: MODEL, object: "model", created: 0, owned_by: "owner" };
const ROUTES = new Map<string, Route>([
  ["POST /v1/chat/completions", complete],
  ["GET /v1/models", () => Response.json({ object: "list", data: [model] })],
  [`GET /v1/models/${MODEL}`, () => Response.json(model)],
  ["POST /hooks/wake", wake],
]);

function routeFor({ method, url }: Request): Route {
  const path = new URL(url).pathname.replace(/\/+/g, "/").replace(/\/$/, "");
  const route = path === "/mcp" ? serveMcp : ROUTES.get(`${method} ${path}`);
  if (route) return route;
  const known = [...ROUTES.keys()];
  const status = known.some((name) => name.endsWith(` ${path}`)) ? 405 : 404;
  throw new HttpError(status, `There is no ${method} ${path}. There are: ${known.join(", ")} and /mcp.`);
}

function errorBody(error: unknown): object {
  const isCallers = error instanceof HttpError && error.status < 500;
  return { error: { message: (error as Error).message, type: isCallers ? "invalid_request_error" : "server_error" } };
}

function errorResponse(error: unknown): Response {
  const status = error instanceof HttpError ? error.status : 500;
  const headers = new Headers();
  if (status === 401) headers.set("www-authenticate", "Bearer");
  if (status === 429) headers.set("retry-after", String(RETRY_AFTER_S));
  // OpenAI's clients would send a failed turn again by themselves, and its tools may have acted.
  if (status >= 500) headers.set("x-should-retry", "false");
  return Response.json(errorBody(error), { status, headers });
}

async function readBody(request: Request): Promise<Record<string, unknown>> {
  const text = await request.text().catch(() => {
    throw new HttpError(413, "The body is over 1 MiB, or was cut short.");
  });
  try {
    return Object(JSON.parse(text));
  } catch (error) {
    throw new HttpError(400, `The body must be JSON. ${(error as Error).message}`);
  }
}

// ---------------------------------------------------------------- The ask claw's queue

/**
 * Resolves once the message is in the queue, with a function that waits for its reply.
 * When `signal` aborts we hang up, and a message that has not begun is dropped, unless it has `notify`.
 */
async function enqueue(ask: Ask, dir: string, signal: AbortSignal): Promise<() => Promise<Answer>> {
  const folder = openSync(dir, "r"); // This keeps the socket's path within its limit of 108 bytes.
  const socket = createConnection({ path: `/proc/self/fd/${folder}/${SOCKET}`, signal });
  const lines = createInterface({ input: socket });
  const incoming = lines[Symbol.asyncIterator]();
  socket.on("error", () => {});
  socket.on("close", () => {
    closeSync(folder);
    lines.close();
  });
  const next = (): Promise<Answer | undefined> =>
    incoming
      .next()
      .then(({ value }) => JSON.parse(value ?? ""))
      .catch(() => undefined);

  socket.write(`${JSON.stringify(ask)}\n`);
  const first = await next();
  if (!first) throw new HttpError(503, "The API needs the ask claw, which is off or not running.");
  if (first.status === "full") throw new HttpError(429, first.reply);
  if (first.status !== "queued") throw new HttpError(/ is over /.test(first.reply) ? 413 : 400, first.reply);
  return async () => {
    const answer = await next();
    if (!answer) throw new HttpError(502, "The agent was interrupted. A tool may have acted.");
    if (!GOOD_OUTCOMES.includes(answer.outcome)) throw new HttpError(502, answer.reply);
    return answer;
  };
}

// ---------------------------------------------------------------- Chat completions and events

/** The agent has its own history, tools and soul, so the rest of the request is not used. */
function lastUserText(messages: unknown): string {
  const last = Array.isArray(messages) ? messages.findLast((message) => message?.role === "user") : undefined;
  if (!last) throw new HttpError(400, '"messages" must be a list with a message whose role is "user".');
  const parts = Array.isArray(last.content) ? last.content : [{ text: last.content }];
  const texts: unknown[] = parts.map((part: { text?: unknown }) => part?.text);
  if (texts.some((text) => typeof text !== "string")) throw new HttpError(400, "A message may hold only text.");
  return texts.join("\n");
}

function usageOf({ usage }: Answer): object {
  return {
    prompt_tokens: usage.input_tokens,
    completion_tokens: usage.output_tokens,
    total_tokens: usage.input_tokens + usage.output_tokens,
    prompt_tokens_details: { cached_tokens: usage.cached_tokens },
  };
}

async function complete(request: Request, dir: string): Promise<Response> {
  const { messages, stream, stream_options: options } = await readBody(request);
  const answered = await enqueue({ text: lastUserText(messages) }, dir, request.signal);
  const head = { id: `chatcmpl-${crypto.randomUUID()}`, created: Math.floor(Date.now() / 1000), model: MODEL };
  if (stream === true) {
    const events = streamEvents(head, answered(), Object(options).include_usage);
    return new Response(events, { headers: { "content-type": "text/event-stream", "cache-control": "no-cache" } });
  }
  const answer = await answered();
  const message = { role: "assistant", content: answer.reply, refusal: null };
  const choices = [{ index: 0, message, logprobs: null, finish_reason: "stop" }];
  return Response.json({ ...head, object: "chat.completion", choices, usage: usageOf(answer) });
}

/** The reply comes whole, when the turn ends. Until then, comments keep a client or a proxy from giving up. */
async function* streamEvents(head: object, answered: Promise<Answer>, withUsage: boolean): AsyncGenerator<string> {
  const event = (value: object): string => `data: ${JSON.stringify(value)}\n\n`;
  const chunk = (rest: object): string => event({ ...head, object: "chat.completion.chunk", ...rest });
  const delta = (delta: object, finish_reason: string | null = null): string =>
    chunk({ choices: [{ index: 0, delta, finish_reason }] });
  const ended = Promise.allSettled([answered]);
  yield delta({ role: "assistant", content: "" });
  while (!(await Promise.race([ended, Bun.sleep(KEEPALIVE_MS)]))) yield ": waiting\n\n";
  try {
    const answer = await answered;
    yield delta({ content: answer.reply });
    yield delta({}, "stop");
    if (withUsage) yield chunk({ choices: [], usage: usageOf(answer) });
  } catch (error) {
    yield event(errorBody(error));
  }
  yield "data: [DONE]\n\n";
}

async function wake(request: Request, dir: string): Promise<Response> {
  const { text } = await readBody(request);
  if (typeof text !== "string" || !text.trim()) throw new HttpError(400, 'The body must be {"text": "what happened"}.');
  const hangUp = new AbortController();
  await enqueue({ text: WAKE_TEXT, data: text, event: true, notify: true }, dir, hangUp.signal);
  hangUp.abort();
  return Response.json({ queued: true }, { status: 202 });
}

// ---------------------------------------------------------------- The MCP server

// An agent takes one turn at a time. If A's turn waits for B, and B's turn then asks A, each would wait for the other.
// So an agent takes no MCP call while it is itself calling another agent. The call that would close a circle, of any
// length, always goes to an agent that is waiting in this way, and gets an error at once.
/** The names that the mcp claw gives to another agent's two tools. */
const AGENT_TOOL = /__(ask|memory_search)(_[\da-f]+)?$/;
const CIRCLE =
  "This agent is itself waiting for another agent, perhaps for you, and a circle of agents would never end. " +
  "Go on without it, or ask again later.";
let isCallingAgent = false;

export const hooks: Claw.Hooks = {
  call({ name }) {
    isCallingAgent = AGENT_TOOL.test(name);
    return undefined;
  },
  event() {
    isCallingAgent = false;
  },
  status: () => `API: ${state}`,
};

let mcpHandler: Promise<McpHttpHandler> | undefined;

async function serveMcp(request: Request, dir: string): Promise<Response> {
  mcpHandler ??= createHandler(dir);
  return (await mcpHandler).fetch(request);
}

async function createHandler(dir: string): Promise<McpHttpHandler> {
  const { createMcpHandler, McpServer } = await import("@modelcontextprotocol/server");
  const z = await import("zod");
  /** The SDK turns a throw into an error result. */
  const run = async (ask: Ask, signal: AbortSignal): Promise<CallToolResult> => {
    if (isCallingAgent) throw new Error(CIRCLE);
    const answered = await enqueue(ask, dir, signal);
    return { content: [{ type: "text", text: (await answered()).reply }] };
  };
  return createMcpHandler(() => {
    const server = new McpServer({ name: MODEL, version: "1" }, { capabilities: { tools: { listChanged: false } } });
    server.registerTool(
      "ask",
      {
        description: "Ask this agent a question or hand it work. It has its own memory and tools, and replies in text.",
        inputSchema: z.object({ text: z.string() }),
      },
      // A model wrote the text, perhaps after it had read a page, so it is not trusted as the owner's.
      ({ text }, { mcpReq }) => run({ text, outside: true }, mcpReq.signal),
    );
    server.registerTool(
      "memory_search",
      {
        description: "Search this agent's past chats, facts and notes by keywords.",
        inputSchema: z.object({ query: z.string() }),
        annotations: { readOnlyHint: true },
      },
      ({ query }, { mcpReq }) => run({ text: query, search: true }, mcpReq.signal),
    );
    return server;
  });
}
