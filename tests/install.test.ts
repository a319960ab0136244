// These install from the npm registry, so the installers alone get the machine's environment.

import { cpSync, existsSync, readdirSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { launch } from "./support/agent.ts";
import { BUN, folder, ROOT, run } from "./support/harness.ts";

const SLOW = { timeout: 300_000 };
/** A PATH with the system's own tools, and no Bun. */
function barePath() {
  const dir = folder();
  for (const tool of ["sh", "cat", "dirname", "readlink", "wc"]) symlinkSync(Bun.which(tool), join(dir, tool));
  return dir;
}

async function must(command, cwd) {
  // Under Bun, PATH leads with a folder in which `node` is Bun.
  const PATH = process.env.PATH.split(":")
    .filter((dir) => !dir.includes("bun-node"))
    .join(":");
  const env = Object.fromEntries(
    Object.entries({ ...process.env, PATH }).filter(([name]) => !/^(npm_(?!config_registry)|NODE$)/.test(name)),
  );
  const child = Bun.spawn(command, { cwd, env, stderr: "pipe" });
  const [code, stdout, stderr] = await Promise.all([child.exited, child.stdout.text(), child.stderr.text()]);
  expect(code, stderr).toBe(0);
  return stdout;
}

async function tarball() {
  const dir = folder();
  await must([BUN, "pm", "pack", "--destination", dir], ROOT);
  return join(dir, readdirSync(dir)[0]);
}

async function gitUrl() {
  const dir = folder();
  for (const name of ["package.json", ...(await Bun.file(join(ROOT, "package.json")).json()).files])
    cpSync(join(ROOT, name), join(dir, name), { recursive: true });
  for (const step of ["init", "add .", "-c user.name=test -c user.email=test@example.com commit --no-gpg-sign -m test"])
    await must(["git", ...step.split(" ")], dir);
  return `git+file://${dir}`;
}

/** The command must answer through a tool and a claw that needs a package, with nothing else on the machine. */
async function expectWorking(command) {
  const env = { PATH: barePath(), PLANCKCLAW_CLAWS: "schedule,mcp" };
  expect(await run([command], { env, input: "what time is it?\n!jobs\n!mcp\n" })).toEqual({
    code: 0,
    stdout: expect.stringMatching(/Unix time \d+\nNo jobs.\nNo servers/),
    stderr: "",
  });
}

test.each([
  ["a tarball, with Bun", tarball, [BUN, "add"]],
  [
    "a git URL, with npm",
    gitUrl,
    Bun.which("npm") ? ["npm", "install", "--no-audit", "--prefer-offline"] : [BUN, "add"],
  ],
])("installs from %s, and writes nothing inside the package", SLOW, async (_, source, installer) => {
  const dir = folder({ "package.json": "{}" });
  await must([...installer, await source()], dir);
  const listing = () => readdirSync(join(dir, "node_modules/planckclaw"), { recursive: true }).sort();
  const before = listing();
  await expectWorking(join(dir, "node_modules/.bin/planckclaw"));
  expect(listing()).toEqual(before);
});

test("the standalone executable runs where there is no Bun", SLOW, async () => {
  const out = join(folder(), "planckclaw");
  expect((await run([BUN, join(ROOT, "build.ts"), "--standalone", "--out", out])).code).toBe(0);
  await expectWorking(out);
  const agent = launch({
    command: [out],
    env: { PATH: barePath() },
    files: { "claws/a.ts": 'export const tools = [{ name: "a", run: () => "mine" }];' },
  });
  expect(await agent.use("a")).toBe("result: mine");
  expect((await run([out, "backup", "b"], { dir: agent.dir })).code).toBe(0);
  expect((await run([out, "service"])).stdout).toContain(`ExecStart="${out}"\n`);
  expect(existsSync(join(dirname(out), "memory"))).toBe(false);
});
