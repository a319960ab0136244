// `bun run bench`: the figures of docs/performance.md, with each baseline from the same run.

import { copyFileSync, readdirSync, writeFileSync } from "node:fs";
import { cpus, release } from "node:os";
import { join } from "node:path";
import { build } from "../build.ts";
import { pssBytes } from "../toolkit/status.ts";
import { LAUNCH, launch } from "./support/agent.ts";
import { answer, call, KEY } from "./support/anthropic.ts";
import { fakeDiscord } from "./support/discord.ts";
import {
  BUN,
  CORE,
  cleanUp,
  eventually,
  folder,
  historyOf,
  KIB,
  Log,
  MIB,
  onFrames,
  openFifo,
  range,
  read,
  seeded,
  serve,
  start,
} from "./support/harness.ts";

const MESSAGES = 2000;
const WARM_UP = 200;
const STARTS = 21;
const IDLE_MS = 30_000;
/** Bun collects garbage each second until the heap has been still for half a minute. */
const SETTLE_MS = 45_000;

// Words follow Zipf's law over a vocabulary of 20,000, as in real text.
const random = seeded(1);
const sentence = (length) => range(length, () => `w${Math.floor(20_000 ** random()).toString(36)}x`).join(" ");
const archiveOf = (lines) => historyOf(range(lines, () => sentence(20)));

const quantile = (values, q) => values.toSorted((a, b) => a - b)[Math.floor(values.length * q)];
const median = (values) => quantile(values, 0.5);
const ms = (value) => `${value.toFixed(value < 10 ? 2 : 0)} ms`;
const spread = (values) => `${ms(median(values))}, p99 ${ms(quantile(values, 0.99))}`;
const row = (measure, figure, target = "", met) =>
  console.log(`| ${measure} | ${figure} | ${target}${met === false ? " (MISSED)" : ""} |`);

async function times(count, action) {
  const all = [];
  for (let i = 0; i < count; i++) {
    const started = performance.now();
    await action();
    all.push(performance.now() - started);
  }
  return all;
}

function instantModel() {
  const [text, tool] = [answer(sentence(20)), call("get_time")].map((response) => JSON.stringify(response));
  const sizes = [];
  const { url } = serve({
    async fetch(request) {
      const body = await request.text();
      sizes[0] ??= Buffer.byteLength(body);
      return new Response(body.includes('TOOL"}]') ? tool : text);
    },
  });
  return { url, sizes, env: { ANTHROPIC_API_KEY: KEY, ANTHROPIC_BASE_URL: url } };
}

/** The product with the default claws, spoken to on its own FIFOs. */
async function agentWith(lines) {
  const files = { idle: "#!/bin/sh\nexec sleep 9999\n", "memory/archive.jsonl": archiveOf(lines) };
  const agent = launch({ model: instantModel(), files, args: ["--interact", "./idle"] });
  await eventually(agent.state);
  const [input, output] = ["interact_in", "interact_out"].map((name) => openFifo(join(agent.dir, "fifo", name)));
  const replies = new Log();
  onFrames(Bun.file(output).stream(), "\n", (line) => replies.push(line));
  const say = (text) => {
    writeFileSync(input, `cli\t${text}\n`);
    return replies.next();
  };
  const search = () => say(`!call memory_search {"query":"${sentence(6)}"}`);
  const measure = async (suffix = "") =>
    (await times(WARM_UP + MESSAGES, () => say(sentence(8) + suffix))).slice(WARM_UP);
  return { ...agent, say, search, measure };
}

async function latency() {
  const { url } = instantModel();
  const curl = median(
    await times(
      100,
      () => Bun.spawn(["curl", "-qs", "-o", "/dev/null", "-d", "{}", url], { env: { PATH: process.env.PATH } }).exited,
    ),
  );
  row("one `curl` POST", ms(curl));
  const agent = await agentWith(0);
  await agent.say("hello");
  row('first request for "hello"', `${agent.model.sizes[0]} bytes`, "2,500", agent.model.sizes[0] <= 2500);
  for (const [name, suffix, share] of [
    ["a message", "", 5],
    ["with one tool call", " TOOL", 3],
  ]) {
    const all = await agent.measure(suffix);
    row(name, spread(all), `1/${share} of \`curl\`: ${ms(curl / share)}`, median(all) <= curl / share);
  }
  await cleanUp();
}

async function scale() {
  const small = await agentWith(10_000);
  await small.search();
  const before = await small.measure();
  row("a message, 10,000 archived lines", spread(before));
  await cleanUp();
  const large = await agentWith(100_000);
  await large.say("!help");
  const indexing = await times(50, () => large.say(sentence(8)));
  await large.search();
  const after = await large.measure();
  row(
    "a message, 100,000 archived lines",
    spread(after),
    `twice the above: ${ms(2 * median(before))}`,
    median(after) <= 2 * median(before),
  );
  row("the same, during the first indexing", spread(indexing));
  const searches = await times(200, large.search);
  row("a search, 100,000 archived lines", spread(searches), "50 ms", quantile(searches, 0.99) < 50);
  await cleanUp();
}

async function startUp() {
  const model = instantModel();
  const dir = folder();
  const bare = async (code) =>
    median(await times(STARTS, () => Bun.spawn([BUN, "-e", code], { env: {}, stdout: "ignore" }).exited));
  const [help, empty] = [await bare(""), await bare("0")];
  const all = [];
  for (const _ of range(STARTS)) {
    const started = performance.now();
    const agent = start(LAUNCH, { dir, env: model.env });
    agent.write("hello\n");
    await agent.out.next();
    all.push(performance.now() - started);
    await agent.end();
  }
  row("`bun -e ''`, which only prints its help", ms(help));
  row("`bun -e 0`, an empty script", ms(empty));
  for (const [name, baseline] of [
    ["`bun -e ''`", help],
    ["`bun -e 0`", empty],
  ]) {
    row(
      "launch to first reply",
      ms(median(all)),
      `20 times ${name}: ${ms(20 * baseline)}`,
      median(all) <= 20 * baseline,
    );
  }
  await cleanUp();
}

async function idle() {
  const discord = fakeDiscord();
  // With a copy of Bun, the agent shares none of its pages with this process.
  const bun = join(folder(), "bun");
  copyFileSync(BUN, bun);
  const agent = launch({ model: instantModel(), env: discord.env, args: [], command: [bun, LAUNCH[1]] });
  await discord.opened.next();
  for (const _ of range(20)) {
    discord.write(sentence(8));
    await discord.posts.next();
  }
  const pids = { launcher: agent.child.pid, ...agent.pids() };
  const threads = () =>
    Object.values(pids).flatMap((pid) =>
      readdirSync(`/proc/${pid}/task`).map((task) => [
        task,
        Number.parseInt(read(`/proc/${pid}/task/${task}/schedstat`), 10),
      ]),
    );
  await Bun.sleep(SETTLE_MS);
  const before = new Map(threads());
  await Bun.sleep(IDLE_MS);
  const cpuMs = threads().reduce((sum, [task, ns]) => sum + ns - (before.get(task) ?? 0), 0) / 1e6;
  const sizes = Object.entries(pids).map(([part, pid]) => [part, pssBytes(pid)]);
  const total = sizes.reduce((sum, [, size]) => sum + size, 0) / MIB;
  const each = sizes.filter(([part]) => part !== "core").map(([part, size]) => `${part} ${(size / MIB).toFixed(0)}`);
  row("idle memory (PSS), with Discord", `${total.toFixed(1)} MiB: ${each.join(", ")}`, "60 MiB", total <= 60);
  row("of the core", `${pssBytes(pids.core) / KIB} KiB`, "128 KiB", pssBytes(pids.core) <= 128 * KIB);
  row(`idle CPU in ${IDLE_MS / 1000} s`, ms(cpuMs), "no polling");
  await cleanUp();
}

console.log(
  `${cpus().length} × ${cpus()[0].model}, Linux ${release()}, Bun ${Bun.version}\n\n| Measure | Figure | Target |\n|---|---|---|`,
);
row("core size", `${build(CORE)} bytes`, "4,096");
const parts = { latency, scale, startUp, idle };
try {
  for (const name of process.argv[2] ? process.argv.slice(2) : Object.keys(parts)) await parts[name]();
} finally {
  await cleanUp();
}
process.exit();
