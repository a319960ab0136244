// Long runs of the whole product. The tests run them briefly, the soak at length.

import assert from "node:assert/strict";
import { readdirSync, readlinkSync } from "node:fs";
import { pssBytes } from "../../toolkit/status.ts";
import { hurried, launch } from "./agent.ts";
import { fakeAnthropic } from "./anthropic.ts";
import { fakeDiscord } from "./discord.ts";
import { eventually, folder, isAlive, MIB, range, seeded } from "./harness.ts";

const textFor = (i, random) =>
  random() < 0.2 ? `use get_time {"n":${i}}` : `message ${i} ${"é📊".repeat(random() * 20)}.`;
const isAnswer = (text, reply) => (text.startsWith("use") ? reply.startsWith("result: ") : reply === `re: ${text}`);

/** Each message is answered once and in order, and stored once; memory and open files stay flat. */
export async function marathon(count, seed) {
  const random = seeded(seed);
  const agent = launch();
  const [said, samples] = [[], []];
  for (let i = 1; i <= count; i++) {
    const text = textFor(i, random);
    const reply = await agent.say(text);
    assert.ok(isAnswer(text, reply), `${text} got ${reply}`);
    said.push(text, reply);
    agent.model.requests.all.length = 0;
    if (i % (count / 10)) continue;
    const pids = [agent.child.pid, ...Object.values(agent.pids())];
    const sum = (measure) => pids.reduce((total, pid) => total + measure(pid), 0);
    samples.push({
      mebibytes: Math.round(sum(pssBytes) / MIB),
      files: sum((pid) => readdirSync(`/proc/${pid}/fd`).length),
    });
  }
  await agent.say("");
  assert.deepEqual(agent.stored(), said);
  assert.deepEqual(agent.model.refused, []);
  const peak = (part, key) => Math.max(...part.map((sample) => sample[key]));
  const [early, late] = [samples.slice(0, 5), samples.slice(5)];
  assert.ok(peak(late, "files") <= peak(early, "files") + 2, JSON.stringify(samples));
  if (count >= 5000) assert.ok(peak(late, "mebibytes") <= peak(early, "mebibytes") * 1.2, JSON.stringify(samples));
  return `PSS ${samples.map((sample) => sample.mebibytes).join(" ")} MiB; open files ${samples.map((sample) => sample.files).join(" ")}`;
}

function runningIn(dir) {
  return readdirSync("/proc").filter((pid) => {
    try {
      return readlinkSync(`/proc/${pid}/cwd`) === dir && /^\d/.test(pid) && isAlive(pid);
    } catch {
      return false;
    }
  });
}

/** Kills a random process at a random instant of a busy conversation on Discord, again and again. */
export async function kills(count, seed) {
  const random = seeded(seed);
  const [dir, discord, model] = [folder(), fakeDiscord({ bucketSize: 999 }), fakeAnthropic()];
  const files = { "discord.ts": hurried("bridges/interact.ts", { IDENTIFY_GAP_MS: 0 }) };
  const env = { ...discord.env, HISTORY_MAX: "8", HISTORY_KEEP: "4" };
  const begin = () => launch({ dir, model, env, files, args: ["--interact", "./discord.ts"] });
  const answered = [];
  let agent = begin();
  let sent = 0;

  async function exchange() {
    const text = textFor(++sent, random);
    discord.write(text);
    const { content } = await discord.posts.next();
    if (isAnswer(text, content)) answered.push(text);
    else assert.match(content, /interrupted/, `${text} got ${content}`);
    model.requests.all.length = 0;
  }

  async function kill() {
    const [part, pid] = Object.entries({ launcher: agent.child.pid, ...agent.pids() })[Math.floor(random() * 5)];
    await Bun.sleep(random() * 30); // The instant of the kill.
    process.kill(pid, "SIGKILL");
    if (part !== "launcher") return eventually(() => (agent.state()?.parts[part].pid ?? pid) !== pid);
    await eventually(() => !runningIn(dir).length);
    agent = begin();
    await eventually(() => agent.state()?.pid === agent.child.pid);
  }

  await discord.opened.next();
  for (const _ of range(count)) {
    await exchange();
    let over = false;
    const killing = kill().finally(() => {
      over = true;
    });
    while (!over) await exchange();
    await killing;
  }
  await exchange();
  await agent.stop();
  await eventually(() => !runningIn(dir).length);
  const asked = agent.stored().filter((_, i) => i % 2 === 0);
  assert.equal(discord.posts.all.length, sent, "A message was answered twice.");
  assert.equal(new Set(asked).size, asked.length, "An exchange is stored twice.");
  assert.deepEqual(
    asked.filter((text) => answered.includes(text)),
    answered,
  );
  return `${answered.length} answers, ${sent - answered.length} notices`;
}
