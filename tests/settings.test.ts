import { expect, test } from "vitest";
import { envFor, settingsOf } from "../toolkit/lib/bridges.ts";
import { complaint } from "../toolkit/lib/settings.ts";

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
