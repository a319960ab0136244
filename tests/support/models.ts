// One script for every brain: fakes of OpenAI's two APIs that take and give what the Anthropic fake does.

import { fakeAnthropic, parrot, piecesOf, sse, textOf } from "./anthropic.ts";
import { Log, serve } from "./harness.ts";

const FINISH_REASONS = { tool_use: "tool_calls", max_tokens: "length", refusal: "content_filter" };

function asMessage({ role, content, tool_calls = [], tool_call_id }) {
  if (role === "tool") {
    const is_error = content.startsWith("Error: ");
    const result = {
      type: "tool_result",
      tool_use_id: tool_call_id,
      content: content.replace(/^Error: /, ""),
      is_error,
    };
    return { role: "user", content: [result] };
  }
  const uses = tool_calls.map(({ id, function: { name, arguments: json } }) => ({
    type: "tool_use",
    id,
    name,
    input: JSON.parse(json),
  }));
  return { role, content: uses.length ? uses : content };
}

export function asCompletion({ content, stop_reason, usage, model }) {
  const tool_calls = content
    .filter((block) => block.type === "tool_use")
    .map(({ id, name, input }) => ({ id, type: "function", function: { name, arguments: JSON.stringify(input) } }));
  const message = { role: "assistant", content: textOf(content), ...(tool_calls.length && { tool_calls }) };
  const cached_tokens = usage?.cache_read_input_tokens ?? 0;
  return {
    model,
    choices: [{ index: 0, message, finish_reason: FINISH_REASONS[stop_reason] ?? "stop" }],
    usage: usage && {
      prompt_tokens: usage.input_tokens + cached_tokens,
      completion_tokens: usage.output_tokens,
      prompt_tokens_details: { cached_tokens },
    },
  };
}

/** The chunks by which the API streams a completion. */
export function completionEvents({ model, choices: [{ message, finish_reason }], usage }, { include_usage } = {}) {
  const chunk = (choices) => ({ id: "chatcmpl-1", object: "chat.completion.chunk", created: 1, model, choices });
  const callDeltas = (message.tool_calls ?? []).flatMap(({ function: called, ...call }, index) => [
    { ...call, index, function: { name: called.name, arguments: "" } },
    ...piecesOf(called.arguments).map((piece) => ({ index, function: { arguments: piece } })),
  ]);
  const deltas = [
    { role: "assistant", content: "" },
    ...piecesOf(message.content).map((content) => ({ content })),
    ...callDeltas.map((call) => ({ tool_calls: [call] })),
  ];
  return [
    ...deltas.map((delta) => chunk([{ index: 0, delta, finish_reason: null }])),
    chunk([{ index: 0, delta: {}, finish_reason }]),
    ...(include_usage && usage ? [{ ...chunk([]), usage }] : []),
    "[DONE]",
  ];
}

export const refusal = (message, status = 400) =>
  Response.json({ error: { message, type: "invalid_request_error", param: null, code: null } }, { status });

/** `requests` holds each request in the Messages format, and `bodies` as it was sent. */
export function fakeCompletions(respond = parrot) {
  const fake = { respond, requests: new Log(), bodies: [], refused: [] };
  const { url } = serve({
    async fetch(http) {
      const body = await http.json();
      const { model, messages, tools, stream, stream_options } = body;
      fake.bodies.push(body);
      if (stream_options && !stream) return refusal("'stream_options' is only allowed when 'stream' is enabled.");
      const [{ content: system }, ...rest] = messages;
      const request = { model, system, tools: tools?.map((tool) => tool.function), messages: rest.map(asMessage) };
      fake.requests.push(request);
      const response = await fake.respond(request);
      if (response instanceof Response) return response;
      const completion = asCompletion(response);
      return stream ? sse(completionEvents(completion, stream_options)) : Response.json(completion);
    },
  });
  return Object.assign(fake, { env: { OPENAI_BASE_URL: `${url}/v1`, PLANCKCLAW_MODEL: "claude-haiku-4-5" } });
}

function itemAsMessage({ type = "message", role, content, call_id, name, arguments: json, output }) {
  const asBlocks = (parts) =>
    typeof parts === "string"
      ? parts
      : parts.map((part) => ("text" in part ? { type: "text", text: part.text } : part));
  if (type === "message") return { role, content: asBlocks(content) };
  if (type === "reasoning") return [];
  if (type === "function_call") {
    return { role: "assistant", content: [{ type: "tool_use", id: call_id, name, input: JSON.parse(json) }] };
  }
  return { role: "user", content: [{ type: "tool_result", tool_use_id: call_id, content: asBlocks(output) }] };
}

function asItem(block, i) {
  if (block.type === "thinking") {
    return { type: "reasoning", id: `rs_${i}`, summary: [], encrypted_content: block.signature };
  }
  if (block.type === "tool_use") {
    const { id: call_id, name, input } = block;
    return { type: "function_call", id: `fc_${i}`, call_id, name, arguments: JSON.stringify(input) };
  }
  const content = [{ type: "output_text", text: block.text, annotations: [] }];
  return { type: "message", id: `msg_${i}`, role: "assistant", status: "completed", content };
}

export function asResponse({ content, stop_reason, usage, model }) {
  const reason = { max_tokens: "max_output_tokens", refusal: "content_filter" }[stop_reason];
  const cached_tokens = usage?.cache_read_input_tokens ?? 0;
  return {
    id: "resp_1",
    object: "response",
    model,
    status: reason ? "incomplete" : "completed",
    incomplete_details: reason ? { reason } : null,
    error: null,
    output: content.map(asItem),
    usage: usage && {
      input_tokens: usage.input_tokens + cached_tokens,
      output_tokens: usage.output_tokens,
      input_tokens_details: { cached_tokens },
    },
  };
}

function itemEvents(item, output_index) {
  const at = { item_id: item.id, output_index };
  const added = (unfinished) => ({
    type: "response.output_item.added",
    output_index,
    item: { ...item, ...unfinished },
  });
  const done = { type: "response.output_item.done", output_index, item };
  if (item.type === "reasoning") return [added({ encrypted_content: "" }), done];
  if (item.type === "function_call") {
    const type = "response.function_call_arguments.delta";
    return [added({ arguments: "" }), ...piecesOf(item.arguments).map((delta) => ({ type, ...at, delta })), done];
  }
  const [part] = item.content;
  const inPart = { ...at, content_index: 0 };
  return [
    added({ status: "in_progress", content: [] }),
    { type: "response.content_part.added", ...inPart, part: { ...part, text: "" } },
    ...piecesOf(part.text).map((delta) => ({ type: "response.output_text.delta", ...inPart, delta })),
    { type: "response.output_text.done", ...inPart, text: part.text },
    { type: "response.content_part.done", ...inPart, part },
    done,
  ];
}

/** The events by which the API streams a response. */
export function responseEvents(response) {
  const events = [
    { type: "response.created", response: { ...response, status: "in_progress", output: [], usage: null } },
    ...response.output.flatMap(itemEvents),
    { type: `response.${response.status}`, response },
  ];
  return events.map((event, sequence_number) => ({ ...event, sequence_number }));
}

/** Why the Responses API would refuse this request, if it would. */
function responsesFault({ input, tools = [], store, max_output_tokens }) {
  const idsOf = (type) => input.filter((item) => item.type === type).map((item) => item.call_id);
  const lost = input.find((item) => item.type === "reasoning" && !item.encrypted_content);
  if (max_output_tokens < 16) return "Invalid 'max_output_tokens': integer below minimum value.";
  if (tools.some((tool) => !tool.name)) return "Missing required parameter: 'tools[0].name'.";
  if (lost && store === false) return `Item with id '${lost.id}' not found. Items are not persisted.`;
  if (idsOf("function_call").join() !== idsOf("function_call_output").join()) return "No tool output found.";
}

export function fakeResponses(respond = parrot) {
  const fake = { respond, requests: new Log(), bodies: [], refused: [] };
  const { url } = serve({
    async fetch(http) {
      if (new URL(http.url).pathname !== "/v1/responses") return refusal("Not found", 404);
      const body = await http.json();
      fake.bodies.push(body);
      const why = responsesFault(body);
      if (why) {
        fake.refused.push(why);
        return refusal(why);
      }
      const { model, instructions: system, tools, input, stream } = body;
      const request = { model, system, tools, messages: input.flatMap(itemAsMessage) };
      fake.requests.push(request);
      const response = await fake.respond(request);
      if (response instanceof Response) return response;
      return stream ? sse(responseEvents(asResponse(response))) : Response.json(asResponse(response));
    },
  });
  const env = {
    OPENAI_BASE_URL: `${url}/v1`,
    PLANCKCLAW_MODEL: "gpt-6-astra",
    PLANCKCLAW_BRAIN: "responses",
  };
  return Object.assign(fake, { env });
}

export const BRAINS = [
  ["Anthropic", fakeAnthropic],
  ["an OpenAI-compatible server", fakeCompletions],
];

/** All the text of a request's messages, tool results included. */
export const promptOf = (request) => JSON.stringify(request.messages);

/** Adds token counts and the model's name to whatever `respond` gives. */
export const metered =
  (usage, respond = parrot) =>
  (request) => {
    const response = respond(request);
    return response instanceof Response ? response : { ...response, model: request.model, usage };
  };
