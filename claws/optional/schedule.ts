// Reminders and recurring turns, kept in jobs.json.
//
// A job that is due is posted to the core as "[Job ID due TIME] text". It counts as run when that line comes back
// through the turn hook, so a line that is lost is posted again, and one that comes twice is ignored.
// A jobs.json that does not parse stops all jobs, is reported, and is left alone.

import { Cron } from "croner";
import * as z from "zod";

const FILE = "jobs.json";
/** Timers stand still while a machine sleeps, so with a job ahead the clock is read at least this often. */
const NAP_MAX_MS = 60_000;
const LATE_MS = 60_000;
const RUNS_KEPT = 5;
const FINISHED_KEPT = 10;
const QUOTED_MAX = 900;
const FAILED = "failed (no answer from the model)";

const Instant = z.iso.datetime({ offset: true });
const Job = z.looseObject({
  id: z.int(),
  text: z.string(),
  mode: z.enum(["remind", "ask"]).default("remind"),
  channel: z.string().default("cli"),
  at: z.string().optional(),
  cron: z.string().optional(),
  everyMs: z.int().min(1000).optional(),
  tz: z.string().optional(),
  paused: z.boolean().optional(),
  since: Instant.optional(),
  runs: z.array(z.object({ due: Instant, outcome: z.string() })).default([]),
});
const Jobs = z.looseObject({ version: z.literal(1).default(1), jobs: z.array(Job).default([]) });
type Job = z.infer<typeof Job>;
type Jobs = z.infer<typeof Jobs>;

const loadedAt = new Date();
/** When each line may be posted again; never, once it has run. */
const posted = new Map<string, number>();
let timer: Timer | undefined;
let reported = "";
/** The job whose turn is under way. */
let running: number | undefined;

const heading = (job: Job, due: Date): string => `[Job ${job.id} due ${due.toISOString()}]`;
export const local = (time: Date): string =>
  new Date(+time - time.getTimezoneOffset() * 60_000).toISOString().slice(0, 16).replace("T", " ");

/** Without an offset, the time is in this process's zone, which is the owner's. */
function parseTime(text: string): Date {
  const [, day = ""] = text.match(/^(\d{4}-\d\d-\d\d)[T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)?$/) ?? [];
  const time = new Date(text.replace(" ", "T"));
  if (z.iso.date().safeParse(day).success && !Number.isNaN(+time)) return time;
  throw new Error(`at must be an ISO 8601 date and time such as 2027-01-31T17:00, not ${JSON.stringify(text)}.`);
}

/** The job's next time, which is in the past if it was missed; none if it is finished. */
export function dueOf({ at, cron, everyMs, tz, since, runs }: Job): Date | undefined {
  const from = since ? new Date(since) : loadedAt;
  if (everyMs) {
    const anchor = at ? +parseTime(at) : +from;
    return new Date(anchor + Math.max(0, Math.floor((+from - anchor) / everyMs) + 1) * everyMs);
  }
  if (at) return runs.some((run) => Date.parse(run.due) === +parseTime(at)) ? undefined : parseTime(at);
  if (!cron || cron.includes(":")) throw new Error("A job needs at, or a cron expression such as 0 8 * * 1-5.");
  return new Cron(cron, { timezone: tz ?? process.env.TZ?.replace(/^:.*/, "") }).nextRun(from) ?? undefined;
}

/** Throws unless the value has the form of jobs.json, and every job a time that can be read. */
export function checkJobs(value: unknown): Jobs {
  const { data, error } = Jobs.safeParse(value);
  if (error) throw new Error(z.prettifyError(error).replace(/\s+/g, " "));
  data.jobs.forEach(dueOf);
  return data;
}

export function load({ read }: Pick<Claw.Context, "read">): Jobs {
  try {
    return checkJobs(Bun.JSON5.parse(read(FILE).trim() || "{}"));
  } catch (error) {
    throw new Error(`${FILE} cannot be read, so no job runs until it is mended: ${(error as Error).message}`);
  }
}

function save(state: Jobs, context: Claw.Context): void {
  const dropped = state.jobs.filter((job) => !dueOf(job)).slice(0, -FINISHED_KEPT);
  const jobs = state.jobs.filter((job) => !dropped.includes(job));
  context.write(FILE, `${JSON.stringify({ ...state, jobs }, null, 2)}\n`);
  arm(context, jobs);
}

/** Posts what is due, and sleeps until the next job. Without `jobs`, it reads them. */
function arm(context: Claw.Context, jobs?: Job[]): void {
  clearTimeout(timer);
  let wake = Number.POSITIVE_INFINITY;
  try {
    for (const job of jobs ?? load(context).jobs) {
      const due = !job.paused && dueOf(job);
      if (!due) continue;
      const line = heading(job, due);
      if (Date.now() >= (posted.get(line) ?? +due)) {
        context.post(job.channel, `${line} ${job.text.slice(0, QUOTED_MAX).toWellFormed()}`);
        posted.set(line, Date.now() + NAP_MAX_MS);
      }
      wake = Math.min(wake, posted.get(line) ?? +due);
    }
  } catch (error) {
    console.error(`claw: schedule.ts: ${(error as Error).message}`);
    wake = Date.now() + NAP_MAX_MS;
  }
  if (wake < Number.POSITIVE_INFINITY && !context.signal.aborted)
    timer = setTimeout(arm, Math.min(wake - Date.now(), NAP_MAX_MS), context);
}

/** Records how the job whose turn has just ended went. */
function settle({ outcome }: Extract<Claw.Event, { type: "end" }>, context: Claw.Context): void {
  const state = load(context);
  const run = state.jobs.find((job) => job.id === running)?.runs.at(-1);
  running = undefined;
  if (!run) return;
  const wentWell = outcome === "answered" || outcome === "silent";
  run.outcome = run.outcome.replace("started", wentWell ? outcome : FAILED);
  save(state, context);
}

/** A job that a crash left as "started" was answered only if the core stored its turn. */
function loadSettled(context: Claw.Context): Jobs {
  const state = load(context);
  for (const job of state.jobs) {
    const run = job.runs.at(-1);
    if (!run?.outcome.startsWith("started") || running === job.id) continue;
    const stored = context.read("history.jsonl").includes(heading(job, new Date(run.due)));
    run.outcome = run.outcome.replace("started", stored ? "answered" : FAILED);
    save(state, context);
  }
  return state;
}

function describe(job: Job): string {
  const due = dueOf(job);
  const rule = job.cron ? ` (${job.cron})` : job.everyMs ? ` (every ${job.everyMs / 60_000} min)` : "";
  const runs = job.runs.map((run) => `\n   ${local(new Date(run.due))} ${run.outcome}`).join("");
  return `${job.id}. ${job.mode}, ${job.paused ? "paused" : due ? `next ${local(due)}` : "finished"}${rule}: ${job.text}${runs}`;
}

const list = (context: Claw.Context): string => loadSettled(context).jobs.map(describe).join("\n") || "No jobs.";

function add({ text, at, cron, mode }: Partial<Job>, context: Claw.Context): string {
  if (!text?.trim()) throw new Error("text is empty.");
  if (!at === !cron) throw new Error("Give either at or cron.");
  const state = load(context);
  const id = Math.max(0, ...state.jobs.map((job) => job.id)) + 1;
  const when = at ? { at: parseTime(at).toISOString() } : { cron, since: new Date().toISOString() };
  const job = Job.parse({ id, text, mode, channel: context.channel, ...when });
  const due = dueOf(job);
  if (!due) throw new Error(`${cron} never comes.`);
  if (+due < Date.now() - LATE_MS) throw new Error(`${at} is in the past. It is now ${local(new Date())}.`);
  save({ ...state, jobs: [...state.jobs, job] }, context);
  return `Added job ${describe(job)}`;
}

function change(verb: string, id: string | number, context: Claw.Context): string {
  const state = load(context);
  const job = state.jobs.find((job) => String(job.id) === String(id));
  if (!job) throw new Error(`There is no job ${id}.`);
  if (verb === "cancel") state.jobs.splice(state.jobs.indexOf(job), 1);
  else Object.assign(job, { paused: verb === "pause" || undefined, since: new Date().toISOString() });
  save(state, context);
  return verb === "cancel" ? `Cancelled job ${id}: ${job.text}` : describe(job);
}

function fire(line: string, context: Claw.Context): Claw.Turn {
  const state = loadSettled(context);
  const [job, due] =
    state.jobs.map((job) => [job, dueOf(job)] as const).find(([job, due]) => due && heading(job, due) === line) ?? [];
  if (!job || !due || job.paused || +due > Date.now() || posted.get(line) === Number.POSITIVE_INFINITY)
    return { reply: "NO_REPLY" };
  const late = Date.now() - +due > LATE_MS || due < loadedAt ? ` (late: it was due ${local(due)})` : "";
  const outcome = (job.mode === "ask" ? "started" : "delivered") + (late && ", late");
  Object.assign(job, {
    since: new Date().toISOString(),
    runs: [...job.runs, { due: due.toISOString(), outcome }].slice(-RUNS_KEPT),
  });
  posted.set(line, Number.POSITIVE_INFINITY);
  try {
    save(state, context);
    posted.delete(line);
  } catch (error) {
    context.say(`Cannot write ${FILE}: ${(error as Error).message}`);
  }
  if (job.mode === "remind") return { reply: `Reminder${late}: ${job.text}` };
  running = job.id;
  const whole = job.text.length > QUOTED_MAX ? ` Its whole text:\n${job.text}` : "";
  return {
    context: `This message is a scheduled job${late}. If there is nothing to tell the owner, answer exactly NO_REPLY.${whole}`,
  };
}

export const tools: Claw.Tool[] = [
  {
    name: "schedule_add",
    description:
      "Schedule text, once (at: ISO 8601, owner's zone) or by cron. Mode remind (default) sends it to the owner; ask sends it to you as a task.",
    input_schema: {
      type: "object",
      properties: {
        text: { type: "string" },
        at: { type: "string" },
        cron: { type: "string" },
        mode: { type: "string", enum: ["remind", "ask"] },
      },
      required: ["text"],
    },
    run: add,
  },
  { name: "schedule_list", description: "List the jobs and their last runs.", run: (_, context) => list(context) },
  {
    name: "schedule_cancel",
    description: "Cancel a job.",
    input_schema: { type: "object", properties: { id: { type: ["integer", "string"] } }, required: ["id"] },
    run: ({ id }: { id: number }, context) => change("cancel", id, context),
  },
];

export const commands: Claw.Commands = {
  jobs: {
    help: "list the jobs; or !jobs pause ID, !jobs resume ID, !jobs cancel ID",
    run(rest, context) {
      running = undefined;
      const [, verb, id] = rest.match(/^(pause|resume|cancel)\s+(\S+)$/) ?? [];
      if (verb && id) return change(verb, id, context);
      return !rest || rest === "list" ? list(context) : "Usage: !jobs [pause|resume|cancel ID]";
    },
  },
};

export function turn(text: string, context: Claw.Context): Claw.Turn | undefined {
  const [line] = text.match(/^\[Job \d+ due \S+Z\]/) ?? [];
  running = undefined;
  try {
    if (line) return { ...fire(line, context), source: "job" };
    arm(context, loadSettled(context).jobs); // The file may have been edited.
    reported = "";
  } catch (error) {
    const { message } = error as Error;
    if (line) return { reply: message };
    const known = message === reported;
    reported = message;
    try {
      if (!known) context.say(message);
    } catch {
      // No chat is listening.
    }
    throw error;
  }
}

export const hooks: Claw.Hooks = {
  event(event, context) {
    if (event.type === "end" && running !== undefined) settle(event, context);
  },
};

export function start(context: Claw.Context): void {
  context.signal.addEventListener("abort", () => clearTimeout(timer));
  arm(context);
}
