// Reads an OpenClaw installation, in its SQLite layout or its older one. It writes nothing there and runs nothing.

import { Database } from "bun:sqlite";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import * as z from "zod";
import { configValues } from "./lib/config.ts";
import { readText } from "./lib/files.ts";
import { expandHome } from "./lib/settings.ts";

const AGENT_DATABASE = "agent/openclaw-agent.sqlite";

/** An installation: its folder, and its parsed openclaw.json. */
export type OpenClaw = { root: string; config: unknown };
/** Tells the owner of something that is left behind. */
export type Skip = (what: string, why: string) => void;

// ---------------------------------------------------------------- Data of unknown shape

/** The names in a folder. None, if it is no folder. */
export function namesIn(dir: string): string[] {
  const isFolder = fs.statSync(dir, { throwIfNoEntry: false })?.isDirectory();
  return isFolder ? fs.readdirSync(dir).sort() : [];
}

/** The value at a dotted path, if there is one. */
export function valueAt(value: unknown, path: string): unknown {
  return path.split(".").reduce((parent, key) => Object(parent)[key], value);
}

/** The entries of the object at a dotted path. None, if there is no object. */
export const entriesAt = (value: unknown, path: string): [string, unknown][] =>
  Object.entries(Object(valueAt(value, path)));

/** Parses JSON5, which as bytes is compressed with zstd. Undefined if it is damaged. */
function tryParse(json: string | Uint8Array | null): unknown {
  try {
    const text = typeof json === "string" ? json : Bun.zstdDecompressSync(json ?? "").toString();
    return Bun.JSON5.parse(text);
  } catch {
    return undefined;
  }
}

const isoTime = (time?: string | number): string | undefined => new Date(time ?? Number.NaN).toJSON() ?? undefined;

/** Queries a copy, since even a reader changes the files beside a database in WAL mode. */
function query<Row>(file: string, sql: string, skip?: Skip): Row[] {
  if (!fs.existsSync(file)) return [];
  const dir = fs.mkdtempSync(join(tmpdir(), "planckclaw-import-"));
  const copy = join(dir, "db");
  try {
    fs.writeFileSync(copy, fs.readFileSync(file));
    if (fs.existsSync(`${file}-wal`)) fs.writeFileSync(`${copy}-wal`, fs.readFileSync(`${file}-wal`));
    using database = new Database(copy);
    return database.query<Row, []>(sql).all();
  } catch (error) {
    skip?.(file, (error as Error).message);
    return [];
  } finally {
    fs.rmSync(dir, { recursive: true });
  }
}

// ---------------------------------------------------------------- The configuration

/** A string, a comment, or a bare number of 16 digits or more. Only the last is captured. */
const STRING_COMMENT_OR_ID =
  /"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|\/\/.*|\/\*[\s\S]*?\*\/|(?<![\w.-])(\d{16,})(?![\w.])/g;
/** What follows ~/.openclaw, or a profile's ~/.openclaw-NAME, in a path. */
const WITHIN_STATE_DIR = /\/\.openclaw[^/]*\/(.+)/;
const ABSOLUTE_OR_HOME = /^[~/]/;
const VARIABLE = /\$\{(\w+)\}/g;

/** A chat's ids are too long for a number, which would round them. So they are put in quotes before parsing. */
export function readConfig(root: string): unknown {
  const file = join(root, "openclaw.json");
  const text = readText(file).replace(STRING_COMMENT_OR_ID, (token, id) => (id ? `"${id}"` : token));
  try {
    return Bun.JSON5.parse(text.trim() || "{}");
  } catch (error) {
    throw new Error(`${file} cannot be read: ${(error as Error).message}`);
  }
}

/** The main agent's workspace. Its path goes stale when the installation is moved, so `root` is searched too. */
export function workspaceOf({ root, config }: OpenClaw): string {
  const agents = Object.values(Object(valueAt(config, "agents.entries") ?? valueAt(config, "agents.list")));
  const main = agents.find((agent) => valueAt(agent, "default")) ?? agents[0];
  const named = String(valueAt(main, "workspace") ?? valueAt(config, "agents.defaults.workspace") ?? "workspace");
  const within = named.match(WITHIN_STATE_DIR)?.[1];
  const asNamed = ABSOLUTE_OR_HOME.test(named) ? expandHome(named) : join(root, named);
  const candidates = [within && join(root, within), asNamed, join(root, basename(named))];
  return candidates.find((dir) => dir && fs.existsSync(dir)) || join(root, "workspace");
}

function variable({ root, config }: OpenClaw, name: string): string {
  const inEnvFile = configValues(readText(join(root, ".env")))[name];
  const inConfig = valueAt(config, `env.vars.${name}`) ?? valueAt(config, `env.${name}`);
  const value = inEnvFile ?? inConfig ?? process.env[name];
  if (typeof value !== "string") throw new Error(`the variable ${name} is not set`);
  return value;
}

/** `id` is the file's path; or, if the provider names a JSON file, a pointer into that such as /models/key. */
function secretInFile({ config }: OpenClaw, provider: string, id: string): string {
  const store = valueAt(config, `secrets.providers.${provider}.path`);
  const text = readText(expandHome(String(store ?? id))).trim();
  const isPointer = store && id.startsWith("/");
  const value = isPointer ? valueAt(JSON.parse(text || "{}"), id.slice(1).replaceAll("/", ".")) : text;
  if (!value || typeof value !== "string") throw new Error("its file is missing or does not hold it");
  return value;
}

/** A value that is written as a string, as "${NAME}" or as a reference. Throws the reason if it cannot be had. */
export function resolveValue(openclaw: OpenClaw, given: unknown): string {
  if (typeof given === "string") return given.replace(VARIABLE, (_, name) => variable(openclaw, name));
  const { source, id = "", provider = "default" } = Object(given) as Record<string, string | undefined>;
  if (source === "env") return variable(openclaw, id);
  if (source === "file") return secretInFile(openclaw, provider, id);
  throw new Error("it comes from a command, which is never run");
}

/** A reference to a variable, if the installation itself sets it. */
export function referenceTo({ root, config }: OpenClaw, name: string): string | undefined {
  const isInEnvFile = new RegExp(`^(export )?${name}=`, "m").test(readText(join(root, ".env")));
  const isInConfig = valueAt(config, `env.${name}`) || valueAt(config, `env.vars.${name}`);
  return isInEnvFile || isInConfig ? `\${${name}}` : undefined;
}

const agentDirs = (root: string): string[] => namesIn(join(root, "agents")).map((name) => join(root, "agents", name));

function authProfiles(agentDir: string): unknown[] {
  const older = readText(join(agentDir, "agent/auth-profiles.json"));
  const rows = query<{ store_json: string }>(
    join(agentDir, AGENT_DATABASE),
    "SELECT store_json FROM auth_profile_store",
  );
  const stores = [older, ...rows.map((row) => row.store_json)].map(tryParse);
  return stores.flatMap((store) => entriesAt(store, "profiles")).map(([, profile]) => profile);
}

/** A provider's API key, or a reference to it, from the agents' stores of credentials. */
export function storedKey({ root }: OpenClaw, provider: string): unknown {
  const profiles = agentDirs(root).flatMap(authProfiles);
  const keys = profiles.filter((profile) => valueAt(profile, "type") === "api_key");
  const found = keys.findLast((profile) => String(valueAt(profile, "provider")) === provider);
  return valueAt(found, "key") ?? valueAt(found, "keyRef");
}

// ---------------------------------------------------------------- Conversations

const Content = z.union([z.string(), z.array(z.object({ type: z.string(), text: z.string().optional() }))]).nullish();
const Event = z.object({
  type: z.string(),
  id: z.string().optional(),
  timestamp: z.union([z.string(), z.number()]).optional(),
  summary: z.string().optional(),
  message: z.object({ role: z.string(), content: Content }).optional(),
});

type StoredEvent = { session: string; event: string | Uint8Array };
/** A line of archive.jsonl. */
export type Line = { role: string; content: string; date?: string; id: string };

const SESSION_FILE = /^[^.]+\.jsonl($|\.reset)/;
const SPOKEN_ROLES = ["user", "assistant"];
/** A session is a tree, of which only the active branch was the conversation. One with no branch on record is whole. */
const ACTIVE_EVENTS = `
  SELECT event.session_id AS session, coalesce(event_json, event_zstd) AS event
  FROM transcript_events AS event
  LEFT JOIN session_transcript_active_events AS active
    ON active.session_id = event.session_id AND active.event_seq = event.seq
  WHERE active.event_seq IS NOT NULL
    OR NOT EXISTS (SELECT 1 FROM session_transcript_active_events WHERE session_id = event.session_id)
  ORDER BY min(event.rowid) OVER (PARTITION BY event.session_id), active.active_position, event.seq`;

function eventsInFile(path: string): StoredEvent[] {
  const [session = ""] = basename(path).split(".");
  const lines = readText(path).split("\n");
  return lines.filter((line) => line.trim()).map((event) => ({ session, event }));
}

function eventsOfAgent(agentDir: string, skip: Skip): StoredEvent[] {
  const sessions = join(agentDir, "sessions");
  const files = namesIn(sessions).filter((name) => SESSION_FILE.test(name));
  const older = files.flatMap((name) => eventsInFile(join(sessions, name)));
  return older.concat(query<StoredEvent>(join(agentDir, AGENT_DATABASE), ACTIVE_EVENTS, skip));
}

function textOf(content: z.infer<typeof Content>): string {
  if (typeof content === "string") return content;
  const texts = (content ?? []).filter((block) => block.type === "text").flatMap((block) => block.text ?? []);
  return texts.join("\n");
}

/** What the owner and the assistant said, as archive lines whose ids are the same in both layouts. */
export function readConversations({ root }: OpenClaw, skip: Skip): Line[] {
  const lines: Line[] = [];
  let damaged = 0;
  let unspoken = 0;
  for (const { session, event } of agentDirs(root).flatMap((dir) => eventsOfAgent(dir, skip))) {
    const { data } = Event.safeParse(tryParse(event));
    if (!data) {
      damaged += 1;
      continue;
    }
    const message = data.type === "compaction" ? { role: "assistant", content: data.summary } : data.message;
    if (!message?.role) continue;
    const content = textOf(message.content).toWellFormed();
    if (!SPOKEN_ROLES.includes(message.role) || !content.trim()) {
      unspoken += 1;
      continue;
    }
    const id = `openclaw:${session}:${data.id ?? Bun.hash(event)}`;
    lines.push({ role: message.role, content, date: isoTime(data.timestamp), id });
  }
  if (damaged) skip(`${damaged} session events`, "they are damaged");
  if (unspoken) skip(`${unspoken} session messages`, "they are tool calls, tool results or without text");
  return lines;
}

// ---------------------------------------------------------------- Jobs

const INTERVAL_MIN_MS = 1000;
const CHAT_ID = /-?\d+/;

const Job = z.object({
  id: z.string().optional(),
  name: z.string().optional(),
  schedule: z.discriminatedUnion("kind", [
    z.object({ kind: z.literal("cron"), expr: z.string(), tz: z.string().optional() }),
    z.object({ kind: z.literal("every"), everyMs: z.int().min(INTERVAL_MIN_MS), anchorMs: z.number().optional() }),
    z.object({ kind: z.literal("at"), at: z.union([z.string(), z.number()]).optional(), atMs: z.number().optional() }),
  ]),
  payload: z.union([
    z.object({ kind: z.literal("agentTurn"), message: z.string() }),
    z.object({ kind: z.literal("systemEvent"), text: z.string() }),
  ]),
  delivery: z.object({ to: z.coerce.string().optional() }).optional(),
});
type Job = z.infer<typeof Job>;
type JobRow = { job_json: string; declaration_key: string | null };
/** A job as jobs.json has it, but for its id. `imported` is how a second import knows it. */
export type ImportedJob = { text: string; channel: string; paused: true; imported: string };

function timingOf({ schedule }: Job): object {
  if (schedule.kind === "cron") return { cron: schedule.expr, tz: schedule.tz };
  if (schedule.kind === "every") return { everyMs: schedule.everyMs, at: isoTime(schedule.anchorMs) };
  return { at: isoTime(schedule.at ?? schedule.atMs) };
}

function taskOf({ payload }: Job): { text: string; mode: string } {
  if (payload.kind === "agentTurn") return { text: payload.message, mode: "ask" };
  return { text: payload.text, mode: "remind" };
}

function convertJob(job: Job): ImportedJob {
  const channel = job.delivery?.to?.match(CHAT_ID)?.[0] ?? "cli";
  const imported = `openclaw:${job.id ?? Bun.hash(JSON.stringify(job))}`;
  return { ...taskOf(job), channel, ...timingOf(job), paused: true, imported };
}

function storedJobs(root: string, skip: Skip): unknown[] {
  const file = join(root, "cron/jobs.json");
  const older = valueAt(tryParse(readText(file)), "jobs");
  if (fs.existsSync(file) && !Array.isArray(older)) skip(file, "it cannot be read");
  const rows = query<JobRow>(join(root, "state/openclaw.sqlite"), "SELECT * FROM cron_jobs", skip);
  const newer = rows.map((row) => ({ declarationKey: row.declaration_key, ...Object(tryParse(row.job_json)) }));
  return Array.isArray(older) ? [...newer, ...older] : newer;
}

/** The owner's jobs, paused. */
export function readJobs({ root }: OpenClaw, skip: Skip): ImportedJob[] {
  const jobs: ImportedJob[] = [];
  for (const stored of storedJobs(root, skip)) {
    const what = `job ${valueAt(stored, "name") ?? valueAt(stored, "id")}`;
    const { data } = Job.safeParse(stored);
    if (valueAt(stored, "declarationKey")) skip(what, "it is built into OpenClaw");
    else if (data) jobs.push(convertJob(data));
    else skip(what, "its schedule or payload is of an unknown kind");
  }
  return jobs;
}

// ---------------------------------------------------------------- The heartbeat

const DEFAULT_BEAT_MINUTES = 30;
const HOUR_MINUTES = 60;
const DAY_HOURS = 24;
const DURATION_PART = /(\d+(?:\.\d+)?)\s*(ms|[smhd])?/g;
const UNIT_MINUTES: Record<string, number> = { ms: 1 / 60_000, s: 1 / 60, m: 1, h: 60, d: 1440 };
const TIME_OF_DAY = /^([01]?\d|2[0-4]):([0-5]\d)$/;

/** From a duration such as "1h30m". OpenClaw's "0m" switches the heartbeat off, as it will be here in any case. */
function beatMinutes(every: unknown): number {
  let minutes = 0;
  for (const [, count, unit = "m"] of String(every).matchAll(DURATION_PART)) {
    minutes += Number(count) * (UNIT_MINUTES[unit] ?? 0);
  }
  return Math.ceil(minutes) || DEFAULT_BEAT_MINUTES;
}

/** "08:30" is 8.5. Anything else is NaN. */
function hourOf(time: unknown): number {
  const [, hours, minutes] = String(time).match(TIME_OF_DAY) ?? [];
  return Number(hours) + Number(minutes) / HOUR_MINUTES;
}

/** The active hours as cron's ranges: two, if they span midnight. */
function hourRanges(activeHours: unknown): string[] {
  const start = hourOf(valueAt(activeHours, "start"));
  const end = hourOf(valueAt(activeHours, "end"));
  if (Number.isNaN(start + end)) return ["*"];
  const first = Math.floor(start) % DAY_HOURS;
  const last = (Math.ceil(end) + DAY_HOURS - 1) % DAY_HOURS;
  return first <= last ? [`${first}-${last}`] : [`${first}-${DAY_HOURS - 1}`, `0-${last}`];
}

/** The cron expression that comes nearest to the heartbeat's interval and active hours. None without a checklist. */
export function readHeartbeat(openclaw: OpenClaw): string | undefined {
  if (!fs.existsSync(join(workspaceOf(openclaw), "HEARTBEAT.md"))) return;
  const { every, activeHours } = Object(valueAt(openclaw.config, "agents.defaults.heartbeat"));
  const minutes = beatMinutes(every);
  const ranges = hourRanges(activeHours);
  if (minutes < HOUR_MINUTES) return `*/${minutes} ${ranges.join(",")} * * *`;
  const hours = Math.min(Math.round(minutes / HOUR_MINUTES), DAY_HOURS);
  return `0 ${ranges.map((range) => `${range}/${hours}`).join(",")} * * *`;
}
