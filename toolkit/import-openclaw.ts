// Reads an OpenClaw installation, in its SQLite layout or its older one. It writes nothing there and runs nothing.

import { Database } from "bun:sqlite";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import * as z from "zod";
import { configValues } from "./lib/config.ts";
import { readText } from "./lib/files.ts";
import { expandHome } from "./lib/settings.ts";

export type Skip = (what: string, why: string) => void;
export type Line = { role: string; content: string; date?: string; id: string };

const Event = z.object({
  type: z.string(),
  id: z.string().optional(),
  timestamp: z.union([z.string(), z.number()]).optional(),
  summary: z.string().optional(),
  message: z
    .object({
      role: z.string(),
      content: z.union([z.string(), z.array(z.object({ type: z.string(), text: z.string().optional() }))]).nullish(),
    })
    .optional(),
});

const Job = z.object({
  id: z.string().optional(),
  name: z.string().optional(),
  schedule: z.discriminatedUnion("kind", [
    z.object({ kind: z.literal("cron"), expr: z.string(), tz: z.string().optional() }),
    z.object({ kind: z.literal("every"), everyMs: z.int().min(1000), anchorMs: z.number().optional() }),
    z.object({ kind: z.literal("at"), at: z.union([z.string(), z.number()]).optional(), atMs: z.number().optional() }),
  ]),
  payload: z.union([
    z.object({ kind: z.literal("agentTurn"), message: z.string() }),
    z.object({ kind: z.literal("systemEvent"), text: z.string() }),
  ]),
  delivery: z.object({ to: z.coerce.string().optional() }).optional(),
});

export const list = (dir: string): string[] =>
  fs.statSync(dir, { throwIfNoEntry: false })?.isDirectory() ? fs.readdirSync(dir).sort() : [];

/** The value at a dotted path, if there is one. */
export const dig = (value: unknown, path: string): unknown =>
  path.split(".").reduce((at, key) => Object(at)[key], value);

/** Ids are too long for a number, so they are read as strings. */
export function readConfig(root: string): unknown {
  const tokens = /"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|\/\/.*|\/\*[\s\S]*?\*\/|(?<![\w.-])(\d{16,})(?![\w.])/g;
  const text = readText(join(root, "openclaw.json")).replace(tokens, (token, id) => (id ? `"${id}"` : token));
  try {
    return Bun.JSON5.parse(text.trim() || "{}");
  } catch (error) {
    throw new Error(`${join(root, "openclaw.json")} cannot be read: ${(error as Error).message}`);
  }
}

/** The configured workspace, unless its path went stale when the folder was moved. */
export function workspaceOf(root: string, config: unknown): string {
  const agents = Object.values(Object(dig(config, "agents.entries") ?? dig(config, "agents.list")));
  const main = agents.find((agent) => dig(agent, "default")) ?? agents[0];
  const named = String(dig(main, "workspace") ?? dig(config, "agents.defaults.workspace") ?? "workspace");
  const moved = named.match(/\/\.openclaw[^/]*\/(.+)/)?.[1];
  const candidates = [
    moved && join(root, moved),
    /^[~/]/.test(named) ? expandHome(named) : join(root, named),
    join(root, basename(named)),
  ];
  return candidates.find((dir) => dir && fs.existsSync(dir)) || join(root, "workspace");
}

/** A secret as a string, "${NAME}" or a reference. Throws, with the reason, if it cannot be had. */
export function secretOf(root: string, config: unknown, given: unknown): string {
  const variable = (name: string): string => {
    const saved = configValues(readText(join(root, ".env")))[name];
    const value = saved ?? dig(config, `env.vars.${name}`) ?? dig(config, `env.${name}`) ?? process.env[name];
    if (typeof value !== "string") throw new Error(`the variable ${name} is not set`);
    return value;
  };
  if (typeof given === "string") return given.replace(/\$\{(\w+)\}/g, (_, name) => variable(name));
  const { source, id = "", provider = "default" } = Object(given) as Record<string, string | undefined>;
  if (source === "env") return variable(id);
  if (source !== "file") throw new Error("it comes from a command, which is never run");
  const store = dig(config, `secrets.providers.${provider}.path`);
  const text = readText(expandHome(String(store ?? id))).trim();
  const value = store && id.startsWith("/") ? dig(JSON.parse(text || "{}"), id.slice(1).replaceAll("/", ".")) : text;
  if (!value || typeof value !== "string") throw new Error("its file is missing or does not hold it");
  return value;
}

/** Queries a copy, since even a reader changes the files beside a database in WAL mode. */
function query<T>(file: string, sql: string, skip: Skip): T[] {
  if (!fs.existsSync(file)) return [];
  const dir = fs.mkdtempSync(join(tmpdir(), "planckclaw-import-"));
  try {
    for (const suffix of ["", "-wal"])
      if (fs.existsSync(file + suffix)) fs.writeFileSync(join(dir, `db${suffix}`), fs.readFileSync(file + suffix));
    using db = new Database(join(dir, "db"));
    return db.query<T, []>(sql).all();
  } catch (error) {
    skip(file, (error as Error).message);
    return [];
  } finally {
    fs.rmSync(dir, { recursive: true });
  }
}

/** The API keys in the agents' stores of credentials, by provider. */
export function storedKeys(root: string): Map<string, unknown> {
  const stores = list(join(root, "agents")).flatMap((agent) => [
    readText(join(root, "agents", agent, "agent/auth-profiles.json")),
    ...query<{ store_json: string }>(
      join(root, "agents", agent, "agent/openclaw-agent.sqlite"),
      "SELECT store_json FROM auth_profile_store",
      () => {},
    ).map((row) => row.store_json),
  ]);
  const profiles = stores.flatMap((text) => Object.values(Object(dig(parsed(text), "profiles"))));
  return new Map(
    profiles
      .filter((profile) => dig(profile, "type") === "api_key")
      .map((profile) => [String(dig(profile, "provider")), dig(profile, "key") ?? dig(profile, "keyRef")]),
  );
}

function parsed(json: string | Uint8Array | null): unknown {
  try {
    return Bun.JSON5.parse(typeof json === "string" ? json : Bun.zstdDecompressSync(json ?? "").toString());
  } catch {
    return undefined;
  }
}

const EVENTS = `SELECT e.session_id session, coalesce(event_json, event_zstd) event FROM transcript_events e
  LEFT JOIN session_transcript_active_events a ON a.session_id = e.session_id AND a.event_seq = e.seq
  WHERE a.event_seq IS NOT NULL OR NOT EXISTS (SELECT 1 FROM session_transcript_active_events WHERE session_id = e.session_id)
  ORDER BY min(e.rowid) OVER (PARTITION BY e.session_id), a.active_position, e.seq`;

/** What the owner and the assistant said, as archive lines whose ids are the same in both layouts. */
export function conversations(root: string, skip: Skip): Line[] {
  const events = list(join(root, "agents")).flatMap((agent) => {
    const sessions = join(root, "agents", agent, "sessions");
    const older = list(sessions)
      .filter((name) => /^[^.]+\.jsonl($|\.reset)/.test(name))
      .flatMap((name) =>
        readText(join(sessions, name))
          .split("\n")
          .filter((line) => line.trim())
          .map((event) => ({ session: name.split(".")[0], event })),
      );
    return [
      ...older,
      ...query<{ session: string; event: string | Uint8Array }>(
        join(root, "agents", agent, "agent/openclaw-agent.sqlite"),
        EVENTS,
        skip,
      ),
    ];
  });
  const left = { broken: 0, tools: 0 };
  const lines = events.flatMap(({ session, event }) => {
    const { data } = Event.safeParse(parsed(event));
    if (!data) left.broken++;
    const { role, content } =
      data?.type === "compaction" ? { role: "assistant", content: data.summary } : (data?.message ?? {});
    if (!role) return [];
    const text =
      typeof content === "string"
        ? content
        : (content ?? []).flatMap((block) => (block.type === "text" ? (block.text ?? []) : [])).join("\n");
    if (!["user", "assistant"].includes(role) || !text.trim()) {
      left.tools++;
      return [];
    }
    return {
      role,
      content: text.toWellFormed(),
      date: new Date(data?.timestamp ?? Number.NaN).toJSON() ?? undefined,
      id: `openclaw:${session}:${data?.id ?? Bun.hash(event)}`,
    };
  });
  if (left.broken) skip(`${left.broken} session events`, "they are damaged");
  if (left.tools) skip(`${left.tools} session messages`, "they are tool calls, tool results or without text");
  return lines;
}

/** The owner's jobs, paused, in the form of jobs.json but for their ids. */
export function jobs(root: string, skip: Skip): { text: string; imported: string }[] {
  const file = join(root, "cron/jobs.json");
  const older = dig(parsed(readText(file)), "jobs");
  if (fs.existsSync(file) && !Array.isArray(older)) skip(file, "it cannot be read");
  const rows = query<{ job_json: string; declaration_key: string | null }>(
    join(root, "state/openclaw.sqlite"),
    "SELECT * FROM cron_jobs",
    skip,
  );
  const all = [
    ...rows.map((row) => ({ declarationKey: row.declaration_key, ...Object(parsed(row.job_json)) })),
    ...(Array.isArray(older) ? older : []),
  ];
  return all.flatMap((given) => {
    const { data } = Job.safeParse(given);
    const builtIn = dig(given, "declarationKey");
    if (builtIn || !data) {
      skip(
        `job ${dig(given, "name") ?? dig(given, "id")}`,
        builtIn ? "it is built into OpenClaw" : "its schedule or payload is of an unknown kind",
      );
      return [];
    }
    const { schedule, payload } = data;
    const instant = (time?: string | number): string | undefined => new Date(time ?? Number.NaN).toJSON() ?? undefined;
    const when =
      schedule.kind === "cron"
        ? { cron: schedule.expr, tz: schedule.tz }
        : schedule.kind === "every"
          ? { everyMs: schedule.everyMs, at: instant(schedule.anchorMs) }
          : { at: instant(schedule.at ?? schedule.atMs) };
    const task =
      payload.kind === "agentTurn" ? { text: payload.message, mode: "ask" } : { text: payload.text, mode: "remind" };
    return {
      ...task,
      channel: data.delivery?.to?.match(/-?\d+/)?.[0] ?? "cli",
      ...when,
      paused: true,
      imported: `openclaw:${data.id ?? Bun.hash(JSON.stringify(data))}`,
    };
  });
}
