// Swapping a bridge: copies of the bundled ones, and plain filters.

import { cpSync, readdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { LAUNCH, launch, planckclaw } from "./support/agent.ts";
import { fakeAnthropic } from "./support/anthropic.ts";
import { BUN, folder, inTerminal, put, ROOT, read } from "./support/harness.ts";

const source = (name) => read(ROOT, "bridges", name);
const WIRE = ["--interact", "./wire"];

test.each([
  ["an unedited copy", "mine.ts", ""],
  ["an unedited copy with no extension", "mine", ""],
  ["an edited copy", "mine.ts", '\nimport "zod";\n'],
])("%s of the claw bridge has memory, optional claws, commands and packages", async (_, name, edit) => {
  const agent = launch({
    files: {
      [name]: source("claw.ts") + edit,
      "claws/hello": '#!/bin/sh\n#TOOLS:{"name":"hello"}\necho hi\n',
      "bunfig.toml": '[install]\nauto = "disable"\n',
    },
    env: { PLANCKCLAW_CLAWS: "schedule" },
    args: [...WIRE, "--claw", `./${name}`],
  });
  await agent.say("!remember I like tea");
  expect(await agent.use("hello")).toBe("result: hi");
  expect(agent.system()).toContain("I like tea");
  expect(await agent.say("!jobs")).toBe("No jobs.");
  expect(read(`/proc/${agent.pids().claw}/cmdline`)).toContain(join(agent.dir, name));
});

test("an unedited copy of a brain gets only the original's secrets, and the original's checks", async () => {
  const args = [...WIRE, "--brain", "./mine.ts"];
  const agent = launch({ files: { "mine.ts": source("brain.ts") }, env: { OPENAI_API_KEY: "other" }, args });
  expect(await agent.say("hi")).toBe("re: hi");
  expect(read(`/proc/${agent.pids().brain}/environ`)).not.toContain("OPENAI_API_KEY");
  const keyless = await planckclaw(args.slice(2), { dir: folder({ "mine.ts": source("brain.ts") }) });
  expect(keyless).toMatchObject({ code: 78, stderr: expect.stringContaining("needs ANTHROPIC_API_KEY") });
});

test("a copy of the terminal chat has the terminal, and a new memory folder is announced there", async () => {
  const dir = folder({ "mine.ts": source("interact-terminal.ts") });
  const terminal = inTerminal([...LAUNCH, "--interact", "./mine.ts"], { dir, env: fakeAnthropic().env });
  await terminal.shows(`new memory folder, ${dir}/memory`);
  await terminal.shows("> ");
  terminal.type("hi\r");
  await terminal.shows("re: hi");
  expect(JSON.parse(read(dir, "memory/.run.json")).parts.interact.name).toBe("terminal");
});

test("a copy of the release's claw bridge still speaks the plain protocol", async () => {
  const dir = folder();
  cpSync(join(ROOT, "tests/fixtures/release-1/bridges"), dir, { recursive: true });
  const agent = launch({ dir, args: [...WIRE, "--claw", "./claw.ts"] });
  expect(await agent.say("!help")).toBe("re: !help");
});

const PONG = '{"content":[{"type":"text","text":"pong"}],"stop_reason":"end_turn"}';
const BRAIN_LOOP = `while read -r line; do [ -z "$line" ] || printf '%s\\n\\n' '${PONG}'; done`;
const CLAW_FILTER = `for await (const line of console) {
  if (line) console.log(line === "__list_tools__" ? '[{"name":"dice","input_schema":{"type":"object"}}]\\n' : "4\\n");
}`;

test("a brain that is a plain filter answers a message that was waiting for it, and survives a restart", async () => {
  const files = { filter: `#!/bin/sh\nsleep 0.2\n${BRAIN_LOOP}\n` };
  const agent = launch({ files, args: [...WIRE, "--brain", "./filter"] });
  expect(await agent.say("ping")).toBe("pong");
  expect(agent.err.all).toEqual([]);
  process.kill(agent.pids().brain, "SIGKILL");
  await agent.err.find((line) => line.includes("Restarting"));
  expect(await agent.say("ping")).toBe("pong");
});

test("a claw bridge that is a plain filter runs its tool", async () => {
  const agent = launch({ files: { "filter.ts": CLAW_FILTER }, args: [...WIRE, "--claw", "./filter.ts"] });
  expect(await agent.use("dice")).toBe("result: 4");
});

test("a bridge that opens its FIFOs may log to stdout, and is not taken for a filter when it quits", async () => {
  const brain = `#!/bin/sh\necho starting\n[ -e once ] || { touch once; read -r line <"$1"; exit 0; }\n${BRAIN_LOOP} <"$1" >"$2"\n`;
  const agent = launch({ files: { brain }, args: [...WIRE, "--brain", "./brain"] });
  expect(await agent.say("ping")).toContain("interrupted");
  expect(await agent.say("ping")).toBe("pong");
  expect(agent.err.all).toContain("starting");
});

test("a filter that fails at the end of its input is told what to change", async () => {
  const files = { filter: "#!/bin/sh\nwhile read -r line || exit 1; do :; done\n" };
  const agent = launch({ files, args: [...WIRE, "--brain", "./filter"] });
  await agent.child.exited;
  expect((await agent.end()).stderr).toContain("it must exit with 0 at the end of its input");
});

test("a brain that leaves out the blank line is told so", async () => {
  const files = { filter: `#!/bin/sh\nwhile read -r line; do [ -z "$line" ] || echo '${PONG}'; done\n` };
  const agent = launch({ files, args: ["--brain", "./filter"] });
  agent.write("ping\n");
  expect(await agent.err.next()).toContain("A blank line must follow the response.");
});

test("a bridge that was saved with Windows line ends is told so", async () => {
  const refused = await planckclaw(["--brain", "./brain"], { dir: folder({ brain: "#!/bin/sh\r\ncat\r\n" }) });
  expect(refused).toMatchObject({ code: 78, stderr: expect.stringContaining("Windows line ends") });
});

test("the launcher and the bridges leave their bytecode for the next start, and an edit still counts", async () => {
  const root = folder();
  for (const name of [...JSON.parse(read(ROOT, "package.json")).files, "planckclaw"]) {
    cpSync(join(ROOT, name), join(root, name), { recursive: true });
  }
  const files = { "claws/show": '#!/bin/sh\n#TOOLS:{"name":"show"}\necho "[$NODE_COMPILE_CACHE]"\n' };
  symlinkSync(join(ROOT, "node_modules"), join(root, "node_modules"));
  const command = [BUN, join(root, "launch.ts")];
  const first = launch({ command, files });
  expect(await first.say("!call show")).toBe("[]");
  await first.stop();
  expect(readdirSync(join(root, ".bytecode"), { recursive: true }).length).toBeGreaterThan(20);

  put(root, { "claws/memory.ts": read(root, "claws/memory.ts").replace("No facts yet.", "No facts, ha.") });
  put(root, { "supervise.ts": `${read(root, "supervise.ts")}\nlog("edited");` });
  const second = launch({ command });
  expect(await second.say("!memory")).toContain("No facts, ha.");
  expect(await second.err.next()).toBe("planckclaw: edited");
});
