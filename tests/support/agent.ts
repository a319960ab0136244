// The whole product, started by the launcher, with the caller as its chat.

import { join } from "node:path";
import { fakeAnthropic, lastResult, textOf } from "./anthropic.ts";
import { BUN, defer, folder, fromWire, parseLines, put, ROOT, read, run, start, toWire } from "./harness.ts";

export const LAUNCH = [BUN, join(ROOT, "launch.ts")];
const WIRE = '#!/bin/sh\ncat <"$1" &\nexec cat >"$2"\n';

export const planckclaw = (args, options) => run([...LAUNCH, ...args], options);

/** By default the model is a fake Anthropic, and the chat is the raw wire on stdin and stdout. */
export function launch({
  env = {},
  files = {},
  dir = folder(),
  model = fakeAnthropic(),
  args = ["--interact", "./wire"],
  command = LAUNCH,
} = {}) {
  put(dir, { wire: WIRE, ...files });
  const started = start([...command, ...args], { dir, env: { ...model.env, ...env } });
  defer(() => started.stop());
  const agent = {
    ...started,
    model,
    memory: join(dir, "memory"),
    file: (name) => read(dir, "memory", name),
    /** All that was said, archive first. */
    stored: () => parseLines(agent.file("archive.jsonl") + agent.file("history.jsonl")).map((line) => line.content),
    state: () => JSON.parse(agent.file(".run.json") || "null"),
    pids: () => Object.fromEntries(Object.entries(agent.state().parts).map(([part, { pid }]) => [part, pid])),
    send: (text, channel = "cli") => started.write(`${channel}\t${toWire(text)}\n`),
    reply: async () => fromWire((await started.out.next()).replace(/^[^\t]*\t/, "")),
    say(text, channel) {
      agent.send(text, channel);
      return agent.reply();
    },
    /** Has the model call a tool. The reply is "result: …" or "error: …". */
    use: (name, input = {}) => agent.say(`use ${name} ${JSON.stringify(input)}`),
    request: () => model.requests.all.at(-1),
    system: () => textOf(agent.request().system),
    asked: () => textOf(agent.request().messages.at(-1).content),
    result: () => lastResult(agent.request()),
    toolNames: () => agent.request().tools.map((tool) => tool.name),
  };
  return agent;
}

/** A bridge or claw's source with other values for its constants, so that a test need not wait out a timeout. */
export function hurried(path, constants = {}) {
  return Object.entries(constants).reduce(
    (source, [name, value]) => {
      const pattern = new RegExp(`^const ${name} = .*`, "m");
      if (!pattern.test(source)) throw new Error(`${path} has no ${name}.`);
      return source.replace(pattern, `const ${name} = ${JSON.stringify(value)};`);
    },
    read(ROOT, path),
  );
}

/** Starts a copy of a bridge, alone in a folder, as a filter. */
export function alone(name, { constants, dir = folder(), files = {}, ...options } = {}) {
  put(dir, { [name]: hurried(`bridges/${name}`, constants), ...files });
  const delimiter = name.startsWith("interact") ? "\n" : "\n\n";
  const env = { NODE_PATH: join(ROOT, "node_modules"), ...options.env };
  const bridge = start([BUN, "--no-install", name], { dir, delimiter, ...options, env });
  const ask = (frame) => {
    bridge.write(typeof frame === "string" ? `${frame}\n` : `${JSON.stringify(frame)}\n\n`);
    return bridge.out.next().then((answer) => (typeof frame === "string" ? answer : JSON.parse(answer)));
  };
  return { ...bridge, ask };
}
