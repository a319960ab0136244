import { cpSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { assemble } from "../build.ts";
import { dependencies } from "../package.json";
import { packagesOf, productFiles } from "../standalone.ts";
import { BUN, CORE, folder, ROOT, read, run } from "./support/harness.ts";

test("writes an executable of at most one page, and prints its size", async () => {
  const out = join(folder(), "new/core");
  const { stdout } = await run([BUN, join(ROOT, "build.ts"), "--out", out]);
  expect(stdout).toBe(`${out}: ${statSync(out).size} bytes`);
  expect(statSync(out).size).toBeLessThanOrEqual(4096);
  expect(statSync(out).mode & 0o100).toBeTruthy();
});

test.skipIf(!Bun.which("nasm"))("NASM gives the same bytes", async () => {
  const out = join(folder(), "core");
  expect(await run(["nasm", "-f", "bin", "-o", out, join(ROOT, "agent.asm")])).toMatchObject({ code: 0, stderr: "" });
  expect(readFileSync(out).equals(readFileSync(CORE))).toBe(true);
});

test.skipIf(!Bun.which("nasm"))("the tour in the docs gives each section's size", async () => {
  const dir = folder();
  await run(["nasm", "-f", "bin", "-l", "list", "-o", "core", join(ROOT, "agent.asm")], { dir });
  const starts = [...read(dir, "list").matchAll(/; -{60,} ([^\n]*).*?^ *\d+ ([0-9A-F]{8}) /gms)];
  const offset = (i) => (starts[i] ? Number.parseInt(starts[i][2], 16) : statSync(CORE).size);
  const rows = starts.map(([, name], i) => `| ${name} | ${offset(i + 1) - offset(i)} |`);
  expect(read(ROOT, "docs/architecture.md").match(/^\| [^|]+ \| \d+ \|/gm)).toEqual(rows);
});

test.each([
  ["frob eax", "unknown instruction"],
  ["jmp nowhere", "nowhere"],
  ["times 4 nop", "times"],
  ["mov eax, [rel here]", "rel"],
  ["mov al, ebx", ""],
])("names the line of `%s`", (line, cause) => {
  expect(() => assemble(`bits 64\norg 0\nhere: nop\n${line}\n`)).toThrow(new RegExp(`^agent.asm:4: .*${cause}`));
});

test("refuses a core over one page", () => {
  expect(() => assemble(`${read(ROOT, "agent.asm")}\ndb '${"x".repeat(4096)}'`)).toThrow("the limit is 4096");
});

test("before bun install, it says to run that", async () => {
  const dir = folder();
  for (const name of ["build.ts", "standalone.ts", "agent.asm"]) cpSync(join(ROOT, name), join(dir, name));
  for (const args of [["--standalone"], []]) {
    expect(await run([BUN, "--no-install", "build.ts", ...args], { dir })).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/^[^\n]*Run "bun install"[^\n]*$/),
    });
  }
});

test("the packages that the product loads are found in its source, and each is a dependency", () => {
  const packages = packagesOf(productFiles());
  expect(packages).toEqual(expect.arrayContaining(["chardet", "execa", "tar-stream", "@pydantic/genai-prices"]));
  const isDependency = (name) => Object.keys(dependencies).some((own) => `${name}/`.startsWith(`${own}/`));
  expect(packages.filter((name) => !isDependency(name))).toEqual([]);
});

test("every file that the product imports is in the package", () => {
  const files = productFiles();
  for (const [path, source] of files) {
    for (const [, target] of path.endsWith(".ts") ? String(source).matchAll(/(?:from |import\()"(\.[^"]+)"/g) : []) {
      expect([...files.keys()], path).toContain(join(path, "..", target));
    }
  }
});
