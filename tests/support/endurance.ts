// Long runs of the whole product over a fake Discord. The tests run them briefly, the soak at length.
//
// Both runs play the same scenes. Each scene checks what the chat was sent, and notes what must be stored.
// Every message holds a number of its own, so that no reply can pass for another's.

import assert from "node:assert/strict";
import { readdirSync, readlinkSync } from "node:fs";
import { journalFiles, parseEntries } from "../../claws/journal.ts";
import { hurried, launch, planckclaw } from "./agent.ts";
import { answer, fakeAnthropic, isCompaction, lastSaid, messageEvents, parrot, sse } from "./anthropic.ts";
import { CHANNEL, fakeDiscord } from "./discord.ts";
import { eventually, folder, isAlive, KIB, parseLines, range, read, seeded } from "./harness.ts";

const NOTICE = /^I was interrupted/;
const FAILURE = /^(I'm temporarily unavailable|I could not answer)/;
const STOPPED = /^Stopped\./;
const REQUEST = /^Run this\?.*!approve (\w+)/s;
const FOLLOW_UP = /^(re: )?\[The owner has answered request (\w+)\./;
const HELD = /^error: Not run yet/;
const SAMPLES = 10;

/** An owner's claw, with a tool that needs approval and one that hangs. */
const CLAW = `
import { appendFileSync } from "node:fs";
const noted = (name, work) => ({
  name,
  run({ n }, context) {
    appendFileSync(name + ".log", n + "\\n");
    return work(n, context);
  },
});
export const tools = [
  noted("pay", (n) => "paid " + n),
  noted("hang", (_, { spawn }) => spawn(["sleep", "600"]).exited),
];
export const hooks = { call: ({ name }) => (name === "pay" ? { hold: "It costs money." } : undefined) };`;

const FILES = {
  "claws/soak.ts": CLAW,
  "brain.ts": hurried("bridges/brain.ts", { BACKOFF_MS: 1 }),
  "discord.ts": hurried("bridges/interact.ts", { IDENTIFY_GAP_MS: 0, PREVIEW_AFTER_MS: 20, PREVIEW_GAP_MS: 20 }),
};

// ---------------------------------------------------------------- The model

/** The first half of a stream. Then it ends, or waits for `ending`. */
async function* halfAnswer(ending) {
  yield* messageEvents(answer("Half an answer")).slice(0, 5);
  await ending;
}

/** Echoes, but for a message that starts with "break", "fail" or "hang". Those break once, always, or never end. */
function unsteadyModel() {
  const heard = new Set();
  const model = fakeAnthropic((request) => {
    const said = isCompaction(request) ? "" : lastSaid(request);
    const isFirstTry = !heard.has(said);
    heard.add(said);
    model.requests.all.length = 0;
    if (said.startsWith("hang")) return sse(halfAnswer(new Promise(() => {})));
    if (said.startsWith("fail") || (said.startsWith("break") && isFirstTry)) return sse(halfAnswer());
    return parrot(request);
  });
  return Object.assign(model, { heard });
}

/** The whole answer to a text, as a pattern or as itself. */
function answerTo(text) {
  if (text.startsWith("use get_time")) return /^result: .*Unix time \d+$/;
  return text.startsWith("use pay") ? HELD : `re: ${text}`;
}

const fits = (text, expected) => (typeof expected === "string" ? text === expected : expected.test(text));

// ---------------------------------------------------------------- The owner's side

async function openWorld(seed, settings) {
  const [dir, discord, model] = [folder(), fakeDiscord({ bucketSize: 999 }), unsteadyModel()];
  const env = { ...discord.env, PLANCKCLAW_CLAWS: "threads", PLANCKCLAW_BRAIN: "./brain.ts", ...settings };
  const world = {
    dir,
    discord,
    model,
    env,
    random: seeded(seed),
    channels: [CHANNEL, ...range(2, () => discord.addChannel({ type: 11, parent_id: CHANNEL }))],
    begin: () => launch({ dir, model, env, files: FILES, args: ["--interact", "./discord.ts"] }),
    /** How many kills have begun, and how many of them the agent has recovered from. */
    kills: 0,
    recoveries: 0,
    /** By text, the channel that it was written in, and whether its answer arrived. */
    sent: new Map(),
    approved: [],
    postsChecked: 0,
    counts: { messages: 0, notices: 0 },
  };
  world.agent = world.begin();
  await discord.opened.next();
  return world;
}

const pick = ({ random }, items) => items[Math.floor(random() * items.length)];
const numbersIn = ({ dir }, file) => parseLines(read(dir, file));

/** A text that no other message has. */
function textFor(world, start) {
  const n = ++world.counts.messages;
  return start.startsWith("use ") ? `${start} {"n":${n}}` : `${start} ${n} ${"é📊".repeat(world.random() * 20)}.`;
}

function write(world, text, channel) {
  world.sent.set(text, { channel });
  return world.discord.write(text, { channel_id: channel }).id;
}

/** Whether the chat bridge has taken these messages, and has nothing left to ask or to post. */
function isDone({ dir }, ids) {
  const { seen, queue, turn, outbox } = JSON.parse(read(dir, "memory/.discord.json"));
  return ids.every((id) => seen.includes(id)) && !turn && !queue.length && !outbox.length;
}

/** Waits until these messages are dealt with, and returns the posts that have not been checked yet. */
async function postsFor(world, ids) {
  await eventually(() => isDone(world, ids));
  const posts = world.discord.posts.all.slice(world.postsChecked);
  world.postsChecked += posts.length;
  world.counts.notices += posts.filter((post) => NOTICE.test(post.content)).length;
  return posts;
}

/** The posts must be these, in this channel. Only after a kill may a notice stand for one, or the last be missing. */
function expectPosts(world, posts, channel, expected, missingMax = 0) {
  const detail = `Expected ${expected.join(" + ")} in ${channel}, and got ${JSON.stringify(posts)}`;
  const leastCount = world.wasHit() ? expected.length - missingMax : expected.length;
  assert.ok(posts.length >= leastCount && posts.length <= expected.length, detail);
  for (const [i, { content, channel_id }] of posts.entries()) {
    assert.equal(channel_id, channel, detail);
    assert.ok(fits(content, expected[i]) || (world.wasHit() && NOTICE.test(content)), detail);
  }
}

/** Checks the one reply to a text, and notes whether it was the answer. */
function expectAnswer(world, posts, text) {
  const entry = world.sent.get(text);
  expectPosts(world, posts, entry.channel, [text.startsWith("fail") ? FAILURE : answerTo(text)]);
  entry.answered = fits(posts[0].content, answerTo(text));
  return entry.answered;
}

/** Runs `planckclaw ask`, which must print its own answer or fail. */
async function ask(world, text) {
  const entry = { channel: CHANNEL };
  world.sent.set(text, entry);
  const result = await planckclaw(["ask", text], { dir: world.dir, env: { ...world.model.env, ...world.env } });
  entry.answered = result.code === 0;
  const isRight = entry.answered ? fits(result.stdout, answerTo(text)) : !result.stdout && world.wasHit();
  assert.ok(isRight, `ask ${text} gave ${JSON.stringify(result)}`);
}

// ---------------------------------------------------------------- The scenes

async function exchange(world, start, channel = pick(world, world.channels)) {
  const text = textFor(world, start);
  expectAnswer(world, await postsFor(world, [write(world, text, channel)]), text);
}

/** A message in each channel at once, and callers of `ask` beside them. */
async function crowd(world, callers) {
  const asks = Promise.all(range(callers, () => ask(world, textFor(world, pick(world, ["message", "break"])))));
  const texts = world.channels.map(() => textFor(world, "message"));
  const ids = texts.map((text, i) => write(world, text, world.channels[i]));
  await asks;
  const byChannel = Object.groupBy(await postsFor(world, ids), (post) => post.channel_id);
  for (const [i, text] of texts.entries()) expectAnswer(world, byChannel[world.channels[i]] ?? [], text);
}

/** The turn and the stop share one reply. A kill can end the turn first, and then each has its own. */
async function stop(world, start) {
  const [text, channel] = [textFor(world, start), pick(world, world.channels)];
  const n = world.counts.messages;
  const id = write(world, text, channel);
  const hangs = () => (start === "hang" ? world.model.heard.has(text) : numbersIn(world, "hang.log").includes(n));
  await eventually(() => hangs() || isDone(world, [id]));
  const stopId = world.discord.write(pick(world, ["!stop", "/stop"]), { channel_id: channel }).id;
  const posts = await postsFor(world, [id, stopId]);
  const hasTwo = posts.length > 1 && world.wasHit();
  expectPosts(world, posts, channel, hasTwo ? [STOPPED, /^(Nothing is running|Stopped)/] : [STOPPED]);
}

/** Has the model make a call that is held, and returns the request's id if the owner was shown one. */
async function hold(world, text, channel, byAsk) {
  if (byAsk) await ask(world, text);
  // The request that `ask` caused is ahead of the reply to any later message.
  const own = byAsk ? textFor(world, "message") : text;
  const posts = await postsFor(world, [write(world, own, channel)]);
  expectAnswer(world, posts.slice(-1), own);
  expectPosts(world, posts.slice(0, -1), channel, [REQUEST], 1);
  return posts[0].content.match(REQUEST)?.[1];
}

/** The owner answers a request twice, and the task goes on. A restart drops the request, or the follow-up. */
async function approval(world, verb, byAsk) {
  const channel = byAsk ? CHANNEL : pick(world, world.channels);
  const text = textFor(world, "use pay");
  const n = world.counts.messages;
  const id = await hold(world, text, channel, byAsk);
  if (!id) return;
  assert.ok(!numbersIn(world, "pay.log").includes(n), `${text} ran before it was approved.`);
  world.sent.set(id, { channel });
  if (verb === "approve") world.approved.push(n);

  const ids = range(2, () => world.discord.write(`!${verb} ${id}`, { channel_id: channel }).id);
  const outcome = verb === "approve" ? `paid ${n}` : "Denied\\.";
  const gone = `Error: No request ${id} is waiting.*`;
  const either = (...patterns) => new RegExp(`^(${patterns.join("|")})$`);
  const hasFollowedUp = () => world.discord.posts.all.length >= world.postsChecked + ids.length + 1;
  await eventually(() => hasFollowedUp() || world.wasHit());

  // Once a message has been answered, no follow-up is left to come.
  const posts = await postsFor(world, ids);
  for (let answered = false; !answered; ) {
    const last = textFor(world, "message");
    posts.push(...(await postsFor(world, [write(world, last, channel)])));
    answered = expectAnswer(world, posts.splice(-1), last);
  }
  const replies = world.wasHit() ? range(2, () => either(outcome, gone)) : [either(outcome), either(gone)];
  const followUps = posts.filter((post) => FOLLOW_UP.test(post.content));
  const others = posts.filter((post) => !followUps.includes(post));
  expectPosts(world, [...others, ...followUps], channel, [...replies, FOLLOW_UP], 1);
  world.sent.get(id).answered = followUps.length > 0;
  if (posts.some((post) => post.content === `paid ${n}`)) assert.ok(numbersIn(world, "pay.log").includes(n));
}

/** Each scene, after its number of copies in the deck. */
const SCENES = [
  [120, (world) => exchange(world, "message")],
  [30, (world) => exchange(world, "use get_time")],
  [10, (world) => exchange(world, "break")],
  [5, (world) => exchange(world, "fail")],
  [5, (world) => crowd(world, 0)],
  [1, (world) => crowd(world, 2)],
  [2, (world) => stop(world, "hang")],
  [1, (world) => stop(world, "use hang")],
  [1, (world) => approval(world, "approve", false)],
  [1, (world) => approval(world, "deny", false)],
  [1, (world) => approval(world, "approve", true)],
];

/** Deals out the scenes like cards, so that a short run sees each. None is in the deck over `copiesMax` times. */
function* scenes({ random }, copiesMax) {
  for (;;) {
    const deck = SCENES.flatMap(([copies, scene]) => Array(Math.min(copies, copiesMax)).fill(scene));
    while (deck.length) yield* deck.splice(random() * deck.length, 1);
  }
}

/** A scene was hit if a kill, or the recovery from one, overlaps it. Only then may it end in a notice. */
function play(world, scene) {
  const { recoveries } = world;
  world.wasHit = () => world.kills > recoveries;
  return scene(world);
}

// ---------------------------------------------------------------- The end of a run

function runningIn(dir) {
  return readdirSync("/proc").filter((pid) => {
    try {
      return readlinkSync(`/proc/${pid}/cwd`) === dir && /^\d/.test(pid) && isAlive(pid);
    } catch {
      return false;
    }
  });
}

/** The messages that came with only the end of their channel, since a core was killed while it read the start. */
function withCutChannel({ agent, sent }) {
  const starts = journalFiles(agent.memory).flatMap((file) => parseEntries(read(file)));
  const isCut = ({ type, text, channel }) =>
    type === "start" && sent.has(text) && !["ask", CHANNEL, `thread:${sent.get(text).channel}`].includes(channel);
  return new Set(starts.filter(isCut).map(({ text }) => text));
}

/** A conversation holds each answered exchange of its channel once and whole, and none of another's. */
function checkStored(world, channel) {
  const { agent, sent } = world;
  const cut = world.kills ? withCutChannel(world) : new Set();
  const homeOf = (text) => (cut.has(text) ? CHANNEL : sent.get(text)?.channel);
  const path = channel === CHANNEL ? "" : `threads/${channel}/`;
  const lines = parseLines(agent.file(`${path}archive.jsonl`) + agent.file(`${path}history.jsonl`));
  const stored = new Set();
  for (let i = 0; i < lines.length; i += 2) {
    const [text, reply] = [lines[i].content, lines[i + 1]?.content];
    const key = text.match(FOLLOW_UP)?.[2] ?? text;
    assert.equal(homeOf(key), channel, `${text} is stored in the wrong conversation.`);
    assert.ok(fits(reply, answerTo(text)), `${text} is stored with ${reply}`);
    assert.ok(!stored.has(key), `${text} is stored twice.`);
    stored.add(key);
  }
  for (const [text, entry] of sent) {
    if (entry.answered && homeOf(text) === channel) assert.ok(stored.has(text), `${text} was answered, and is lost.`);
  }
}

async function closeWorld(world) {
  const { agent, approved, dir, discord, model } = world;
  for (const channel of world.channels) await play(world, () => exchange(world, "message", channel));
  await eventually(() => discord.shown().length === discord.posts.all.length); // No preview is left.
  await agent.stop();
  await eventually(() => !runningIn(dir).length);
  assert.equal(discord.posts.all.length, world.postsChecked, "A post answers nothing.");
  assert.deepEqual([model.refused, discord.violations], [[], []]);
  for (const channel of world.channels) checkStored(world, channel);
  const paid = numbersIn(world, "pay.log");
  const due = approved.filter((n) => paid.includes(n));
  assert.deepEqual(paid, due, "A held call ran twice, or without approval.");
}

// ---------------------------------------------------------------- The runs

/** A process's own memory. Its share of Bun's code would vary with whatever else runs on the machine. */
const ownKibibytes = (pid) => Number(read(`/proc/${pid}/smaps_rollup`).match(/^Pss_Anon:\s*(\d+)/m)[1]);

/** With nothing going wrong, no message gets a notice, and memory and open files stay flat. */
export async function marathon(count, seed) {
  const world = await openWorld(seed, {});
  const deck = scenes(world, Math.ceil(count / 50));
  const samples = [];
  for (const i of range(SAMPLES)) {
    while (world.counts.messages < (count * (i + 1)) / SAMPLES) await play(world, deck.next().value);
    await play(world, () => exchange(world, "message")); // After it, a claw that was stopped runs again.
    const sum = (measure) => runningIn(world.dir).reduce((total, pid) => total + measure(pid), 0);
    const files = sum((pid) => readdirSync(`/proc/${pid}/fd`).length);
    samples.push({ mebibytes: Math.round(sum(ownKibibytes) / KIB), files });
  }
  await closeWorld(world);
  const all = (key) => samples.map((sample) => sample[key]);
  // A heap rises and falls between collections, so each half of the run is judged by its median.
  const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];
  const growth = (key) => median(all(key).slice(SAMPLES / 2)) / median(all(key).slice(0, SAMPLES / 2));
  const figures = `memory ${all("mebibytes").join(" ")} MiB; open files ${all("files").join(" ")}`;
  assert.ok(growth("files") <= 1.05, figures);
  if (count >= 5000) assert.ok(growth("mebibytes") <= 1.2, figures);
  return figures;
}

/** Kills a random process at a random instant, and waits until the agent is whole again. */
async function kill(world, random) {
  const { agent, dir } = world;
  const [part, pid] = pick({ random }, Object.entries({ launcher: agent.child.pid, ...agent.pids() }));
  await Bun.sleep(random() ** 2 * 400); // The instant of the kill.
  world.kills += 1;
  process.kill(pid, "SIGKILL");
  if (part !== "launcher") await eventually(() => (agent.state()?.parts[part].pid ?? pid) !== pid);
  // A caller of `ask` may have started an agent of its own meanwhile, and ours then gives way.
  while (part === "launcher" && (world.agent === agent || world.agent.child.exitCode !== null)) {
    await eventually(() => !runningIn(dir).length);
    const next = world.begin();
    await eventually(() => next.state()?.pid === next.child.pid || next.child.exitCode !== null);
    world.agent = next;
  }
  world.recoveries += 1;
}

/** Plays the scenes while process after process is killed. Short histories make compactions frequent. */
export async function kills(count, seed) {
  const world = await openWorld(seed, { HISTORY_MAX: "8", HISTORY_KEEP: "4" });
  const deck = scenes(world, 3);
  const random = seeded(-seed);
  for (const i of range(count)) {
    await play(world, () => exchange(world, "message"));
    const killing = kill(world, random);
    const playing = async () => {
      while (world.recoveries === i) await play(world, deck.next().value);
    };
    await Promise.all([killing, playing()]);
  }
  await closeWorld(world);
  return `${world.counts.messages} messages, ${world.counts.notices} notices`;
}
