// What holds for every brain: streams, progress, stop, silence and proxies.

import { execFileSync } from "node:child_process";
import { utimesSync } from "node:fs";
import { join } from "node:path";
import Anthropic from "@anthropic-ai/sdk";
import OpenAI from "openai";
import { describe, expect, test } from "vitest";
import { alone } from "./support/agent.ts";
import {
  answer,
  eventText,
  failure,
  fakeAnthropic,
  KEY,
  message,
  messageEvents,
  sse,
  toolUse,
} from "./support/anthropic.ts";
import { defer, folder, Log, onFrames, openFifo, put, serve } from "./support/harness.ts";
import {
  asCompletion,
  asResponse,
  completionEvents,
  fakeCompletions,
  fakeResponses,
  refusal,
  responseEvents,
} from "./support/models.ts";

const HI = {
  model: "claude-haiku-4-5",
  max_tokens: 64,
  system: "Be kind.",
  messages: [{ role: "user", content: "hi" }],
};
const USAGE = { input_tokens: 7, cache_read_input_tokens: 5, output_tokens: 3 };
const TEXT = { type: "text", text: "Voilà 🦀, one moment." };
const THINKING = { type: "thinking", thinking: "Let me see.", signature: "c2ln" };
const USES = [toolUse("weather", { city: "Zürich", days: [1, 2] }), toolUse("get_time")];
const STOPPED = { error: "fatal", message: "Stopped.", stopped: true };
const never = () => new Promise(() => {});

const APIS = [
  { file: "brain.ts", fake: fakeAnthropic, whole: (reply) => reply, events: messageEvents },
  { file: "brain-openai.ts", fake: fakeCompletions, whole: asCompletion, events: completionEvents },
  { file: "brain-responses.ts", fake: fakeResponses, whole: asResponse, events: responseEvents },
];

describe.each(APIS)("$file", ({ file, fake, whole, events }) => {
  const eventsOf = (text) => events(whole(answer(text)));
  /** A stream up to and including the first of a text's three pieces, and the rest of it. */
  function splitEvents(text) {
    const all = eventsOf(text);
    const first = all.findIndex((event) => JSON.stringify(event).includes(text.slice(0, 2)));
    return [all.slice(0, first + 1), all.slice(first + 1)];
  }

  function brain(respond, { env, constants } = {}) {
    const model = fake(respond);
    const dir = folder({ "fifo/.keep": "" });
    const bridge = alone(file, {
      dir,
      env: { ...model.env, PLANCKCLAW_EXTENSIONS: "1", ...env },
      constants: { BACKOFF_MS: 1, ...constants },
    });
    const makeProgress = () => execFileSync("mkfifo", [join(dir, "fifo/progress")]);
    const watch = () => {
      const lines = new Log();
      makeProgress();
      onFrames(Bun.file(openFifo(join(dir, "fifo/progress"))).stream(), "\n", (line) => lines.push(JSON.parse(line)));
      return lines;
    };
    const stop = () => put(dir, { "fifo/stop": "" });
    const sentStream = () => Boolean((model.bodies ?? model.requests.all).at(-1).stream);
    return { ...bridge, model, makeProgress, watch, stop, sentStream, ask: () => bridge.ask(HI) };
  }
  const inTurn = (...responses) => brain(() => responses.shift());
  const shown = (lines) => lines.map((line) => line.text ?? "|").join("");

  test("a streamed answer and a plain one give the same frame", async () => {
    const reply = { ...message([TEXT, ...USES], "tool_use"), model: "m", usage: USAGE };
    const { ask, sentStream } = inTurn(reply, new Response(JSON.stringify(whole(reply), null, 2)));
    expect(await ask()).toMatchObject(reply);
    expect(sentStream()).toBe(true);
    expect(await ask()).toMatchObject(reply);
  });

  test("reads a mislabelled stream with CRLF, comments and events of several lines, a few bytes at a time", async () => {
    const text = eventsOf(TEXT.text).map((event) => `: still here\n\n${eventText(event).replace("{", "{\ndata:")}`);
    const bytes = Buffer.from(text.join("").trimEnd().replaceAll("\n", "\r\n"));
    async function* drip() {
      for (let at = 0; at < bytes.length; at += 3) {
        yield bytes.subarray(at, at + 3);
        await new Promise(setImmediate);
      }
    }
    const { ask } = inTurn(new Response(drip(), { headers: { "content-type": "application/json" } }));
    expect((await ask()).content).toEqual([TEXT]);
  });

  test("words reach the chat while the model is still writing", async () => {
    const [start, rest] = splitEvents("Hello there, you");
    const { ask, watch } = brain(async function respond() {
      async function* stream() {
        yield* start;
        await progress.next();
        yield* rest;
      }
      return sse(stream());
    });
    const progress = watch();
    await ask();
    await progress.until((lines) => shown(lines) === "Hello there, you");
  });

  test("reasoning is never shown, and long text comes in lines that a FIFO takes whole", async () => {
    const long = "\x01🦀".repeat(2000);
    const { ask, watch } = inTurn(
      message([THINKING, { type: "text", text: "<think>a secret plan</think>\n\nOslo" }]),
      answer("<Thought>cut off in mid"),
      answer("<b>"),
      answer(long),
    );
    const progress = watch();
    for (const _ of [1, 2, 3, 4]) await ask();
    await progress.until((lines) => shown(lines).endsWith(long));
    expect(shown(progress.all)).toBe(`Oslo<b>${long}`);
    for (const line of progress.all) {
      expect(Buffer.byteLength(JSON.stringify(line))).toBeLessThan(4096);
      expect(line.text.isWellFormed()).toBe(true);
    }
  });

  test("reasoning in other models' marks is not shown either", async () => {
    const texts = [
      "[THINK]secret[/THINK]a",
      "◁think▷secret◁/think▷b",
      "<seed:think>secret</seed:think>c",
      "<|channel>thought secret<channel|>d",
      "<|channel|>analysis<|message|>secret<|end|><|start|>assistant<|channel|>final<|message|>e",
      "[1] f",
    ];
    const { ask, watch } = inTurn(...texts.map((text) => answer(text)));
    const progress = watch();
    for (const _ of texts) await ask();
    await progress.until((lines) => shown(lines).endsWith("f"));
    expect(shown(progress.all)).toBe("abcde[1] f");
  });

  test("reasoning with no opening tag is taken back when it closes", async () => {
    const { ask, watch } = inTurn(answer("musing at great length</think>Oslo"));
    const progress = watch();
    await ask();
    await progress.until((lines) => shown(lines).endsWith("|Oslo"));
  });

  test("a chat that does not read its progress holds nothing up", async () => {
    const long = "x".repeat(200_000);
    const { ask, makeProgress, dir } = brain(() => answer(long));
    makeProgress();
    expect((await ask()).content[0].text).toBe(long);
    openFifo(join(dir, "fifo/progress"));
    expect((await ask()).content[0].text).toBe(long);
  });

  test.each([
    ["ends early", []],
    ["sends an error", [{ type: "error", error: { type: "overloaded_error", message: "Overloaded" } }, "[DONE]"]],
    ["sends what is not JSON", ['{"torn', "[DONE]"]],
  ])("a stream that %s is a failed try, and its preview is taken back", async (_, ending) => {
    const [start] = splitEvents("Half of it");
    const { ask, watch } = inTurn(sse([...start, ...ending]), answer("Whole"));
    const progress = watch();
    expect((await ask()).content).toEqual([{ type: "text", text: "Whole" }]);
    await progress.until((lines) => shown(lines) === "Half|Whole");
  });

  test("a connection that drops is never half an answer, and the last try does not stream", async () => {
    const body = splitEvents("Half of it")[0].map(eventText).join("");
    const head = `HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n${body.length.toString(16)}\r\n`;
    const asked = [];
    const data = (socket, bytes) => {
      if (!String(bytes).endsWith("}")) return;
      asked.push(String(bytes).includes('"stream":true'));
      socket.end(`${head}${body}\r\n`);
    };
    const server = Bun.listen({ hostname: "127.0.0.1", port: 0, socket: { data } });
    defer(() => server.stop(true));
    const url = `http://127.0.0.1:${server.port}`;
    const { ask } = brain(never, { env: { ANTHROPIC_BASE_URL: url, OPENAI_BASE_URL: url } });
    expect(await ask()).toEqual({ error: "timeout", message: expect.stringContaining("broke off") });
    expect(asked).toEqual([true, true, false]);
  });

  test("a stream that stays open after its end still counts", async () => {
    async function* stream() {
      yield* eventsOf("Done");
      await never();
    }
    const { ask, model } = brain(() => sse(stream()), { constants: { LINGER_MS: 1 } });
    expect((await ask()).content[0].text).toBe("Done");
    expect(model.requests.all).toHaveLength(1);
  });

  test.each([
    [400, "Your organization must be verified to stream this model."],
    [500, "Cannot use tools with stream"],
  ])("a server that refuses to stream is asked plainly from then on: %i", async (status, text) => {
    const bridge = brain(() => (bridge.sentStream() ? refusal(text, status) : answer("plain")));
    expect([await bridge.ask(), await bridge.ask()].map((frame) => frame.content[0].text)).toEqual(["plain", "plain"]);
    expect(bridge.model.requests.all).toHaveLength(3);
  });

  test("an error that only mentions streams does not end them", async () => {
    const unrelated = () => refusal("Bad schema at properties.stream");
    const { ask, sentStream } = inTurn(unrelated(), unrelated(), refusal("stream reset", 502), answer("ok"));
    expect((await ask()).error).toBe("fatal");
    expect((await ask()).content[0].text).toBe("ok");
    expect(sentStream()).toBe(true);
  });

  test("a slow answer may take many times the timeout", async () => {
    const [start, rest] = splitEvents("Slow and steady");
    async function* stream() {
      yield* start;
      for (const until = Date.now() + 1300; Date.now() < until; await Bun.sleep(10)) yield { type: "ping" };
      yield* rest;
    }
    const { ask } = brain(() => sse(stream()), { constants: { TIMEOUT_MS: 500 } });
    expect((await ask()).content[0].text).toBe("Slow and steady");
  });

  test("silence in mid-answer is a failed try", async () => {
    async function* stream() {
      yield* splitEvents("Half of it")[0];
      await never();
    }
    const { ask } = brain(() => sse(stream()), { constants: { TIMEOUT_MS: 1, FIRST_BYTE_MS: 30_000 } });
    expect(await ask()).toEqual({ error: "timeout", message: expect.stringMatching(/broke off \(silent for/) });
  });

  test("stop drops the connection in mid-answer", async () => {
    const dropped = Promise.withResolvers();
    const start = (controller) => controller.enqueue(splitEvents("Half of it")[0].map(eventText).join(""));
    const { ask, watch, stop } = brain(() => new Response(new ReadableStream({ start, cancel: dropped.resolve })));
    const progress = watch();
    const frame = ask();
    await progress.next();
    stop();
    expect(await frame).toEqual(STOPPED);
    await dropped.promise;
  });

  test.each([
    ["a model that hangs", never],
    ["the wait between tries", () => failure(429, "rate_limit_error", "Slow down", { "retry-after": "59" })],
  ])("stop ends %s, and no request follows until the file is stale", async (_, respond) => {
    const { ask, stop, model, dir } = brain(respond);
    const frame = ask();
    await model.requests.next();
    stop();
    const stoppedAt = Date.now();
    expect([await frame, await ask(), await ask()]).toEqual([STOPPED, STOPPED, STOPPED]);
    expect(Date.now() - stoppedAt).toBeLessThan(9000);
    expect(model.requests.all).toHaveLength(1);
    utimesSync(join(dir, "fifo/stop"), 1, 1);
    model.respond = () => answer("ok");
    expect((await ask()).content[0].text).toBe("ok");
  });

  test("without the extensions, a stop file means nothing", async () => {
    const { ask, stop } = brain(() => answer("ok"), { env: { PLANCKCLAW_EXTENSIONS: "0" } });
    stop();
    expect((await ask()).content[0].text).toBe("ok");
  });

  test("goes through HTTPS_PROXY and HTTP_PROXY, except to NO_PROXY", async () => {
    const firstLines = new Log();
    const data = (socket, bytes) => {
      firstLines.push(String(bytes).split("\r\n")[0]);
      socket.end("HTTP/1.1 403 Forbidden\r\nconnection: close\r\ncontent-length: 0\r\n\r\n");
    };
    const server = Bun.listen({ hostname: "127.0.0.1", port: 0, socket: { data } });
    defer(() => server.stop(true));
    const proxy = `http://127.0.0.1:${server.port}`;
    const ok = () => answer("direct");

    const direct = brain(ok, { env: { HTTP_PROXY: proxy, NO_PROXY: "example.com,127.0.0.1" } });
    expect((await direct.ask()).content[0].text).toBe("direct");
    await brain(ok, { env: { HTTP_PROXY: proxy } }).ask();
    await firstLines.find((line) => line.startsWith("POST http://127.0.0.1"));
    const secure = serve({ fetch: ok }).url.replace("http:", "https:");
    await brain(ok, { env: { HTTPS_PROXY: proxy, ANTHROPIC_BASE_URL: secure, OPENAI_BASE_URL: secure } }).ask();
    await firstLines.find((line) => line.startsWith(`CONNECT ${new URL(secure).host}`));
  });
});

describe("the official SDKs read the fake streams", () => {
  const reply = { ...message([THINKING, TEXT, ...USES], "tool_use"), model: "m", usage: USAGE };
  const client = (model) => new OpenAI({ apiKey: "sk-x", baseURL: model.env.OPENAI_BASE_URL });

  test("Messages, as the brain does", async () => {
    const model = fakeAnthropic(() => reply);
    const sdk = new Anthropic({ apiKey: KEY, authToken: null, baseURL: model.url });
    expect(await sdk.messages.stream(HI).finalMessage()).toMatchObject(reply);
    expect(await alone("brain.ts", { env: model.env }).ask(HI)).toMatchObject(reply);
  });

  test("chat completions", async () => {
    const request = { model: "m", messages: HI.messages, stream_options: { include_usage: true } };
    const stream = client(fakeCompletions(() => reply)).chat.completions.stream(request);
    expect(await stream.finalChatCompletion()).toMatchObject(asCompletion(reply));
  });

  test("Responses", async () => {
    const stream = client(fakeResponses(() => reply)).responses.stream({ model: "m", input: HI.messages });
    const snapshots = [];
    stream.on("response.output_text.delta", (event) => snapshots.push(event.snapshot));
    expect(await stream.finalResponse()).toMatchObject(asResponse(reply));
    expect(snapshots.at(-1)).toBe(TEXT.text);
  });
});
