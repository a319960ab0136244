import { chmodSync, mkdirSync, readdirSync, statSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { LAUNCH, launch, planckclaw } from "./support/agent.ts";
import { fakeAnthropic, KEY } from "./support/anthropic.ts";
import { CHANNEL, fakeDiscord, TOKEN } from "./support/discord.ts";
import { folder, inTerminal, read, run } from "./support/harness.ts";
import { fakeTelegram } from "./support/telegram.ts";

const configOf = (env) =>
  Object.entries(env)
    .map(([name, value]) => `${name}=${value}\n`)
    .join("");

describe("init", () => {
  test("in a terminal, it checks each key, shows the invite link and keeps the old lines", async () => {
    const env = { ANTHROPIC_BASE_URL: fakeAnthropic().url, DISCORD_API_URL: fakeDiscord().env.DISCORD_API_URL };
    const terminal = inTerminal([...LAUNCH, "init"], {
      env,
      dir: folder({ "config.env": "# mine\nexport HISTORY_KEEP=10\n" }),
    });
    const dialogue = [
      ["Where do you want to chat?", ""],
      ["Bot token", TOKEN],
      ["Channel id", CHANNEL],
      ["permissions=68608"],
      ["Which model provider?", ""],
      ["API key", "wrong"],
      ["Model, if not", ""],
      ["rejected the key"],
      ["Enter it again?", ""],
      ["API key", KEY],
      ["Model, if not", ""],
      ["answers"],
      ["time zone", ""],
      ["Optional claws", " "],
      ["Wrote config.env"],
    ];
    for (const [question, keys] of dialogue) {
      await terminal.shows(question);
      if (keys !== undefined) terminal.type(`${keys}\r`);
    }
    expect(await terminal.exited).toBe(0);
    expect(terminal.screen()).not.toContain("CANARY");
    const written = {
      PLANCKCLAW_INTERACT: "discord",
      DISCORD_BOT_TOKEN: TOKEN,
      DISCORD_CHANNEL_ID: CHANNEL,
      PLANCKCLAW_BRAIN: "anthropic",
      ANTHROPIC_API_KEY: KEY,
      TZ: "UTC",
      PLANCKCLAW_CLAWS: "schedule",
    };
    expect(read(terminal.dir, "config.env")).toBe(`# mine\nexport HISTORY_KEEP=10\n${configOf(written)}`);
    expect(statSync(join(terminal.dir, "config.env")).mode & 0o777).toBe(0o600);
  });

  test("with flags, it writes a set-up that runs, or nothing", async () => {
    const dir = folder({ "config.env": "export TZ=UTC # here\n" });
    const flags = [
      "init",
      "--chat",
      "terminal",
      "--provider",
      "anthropic",
      "--base-url",
      fakeAnthropic().url,
      "--tz",
      "Asia/Tokyo",
    ];
    expect(await planckclaw(flags, { dir, env: { ANTHROPIC_API_KEY: "bad" } })).toMatchObject({
      code: 78,
      stderr: expect.stringContaining("rejected the key"),
    });
    expect((await planckclaw(["init", "--tz", "Mars"], { dir })).code).toBe(2);
    expect(read(dir, "config.env")).toBe("export TZ=UTC # here\n");
    expect((await planckclaw(flags, { dir, env: { ANTHROPIC_API_KEY: KEY } })).code).toBe(0);
    expect(read(dir, "config.env")).toMatch(/^export TZ=Asia\/Tokyo # here\n/);
    expect((await planckclaw([], { dir, input: "hi\n" })).stdout).toBe("re: hi");
  });
});

describe("doctor", () => {
  async function doctor({ env = {}, files = {}, discord, spoil } = {}) {
    const dir = folder({
      "config.env": configOf({ ...fakeAnthropic().env, ...fakeDiscord(discord).env, ...env }),
      ...files,
    });
    spoil?.(dir);
    const { code, stdout } = await planckclaw(["doctor", "--json"], { dir });
    expect(stdout).not.toContain("CANARY");
    return { code, ...JSON.parse(stdout) };
  }

  test("passes a sound set-up, and weighs the prompt", async () => {
    const { code, promptBytes } = await doctor({ files: { "memory/soul.md": "x".repeat(500) } });
    expect(code).toBe(0);
    expect(promptBytes["soul.md"]).toBe(500);
    expect(promptBytes.total).toBeGreaterThan(500 + promptBytes.tools);
  });

  const mcp = (text) => ({ env: { PLANCKCLAW_CLAWS: "mcp" }, files: { "memory/mcp.json": text } });
  test.each([
    ["Did you mean HISTORY_MAX", { env: { HISTROY_MAX: "5" } }],
    ["line 6: HISTORY_MAX must be", { env: { HISTORY_MAX: "many" } }],
    ["chmod 600", { spoil: (dir) => chmodSync(join(dir, "config.env"), 0o644) }],
    ["is a symlink", { spoil: (dir) => symlinkSync(dir, join(dir, "fifo")) }],
    ["soul.md is over", { files: { "memory/soul.md": "x".repeat(140_000) } }],
    ["damaged lines", { files: { "memory/history.jsonl": '{"role":"user","con' } }],
    ["check ANTHROPIC_API_KEY", { env: { ANTHROPIC_API_KEY: "CANARY-wrong" } }],
    ["no model claude-nope", { env: { PLANCKCLAW_MODEL: "claude-nope" } }],
    ["Reset Token", { env: { DISCORD_BOT_TOKEN: "CANARY-wrong" } }],
    ["Message Content Intent", { discord: { intentEnabled: false } }],
    ["Check DISCORD_CHANNEL_ID", { env: { DISCORD_CHANNEL_ID: "5" } }],
    ["bad.ts", { files: { "claws/bad.ts": "export const = ;" } }],
    ["jobs.json cannot be read", { env: { PLANCKCLAW_CLAWS: "schedule" }, files: { "memory/jobs.json": "{" } }],
    ["mcp.json cannot be read", mcp("{")],
    ["no executable", mcp('{"mcpServers":{"x":{"command":"no-such-program"}}}')],
  ])("names the cause: %s", async (cause, setup) => {
    const { code, checks } = await doctor(setup);
    expect(code).toBe(1);
    expect(checks.filter((check) => !check.ok).map((check) => `${check.detail} ${check.fix}`)).toEqual([
      expect.stringContaining(cause),
    ]);
  });

  test("checks Telegram", async () => {
    const { code, stdout } = await planckclaw(["doctor"], { env: { ...fakeTelegram().env, TELEGRAM_OWNER_ID: "" } });
    expect(code).toBe(1);
    expect(stdout).toMatch(/@planck_bot\nFAIL {2}owner.*\n *Fix: Set TELEGRAM_OWNER_ID/);
  });
});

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
