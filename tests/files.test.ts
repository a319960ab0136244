import { readdirSync, readFileSync, symlinkSync, truncateSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { launch } from "./support/agent.ts";
import { folder, MIB, read, utf16 } from "./support/harness.ts";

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
    for (const name of ["file_read", "file_write", "file_edit", "file_list", "file_send"]) {
      expect(await agent.use(name, { path, content: "x", old: "C", new: "x" })).toMatch(/^error: (?!.*CANARY)/);
    }
  }
  expect(readdirSync(outside)).toEqual(["secret"]);
});

const hex = (digits) => Buffer.from(digits, "hex");
const SHORT_SHIFT_JIS = hex("96bc914f2c8be08a7a0d0a9363928690e08e712c3130300d0a");
const latin1 = (text) => Buffer.from(text, "latin1");

test.each([
  ["Windows-1251", hex("c8ecff2cd1f3ecece00d0ac0edede02c3130300d0a")],
  ["Shift JIS", Buffer.concat([hex("82b182f182c982bf82cd81418790".repeat(9)), SHORT_SHIFT_JIS])],
  ["Windows-1252", latin1("Libellé;Montant\r\nCafé;100 \x80\r\n")],
  ["UTF-8 with a BOM, a stray byte and mixed line ends", latin1("\xef\xbb\xbfa\xff\r\n\xc3\xa9\n100\r")],
])("an edit of a file in %s changes no other byte", async (_, bytes) => {
  const agent = withFiles({ "memory/workspace/a.csv": bytes });
  const reply = await agent.use("file_edit", { path: "a.csv", old: "100", new: "250" });
  expect(reply).toMatch(/^result: Edited/);
  expect(readFileSync(join(agent.memory, "workspace/a.csv"), "latin1")).toBe(
    bytes.toString("latin1").replace("100", "250"),
  );
});

test("a file whose code page cannot be told is left alone", async () => {
  const agent = withFiles({ "memory/workspace/a.csv": SHORT_SHIFT_JIS });
  expect(await agent.use("file_edit", { path: "a.csv", old: "100", new: "250" })).toMatch(/^error: .*code page/);
  expect(readFileSync(join(agent.memory, "workspace/a.csv"))).toEqual(SHORT_SHIFT_JIS);
});

test("new text is written in the file's own encoding, or not at all", async () => {
  const agent = withFiles({
    "memory/workspace/west": latin1("Café noir\r\n"),
    "memory/workspace/wide": utf16("a\r\nb"),
  });
  const bytesOf = (name) => readFileSync(join(agent.memory, "workspace", name));
  await agent.use("file_edit", { path: "west", old: "noir", new: "crème\n3 €" });
  expect(await agent.use("file_edit", { path: "west", old: "Café", new: "Кофе" })).toMatch(/^error: .*no "К"/);
  expect(bytesOf("west")).toEqual(latin1("Café crème\r\n3 \x80\r\n"));
  await agent.use("file_edit", { path: "wide", old: "b", new: "📊" });
  expect(bytesOf("wide")).toEqual(utf16("a\r\n📊"));
});

test("file_send hands the chat a copy, and refuses what it could not upload", async () => {
  const agent = withFiles({
    "memory/workspace/Счёт.csv": "1,2",
    "memory/workspace/empty": "",
    "memory/workspace/big": "",
  });
  agent.send('use file_send {"path":"Счёт.csv"}', "room");
  const [, id, path] = (await agent.out.next()).match(/^room#file:(.+)\t(.+)/);
  expect(path).toBe(join(agent.memory, "workspace/Счёт.csv"));
  expect(read(agent.memory, ".outbox", id, "Счёт.csv")).toBe("1,2");
  expect(await agent.reply()).toBe("result: Sent Счёт.csv to the chat.");
  truncateSync(join(agent.memory, "workspace/big"), 60 * MIB);
  expect(await agent.use("file_send", { path: "big" })).toMatch(/^error: .*limit of 50 MB/);
  expect(await agent.use("file_send", { path: "empty" })).toBe("error: empty is empty.");
  expect(await agent.use("file_send", { path: "." })).toBe("error: . is not a file.");
});
