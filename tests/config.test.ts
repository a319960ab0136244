// config.env as people type and save it.

import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { launch } from "./support/agent.ts";
import { BUN, folder, ROOT, read, run, utf16 } from "./support/harness.ts";

const lib = (name) => JSON.stringify(join(ROOT, "toolkit/lib", name));
const bytes = (text) => Buffer.from(text, "latin1");
/** "Привет, мир" in Windows-1251. */
const CP1251 = "\xcf\xf0\xe8\xe2\xe5\xf2, \xec\xe8\xf0";

async function load(config, { env, files } = {}) {
  const dir = folder({ "config.env": config, ...files });
  const script = `try { console.log(JSON.stringify(require(${lib("settings.ts")}).loadEnv())) }
    catch (error) { console.error(error.message) }`;
  const { stdout, stderr } = await run([BUN, "-e", script], { dir, env });
  return { dir, env: JSON.parse(stdout || "null"), stderr };
}

test.each([
  ["+02:00", "Etc/GMT-2"],
  ["-0500", "Etc/GMT+5"],
  ["+9", "Etc/GMT-9"],
  ["UTC+0", "UTC"],
  ["europe/paris", "Europe/Paris"],
  [":Asia/Tokyo", "Asia/Tokyo"],
  [":/etc/localtime", undefined],
])("TZ=%s is %s", async (value, zone) => {
  expect((await load(`TZ=${value}`)).env.TZ).toBe(zone);
});

test.each(["UTC+2", "GMT-5", "+05:30", "+20", "Paris", ":Mars", "CET-1CEST"])("TZ=%s is refused", async (value) => {
  expect((await load(`TZ=${value}`)).stderr).toMatch(/line 1: TZ must be .*Europe\/Paris.*\+02:00/);
});

test("an offset reaches the model's clock", async () => {
  const agent = launch({ files: { "config.env": "TZ=+02:00\n" } });
  await agent.say("hi");
  const { date } = JSON.parse(agent.file("history.jsonl").split("\n")[0]);
  expect(Math.round((Date.parse(`${date.slice(0, 19)}Z`) - Date.now()) / 3_600_000)).toBe(2);
  expect(date.slice(19)).toBe("+02:00");
  expect(agent.asked()).toContain("UTC+02:00)");
});

test.each(["“x”", "‘x’ # note", "„x“", "« x »", '"x”', "\u200bx\u00a0", bytes("\x93x\x94")])(
  "PLANCKCLAW_MODEL=%s is x",
  async (value) => {
    const loaded = await load(Buffer.concat([Buffer.from("PLANCKCLAW_MODEL="), Buffer.from(value)]));
    expect(loaded).toMatchObject({ env: { PLANCKCLAW_MODEL: "x" }, stderr: "" });
  },
);

test("references are expanded in settings, and only there", async () => {
  const config = `PLANCKCLAW_DIR=$PWD/mem
    BASE=$HOME/base
    CLAWS_DIR="\${BASE}/claws"
    PLANCKCLAW_FALLBACK_MODEL=\${UNSET:-small}
    ANTHROPIC_API_KEY=$MY_KEY
    OPENAI_API_KEY=pa$$w0rd$X
    PLANCKCLAW_MODEL='$X'`;
  const { dir, env } = await load(config, { env: { MY_KEY: "key", HOME: "/home/me" } });
  expect(env).toMatchObject({
    PLANCKCLAW_DIR: `${dir}/mem`,
    BASE: "$HOME/base",
    CLAWS_DIR: "/home/me/base/claws",
    PLANCKCLAW_FALLBACK_MODEL: "small",
    ANTHROPIC_API_KEY: "key",
    OPENAI_API_KEY: "pa$$w0rd$X",
    PLANCKCLAW_MODEL: "$X",
  });
});

test("an agent that already lives in a folder named $PWD stays there", async () => {
  const { env } = await load("PLANCKCLAW_DIR=$PWD/mem", { files: { "$PWD/mem/soul.md": "" } });
  expect(env.PLANCKCLAW_DIR).toBe("$PWD/mem");
});

test.each([
  ["PLANCKCLAW_DIR=$DATA/mem", "uses $DATA, which is not set"],
  ["PLANCKCLAW_DIR=$(pwd)/mem", "commands are never run"],
  ["PLANCKCLAW_DIR=%USERPROFILE%\\mem", "must be a path"],
  ["PLANCKCLAW_DIR=~bob/mem", "must be a path"],
  ["PLANCKCLAW_MODEL=“x", "with no quotes"],
  ["PLANCKCLAW_MODEL=x TZ=UTC", "name alone"],
  ["tz=Asia/Tokyo", "tz has no effect. Write TZ"],
  [bytes(`PLANCKCLAW_DIR=${CP1251}`), "Save the file as UTF-8"],
  [bytes("PLANCKCLAW_DIR=\x8b\x4c\x89\xaf"), "Save the file as UTF-8"],
  [bytes("PLANCKCLAW_DIR=m\xe9moire"), "read as Windows-1252"],
])("%s gets a message", async (config, message) => {
  expect((await load(config)).stderr).toContain(message);
});

test.each([
  ["Windows-1251", (text) => bytes(text.replaceAll("COMMENT", CP1251))],
  ["UTF-8 with a BOM", (text) => Buffer.from(`\ufeff${text}`)],
  ["UTF-16 LE", utf16],
  ["UTF-16 BE", (text) => utf16(text).swap16()],
])("changing a setting in %s changes no other byte", async (_, encode) => {
  const dir = folder({ "config.env": encode('export TZ="UTC" # it\'s COMMENT\r\n# COMMENT\r\nA=1') });
  await run([BUN, "-e", `require(${lib("config.ts")}).updateConfig({ TZ: "Asia/Tokyo", B: "$2" })`], { dir });
  const expected = encode('export TZ=Asia/Tokyo # it\'s COMMENT\r\n# COMMENT\r\nA=1\r\nB="\\$2"\r\n');
  expect(readFileSync(join(dir, "config.env"))).toEqual(expected);
});

test("a soul in another code page is never rewritten as Windows-1252", async () => {
  const soul = bytes(`${CP1251}. `.repeat(8));
  const claw = `#!/bin/sh\nwhile read -r line; do printf '[]\\n\\n'; done <"$1" >"$2"\n`;
  const files = { "memory/soul.md": soul, claw };
  const [bundled, own] = [launch({ files }), launch({ files, args: ["--interact", "./wire", "--claw", "./claw"] })];
  expect(await own.err.next()).toContain("soul.md is not UTF-8");
  expect(readFileSync(join(own.memory, "soul.md"))).toEqual(soul);
  await bundled.say("hi");
  expect(read(bundled.memory, "soul.md")).not.toContain("Ïðèâåò");
});
