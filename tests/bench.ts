// `bun run bench [--against DIR] [PART...]`: the figures of docs/performance.md.
// With --against, another checkout is measured in turn with this one, and each figure gets a ratio.

import { randomBytes } from "node:crypto";
import { appendFileSync, copyFileSync, readdirSync, rmSync, statSync, writeFileSync } from "node:fs";
import { cpus, release } from "node:os";
import { join, resolve } from "node:path";
import { parseArgs } from "node:util";
import { pssBytes } from "../toolkit/status.ts";
import { launch } from "./support/agent.ts";
import { answer, call, fakeAnthropic, isCompaction, KEY, messageEvents, sse } from "./support/anthropic.ts";
import { bill } from "./support/bill.ts";
import { fakeDiscord } from "./support/discord.ts";
import {
  BUN,
  cleanUp,
  eventually,
  folder,
  historyOf,
  inTerminal,
  KIB,
  Log,
  MIB,
  onFrames,
  openFifo,
  ROOT,
  range,
  read,
  run,
  seeded,
  serve,
  start,
} from "./support/harness.ts";

const DAY = { messages: 240, burst: 6, gapMinutes: 120, messageBytes: 120, answerBytes: 780, summaryBytes: 1800 };
const MESSAGES = 700;
const WARM_UP = 200;
const BATCH = 50;
const STARTS = 11;
const WORKSPACE = { smallFiles: 500, pieceBytes: 500_000 };
const REST_OF_ANSWER_MS = 500;
const PEAK_POLL_MS = 20;
const IDLE_MS = 30_000;
/** Bun collects garbage each second until the heap has been still for half a minute. */
const SETTLE_MS = 45_000;

// Words follow Zipf's law over a vocabulary of 20,000, as in real text. Each run of a part draws the same ones.
let random = seeded(1);
const sentence = (length) => range(length, () => `w${Math.floor(20_000 ** random()).toString(36)}x`).join(" ");
const textOf = (bytes) => sentence(bytes / 3).slice(0, bytes);
/** How a message and its answer are drawn. */
const SHORT = { message: () => sentence(8), answer: () => sentence(20) };
const OF_THE_DAY = { message: () => textOf(DAY.messageBytes), answer: () => textOf(DAY.answerBytes) };
const archiveOf = (lines) => historyOf(range(lines, () => sentence(20)));

const quantile = (values, q) => values.toSorted((a, b) => a - b)[Math.floor(values.length * q)];
const median = (values) => quantile(values, 0.5);
const commandIn = (root, bun = BUN) => [bun, join(root, "launch.ts")];

async function times(count, action) {
  const all = [];
  for (let i = 0; i < count; i++) {
    const started = performance.now();
    await action();
    all.push(performance.now() - started);
  }
  return all;
}

function instantModel(texts = SHORT) {
  const sizes = [];
  const { url } = serve({
    async fetch(request) {
      const body = await request.text();
      sizes[0] ??= Buffer.byteLength(body);
      const message = body.includes('TOOL"}]') ? call("get_time") : answer(texts.answer());
      return Response.json({ ...message, usage: { input_tokens: body.length >> 2, output_tokens: 30 } });
    },
  });
  return { url, sizes, env: { ANTHROPIC_API_KEY: KEY, ANTHROPIC_BASE_URL: url } };
}

/** The product, spoken to on its own FIFOs. */
async function agentIn(root, { files = {}, env = {}, texts = SHORT } = {}) {
  const agent = launch({
    command: commandIn(root),
    model: instantModel(texts),
    env,
    files: { idle: "#!/bin/sh\nexec sleep 9999\n", ...files },
    args: ["--interact", "./idle"],
  });
  await eventually(agent.state);
  const [input, output] = ["interact_in", "interact_out"].map((name) => openFifo(join(agent.dir, "fifo", name)));
  const replies = new Log();
  onFrames(Bun.file(output).stream(), "\n", (line) => replies.push(String(line)));
  const say = (text) => {
    writeFileSync(input, `cli\t${text}\n`);
    return replies.next();
  };
  const search = () => say(`!call memory_search {"query":"${sentence(6)}"}`);
  async function* measure(suffix = "") {
    const all = [];
    while (all.length < WARM_UP + MESSAGES) {
      all.push(...(await times(BATCH, () => say(texts.message() + suffix))));
      yield;
    }
    return all.slice(WARM_UP);
  }
  return { ...agent, say, search, measure };
}

async function tokens(root) {
  const requests = [];
  let minute = 0;
  const model = fakeAnthropic((request) => {
    requests.push({ request, minute });
    return answer(textOf(isCompaction(request) ? DAY.summaryBytes : DAY.answerBytes));
  });
  const agent = launch({ command: commandIn(root), model });
  for (const i of range(DAY.messages)) {
    minute += i % DAY.burst ? 1 : DAY.gapMinutes;
    await agent.say(textOf(DAY.messageBytes));
    await agent.say(""); // Answered once any summary is done.
  }
  const { sent, billed, fresh } = bill(requests);
  return {
    "tokens sent, a message": sent / DAY.messages,
    "tokens billed, a message": billed / DAY.messages,
    "fresh tokens, a message": fresh / DAY.messages,
  };
}

async function* latency(root) {
  const agent = await agentIn(root);
  await agent.say("hello");
  const plain = yield* agent.measure();
  const withTool = yield* agent.measure(" TOOL");
  const [outsize] = await times(1, () => agent.say("x".repeat(3_000_000)));
  return {
    "the core, bytes": statSync(join(root, "planckclaw")).size,
    'first request for "hello", bytes': agent.model.sizes[0],
    "a short message, ms": median(plain),
    "a short message, p99, ms": quantile(plain, 0.99),
    "a short message with a tool call, ms": median(withTool),
    "refusing a 3 MB message, ms": outsize,
  };
}

async function* dayLatency(root) {
  const agent = await agentIn(root, { texts: OF_THE_DAY });
  return {
    "a message of the day, ms": median(yield* agent.measure()),
    "a message of the day with a tool call, ms": median(yield* agent.measure(" TOOL")),
  };
}

/** From the model's first word until the terminal shows it. The rest of the answer comes half a second later. */
async function firstWord(root) {
  let [word, spokenAt] = ["", 0];
  async function* slowly(events) {
    for (const event of events) {
      if (event.type === "content_block_stop") await Bun.sleep(REST_OF_ANSWER_MS);
      yield event;
    }
  }
  const model = fakeAnthropic(async (request) => {
    spokenAt = performance.now();
    return request.stream
      ? sse(slowly(messageEvents(answer(word))))
      : Bun.sleep(REST_OF_ANSWER_MS).then(() => answer(word));
  });
  const terminal = inTerminal(commandIn(root), { env: model.env });
  const all = [];
  for (const i of range(STARTS)) {
    await terminal.shows("> ");
    word = `word${i}`;
    terminal.type("go\r");
    await terminal.shows(word);
    all.push(performance.now() - spokenAt);
    await Bun.sleep(2 * REST_OF_ANSWER_MS);
    terminal.type("\r");
  }
  return { "first word to the terminal, ms": median(all) };
}

/** A memory of some size, and of ten times that. */
async function* growth(root) {
  const figures = {};
  for (const factor of [1, 10]) {
    const skill = (i) => `---\nname: s${i}\ndescription: ${sentence(4)}\n---\n${sentence(200)}`;
    const files = Object.fromEntries([
      ["memory/archive.jsonl", archiveOf(10_000 * factor)],
      ...range(500 * factor, (i) => [`memory/notes/${i}.md`, sentence(60)]),
      ...range(10 * factor, (i) => [`memory/skills/s${i}/SKILL.md`, skill(i)]),
    ]);
    const agent = await agentIn(root, { files, env: { PLANCKCLAW_CLAWS: "skills" } });
    await eventually(async () => !/index/i.test(await agent.search()));
    figures[`a message at ${factor}× memory, ms`] = median(yield* agent.measure());
    figures[`a search at ${factor}× memory, ms`] = median(await times(100, agent.search));
    figures[`the claw bridge at ${factor}× memory, MiB`] = pssBytes(agent.pids().claw) / MIB;
    await agent.stop();
  }
  return figures;
}

/** The kernel's own `maxRSS` would include this process, from which the child was forked. */
async function peakBytes(child) {
  let peak = 0;
  while (child.exitCode === null && !child.signalCode) {
    peak = Number(read(`/proc/${child.pid}/status`).match(/VmHWM:\s*(\d+)/)?.[1] ?? peak);
    await Bun.sleep(PEAK_POLL_MS);
  }
  return peak * KIB;
}

/** A workspace of random bytes: many small files, and one as large as all of those. */
async function backup(root) {
  const dir = folder({ phrase: "correct horse", "memory/workspace/large": "" });
  for (const i of range(WORKSPACE.smallFiles)) {
    for (const name of ["large", `${i}`]) {
      appendFileSync(join(dir, "memory/workspace", name), randomBytes(WORKSPACE.pieceBytes));
    }
  }
  const archive = join(dir, "archive");
  const figures = {};
  for (const [kind, flags] of Object.entries({ plain: [], encrypted: ["--passphrase-file", join(dir, "phrase")] })) {
    const target = folder();
    for (const [verb, where] of Object.entries({ backup: dir, restore: target })) {
      const started = performance.now();
      const command = start([...commandIn(root), verb, archive, ...flags], { dir: where });
      const [{ code, stderr }, peak] = await Promise.all([command.end(), peakBytes(command.child)]);
      if (code) throw new Error(stderr);
      figures[`${verb} of 500 MB, ${kind}, s`] = (performance.now() - started) / 1000;
      figures[`${verb} of 500 MB, ${kind}, peak MiB`] = peak / MIB;
    }
    for (const path of [archive, target]) rmSync(path, { recursive: true });
  }
  return figures;
}

async function* startUp(root) {
  const model = instantModel();
  const dir = folder();
  const empty = await times(STARTS, () => Bun.spawn([BUN, "-e", "0"], { env: {} }).exited);
  const all = [];
  for (const _ of range(STARTS)) {
    const started = performance.now();
    const agent = start(commandIn(root), { dir, env: model.env });
    agent.write("hello\n");
    await agent.out.next();
    all.push(performance.now() - started);
    await agent.end();
    yield;
  }
  return { "launch to first reply, ms": median(all), "`bun -e 0`, ms": median(empty) };
}

async function idle(root) {
  const discord = fakeDiscord();
  // With a copy of Bun, the agent shares none of its pages with this process.
  const bun = join(folder(), "bun");
  copyFileSync(BUN, bun);
  const agent = launch({ model: instantModel(), env: discord.env, args: [], command: commandIn(root, bun) });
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
  const { core, ...others } = pids;
  return {
    "idle memory, MiB": Object.values(pids).reduce((sum, pid) => sum + pssBytes(pid), 0) / MIB,
    ...Object.fromEntries(Object.entries(others).map(([part, pid]) => [`of that, ${part}, MiB`, pssBytes(pid) / MIB])),
    "of that, the core, KiB": pssBytes(core) / KIB,
    [`idle CPU in ${IDLE_MS / 1000} s, ms`]: cpuMs,
  };
}

/** Runs a part for one checkout after another. */
const oneByOne = (part) => async (roots) => {
  const all = [];
  for (const root of roots) {
    random = seeded(1);
    all.push(await part(root).finally(cleanUp));
  }
  return all;
};

/** A machine's speed drifts within seconds. So a part that is timed gives way to the other checkout at each `yield`. */
const inTurns = (part) => async (roots) => {
  const runs = roots.map((root) => ({ steps: part(root), random: seeded(1), figures: undefined }));
  while (runs.some(({ figures }) => !figures)) {
    for (const run of runs) {
      random = run.random;
      run.figures ??= (await run.steps.next()).value;
    }
  }
  await cleanUp();
  return runs.map(({ figures }) => figures);
};

/** Each part, and how often it is run. */
const PARTS = {
  tokens: [oneByOne(tokens), 1],
  latency: [inTurns(latency), 7],
  day: [inTurns(dayLatency), 5],
  word: [oneByOne(firstWord), 1],
  growth: [inTurns(growth), 1],
  backup: [oneByOne(backup), 1],
  start: [inTurns(startUp), 15],
  idle: [oneByOne(idle), 3],
};

const { values, positionals } = parseArgs({ options: { against: { type: "string" } }, allowPositionals: true });
const roots = values.against ? [ROOT, resolve(values.against)] : [ROOT];
const unknown = positionals.find((name) => !PARTS[name]);
if (unknown) throw new Error(`There is no part ${unknown}. There are: ${Object.keys(PARTS).join(", ")}.`);
const shown = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 20 ? 2 : 0 });
const row = (cells) => console.log(`| ${cells.join(" | ")} |`);

console.log(`${cpus().length} × ${cpus()[0].model}, Linux ${release()}, Bun ${Bun.version}\n`);
const heading = ["Measure", "Figure", ...(values.against ? ["Against", "Ratio"] : [])];
row(heading);
row(heading.map(() => "---"));
try {
  for (const root of roots) await run([BUN, join(root, "build.ts")]);
  for (const name of positionals.length ? positionals : Object.keys(PARTS)) {
    const [part, count] = PARTS[name];
    const runs = [];
    for (const _ of range(count)) runs.push(await part(roots));
    for (const measure of Object.keys(runs[0][0])) {
      const figures = roots.map((_, i) => shown(median(runs.map((pair) => pair[i][measure]))));
      const ratio = () => median(runs.map(([ours, theirs]) => ours[measure] / theirs[measure]));
      row([measure, ...figures, ...(values.against ? [`${ratio().toFixed(2)}×`] : [])]);
    }
  }
} finally {
  await cleanUp();
}
process.exit();
