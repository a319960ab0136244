// What the command is called and where it lives, in hints and in the systemd unit.

import { chmodSync, copyFileSync, mkdirSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { productFiles } from "../standalone.ts";
import { BUN, folder, put, run } from "./support/harness.ts";

const NPX = ".npm/_npx/0123abcd/node_modules";

// The Bun that runs these tests may have any name and lie anywhere, npx's cache included. So each test lays out
// its own Bun, its own PlanckClaw and its own PATH.

function bunAt(...parts) {
  const path = join(...parts);
  mkdirSync(dirname(path), { recursive: true });
  copyFileSync(BUN, path);
  return path;
}

/** An environment whose PATH has these programs, and the tools that the installed command needs. */
function onPath(...programs) {
  const tools = folder();
  for (const tool of ["dirname", "readlink", "wc"]) symlinkSync(Bun.which(tool), join(tools, tool));
  return { PATH: [...programs.map(dirname), tools].join(":") };
}

/** The package and its Bun, as npm would install them in `modules`. Returns its command. */
function install(modules) {
  put(join(modules, "planckclaw"), Object.fromEntries(productFiles()));
  bunAt(modules, "bun/bin/bun.exe");
  chmodSync(join(modules, "planckclaw/toolkit/planckclaw.sh"), 0o700);
  mkdirSync(join(modules, ".bin"));
  symlinkSync("../planckclaw/toolkit/planckclaw.sh", join(modules, ".bin/planckclaw"));
  return join(modules, ".bin/planckclaw");
}

const clone = (files = {}) => folder({ ...Object.fromEntries(productFiles()), ...files });
const service = (bun, root, env = onPath(bun)) => run([bun, join(root, "launch.ts"), "service"], { env });

test("an installed command is called planckclaw if that works, and else by its path", async () => {
  const command = install(join(folder(), "node_modules"));
  expect((await run([command, "service"], { env: onPath(command) })).stderr).toContain("Run: planckclaw init");
  expect((await run([command, "service"], { env: onPath() })).stderr).toContain(`Run: ${command} init`);
});

test("a clone is run by bun if that works, and else by Bun's path", async () => {
  const [bun, root] = [bunAt(folder(), "bun"), clone()];
  const { stdout, stderr } = await service(bun, root);
  expect(stdout).toContain(`ExecStart="${bun}"`);
  expect(stderr).toContain(`Run: bun ${root}/launch.ts init`);
  expect((await service(bun, root, onPath())).stderr).toContain(`Run: ${bun} ${root}/launch.ts init`);
});

test("a PlanckClaw in npx's cache makes no unit, and says how to install it", async () => {
  const command = install(join(folder(), NPX));
  expect(await run([command, "service", "--install"], { env: onPath(command) })).toEqual({
    code: 78,
    stdout: "",
    stderr: expect.stringContaining("npm install -g"),
  });
});

test.each(["bun/bin/bun.exe", "@oven/bun-linux-x64/bin/bun"])(
  "the unit names neither a Bun nor a PATH entry from npx's cache, but the clone's %s",
  async (path) => {
    const passing = bunAt(folder(), NPX, ".bin/bun");
    const root = clone({ "node_modules/bun/bin/bun.exe": "#!/bin/sh\necho 'A stub, until an install script runs'\n" });
    expect(await service(passing, root)).toMatchObject({ code: 78, stderr: expect.stringContaining("bun install") });

    const lasting = bunAt(root, "node_modules", path);
    const { stdout, stderr } = await service(passing, root);
    expect(stdout).toContain(`ExecStart="${lasting}" "--no-env-file"`);
    expect(stdout).not.toContain("_npx");
    expect(stderr).toContain("Run: npx bun ");
  },
);

test("the unit's PATH lacks the folders that npx adds", async () => {
  const bun = bunAt(folder(), "bun");
  const env = { npm_command: "exec", PATH: "/tmp/node_modules/.bin:/usr/bin" };
  expect((await service(bun, clone(), env)).stdout).toContain('Environment="PATH=/usr/bin"');
});
