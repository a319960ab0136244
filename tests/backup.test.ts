import { mkdirSync, readdirSync, readFileSync, symlinkSync, truncateSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { pack, unpack } from "../toolkit/lib/archive.ts";
import { LAUNCH, launch, planckclaw } from "./support/agent.ts";
import {
  defer,
  exchanges,
  folder,
  MIB,
  parseLines,
  put,
  range,
  read,
  run,
  snapshot,
  start,
  utf16,
} from "./support/harness.ts";

const SECRETS = {
  "config.env": "MY_KEY=CANARY\n",
  "memory/mcp.json": '{"mcpServers":{"a":{"command":"a","env":{"K":"CANARY"}}}}',
};
const FILES = {
  "memory/soul.md": utf16("é"),
  "memory/history.jsonl": "",
  [`memory/workspace/${"深".repeat(60)} x.bin`]: Buffer.from(range(256)),
  "claws/tool": "#!/bin/sh\n",
};

test("a round trip is byte-identical, keeps what it replaces, and leaves secrets out", async () => {
  const dir = folder({ ...FILES, ...SECRETS });
  mkdirSync(join(dir, "memory/notes"));
  symlinkSync("../soul.md", join(dir, "memory/workspace/link"));
  const before = snapshot(dir);
  const out = join(folder(), "b.tar.gz");
  expect(JSON.parse((await planckclaw(["backup", out, "--json"], { dir })).stdout).omitted).toEqual([
    "memory/mcp.json",
    "config.env",
  ]);
  expect(Buffer.from(Bun.gunzipSync(readFileSync(out))).includes("CANARY")).toBe(false);
  expect((await planckclaw(["backup", out], { dir })).stderr).toContain("exists");

  put(dir, { "memory/soul.md": "newer", "memory/extra": "x" });
  const { kept } = JSON.parse((await planckclaw(["restore", out, "--json"], { dir })).stdout);
  expect(snapshot(join(dir, "memory"))).toEqual(before.memory.content);
  expect(snapshot(join(dir, "claws"))).toEqual(before.claws.content);
  expect(read(kept[0], "soul.md")).toBe("newer");
});

test("an encrypted backup holds the secrets, and needs its passphrase", async () => {
  const [dir, target, keys] = [
    folder({ ...FILES, ...SECRETS }),
    folder(),
    folder({ right: "horse\n", wrong: "mule\n" }),
  ];
  const out = join(keys, "b.age");
  const restore = (name) => planckclaw(["restore", out, "--passphrase-file", join(keys, name)], { dir: target });
  await planckclaw(["backup", out, "--passphrase-file", join(keys, "right")], { dir });
  expect(await restore("wrong")).toMatchObject({ code: 1, stderr: expect.stringContaining("passphrase is wrong") });
  expect((await restore("right")).code).toBe(0);
  for (const path of Object.keys({ ...FILES, ...SECRETS })) expect(read(target, path)).toBe(read(dir, path));
});

test("a backup is consistent while the agent compacts, and restore refuses a running agent", async () => {
  const agent = launch({ env: { HISTORY_MAX: "4", HISTORY_KEEP: "2" } });
  await agent.say("0");
  let busy = true;
  const talking = (async () => {
    for (let i = 1; busy; i++) await agent.say(String(i));
  })();
  expect((await planckclaw(["backup", "b"], { dir: agent.dir })).code).toBe(0);
  busy = false;
  await talking;
  const { entries } = await unpack(readFileSync(join(agent.dir, "b")));
  const lines = ["archive", "history"].flatMap((name) =>
    parseLines(Buffer.from(entries.get(`memory/${name}.jsonl`)?.bytes ?? "").toString()),
  );
  expect(lines.map((line) => line.content)).toEqual(agent.stored().slice(0, lines.length));
  expect((await planckclaw(["restore", "b"], { dir: agent.dir })).stderr).toContain("already running");
});

test("threads, the journal and usage go in; sockets, FIFOs, the outbox and a git password stay out", async () => {
  const dir = folder({
    "memory/soul.md": "me",
    "memory/threads/7/history.jsonl": exchanges(2),
    "memory/threads/7/archive.jsonl": "",
    "memory/journal/2026-03.jsonl": "{}\n",
    "memory/usage/2026-03.jsonl": "{}\n",
    "memory/workspace/work.tmp": "mine",
  });
  symlinkSync("../../soul.md", join(dir, "memory/threads/7/soul.md"));
  mkdirSync(join(dir, "memory/.git"));
  const expected = snapshot(join(dir, "memory"));
  put(dir, {
    "memory/.outbox/1/a.txt": "",
    "memory/.git/config": "url = https://me:CANARY@example.com/r",
    // A compaction that was killed after it had archived the first exchange.
    "memory/threads/7/history.jsonl.tmp": exchanges(2).slice(exchanges(1).length),
    "memory/threads/7/archive.jsonl": exchanges(1),
  });
  await run(["mkfifo", "memory/workspace/pipe"], { dir });
  const socket = Bun.listen({ unix: join(dir, "memory/socket"), socket: { data() {} } });
  defer(() => socket.stop());

  expect((await planckclaw(["backup", "memory/workspace/b"], { dir })).code).toBe(0);
  const [restored, untarred] = [folder(), folder()];
  await planckclaw(["restore", join(dir, "memory/workspace/b")], { dir: restored });
  expect(snapshot(join(restored, "memory"))).toEqual(expected);
  await run(["tar", "xpzf", join(dir, "memory/workspace/b")], { dir: untarred });
  expect(snapshot(join(untarred, "memory"))).toEqual(expected);
});

test("an archive as version 0.1 wrote it opens, with any names, from a pipe too", async () => {
  const names = ["深".repeat(60), "x".repeat(200), "a\nb", "back\\slash", "é = 1"].map((name) => `memory/${name}`);
  const entries = Object.fromEntries(
    names.map((name) => [name, { mode: 0o600, sha256: Bun.SHA256.hash(name, "hex") }]),
  );
  const files = { "manifest.json": JSON.stringify({ version: 1, entries, omitted: [] }) };
  for (const name of names) files[name] = name;
  const dir = folder({ old: await new Bun.Archive(files, { compress: "gzip" }).bytes() });
  expect(await run(["sh", "-c", 'cat old | "$@" restore /dev/stdin', "sh", ...LAUNCH], { dir })).toMatchObject({
    code: 0,
  });
  expect(names.map((name) => read(dir, name))).toEqual(names);
});

test("claws that lie inside the memory folder are restored there", async () => {
  const options = { dir: folder({ "memory/claws/a": "old" }), env: { CLAWS_DIR: "memory/claws" } };
  await planckclaw(["backup", "b"], options);
  put(options.dir, { "memory/claws/a": "new" });
  expect((await planckclaw(["restore", "b"], options)).code).toBe(0);
  expect(read(options.dir, "memory/claws/a")).toBe("old");
});

test("backup and restore take less memory than the file that they move", async () => {
  const size = 200 * MIB;
  const dir = folder({ "memory/large": "" });
  truncateSync(join(dir, "memory/large"), size);
  for (const command of ["backup", "restore"]) {
    const started = start([...LAUNCH, command, "b"], { dir });
    expect((await started.end()).code).toBe(0);
    expect(started.child.resourceUsage().maxRSS).toBeLessThan(size);
  }
});

test("an encrypted backup that is cut off leaves nothing behind", async () => {
  const dir = folder({ "memory/a": crypto.getRandomValues(new Uint8Array(65_536)), phrase: "horse" });
  await planckclaw(["backup", "b", "--passphrase-file", "phrase"], { dir });
  const target = folder({ b: readFileSync(join(dir, "b")).subarray(0, -5), phrase: "horse" });
  const { stderr } = await planckclaw(["restore", "b", "--passphrase-file", "phrase"], {
    dir: target,
    env: { HOME: dir },
  });
  expect(stderr).toBe("planckclaw: The passphrase is wrong, or the backup is damaged.");
  expect(readdirSync(target).sort()).toEqual(["b", "phrase"]);
});

const archiveOf = (entries) => pack({ entries: new Map(Object.entries(entries)), omitted: [] });
const file = { mode: 0o600, bytes: Buffer.from("x") };
test.each([
  ["a path with ..", () => archiveOf({ "memory/../escaped": file }), "unsafe path"],
  ["a path elsewhere", () => archiveOf({ "launch.ts": file }), "unsafe path"],
  [
    "a path through a link",
    () => archiveOf({ "memory/l": { mode: 0, link: ".." }, "memory/l/escaped": file }),
    "unsafe path",
  ],
  ["an empty file", () => "", "not a whole backup"],
  ["a cut-off file", async () => (await archiveOf({ "memory/a": file })).subarray(0, -20), "not a whole backup"],
  [
    "changed content",
    async () =>
      Bun.gzipSync(
        Buffer.from(
          Buffer.from(Bun.gunzipSync(await archiveOf({ "memory/a": { mode: 0o600, bytes: Buffer.from("sound") } })))
            .toString("latin1")
            .replace("sound", "rusty"),
          "latin1",
        ),
      ),
    "damaged",
  ],
])("restore refuses %s, and changes nothing", async (_, make, cause) => {
  const dir = folder({ ...FILES, bad: Buffer.from(await make()) });
  const before = snapshot(dir);
  expect(await planckclaw(["restore", "bad"], { dir, env: { HOME: folder() } })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(cause),
  });
  expect(snapshot(dir)).toEqual(before);
});
