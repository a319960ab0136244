// The real ELF over real FIFOs, with the caller playing all three bridges.

import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { answer } from "./anthropic.ts";
import { CORE, folder, fromWire, Log, onFrames, openFifo, put, read, start, toWire } from "./harness.ts";

export const FIFOS = ["interact_in", "interact_out", "brain_in", "brain_out", "claw_in", "claw_out"];
export const rich = (value) => `\x1e${JSON.stringify(value)}`;
const strict = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

export function makeFifos(dir) {
  mkdirSync(join(dir, "fifo"), { recursive: true });
  Bun.spawnSync(["mkfifo", ...FIFOS], { cwd: join(dir, "fifo") });
}

/** Set `brain` and `claw` on the result to answer with an object, a string or bytes; `wrap` prefixes the command. */
export function bareCore({ env = {}, files = {}, wrap = [], dir = folder() } = {}) {
  const memory = join(dir, "memory");
  mkdirSync(memory, { recursive: true });
  put(memory, files);
  makeFifos(dir);
  const fd = Object.fromEntries(FIFOS.map((name) => [name, openFifo(join(dir, "fifo", name))]));
  const core = {
    ...start([...wrap, CORE], { dir, env }),
    memory,
    requests: new Log(),
    calls: new Log(),
    replies: new Log(),
    brain: () => answer("ok"),
    claw: () => "result",
    tools: "[]",
    hook: () => rich({}),
    round: (frame) => rich(frame),
    send: (name, bytes) => writeFileSync(fd[name], bytes),
    file: (name) => read(memory, name),
    reply: async () => fromWire((await core.replies.next()).replace(/^[^\t]*\t/, "")),
    say(text) {
      core.send("interact_in", `cli\t${toWire(text)}\n`);
      return core.reply();
    },
    /** An empty message is answered only once any compaction is over. */
    settle: () => core.say(""),
  };
  const respond = (name, frame) => {
    const bytes = frame instanceof Uint8Array || typeof frame === "string" ? frame : JSON.stringify(frame);
    return core.send(name, Buffer.concat([Buffer.from(bytes), Buffer.from("\n\n")]));
  };
  const listen = (name, delimiter, take) => onFrames(Bun.file(fd[name]).stream(), delimiter, take);
  listen("interact_out", "\n", (line) => core.replies.push(strict.decode(line)));
  listen("brain_in", "\n\n", async (frame) => {
    const request = JSON.parse(strict.decode(frame));
    core.requests.push(request);
    await respond("brain_out", await core.brain(request));
  });
  listen("claw_in", "\n", async (line) => {
    const [name, input] = strict.decode(line).split("\t");
    if (name === "__list_tools__") return respond("claw_out", core.tools);
    if (name === "__turn__") return respond("claw_out", await core.hook(JSON.parse(input)));
    if (name === "__round__") return respond("claw_out", await core.round(JSON.parse(input || "null")));
    core.calls.push([name, JSON.parse(input)]);
    await respond("claw_out", await core.claw(name, JSON.parse(input)));
  });
  return core;
}
