// `planckclaw status`: whether the agent of this folder runs, what it uses, and what it has planned.

import { existsSync } from "node:fs";
import { join } from "node:path";
import { bytesText, FLAG, parse, printable, printableJson } from "./lib/command.ts";
import { readText } from "./lib/files.ts";
import { isRunning, RUN_FILE, type RunState } from "./lib/memory.ts";
import { type Env, folders, loadEnv, splitList } from "./lib/settings.ts";

const USAGE = `Usage: planckclaw status [--json]

Shows whether the agent runs, its processes, its memory files and its next jobs. Exits with 3 if it is not running.`;

const EXIT_STOPPED = 3;
const JOBS_SHOWN = 5;
const JOB_TEXT_MAX = 80;
const LINE_FEED = 0x0a;

/** Proportional set size: pages that processes share count once between them. */
export function pssBytes(pid?: number): number {
  return Number(readText(`/proc/${pid}/smaps_rollup`).match(/^Pss:\s*(\d+)/m)?.[1] ?? 0) * 1024;
}

type Size = { lines: number; bytes: number };
type Job = { id: number; due: Date; local: string; text: string };
type Process = { part: string; pid?: number; restarts: number; pssBytes: number };
type Status = {
  running: boolean;
  uptimeSeconds: number;
  memoryDir: string;
  fifoDir?: string;
  processes: Process[];
  history: Size;
  archive: Size;
  jobs: Job[];
  problem?: string;
};

async function sizeOf(path: string): Promise<Size> {
  const size = { lines: 0, bytes: 0 };
  if (!existsSync(path)) return size;
  for await (const chunk of Bun.file(path).stream()) {
    size.bytes += chunk.length;
    for (let at = chunk.indexOf(LINE_FEED); at >= 0; at = chunk.indexOf(LINE_FEED, at + 1)) size.lines += 1;
  }
  return size;
}

async function nextJobs(memoryDir: string): Promise<Job[]> {
  const { dueOf, load, local } = await import("../claws/optional/schedule.ts");
  const jobs = load({ read: (name) => readText(join(memoryDir, name)) }).jobs.flatMap((job) => {
    const due = !job.paused && dueOf(job);
    return due ? { id: job.id, due, local: local(due), text: job.text } : [];
  });
  return jobs.sort((a, b) => +a.due - +b.due).slice(0, JOBS_SHOWN);
}

function processesOf(run?: RunState): Process[] {
  if (!run) return [];
  const parts = Object.entries({ launcher: { pid: run.pid, restarts: 0 }, ...run.parts });
  return parts.map(([part, { pid, restarts }]) => ({ part, pid, restarts, pssBytes: pssBytes(pid) }));
}

async function statusOf(env: Env): Promise<Status> {
  const { memoryDir } = folders(env);
  const running = isRunning(memoryDir);
  const runText = running ? readText(join(memoryDir, RUN_FILE)) : "";
  const run: RunState | undefined = runText ? JSON.parse(runText) : undefined;
  const status: Status = {
    running,
    uptimeSeconds: run ? Math.floor((Date.now() - run.started) / 1000) : 0,
    memoryDir,
    fifoDir: run?.fifoDir,
    processes: processesOf(run),
    history: await sizeOf(join(memoryDir, "history.jsonl")),
    archive: await sizeOf(join(memoryDir, "archive.jsonl")),
    jobs: [],
  };
  try {
    if (splitList(env.PLANCKCLAW_CLAWS).includes("schedule")) status.jobs = await nextJobs(memoryDir);
  } catch (error) {
    status.problem = (error as Error).message;
  }
  return status;
}

function describe({ running, uptimeSeconds, memoryDir, processes, history, archive, jobs, problem }: Status): string {
  const minutes = Math.floor(uptimeSeconds / 60);
  const state = running ? `Running for ${Math.floor(minutes / 60)} h ${minutes % 60} min` : "Not running";
  const lines = [`${state} on ${memoryDir}`];
  for (const { part, pid, restarts, pssBytes } of processes) {
    const memory = bytesText(pssBytes).padStart(9);
    lines.push(`  ${part.padEnd(9)} pid ${String(pid).padEnd(8)} ${memory}  ${restarts} restarts`);
  }
  for (const [name, size] of Object.entries({ history, archive })) {
    lines.push(`${name}: ${size.lines} lines, ${bytesText(size.bytes)}`);
  }
  for (const { id, local, text } of jobs) {
    lines.push(`job ${id} at ${local}: ${text.replace(/\s+/g, " ").slice(0, JOB_TEXT_MAX)}`);
  }
  if (problem) lines.push(problem);
  return lines.join("\n");
}

export async function main(args: string[]): Promise<number> {
  const { values } = parse(args, USAGE, { json: FLAG });
  const env = loadEnv();
  if (env.TZ) process.env.TZ = env.TZ;
  const status = await statusOf(env);
  console.log(values.json ? printableJson(status) : printable(describe(status)));
  return status.running ? 0 : EXIT_STOPPED;
}
