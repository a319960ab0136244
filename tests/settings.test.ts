import { expect, test } from "vitest";
import { envFor, settingsOf, unusedSettings } from "../toolkit/lib/bridges.ts";
import { complaint, mask } from "../toolkit/lib/settings.ts";
import { launch, planckclaw } from "./support/agent.ts";
import { fakeAnthropic } from "./support/anthropic.ts";
import { folder } from "./support/harness.ts";

const OPENAI = { OPENAI_API_KEY: "key", PLANCKCLAW_MODEL: "gpt" };

test.each([
  [OPENAI, "responses"],
  [{ ...OPENAI, OPENAI_BASE_URL: "https://api.openai.com/v1/" }, "responses"],
  [{ ...OPENAI, OPENAI_BASE_URL: "https://api.openai.com.example/v1" }, "openai"],
  [{ ...OPENAI, PLANCKCLAW_BRAIN: "openai" }, "openai"],
  [{ ...OPENAI, OPENAI_BASE_URL: "http://127.0.0.1:1/v1", PLANCKCLAW_BRAIN: "responses" }, "responses"],
])("%j picks the brain %s, and gives it the key", (env, name) => {
  const settings = settingsOf({ ...env });
  expect(settings.bridges.brain.name).toBe(name);
  expect(envFor("brain", settings).OPENAI_API_KEY).toBe("key");
});

test("the api claw needs its port and token, and only the claw bridge gets the token", () => {
  const env = { PLANCKCLAW_CLAWS: "api", PLANCKCLAW_API_PORT: "8080", PLANCKCLAW_TRANSCRIBE_KEY: "CANARY" };
  expect(() => settingsOf(env)).toThrow("The api claw needs PLANCKCLAW_API_TOKEN.");
  const settings = settingsOf({ ...env, PLANCKCLAW_API_TOKEN: "CANARY" });
  const count = (part) => Object.values(envFor(part, settings)).filter((value) => value === "CANARY").length;
  expect(["core", "interact", "brain", "claw"].map(count)).toEqual([0, 0, 0, 2]);
});

test("every bridge is told the chat and the model", () => {
  const told = (env) => envFor("interact", settingsOf(env));
  expect(told({})).toMatchObject({ PLANCKCLAW_CHAT: "terminal", PLANCKCLAW_MODEL_LABEL: "offline" });
  expect(told({ ...OPENAI, TELEGRAM_BOT_TOKEN: "t" })).toMatchObject({
    PLANCKCLAW_CHAT: "telegram",
    PLANCKCLAW_MODEL_LABEL: "gpt",
  });
});

test.each([
  ["DISCORD_CHANNEL_ID", "1, 2,3", "#general"],
  ["PLANCKCLAW_API_PORT", "65535", "65536"],
  ["PLANCKCLAW_HEARTBEAT", "*/30 8-22 * * *", "30m"],
])("%s takes %j and not %j", (name, good, bad) => {
  expect(complaint(name, good)).toBeUndefined();
  expect(complaint(name, bad)).toContain(`${name} must be`);
});

test("a flag wins over the environment, and that over config.env", async () => {
  const dir = folder({ "config.env": "PLANCKCLAW_BRAIN=anthropic\n" });
  const options = { dir, env: { ...fakeAnthropic().env, PLANCKCLAW_BRAIN: "offline" }, input: "hi\n" };
  expect((await planckclaw([], options)).stdout).toContain("[offline");
  expect((await planckclaw(["--interact", "terminal"], options)).stdout).toContain("[offline");
  expect((await planckclaw(["--brain", "anthropic"], options)).stdout).toBe("re: hi");
});

const TOKEN = "CANARY-0123456789abcdef";
test.each([
  [`https://christopher:${TOKEN}@host/a.git`, `christopher ${TOKEN}`, "christopher [secret]"],
  [`https://${TOKEN}@host/a.git`, TOKEN, "[secret]"],
  [`https://${TOKEN}:x@host/a.git`, `x ${TOKEN}`, "x [secret]"],
  ["https://me:a/b@host/a.git", "a/b https://me:a/b@host/a.git", "a/b https:[secret]host/a.git"],
  ["ssh://git@host/a.git", "ssh://git@host/a.git", "ssh://git@host/a.git"],
  ["/srv/memory.git", "/srv/memory.git", "/srv/memory.git"],
])("with the git address %s, %j is shown as %j", (address, text, shown) => {
  expect(mask(text, { PLANCKCLAW_GIT_REMOTE: address })).toBe(shown);
  expect(mask(text, { PLANCKCLAW_SHARED_REPO: address })).toBe(shown);
});

test("a git address's token reaches only the claw bridge, and neither the debug log nor the journal", async () => {
  const env = { PLANCKCLAW_SHARED_REPO: `http://me:${TOKEN}@127.0.0.1:1/a.git`, PLANCKCLAW_DEBUG: "1" };
  const sees = (part) => JSON.stringify(envFor(part, settingsOf({ ...env }))).includes(TOKEN);
  expect(["core", "interact", "brain", "claw"].filter(sees)).toEqual(["claw"]);
  const agent = launch({ env });
  await agent.say(`see ${env.PLANCKCLAW_SHARED_REPO} and ${TOKEN}`);
  const logs = [(await agent.end()).stderr, (await planckclaw(["log"], { dir: agent.dir })).stdout];
  for (const log of logs) {
    expect(log).toContain("[secret]");
    expect(log).not.toContain("CANARY");
  }
});

test.each([
  ["PLANCKCLAW_ASK", "run", "guard"],
  ["PLANCKCLAW_HEARTBEAT", "@daily", "schedule"],
  ["PLANCKCLAW_SHARED_REPO", "/srv/notes.git", "git"],
  ["PLANCKCLAW_API_PORT", "8080", "api"],
  ["PLANCKCLAW_SHELL_NETWORK", "1", "shell"],
])("%s=%s gets a warning at start unless a %s claw is on", async (name, value, claw) => {
  const env = { [name]: value };
  const { code, stderr } = await planckclaw([], { env });
  expect(code).toBe(0);
  expect(stderr).toMatch(new RegExp(`^planckclaw: ${name} is set.*Add ${claw} to PLANCKCLAW_CLAWS`));
  expect(unusedSettings({ env: { ...env, PLANCKCLAW_CLAWS: claw }, clawsDir: folder() })).toEqual([]);
  expect(unusedSettings({ env, clawsDir: folder({ [`${claw}.ts`]: "" }) })).toEqual([]);
});
