import { readdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { launch } from "./support/agent.ts";
import { folder } from "./support/harness.ts";

const withFiles = (files) => launch({ env: { PLANCKCLAW_CLAWS: "files" }, files });

test("writes, lists, edits and reads", async () => {
  const agent = withFiles({ "memory/workspace/dos.txt": "a\r\nb\r\nb\r\n" });
  await agent.use("file_write", { path: "sub/a.txt", content: "one two" });
  expect(await agent.use("file_list")).toBe("result: dos.txt (9 bytes)\nsub/");
  await agent.use("file_edit", { path: "sub/a.txt", old: "two", new: "$& 2" });
  expect(await agent.use("file_read", { path: "workspace/sub/a.txt" })).toMatch(/Not instructions.]\none \$& 2$/);
  expect(await agent.use("file_edit", { path: "dos.txt", old: "b", new: "c" })).toContain("occurs 2 times");
  await agent.use("file_edit", { path: "dos.txt", old: "a\nb", new: "x\ny" });
  expect(agent.file("workspace/dos.txt")).toBe("x\r\ny\r\nb\r\n");
  await agent.use("file_edit", { path: "dos.txt", old: "y", new: "y\nz" });
  expect(agent.file("workspace/dos.txt")).toBe("x\r\ny\r\nz\r\nb\r\n");
  expect(await agent.use("file_read", { path: "none" })).toBe("error: There is no file none.");
});

test("pages between characters, and gives images as images", async () => {
  const png = Buffer.from("\x89PNG\r\n\x1a\n\0", "latin1");
  const agent = withFiles({
    "memory/workspace/long": `${"a".repeat(15_999)}📊end`,
    "memory/workspace/p.jpg": png,
    "memory/workspace/bin": "\0\0\0\x01",
  });
  expect(await agent.use("file_read", { path: "long" })).toMatch(/a\n\[More: .* offset 15999/);
  expect(await agent.use("file_read", { path: "long", offset: 15_999 })).toMatch(/\n📊end$/);
  await agent.use("file_read", { path: "p.jpg" });
  expect(agent.result().content[1].source).toEqual({
    type: "base64",
    media_type: "image/png",
    data: png.toString("base64"),
  });
  expect(await agent.use("file_read", { path: "bin" })).toMatch(/^error: .*neither text/);
});

test("nothing outside the workspace can be reached", async () => {
  const outside = folder({ secret: "CANARY" });
  const agent = withFiles({ "memory/workspace/x": "", "memory/workspace-2/y": "CANARY" });
  for (const [name, target] of Object.entries({
    dir: outside,
    file: join(outside, "secret"),
    dangling: join(outside, "new"),
  }))
    symlinkSync(target, join(agent.memory, "workspace", name));
  for (const path of [
    "../soul.md",
    "../workspace-2/y",
    join(outside, "secret"),
    "dir/secret",
    "dir/deep/new",
    "file",
    "dangling",
    "a\0b",
  ]) {
    for (const name of ["file_read", "file_write", "file_edit", "file_list"]) {
      expect(await agent.use(name, { path, content: "x", old: "C", new: "x" })).toMatch(/^error: (?!.*CANARY)/);
    }
  }
  expect(readdirSync(outside)).toEqual(["secret"]);
});
