import { rmSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { alone, launch } from "./support/agent.ts";
import { KIB, put, ROOT, read } from "./support/harness.ts";

const tool = (name, run, rest = "") =>
  `export const tools = [{ name: ${JSON.stringify(name)}, run: ${run}, ${rest} }];`;
const script = (name, body) =>
  `#!/bin/sh\n#TOOLS:{"name":"${name}","description":"d","input_schema":{"type":"object"}}\n${body}\n`;
const names = async (bridge) => JSON.parse(await bridge.ask("list_tools")).map(({ name }) => name);

test("alone, it speaks the spec", async () => {
  const bridge = alone("claw.ts", { files: { "claws/gaps": script("gaps", "printf '\\na\\n\\n \\nb\\n\\n'") } });
  expect(await bridge.ask("__list_tools__")).toBe(await bridge.ask("list_tools"));
  expect(await names(bridge)).toEqual(["get_time", "system_status", "gaps"]);
  expect(Number((await bridge.ask("get_time\t{}")).match(/\d{10}/))).toBeCloseTo(Date.now() / 1000, -2);
  expect(await bridge.ask("system_status\t{}")).toMatch(/Uptime: .*\nLoad: .*\nMemory: \d+ of \d+/);
  expect(await bridge.ask("gaps\t{}")).toBe("a\nb");
  expect(await bridge.ask("nope\t{}")).toMatch(/^Error: Unknown tool/);
  expect(await bridge.ask("get_time\t{")).toMatch(/^Error: .*JSON/);
  expect((await bridge.end()).code).toBe(0);
});

test("claws are added, edited and removed with no restart", async () => {
  const agent = launch();
  await agent.say("hi");
  put(agent.dir, {
    "claws/a.ts": tool("a", "() => 'one\\n\\ntwo'"),
    "claws/b": script("b", 'printf "%s %s" "$1" "$2"'),
  });
  expect(await agent.use("a")).toBe("result: one\n\ntwo");
  expect(await agent.use("b", { x: "$(touch ran) 'q'" })).toBe(`result: b {"x":"$(touch ran) 'q'"}`);
  put(agent.dir, { "claws/a.ts": tool("a", "() => ({ edited: true })") });
  rmSync(join(agent.dir, "claws/b"));
  expect(await agent.use("a")).toBe('result: {"edited":true}');
  expect(agent.toolNames()).not.toContain("b");
});

test("the claws in the docs work", async () => {
  const page = read(ROOT, "docs/writing-claws.md");
  const agent = launch({
    files: { "claws/dice.ts": page.match(/```ts\n(.*?)```/s)[1], "claws/disk": page.match(/```sh\n(#!.*?)```/s)[1] },
  });
  expect(await agent.use("roll", { sides: 1 })).toBe("result: 1");
  expect(await agent.use("roll", { sides: "six" })).toBe("error: sides must be of type integer, not string.");
  expect(await agent.use("roll")).toBe("error: sides is required.");
  expect(await agent.use("disk_free")).toMatch(/^result: Filesystem/);
});

test("a claw that is broken in any way costs only itself", async () => {
  const broken = {
    "claws/syntax.ts": "export const = ;",
    "claws/exits.ts": "process.exit(3);",
    "claws/name.ts": tool("has.dot", "() => 1"),
    "claws/reserved.ts": tool("__turn__", "() => 1"),
    "claws/taken.ts": tool("dies", "() => 1"),
    "claws/schema.ts": tool("s", "() => 1", "input_schema: { anyOf: [] }"),
    "claws/nested.ts": tool("n", "() => 1", "input_schema: { type: 'object', properties: { a: { type: 'str' } } }"),
    "claws/wordy.ts": tool("w", "() => 1", "description: 'x'.repeat(2e7)"),
    "claws/shape.ts": "export const tools = 5;",
    "claws/hook.ts": "export function turn() { throw new Error('no'); }",
    "claws/header": "#!/bin/sh\n#TOOLS:{nope\n",
    "claws/mode": '#TOOLS:{"name":"m"}\n',
  };
  const failing = {
    "claws/throws.ts": tool("throws", "() => { console.log('noise\\n\\n'); throw new Error('boom'); }"),
    "claws/dies.ts": tool("dies", "() => process.exit(7)"),
    "claws/fails": script("fails", "echo why >&2; exit 2"),
  };
  const agent = launch({ files: { ...broken, ...failing } });
  expect(await agent.use("throws")).toBe("error: boom");
  expect([await agent.use("dies"), await agent.use("dies")]).toEqual(
    Array(2).fill("error: The claw's process ended with 7."),
  );
  expect(await agent.use("fails")).toBe("error: It exited with 2.\nwhy");
  expect(await agent.use("get_time")).toContain("Unix time");
  const status = await agent.say("!status");
  for (const path of Object.keys(broken)) expect(status).toContain(`Problem: ${path.slice(6)}: `);
  expect(agent.model.refused).toEqual([]);
});

test("a claw that hangs or spins is stopped", async () => {
  const files = {
    "claws/spin.ts": tool("spin", "() => { for (;;); }"),
    "claws/sleep": script("sleep", "echo so far; sleep 600"),
  };
  const bridge = alone("claw.ts", { files, constants: { TOOL_MS: 300 } });
  for (const name of ["spin", "sleep", "spin"]) expect(await bridge.ask(`${name}\t{}`)).toContain("timed out");
  expect(await bridge.ask("get_time\t{}")).toContain("Unix time");
});

test("a copy with no packages in reach still runs programs, within the limits", async () => {
  const files = {
    "claws/greet": script("greet", "echo hi"),
    "claws/fails": script("fails", "echo why >&2; exit 2"),
    "claws/sleep": script("sleep", "sleep 600"),
    "claws/flood": script("flood", "yes"),
  };
  const bridge = alone("claw.ts", { files, env: { NODE_PATH: "" }, constants: { TOOL_MS: 1000 } });
  expect(await bridge.ask("greet\t{}")).toBe("hi");
  expect(await bridge.ask("fails\t{}")).toBe("Error: It exited with 2.\nwhy");
  expect(await bridge.ask("sleep\t{}")).toContain("timed out");
  expect(await bridge.ask("flood\t{}")).toContain("over 8 MiB");
});

test("a hook that hangs is left out of later messages", async () => {
  const hook =
    'import { appendFileSync } from "node:fs"; export function turn() { appendFileSync("calls", "x"); for (;;); }';
  const bridge = alone("claw.ts", { files: { "claws/hook.ts": hook }, constants: { HOOK_MS: 1500 } });
  for (const _ of [1, 2, 3]) expect(await bridge.ask('__turn__\t{"channel":"c","text":"hi"}')).toContain("Now:");
  expect(read(bridge.dir, "calls")).toBe("x");
});

test.each([
  ["endless output", script("big", "yes")],
  ["Chinese text", script("big", "yes 界 | tr -d '\\n' | head -c 2000001")],
  [
    "an emoji at the limit",
    script("big", `head -c ${64 * KIB - 51} /dev/zero | tr '\\0' a; yes 📊 | head -99 | tr -d '\\n'`),
  ],
])("%s is cut at 64 KiB, between characters, and says so", async (_, claw) => {
  const agent = launch({ files: { "claws/big": claw } });
  await agent.use("big");
  const { content } = agent.result();
  expect(Buffer.byteLength(content)).toBeLessThanOrEqual(64 * KIB);
  expect(content).toMatch(/^[^\ufffd]*\[Cut off.*$/);
});

test("a result of 64 KiB is whole, and one byte more is cut", async () => {
  const bridge = alone("claw.ts", { files: { "claws/n.ts": tool("n", "({ n }) => 'x'.repeat(n)") } });
  expect(await bridge.ask(`n\t{"n":${64 * KIB}}`)).toBe("x".repeat(64 * KIB));
  expect(await bridge.ask(`n\t{"n":${64 * KIB + 1}}`)).toMatch(/^x+\n\[Cut off/);
});

test("the model gets the owner's time, which is never stored", async () => {
  const agent = launch({ env: { TZ: "Asia/Kolkata" } });
  await agent.say("hi");
  expect(agent.asked()).toMatch(/Now: \w{3} \d{4}-\d\d-\d\d [\d:]{8} \(Asia\/Kolkata, UTC\+05:30\)/);
  expect(agent.stored()).toEqual(["hi", "re: hi"]);
});

test("a date west of Greenwich has its sign and its minutes, and is the true time", async () => {
  const agent = launch({ env: { TZ: "Pacific/Marquesas" } });
  await agent.say("hello");
  const { date } = JSON.parse(agent.file("history.jsonl").split("\n")[0]);
  expect(date).toMatch(/T[\d:]{8}-09:30$/);
  expect(Math.abs(Date.parse(date) - Date.now())).toBeLessThan(60_000);
});

test("commands are answered without the model, and a claw can add its own, a hook and a start", async () => {
  const claw = `export const commands = { shout: { help: "loudly", run: (rest, { channel }) => rest.toUpperCase() + channel } };
    export const turn = (text) => (text === "ping" ? { reply: "pong" } : { system: "Mind the gap." });
    export const start = ({ post }) => post("side", "ping");`;
  const agent = launch({ files: { "claws/mine.ts": claw } });
  expect(await agent.out.next()).toBe("side\tpong");
  expect(await agent.say("!shout a\nb", "room#7")).toBe("A\nBroom");
  expect(await agent.say("!help")).toMatch(/!call.*!memory.*!shout: loudly/s);
  expect(await agent.say("!tools")).toContain("get_time: ");
  expect(await agent.say("!call get_time {}")).toContain("Unix time");
  expect(await agent.say("!nope")).toContain("Try !help");
  expect(agent.model.seen).toEqual([]);
  expect(await agent.say("!important news")).toBe("re: !important news");
  expect(agent.system()).toContain("Mind the gap.");
});

test("an owner's tool and command win over built-in and bundled ones", async () => {
  const claw = `export const tools = ["get_time", "memory_save"].map((name) => ({ name, run: () => "mine" }));
    export const commands = { why: { help: "mine", run: () => "because" }, status: { help: "mine", run: () => "fine" } };`;
  const agent = launch({ files: { "claws/mine.ts": claw } });
  expect([await agent.use("get_time"), await agent.use("memory_save")]).toEqual(["result: mine", "result: mine"]);
  expect([await agent.say("!why"), await agent.say("!status")]).toEqual(["because", "fine"]);
  expect((await agent.say("!help")).match(/!why.*/g)).toEqual(["!why: mine"]);
  expect(await agent.say("!tools")).not.toContain("Problem");
});

test("an owner's claw has every hook that a bundled one has, and can call other claws' tools", async () => {
  const claw = `const events = [];
    const image = { type: "image", source: { type: "base64", media_type: "image/png", data: "AAAA" } };
    export const turn = (text) => (text === "look" ? { note: "A photo came.", blocks: [image] } : undefined);
    export const tools = [{ name: "relay", run: async ({ name }, { call }) => (await call(name, {})).outcome }];
    export const hooks = {
      call: ({ name }) => (name === "system_status" ? { refuse: "Not today." } : undefined),
      round: ({ callsTools }) => (callsTools ? undefined : { footer: "Signed." }),
      event: ({ type }) => events.push(type),
      status: () => "Events: " + events.slice(0, 3),
    };`;
  const agent = launch({ files: { "claws/mine.ts": claw } });
  expect(await agent.say("look")).toBe("re: look\n\nSigned.");
  expect(agent.request().messages[0].content).toMatchObject([{ type: "image" }, { type: "text" }]);
  expect(await agent.use("system_status")).toMatch(/^error: Not today/);
  expect(agent.request().messages[0].content).toMatch(/A photo came.*look$/s);
  expect(await agent.use("relay", { name: "get_time" })).toMatch(/^result: ok/);
  expect(await agent.use("relay", { name: "system_status" })).toMatch(/^result: refused/);
  expect(await agent.say("!status")).toContain("Events: start,model,end");
  expect(agent.stored().slice(0, 2)).toEqual(["look", "re: look"]);
});

test("a brain's frame of the wrong shape is logged with what was wrong", async () => {
  const bridge = alone("claw.ts");
  await bridge.ask('__turn__\t{"channel":"c","text":"hi"}');
  expect(await bridge.ask('__round__\t{"choices":[]}')).toContain("wrong shape");
  expect(await bridge.err.next()).toContain('neither a "content" array nor an "error" string: {"choices":[]}');
});

test("a claw's programs see a git address only if it has no login", async () => {
  const env = { PLANCKCLAW_GIT_REMOTE: "https://me:token@git.test/a", PLANCKCLAW_SHARED_REPO: "git@git.test:b" };
  const files = { "claws/show": script("show", 'echo "[$PLANCKCLAW_GIT_REMOTE] $PLANCKCLAW_SHARED_REPO"') };
  expect(await alone("claw.ts", { env, files }).ask("show\t{}")).toBe("[] git@git.test:b");
});

test("a null for an optional key is dropped, unless the key may be null", async () => {
  const properties = { a: { type: "string" }, b: { type: ["integer", "string"] }, c: { type: ["string", "null"] } };
  const schema = `input_schema: ${JSON.stringify({ type: "object", properties })}`;
  const bridge = alone("claw.ts", { files: { "claws/echo.ts": tool("echo", "(input) => input", schema) } });
  expect(await bridge.ask('echo\t{"a":null,"b":null,"c":null}')).toBe('{"c":null}');
});

test("an owner's file that takes a default claw's place is named, unless that claw is off", async () => {
  const files = { "claws/usage.ts": tool("power_usage", '() => "3 kWh"') };
  const [unaware, aware] = ["", "-usage"].map((claws) => launch({ files, env: { PLANCKCLAW_CLAWS: claws } }));
  expect(await unaware.say("!call power_usage")).toBe("3 kWh");
  expect(await unaware.say("!status")).toContain("Your usage.ts replaces the bundled usage claw");
  expect(await aware.say("!status")).not.toContain("Problem");
});
