import { Database } from "bun:sqlite";
import { mkdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { Cron } from "croner";
import { expect, test } from "vitest";
import { readHeartbeat } from "../toolkit/import-openclaw.ts";
import { launch, planckclaw } from "./support/agent.ts";
import { folder, parseLines, put, read, snapshot } from "./support/harness.ts";

const said = (id, role, content) =>
  JSON.stringify({ type: "message", id, timestamp: "2026-05-04T10:00:00Z", message: { role, content } });
const job = (id, schedule) => ({
  id,
  name: id,
  schedule,
  payload: { kind: "agentTurn", message: `Do ${id}` },
  delivery: { to: "channel:77" },
});

function database(path, tables) {
  mkdirSync(dirname(path), { recursive: true });
  const db = new Database(path);
  db.run("PRAGMA journal_mode = WAL");
  for (const [table, rows] of Object.entries(tables)) {
    db.run(`CREATE TABLE ${table}`);
    for (const row of rows) db.run(`INSERT INTO ${table.split("(")[0]} VALUES (${row.map(() => "?")})`, row);
  }
  db.close();
}

function openclaw() {
  const root = folder({
    "openclaw.json": `{ // JSON5
      agents: { defaults: { model: "anthropic/claude-haiku-4-5", userTimezone: "Europe/Paris", workspace: "/gone/.openclaw/workspace" } },
      models: { providers: { anthropic: { apiKey: { source: "exec", id: "touch ran" } } } },
      channels: { discord: { accounts: { default: { token: "\${BOT}", allowFrom: [1234567890123456789] } } }, slack: {} },
      mcp: { servers: { notes: { command: "notes-mcp" }, paid: { command: "paid", env: { KEY: "CANARY" } } } },
    }`,
    ".env": "BOT=CANARY\n",
    "workspace/SOUL.md": "Be dry.",
    "workspace/MEMORY.md": "- Likes tea",
    "workspace/BOOTSTRAP.md": "x",
    "workspace/memory/2026-01-02.md": "A note",
    "workspace/skills/tea/SKILL.md": "Boil.",
    "workspace/skills/tea/.env.local": "KEY=CANARY",
    "workspace/skills/tea/id_rsa": "CANARY",
    "agents/main/sessions/old.jsonl": `${said("a", "user", "My parrot is Kiwi")}\n{broken\n${said("b", "toolResult", "x")}\n`,
    "cron/jobs.json": JSON.stringify({
      jobs: [job("hourly", { kind: "every", everyMs: 3_600_000 }), job("odd", { kind: "moon" })],
    }),
  });
  database(join(root, "agents/main/agent/openclaw-agent.sqlite"), {
    "transcript_events(session_id, seq, event_json, event_zstd)": [
      ["s", 1, null, Bun.zstdCompressSync(said("d", "assistant", [{ type: "text", text: "Packed answer" }]))],
      ["s", 2, said("c", "user", "Question"), null],
      ["s", 3, said("e", "user", "Abandoned branch"), null],
    ],
    "session_transcript_active_events(session_id, active_position, event_seq)": [
      ["s", 0, 2],
      ["s", 1, 1],
    ],
  });
  database(join(root, "state/openclaw.sqlite"), {
    "cron_jobs(declaration_key, job_json)": [
      [null, JSON.stringify(job("daily", { kind: "cron", expr: "0 8 * * *" }))],
      ["heartbeat", JSON.stringify(job("built-in", { kind: "cron", expr: "0 8 * * *" }))],
    ],
  });
  return root;
}
const importer =
  (root, dir, home = folder()) =>
  (...flags) =>
    planckclaw(["import", "openclaw", root, ...flags], { dir, env: { HOME: home } });

test("imports both layouts, twice over, without secrets and without touching the source", async () => {
  const [root, dir] = [openclaw(), folder()];
  const [source, run] = [snapshot(root), importer(root, dir)];
  expect((await run("--dry-run")).stdout).toContain("Would import soul.md");
  expect(snapshot(dir)).toEqual({});

  const { stdout, code } = await run();
  expect(code).toBe(0);
  for (const skipped of [
    "BOOTSTRAP.md",
    "job built-in",
    "job odd",
    "1 session events",
    "DISCORD_BOT_TOKEN",
    "slack",
    "KEY of MCP",
  ])
    expect(stdout).toMatch(new RegExp(`Skipped .*${skipped}.*: `));
  expect(
    ["soul.md", "facts.md", "notes/2026-01-02.md", "skills/tea/SKILL.md"].map((name) => read(dir, "memory", name)),
  ).toEqual(["Be dry.", "- Likes tea", "A note", "Boil."]);
  expect(parseLines(read(dir, "memory/archive.jsonl")).map((line) => line.content)).toEqual([
    "My parrot is Kiwi",
    "Question",
    "Packed answer",
  ]);
  expect(read(dir, "config.env")).toContain("DISCORD_OWNER_ID=1234567890123456789\n");
  const once = snapshot(dir);
  expect(JSON.stringify(once) + stdout).not.toMatch(new RegExp(`CANARY|${Buffer.from("CANARY").toString("hex")}`));
  await run();
  expect(snapshot(dir)).toEqual(once);
  expect(snapshot(root)).toEqual(source);

  const agent = launch({ dir });
  expect(await agent.use("memory_search", { query: "parrot" })).toContain(
    "[archive owner 2026-05-04] My parrot is Kiwi",
  );
  expect(await agent.say("!jobs")).toMatch(/1\. ask, paused.*Do daily\n2\. ask, paused.*Do hourly/);
});

test("--secrets brings keys but runs nothing, and the owner's files stay", async () => {
  const dir = folder({ "memory/soul.md": "Mine.", "config.env": "TZ=UTC\n" });
  const { stdout } = await importer(openclaw(), dir)("--secrets");
  expect(stdout).toMatch(/^(?!.*CANARY).*ANTHROPIC_API_KEY: it comes from a command/s);
  expect(read(dir, "config.env")).toMatch(/^TZ=UTC\n.*DISCORD_BOT_TOKEN=CANARY/s);
  expect(JSON.parse(read(dir, "memory/mcp.json")).mcpServers.paid).toEqual({ command: "paid", env: { KEY: "CANARY" } });
  expect([read(dir, "memory/soul.md"), read(dir, "memory/notes/openclaw/soul.md")]).toEqual(["Mine.", "Be dry."]);
});

test("the heartbeat comes switched off, and removing its # switches it on", async () => {
  const [root, dir] = [folder({ "workspace/HEARTBEAT.md": "- Any mail?" }), folder()];
  const { stdout, stderr } = await importer(root, dir)();
  expect(stdout).toContain("remove the # before PLANCKCLAW_HEARTBEAT in config.env");
  expect(stderr).toContain(`new memory folder, ${dir}/memory`);
  expect(read(dir, "memory/HEARTBEAT.md")).toBe("- Any mail?");
  await importer(root, dir)();
  const config = read(dir, "config.env");
  expect(config).toBe('#PLANCKCLAW_HEARTBEAT="*/30 * * * *"\nPLANCKCLAW_CLAWS=schedule\n');

  const off = launch({ dir });
  expect(await off.say("!jobs")).toBe("No jobs.");
  await off.stop();
  put(dir, { "config.env": config.slice(1) });
  expect((await planckclaw([], { dir, input: "!jobs\n" })).stdout).toMatch(/0\. .*\*\/30.*HEARTBEAT\.md/);
});

test.each([
  [{ every: "0m" }, "*/30 * * * *"],
  [{ every: "15m", activeHours: { start: "08:00", end: "22:00" } }, "*/15 8-21 * * *"],
  [{ every: "2h", activeHours: { start: "20:30", end: "06:30" } }, "0 20-23/2,0-6/2 * * *"],
  [{ every: "1h", activeHours: { start: "09:00", end: "24:00" } }, "0 9-23/1 * * *"],
  [{ every: "7d", activeHours: { start: "dawn" } }, "0 */24 * * *"],
])("the heartbeat %j is %s", (heartbeat, cron) => {
  const root = folder({ "workspace/HEARTBEAT.md": "" });
  expect(readHeartbeat({ root, config: { agents: { defaults: { heartbeat } } } })).toBe(cron);
  expect(new Cron(cron).nextRun()).toBeInstanceOf(Date);
});
