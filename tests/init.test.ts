import { existsSync, statSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { CLAWS } from "../toolkit/init-choices.ts";
import { OPTIONAL_CLAWS } from "../toolkit/lib/settings.ts";
import { LAUNCH, planckclaw } from "./support/agent.ts";
import { fakeAnthropic, KEY } from "./support/anthropic.ts";
import { CHANNEL, fakeDiscord, TOKEN } from "./support/discord.ts";
import { configOf, folder, inTerminal, put, read, serve } from "./support/harness.ts";
import { fakeTelegram, OWNER } from "./support/telegram.ts";

const DOWN = "\x1b[B";

async function converse(terminal, dialogue) {
  for (const [question, keys] of dialogue) {
    await terminal.shows(question);
    if (keys !== undefined) terminal.type(`${keys}\r`);
  }
}

/** An OpenAI-compatible server that lists these models, and notes the keys that it is sent. */
function fakeProvider(data) {
  const keys = [];
  const { url } = serve({
    fetch(request) {
      keys.push(request.headers.get("authorization"));
      if (request.url.endsWith("/models")) return Response.json({ data });
      return Response.json({ choices: [{ message: { content: "OK" }, finish_reason: "stop" }] });
    },
  });
  return { url: `${url}/v1`, keys };
}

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
      ["permissions=274878008320"],
      ["Which model provider?", ""],
      ["API key", "wrong"],
      ["Model, if not", ""],
      ["rejected the key"],
      ["Enter it again?", ""],
      ["API key", KEY],
      ["Model, if not", ""],
      ["answers"],
      ["time zone", ""],
      ["Optional claws"],
      ["reminders, and jobs", ""],
      ["Daily cap", ""],
      ["Wrote config.env"],
    ];
    await converse(terminal, dialogue);
    expect(await terminal.exited).toBe(0);
    expect(terminal.screen()).not.toContain("CANARY");
    const written = {
      PLANCKCLAW_INTERACT: "discord",
      DISCORD_BOT_TOKEN: TOKEN,
      DISCORD_CHANNEL_ID: CHANNEL,
      PLANCKCLAW_BRAIN: "anthropic",
      ANTHROPIC_API_KEY: KEY,
      TZ: "UTC",
      PLANCKCLAW_CLAWS: "schedule,files,web,tasks,guard",
      PLANCKCLAW_DAILY_TOKENS: 1000000,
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

  test("finds the Telegram owner from a confirmed first message, and lists the models", async () => {
    const telegram = fakeTelegram();
    const provider = fakeProvider([
      { id: "gpt-6.3-astra", created: 9 },
      { id: "gpt-5-mini", created: 1 },
      { id: "text-embedding-4-mini", created: 8 },
      { id: "gpt-6-luna", created: 5 },
    ]);
    const terminal = inTerminal([...LAUNCH, "init"], { env: { TELEGRAM_API_URL: telegram.env.TELEGRAM_API_URL } });
    await converse(terminal, [
      ["Where do you", DOWN],
      ["Bot token", telegram.env.TELEGRAM_BOT_TOKEN],
      ["t.me/planck_bot"],
    ]);
    telegram.write("hi", { from: { id: 666, first_name: "Stranger" } });
    telegram.write("hi");
    await converse(terminal, [
      ["Stranger, id 666. Is that you?", DOWN],
      [`id ${OWNER}. Is that you?`, ""],
      ["Which model provider?", DOWN],
      ["Base URL", provider.url],
      ["API key", ""],
      ["Which model?", ""],
      ["gpt-6-luna answers"],
      ["time zone", ""],
      ["Optional claws", ""],
      ["Daily cap", "\x15"],
    ]);
    expect(await terminal.exited).toBe(0);
    expect(terminal.screen()).not.toContain("embedding");
    const config = read(terminal.dir, "config.env");
    expect(config).toContain(`TELEGRAM_OWNER_ID=${OWNER}\n`);
    expect(config).toContain("PLANCKCLAW_MODEL=gpt-6-luna\n");
    expect(config).not.toContain("DAILY");
    expect(existsSync(join(terminal.dir, "memory"))).toBe(false);
  });

  test("offline is not pinned, so a key that is added later counts", async () => {
    const dir = folder();
    expect((await planckclaw(["init", "--chat", "terminal", "--provider", "offline"], { dir })).code).toBe(0);
    expect(read(dir, "config.env")).toBe("PLANCKCLAW_DAILY_TOKENS=1000000\n");
    expect((await planckclaw([], { dir, input: "hi\n", env: fakeAnthropic().env })).stdout).toBe("re: hi");
  });

  test("a provider by name gets its address, its own key and its newest cheap model, never another's key", async () => {
    const groq = "OPENAI_BASE_URL=https://api.groq.com/openai/v1\nOPENAI_API_KEY=old\nPLANCKCLAW_MODEL=m\n";
    const dir = folder({ "config.env": groq });
    const ids = ["gemini-3.5-pro", "gemini-2.5-flash", "gemini-4-flash-preview", "gemini-3.5-flash"];
    const provider = fakeProvider(ids.map((id) => ({ id: `models/${id}` })));
    const flags = ["init", "--provider", "gemini", "--base-url", provider.url];
    expect((await planckclaw(flags, { dir, env: { GEMINI_API_KEY: "new" } })).code).toBe(0);
    expect(read(dir, "config.env")).toContain("OPENAI_API_KEY=new\nPLANCKCLAW_MODEL=gemini-3.5-flash\n");
    expect(new Set(provider.keys)).toEqual(new Set(["Bearer new"]));

    put(dir, { "config.env": groq });
    expect((await planckclaw(["init", "--provider", "ollama", "--model", "q", "--no-check"], { dir })).code).toBe(0);
    expect(read(dir, "config.env")).toMatch(/^OPENAI_BASE_URL=http:..localhost:11434.v1\nOPENAI_API_KEY=\n/);
  });

  test("explains every optional claw", () => {
    expect(Object.keys(CLAWS).sort()).toEqual(OPTIONAL_CLAWS.toSorted());
  });
});
