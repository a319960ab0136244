import { existsSync, mkdirSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { LAUNCH, launch, planckclaw } from "./support/agent.ts";
import { BUN, folder, inTerminal, read, run } from "./support/harness.ts";

test("status shows processes, restarts, history and jobs", async () => {
  const env = { PLANCKCLAW_CLAWS: "schedule" };
  const agent = launch({ env });
  await agent.use("schedule_add", { text: "tea", at: "2099-01-01T10:00" });
  const { brain } = agent.pids();
  process.kill(brain, "SIGKILL");
  await agent.err.find((line) => line.includes("Restarting"));
  await agent.say("hi");
  const status = JSON.parse((await planckclaw(["status", "--json"], { dir: agent.dir, env })).stdout);
  expect(status).toMatchObject({ running: true, history: { lines: 4 }, jobs: [{ text: "tea" }] });
  expect(status.processes.find((p) => p.part === "brain").restarts).toBe(1);
  expect(status.processes.filter((p) => p.pssBytes > 0)).toHaveLength(5);
  await agent.stop("SIGKILL");
  expect(await planckclaw(["status"], { dir: agent.dir, env })).toMatchObject({
    code: 3,
    stdout: expect.stringMatching(/^Not running.*2099-01-01 10:00: tea/s),
  });
});

test.runIf(Bun.which("systemd-analyze"))("service installs a unit for each folder, which systemd accepts", async () => {
  const home = folder();
  for (const name of ["one", "100% $two"]) {
    mkdirSync(join(home, name));
    expect((await planckclaw(["service", "--install"], { dir: join(home, name), env: { HOME: home } })).code).toBe(0);
  }
  const dir = join(home, ".config/systemd/user");
  const units = readdirSync(dir);
  expect(units).toHaveLength(2);
  expect(read(dir, units[0]) + read(dir, units[1])).toContain(`WorkingDirectory=${home}/100%% $two\n`);
  const { code, stderr } = await run(["systemd-analyze", "verify", ...units.map((unit) => join(dir, unit))]);
  expect(code).toBe(0);
  expect(stderr).not.toContain("planckclaw");
});

test("a crash in a turn of ask is not posted to the chat, and the socket goes with the agent", async () => {
  const agent = launch();
  await agent.say("hi");
  const { respond } = agent.model;
  agent.model.respond = () => new Promise(() => {});
  const asked = planckclaw(["ask", "wait"], { dir: agent.dir });
  await agent.model.requests.until((all) => all.length === 2);
  agent.model.respond = respond;
  process.kill(agent.pids().core, "SIGKILL");
  expect((await asked).code).toBe(1);
  await agent.err.find((line) => line.includes("Restarting"));
  expect(await agent.say("next")).toBe("re: next");

  expect((await planckclaw([], { dir: agent.dir })).stderr).toMatch(/already running.*launch\.ts ask "hello"/);
  expect(existsSync(join(agent.memory, ".ask.sock"))).toBe(true);
  await agent.stop();
  expect(existsSync(join(agent.memory, ".ask.sock"))).toBe(false);
});

test("ask tells a terminal that it makes a new memory folder", async () => {
  const terminal = inTerminal([...LAUNCH, "ask", "hi"]);
  await terminal.shows(`Making a new memory folder, ${terminal.dir}/memory`);
  expect(await terminal.exited).toBe(0);
});

test.each(["init", "service", "ask"])("on another processor, %s says in one line what it needs", async (command) => {
  const dir = folder({ "other.ts": 'Object.defineProperty(process, "arch", { value: "arm64" });' });
  expect(await run([BUN, "--preload", "./other.ts", LAUNCH[1], command], { dir })).toEqual({
    code: 78,
    stdout: "",
    stderr: expect.stringMatching(/^[^\n]*Linux on x86-64[^\n]*$/),
  });
});
