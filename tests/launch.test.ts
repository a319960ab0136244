import { chownSync, existsSync, mkdirSync, readdirSync, rmSync, statSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { launch, planckclaw } from "./support/agent.ts";
import { answer, fakeAnthropic, isCompaction, KEY, message, parrot, toolUse } from "./support/anthropic.ts";
import { BUN, eventually, exchanges, folder, isAlive, ROOT, range, read, run, utf16 } from "./support/harness.ts";

const SLOW_CLAW = `#!/bin/sh
#TOOLS:{"name":"slow","description":"","input_schema":{"type":"object"}}
echo $$ >>ran
exec sleep 600
`;
const slowPid = async (dir) => {
  await eventually(() => read(dir, "ran").endsWith("\n"));
  return Number(read(dir, "ran"));
};

test("with no keys, a piped question is answered through a real tool call", async () => {
  const { code, stdout, stderr } = await planckclaw([], { input: "what time is it?\n" });
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  expect(stdout).toMatch(/^\[offline, not a model\] .*Unix time \d+$/);
});

test("the offline brain says how to connect a model, and never compacts", async () => {
  const dir = folder({ "memory/history.jsonl": exchanges(101) });
  const { stdout } = await planckclaw([], { dir, input: 'hello\nmemory_save {"text":"Tea"}\n' });
  expect(stdout).toMatch(/ANTHROPIC_API_KEY.*\n.*Saved/);
  expect(read(dir, "memory/history.jsonl")).toContain(exchanges(101));
  expect(read(dir, "memory/summary.md")).toBe("");
});

test("300 messages with tools, compactions and a restart keep every exchange", async () => {
  const [dir, model] = [folder(), fakeAnthropic()];
  const said = range(300, (i) => (i % 5 ? `message ${i}` : `use system_status {"n":${i}}`));
  for (const half of [said.slice(0, 150), said.slice(150)]) {
    expect(await planckclaw([], { dir, env: model.env, input: `${half.join("\n")}\n` })).toMatchObject({
      code: 0,
      stderr: "",
    });
  }
  const stored = launch({ dir }).stored();
  expect(stored.filter((_, i) => i % 2 === 0)).toEqual(said);
  expect(stored.filter((text) => /^(re: message|result: Uptime)/.test(text))).toHaveLength(300);
  expect(model.requests.all.filter(isCompaction)).toHaveLength(3);
  expect(model.refused).toEqual([]);
});

test("with piped input, it exits only once memory has settled", async () => {
  const dir = folder({ "memory/history.jsonl": exchanges(100) });
  expect((await planckclaw([], { dir, env: fakeAnthropic().env, input: "hi" })).stdout).toBe("re: hi");
  expect(read(dir, "memory/summary.md")).toBe("A summary.");
});

test("the first request for hello is at most 2,500 bytes", async () => {
  const agent = launch();
  await agent.say("hello");
  expect(agent.model.seen[0].bytes).toBeLessThanOrEqual(2500);
});

test.each(["core", "brain", "claw"])(
  "when the %s dies during parallel calls, the owner is told and no tool runs twice",
  async (part) => {
    const agent = launch({ files: { "claws/slow": SLOW_CLAW } });
    agent.model.respond = () =>
      message(
        ["get_time", "slow", "get_time"].map((name) => toolUse(name)),
        "tool_use",
      );
    agent.send("go");
    agent.send("waiting");
    const tool = await slowPid(agent.dir);
    agent.model.respond = parrot;
    process.kill(agent.pids()[part], "SIGKILL");
    expect(await agent.reply()).toContain("interrupted");
    expect(await agent.reply()).toBe("re: waiting");
    expect(read(agent.dir, "ran")).toBe(`${tool}\n`);
    expect(agent.model.refused).toEqual([]);
    await eventually(() => !isAlive(tool));
  },
);

test.each(["SIGINT", "SIGTERM", "SIGKILL"])("%s of the launcher leaves no process", async (signal) => {
  const agent = launch({
    files: {
      "claws/slow": SLOW_CLAW,
      "claws/own.ts": "export const start = () => Bun.write('own', String(process.pid));",
    },
  });
  agent.send("use slow");
  const pids = [await slowPid(agent.dir), ...Object.values(agent.pids())];
  await eventually(() => read(agent.dir, "own"));
  await agent.stop(signal);
  await eventually(() => ![...pids, Number(read(agent.dir, "own"))].some(isAlive));
  expect(await launch({ dir: agent.dir }).say("again")).toBe("re: again");
});

test("a second launcher on the same memory is refused", async () => {
  const agent = launch();
  await agent.say("hi");
  expect(await planckclaw([], { dir: agent.dir })).toMatchObject({
    code: 78,
    stderr: expect.stringContaining("already running"),
  });
  expect(await agent.say("still here")).toBe("re: still here");
});

test("two agents on other memory share the default FIFO setting", async () => {
  const agents = range(2, () => launch({ env: { PLANCKCLAW_FIFO_DIR: "" } }));
  expect(await Promise.all(agents.map((agent, i) => agent.say(`I am ${i}`)))).toEqual(["re: I am 0", "re: I am 1"]);
  const [one, two] = agents.map((agent) => agent.state().fifoDir);
  expect(one).not.toBe(two);
  expect(statSync(one).mode & 0o777).toBe(0o700);
  expect(readdirSync(one)).toHaveLength(6);
  await Promise.all(agents.map((agent) => agent.stop()));
  for (const dir of [one, two]) if (dir !== "/tmp/planckclaw") rmSync(dir, { recursive: true });
});

test("a FIFO folder that is a symlink or someone else's is refused", async () => {
  const [linked, foreign] = [folder(), folder()];
  symlinkSync(folder(), join(linked, "fifo"));
  expect((await planckclaw([], { dir: linked })).stderr).toContain("is a symlink");
  mkdirSync(join(foreign, "fifo"));
  if (process.getuid() === 0) chownSync(join(foreign, "fifo"), 1, 1);
  const env = process.getuid() === 0 ? {} : { PLANCKCLAW_FIFO_DIR: "/usr" };
  expect((await planckclaw([], { dir: foreign, env })).stderr).toContain("belongs to someone else");
});

test("a bridge that keeps crashing stops it with a clear line", async () => {
  const agent = launch({ files: { bad: "#!/bin/sh\nexit 9\n" }, args: ["--interact", "./wire", "--brain", "./bad"] });
  expect(await agent.child.exited).toBe(1);
  expect((await agent.end()).stderr).toContain("The brain bridge exited with 9, 5 times in a row");
});

test.each([
  ["export, quotes and comments", "# note\nexport PLANCKCLAW_MODEL = 'claude-opus-5-5' # best\nX=$(touch ran)\n"],
  ["a BOM and CRLF", '\ufeffPLANCKCLAW_MODEL="claude-opus-5-5"\r\n'],
  ["UTF-16", utf16("PLANCKCLAW_MODEL=claude-opus-5-5\r\n")],
])("config.env is read with %s", async (_, config) => {
  const agent = launch({ files: { "config.env": config } });
  await agent.say("hi");
  expect(agent.request().model).toBe("claude-opus-5-5");
  expect(existsSync(join(agent.dir, "ran"))).toBe(false);
});

test.each([
  ["\nHISTORY_MAX=lots\n", /config.env line 2: HISTORY_MAX must be a whole number/],
  ["just words\n", /line 1: expected NAME=value/],
  ['ANTHROPIC_API_KEY="sk CANARY"\n', /line 1: ANTHROPIC_API_KEY must be [^C]*CII[^C]*$/],
  ["PLANCKCLAW_INTERACT=discord\n", /needs DISCORD_BOT_TOKEN/],
])("a wrong setting is named: %j", async (config, expected) => {
  expect(await planckclaw([], { dir: folder({ "config.env": config }) })).toMatchObject({
    code: 78,
    stderr: expect.stringMatching(expected),
  });
});

test("each process gets only its own secrets, and the debug log has none", async () => {
  const claw = '#!/bin/sh\n#TOOLS:{"name":"env"}\nenv\n';
  const agent = launch({
    env: { DISCORD_BOT_TOKEN: "CANARY-bot", PLANCKCLAW_DEBUG: "1" },
    files: { "claws/env": claw },
  });
  expect(await agent.use("env")).toMatch(/^result: (?!.*CANARY).*PATH=/s);
  const secrets = (part) => read(`/proc/${agent.pids()[part]}/environ`).match(/\w+(?==[^\0]*CANARY)/g);
  expect(["core", "claw", "brain", "interact"].map(secrets)).toEqual([
    null,
    null,
    ["ANTHROPIC_API_KEY"],
    ["DISCORD_BOT_TOKEN"],
  ]);
  await agent.say(`my key is ${KEY}`);
  await agent.err.find((line) => line.includes("brain >") && line.includes("re: my key is [secret]"));
  expect(agent.err.all.join()).not.toContain("CANARY");
});

test.each(["ping\n", "ping"])("the shell bridge in the docs works through --interact: %j", async (input) => {
  const [, script] = read(ROOT, "docs/bridges.md").match(/```sh\n(#!.*?)```/s);
  const model = fakeAnthropic(() => answer("pong"));
  const { stdout, code } = await planckclaw(["--interact", "./chat.sh"], {
    dir: folder({ "chat.sh": script }),
    env: model.env,
    input,
  });
  expect({ code, stdout }).toEqual({ code: 0, stdout: "pong" });
});

test("--help, --version and bad arguments", async () => {
  expect((await planckclaw(["--version"])).stdout).toMatch(/^planckclaw \d/);
  for (const command of ["", "init", "doctor", "status", "service", "backup", "restore", "import"]) {
    expect(await planckclaw([command, "--help"].filter(Boolean))).toMatchObject({
      code: 0,
      stdout: expect.stringContaining(`Usage: planckclaw ${command}`),
    });
  }
  for (const args of [["--nope"], ["nope"], ["status", "--nope"], ["restore"]])
    expect((await planckclaw(args)).code).toBe(2);
});

test("the already running message points to ask, as it is typed here", async () => {
  const agent = launch();
  await agent.say("hi");
  expect((await planckclaw([], { dir: agent.dir })).stderr).toContain(`bun ${ROOT}/launch.ts ask`);
  expect((await planckclaw(["nope"], { dir: ROOT, env: { HOME: agent.dir } })).stderr).toContain(
    "bun launch.ts --help",
  );
});

test("a stop file and a progress FIFO break neither a start, a restart nor the clean-up", async () => {
  const dir = folder();
  const leave = () => run(["sh", "-c", "mkdir -p fifo; touch fifo/stop; mkfifo fifo/progress"], { dir });
  await leave();
  const agent = launch({ dir });
  expect(await agent.say("hi")).toBe("re: hi");
  await leave();
  process.kill(agent.pids().core, "SIGKILL");
  await agent.err.find((line) => line.includes("Restarting"));
  expect(await agent.say("!help")).toContain("!status");
  expect(await agent.stop()).toBe(0);
  expect(readdirSync(join(dir, "fifo"))).toHaveLength(6);
});

test("a core that dies while a claw looks at a summary leaves no answer behind for the next one", async () => {
  const claw = `export const hooks = {
    round({ purpose }, { read, write }) {
      if (purpose !== "summary" || read("crashed")) return;
      write("crashed", "yes");
      process.kill(JSON.parse(read(".run.json")).parts.core.pid, "SIGKILL");
    },
  };`;
  const agent = launch({ files: { "claws/crash.ts": claw, "memory/history.jsonl": exchanges(100) } });
  expect(await agent.say("one")).toBe("re: one");
  await agent.err.find((line) => line.includes("Restarting"));
  expect([await agent.say("two"), await agent.say("three")]).toEqual(["re: two", "re: three"]);
});

test("a compaction that was cut short in a thread is undone at the next start", async () => {
  const agent = launch({
    files: {
      "memory/threads/7/history.jsonl": exchanges(3),
      "memory/threads/7/history.jsonl.tmp": exchanges(3).slice(exchanges(2).length),
      "memory/threads/7/archive.jsonl": `older\n${exchanges(2)}`,
      "memory/threads/stray": "",
    },
  });
  await agent.say("hi");
  expect(agent.file("threads/7/archive.jsonl")).toBe("older\n");
  expect(readdirSync(join(agent.memory, "threads/7")).sort()).toEqual(["archive.jsonl", "history.jsonl"]);
});

test("a memory folder that the settings name is announced when it is made, and only then", async () => {
  const options = { dir: folder(), env: { PLANCKCLAW_DIR: "typo" } };
  expect((await planckclaw([], options)).stderr).toBe(`planckclaw: Making a new memory folder, ${options.dir}/typo`);
  expect((await planckclaw([], options)).stderr).toBe("");
});

test.each([
  ["arch", "arm64"],
  ["platform", "darwin"],
])("with the %s %s, it says in one line what it needs", async (name, value) => {
  const dir = folder({ "other.ts": `Object.defineProperty(process, "${name}", { value: "${value}" });` });
  const other = (...args) => run([BUN, "--preload", "./other.ts", join(ROOT, "launch.ts"), ...args], { dir });
  expect(await other()).toMatchObject({ code: 78, stderr: expect.stringMatching(/^[^\n]*Linux on x86-64[^\n]*$/) });
  expect(existsSync(join(dir, "memory"))).toBe(false);
  expect((await other("--help")).code).toBe(0);
});
