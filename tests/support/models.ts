// One script for either brain: a fake of chat completions that takes and gives what the Anthropic fake does.

import { fakeAnthropic, parrot, textOf } from "./anthropic.ts";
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

function asCompletion({ content, stop_reason, usage, model }) {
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

export function fakeCompletions(respond = parrot) {
  const fake = { respond, requests: new Log(), refused: [] };
  const { url } = serve({
    async fetch(http) {
      const { model, messages, tools } = await http.json();
      const [{ content: system }, ...rest] = messages;
      const request = { model, system, tools: tools?.map((tool) => tool.function), messages: rest.map(asMessage) };
      fake.requests.push(request);
      const response = await fake.respond(request);
      return response instanceof Response ? response : Response.json(asCompletion(response));
    },
  });
  return Object.assign(fake, { env: { OPENAI_BASE_URL: `${url}/v1`, PLANCKCLAW_MODEL: "claude-haiku-4-5" } });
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
