import { mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { pack, unpack } from "../toolkit/lib/archive.ts";
import { launch, planckclaw } from "./support/agent.ts";
import { folder, parseLines, put, range, read, snapshot, utf16 } from "./support/harness.ts";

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
