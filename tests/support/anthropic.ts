// A fake Messages API that answers 400 to whatever the real one is documented to refuse.

import { Log, MIB, range, serve } from "./harness.ts";

export const KEY = "sk-ant-CANARY-0123456789";
export const message = (content, stop_reason = "end_turn") => ({
  type: "message",
  role: "assistant",
  content,
  stop_reason,
});
export const answer = (text, stop) => message([{ type: "text", text }], stop);
let ids = 0;
export const toolUse = (name, input = {}) => ({ type: "tool_use", id: `toolu_${++ids}`, name, input });
export const call = (name, input) => message([toolUse(name, input)], "tool_use");
export const failure = (status, type, text, headers = {}) =>
  Response.json({ type: "error", error: { type, message: text } }, { status, headers });

const blocks = (content) => (typeof content === "string" ? [{ type: "text", text: content }] : (content ?? []));
export const textOf = (content) =>
  blocks(content)
    .map((block) => block.text ?? "")
    .join("");
export const isCompaction = (request) => textOf(request.system).startsWith("You are a memory compaction");
export const lastResult = (request) => blocks(request.messages.at(-1).content).find((b) => b.type === "tool_result");

/** The owner's last line, without the context that goes ahead of it. */
export const lastSaid = (request) =>
  request.messages
    .map((m) => m.role === "user" && textOf(m.content))
    .findLast(Boolean)
    .split("\n")
    .at(-1);

/** Echoes; calls a tool when told `use NAME JSON`, and echoes its result; summarizes when asked. */
export function parrot(request) {
  if (isCompaction(request)) return answer("A summary.");
  const result = lastResult(request);
  if (result) return answer(`${result.is_error ? "error" : "result"}: ${textOf(result.content)}`);
  const [, name, input] = lastSaid(request).match(/^use (\S+) ?(.*)/) ?? [];
  return name ? call(name, JSON.parse(input || "{}")) : answer(`re: ${lastSaid(request)}`);
}

/** Every object in a schema, the schema itself included. */
export const partsOf = (value) =>
  value && typeof value === "object" ? [value, ...Object.values(value).flatMap(partsOf)] : [];

function schemaFault(schema) {
  const parts = partsOf(schema);
  if (parts.some((part) => Array.isArray(part.items) || typeof part.exclusiveMinimum === "boolean")) {
    return "input_schema: JSON schema is invalid. It must match JSON Schema draft 2020-12";
  }
  if (parts.flatMap((part) => Object.keys(part.properties ?? {})).some((name) => !/^[\w.-]{1,64}$/.test(name))) {
    return "input_schema.properties: Property keys should match pattern '^[a-zA-Z0-9_.-]{1,64}$'";
  }
}

/** Why the API would refuse this request, if it would. */
export function fault(request) {
  const { messages, system, tools = [] } = request;
  const blank = (content) => blocks(content).some((block) => block.type === "text" && !block.text.trim());
  const pick = (m, type, key) =>
    blocks(m?.content)
      .filter((b) => b.type === type)
      .map((b) => b[key]);
  const json = JSON.stringify(request);
  if (!Number.isInteger(request.max_tokens)) return "max_tokens: Field required";
  if (["temperature", "top_p", "top_k"].some((key) => key in request)) return "sampling parameters are not supported";
  if (/\\ud[89a-f]/.test(json.replaceAll("\\\\", ""))) return "no low surrogate in string";
  if (json.split('"cache_control":{').length > 5) return "A maximum of 4 blocks with cache_control may be provided";
  if (blank(system)) return "system: text content blocks must contain non-whitespace text";
  if (messages?.[0]?.role !== "user") return "messages: first message must use the user role";
  for (const [i, m] of messages.entries()) {
    if (Object.keys(m).sort().join() !== "content,role") return `messages.${i}: Extra inputs are not permitted`;
    if (!blocks(m.content).length || blank(m.content)) return `messages.${i}: text content blocks must be non-empty`;
    if (pick(m, "tool_result", "content").some((c) => Array.isArray(c) && blank(c)))
      return `messages.${i}: blank result`;
    const asked = pick(m, "tool_use", "id");
    if (asked.length && !messages[i + 1]) return `messages.${i}: tool_use without tool_result`;
    const owed = pick(messages[i - 1], "tool_use", "id");
    if (owed.join() !== pick(m, "tool_result", "tool_use_id").join()) return `messages.${i}: unexpected tool_use_id`;
    if (
      blocks(m.content)
        .slice(0, owed.length)
        .some((b) => b.type !== "tool_result")
    )
      return "tool_result must be first";
  }
  if (new Set(tools.map((tool) => tool.name)).size < tools.length) return "tools: Tool names must be unique";
  for (const { name, input_schema: schema, description = "", cache_control, ...extra } of tools) {
    if (!/^[\w-]{1,128}$/.test(name) || typeof description !== "string") return `tools: bad tool ${name}`;
    if (schema?.type !== "object" || schema.oneOf || schema.anyOf || schema.allOf)
      return `tools: bad schema in ${name}`;
    if (Object.keys(extra).length) return `tools: Extra inputs are not permitted in ${name}`;
  }
  const bad = tools.findIndex((tool) => schemaFault(tool.input_schema));
  if (bad >= 0) return `tools.${bad}.custom.${schemaFault(tools[bad].input_schema)}`;
}

/** A text in up to three pieces, as a stream would bring it. */
export function piecesOf(text) {
  const characters = [...text];
  const size = Math.ceil(characters.length / 3);
  return range(3, (i) => characters.slice(i * size, (i + 1) * size).join("")).filter(Boolean);
}

/** One server-sent event. A string is sent as it is. */
export function eventText(event) {
  if (typeof event === "string") return `data: ${event}\n\n`;
  return `${event.type ? `event: ${event.type}\n` : ""}data: ${JSON.stringify(event)}\n\n`;
}

/** A streamed Response: at once from an array of events, or as they come from an async iterable. */
export function sse(events) {
  const headers = { "content-type": "text/event-stream" };
  if (Array.isArray(events)) return new Response(events.map(eventText).join(""), { headers });
  const iterator = events[Symbol.asyncIterator]();
  const pull = async (controller) => {
    const { done, value } = await iterator.next();
    if (done) controller.close();
    else controller.enqueue(Buffer.from(eventText(value)));
  };
  return new Response(new ReadableStream({ pull }), { headers });
}

/** A block as it starts, and the deltas that complete it. */
function streamedBlock(block) {
  const deltas = (type, key, text) => piecesOf(text).map((piece) => ({ type, [key]: piece }));
  switch (block.type) {
    case "text":
      return [{ ...block, text: "" }, ...deltas("text_delta", "text", block.text)];
    case "tool_use":
      return [
        { ...block, input: {} },
        { type: "input_json_delta", partial_json: "" },
        ...deltas("input_json_delta", "partial_json", JSON.stringify(block.input)),
      ];
    case "thinking":
      return [
        { ...block, thinking: "", signature: "" },
        ...deltas("thinking_delta", "thinking", block.thinking),
        { type: "signature_delta", signature: block.signature },
      ];
    default:
      return [block];
  }
}

/** The events by which the API streams a message. */
export function messageEvents({ content, stop_reason, usage, ...rest }) {
  const { output_tokens = 0, ...input } = usage ?? { input_tokens: 0 };
  const opening = { ...rest, content: [], stop_reason: null, usage: { ...input, output_tokens: 1 } };
  const blockEvents = content.flatMap((block, index) => {
    const [content_block, ...deltas] = streamedBlock(block);
    return [
      { type: "content_block_start", index, content_block },
      ...deltas.map((delta) => ({ type: "content_block_delta", index, delta })),
      { type: "content_block_stop", index },
    ];
  });
  return [
    { type: "message_start", message: opening },
    { type: "ping" },
    ...blockEvents,
    {
      type: "message_delta",
      delta: { stop_reason, stop_sequence: null },
      usage: { input_tokens: null, output_tokens },
    },
    { type: "message_stop" },
  ];
}

/** Set `respond` on the result to return a message, which is streamed if the request asks for that, or a Response. */
export function fakeAnthropic(respond = parrot) {
  const fake = { respond, requests: new Log(), seen: [], refused: [] };
  const { url } = serve({
    maxRequestBodySize: 64 * MIB,
    async fetch(http, server) {
      const body = await http.text();
      fake.seen.push({
        headers: http.headers,
        url: http.url,
        bytes: Buffer.byteLength(body),
        port: server.requestIP(http)?.port,
      });
      const key = http.headers.get("x-api-key") ?? http.headers.get("authorization")?.replace("Bearer ", "");
      if (new URL(http.url).pathname !== "/v1/messages") return failure(404, "not_found_error", "Not found");
      if (key !== KEY) return failure(401, "authentication_error", "invalid x-api-key");
      if (body.length > 32 * MIB) return failure(413, "request_too_large", "Request exceeds the maximum size");
      const request = JSON.parse(body);
      if (!/^claude-(haiku-4-5(-20251001)?|\w+-5-5)$/.test(request.model)) {
        return failure(404, "not_found_error", `model: ${request.model}`);
      }
      const why = http.headers.has("anthropic-version") ? fault(request) : "anthropic-version: header is required";
      if (why) {
        fake.refused.push(why);
        return failure(400, "invalid_request_error", why);
      }
      fake.requests.push(request);
      const response = await fake.respond(request);
      if (response instanceof Response) return response;
      return request.stream && Array.isArray(response?.content)
        ? sse(messageEvents(response))
        : Response.json(response);
    },
  });
  return Object.assign(fake, { url, env: { ANTHROPIC_API_KEY: KEY, ANTHROPIC_BASE_URL: url } });
}
