// What the command is called and where it lives, in hints and in the systemd unit.

import { chmodSync, copyFileSync, mkdirSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { productFiles } from "../standalone.ts";
import { planckclaw } from "./support/agent.ts";
import { BUN, folder, put, ROOT, run } from "./support/harness.ts";

const NPX = ".npm/_npx/0123abcd/node_modules";

/** The package as npm would install it in `modules`. Returns its command. */
function install(modules) {
  put(join(modules, "planckclaw"), Object.fromEntries(productFiles()));
  chmodSync(join(modules, "planckclaw/toolkit/planckclaw.sh"), 0o700);
  mkdirSync(join(modules, ".bin"));
  symlinkSync("../planckclaw/toolkit/planckclaw.sh", join(modules, ".bin/planckclaw"));
  return join(modules, ".bin/planckclaw");
}
const onPath = (command) => ({ PATH: `${dirname(command)}:${dirname(BUN)}:/usr/bin:/bin` });

test("an installed command is called planckclaw if that works, and else by its path", async () => {
  const command = install(join(folder(), "node_modules"));
  expect((await run([command, "service"], { env: onPath(command) })).stderr).toContain("Run: planckclaw init");
  expect((await run([command, "service"])).stderr).toContain(`Run: ${command} init`);
});

test("a PlanckClaw in npx's cache makes no unit, and says how to install it", async () => {
  const command = install(join(folder(), NPX));
  expect(await run([command, "service", "--install"], { env: onPath(command) })).toEqual({
    code: 78,
    stdout: "",
    stderr: expect.stringContaining("npm install -g"),
  });
});

test("the unit names neither a Bun nor a PATH entry from npx's cache", async () => {
  const bin = join(folder(), NPX, ".bin");
  mkdirSync(bin, { recursive: true });
  copyFileSync(BUN, join(bin, "bun"));
  const env = onPath(join(bin, "bun"));
  const { stdout, stderr } = await run([join(bin, "bun"), join(ROOT, "launch.ts"), "service"], { env });
  expect(stdout).toMatch(/ExecStart=".*bun[^"]*" "--no-env-file"/);
  expect(stdout).not.toContain("_npx");
  expect(stderr).toContain("Run: npx bun ");
  expect((await planckclaw(["service"])).stdout).toContain(`ExecStart="${BUN}"`);
});
