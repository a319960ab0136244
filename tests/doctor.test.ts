import { chmodSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { launch, planckclaw } from "./support/agent.ts";
import { failure, fakeAnthropic, parrot, textOf } from "./support/anthropic.ts";
import { CHANNEL, fakeDiscord } from "./support/discord.ts";
import { configOf, folder, serve } from "./support/harness.ts";
import { fakeTelegram } from "./support/telegram.ts";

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
    ["WITHOUT your approval Add guard to PLANCKCLAW_CLAWS", { env: { PLANCKCLAW_ASK: "file_*" } }],
    ["Add git to PLANCKCLAW_CLAWS", { env: { PLANCKCLAW_GIT_REMOTE: "http://me:CANARY@127.0.0.1:1/a.git" } }],
    ["chmod 600", { spoil: (dir) => chmodSync(join(dir, "config.env"), 0o644) }],
    ["is a symlink", { spoil: (dir) => symlinkSync(dir, join(dir, "fifo")) }],
    ["soul.md is over", { files: { "memory/soul.md": "x".repeat(140_000) } }],
    ["damaged lines", { files: { "memory/history.jsonl": '{"role":"user","con' } }],
    ["check ANTHROPIC_API_KEY", { env: { ANTHROPIC_API_KEY: "CANARY-wrong" } }],
    ["no model claude-nope", { env: { PLANCKCLAW_MODEL: "claude-nope" } }],
    ["Reset Token", { env: { DISCORD_BOT_TOKEN: "CANARY-wrong" } }],
    ["Message Content Intent", { discord: { intentEnabled: false } }],
    ["Check DISCORD_CHANNEL_ID", { env: { DISCORD_CHANNEL_ID: "5" } }],
    ["Delete PLANCKCLAW_BRAIN=offline", { env: { PLANCKCLAW_BRAIN: "offline" } }],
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

  test.each([
    ["", true],
    ["127.0.0.1", false],
  ])("takes the proxy from config.env: with NO_PROXY=%s, the chat is tried through it: %s", async (NO_PROXY, used) => {
    const asked = [];
    const proxy = serve({
      fetch(request) {
        asked.push(request.url);
        return new Response("", { status: 502 });
      },
    });
    const dir = folder({ "config.env": configOf({ ...fakeDiscord().env, HTTP_PROXY: proxy.url, NO_PROXY }) });
    const { code } = await planckclaw(["doctor"], { dir });
    expect(asked.some((url) => url.includes("/api/v10/"))).toBe(used);
    expect(code).toBe(used ? 1 : 0);
  });

  test("checks Telegram", async () => {
    const { code, stdout } = await planckclaw(["doctor"], { env: { ...fakeTelegram().env, TELEGRAM_OWNER_ID: "" } });
    expect(code).toBe(1);
    expect(stdout).toMatch(/@planck_bot\nFAIL {2}owner.*\n *Fix: Set TELEGRAM_OWNER_ID/);
  });

  test("sends the soul and the tools, as a real turn does, and shows a refusal of them", async () => {
    const model = fakeAnthropic();
    const agent = launch({ model, env: { PLANCKCLAW_CLAWS: "files" }, files: { "memory/soul.md": "Be brief." } });
    await agent.say("hi");
    const check = () => planckclaw(["doctor"], { dir: agent.dir, env: { ...model.env, PLANCKCLAW_CLAWS: "files" } });
    expect((await check()).code).toBe(0);
    const [real, trial] = model.requests.all.map(({ tools, system, max_tokens }) => [
      tools,
      textOf(system),
      max_tokens,
    ]);
    expect(trial).toEqual(real);
    model.respond = (request) =>
      request.tools ? failure(400, "invalid_request_error", "No tools here") : parrot(request);
    expect((await check()).stdout).toMatch(/FAIL {2}model.*\n.*No tools here/);
  });

  test("direct messages need no intent", async () => {
    expect((await doctor({ env: { DISCORD_CHANNEL_ID: "" }, discord: { intentEnabled: false } })).code).toBe(0);
  });

  const [ATTACH, HISTORY] = [1 << 15, 1 << 16];
  test.each([
    [[], "the bot can read and write"],
    [[{ id: "1", allow: 0, deny: ATTACH | HISTORY }], "lacks Attach Files and Read Message History"],
    [
      [
        { id: "1", allow: 0, deny: ATTACH },
        { id: "role", allow: ATTACH, deny: 0 },
      ],
      "and attach files",
    ],
    [
      [
        { id: "role", allow: HISTORY, deny: 0 },
        { id: "bot", allow: 0, deny: HISTORY },
      ],
      "lacks Read Message History",
    ],
  ])("works out the bot's permissions with the overwrites %j", async (overwrites, verdict) => {
    const discord = fakeDiscord();
    const answers = {
      [`/channels/${CHANNEL}`]: { guild_id: "1", permission_overwrites: overwrites },
      "/users/@me": { id: "bot" },
      "/guilds/1": {
        roles: [
          { id: "1", permissions: "3072" },
          { id: "role", permissions: String(ATTACH | HISTORY) },
        ],
      },
      "/guilds/1/members/bot": { roles: ["role"] },
    };
    discord.intercept = (_, path) => answers[path] && Response.json(answers[path]);
    expect((await planckclaw(["doctor"], { env: discord.env })).stdout).toContain(verdict);
  });

  test.skipIf(!Bun.which("bwrap"))("proves the sandbox's denials", async () => {
    const { code, checks } = await doctor({ env: { PLANCKCLAW_CLAWS: "shell" } });
    expect(code).toBe(0);
    expect(checks.filter(({ name }) => name === "sandbox").length).toBeGreaterThan(5);
  });
});
