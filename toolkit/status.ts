// `planckclaw status`: whether the agent of this folder runs, what it uses, and what it has planned.

import { join } from "node:path";
import { bytesText, FLAG, parse } from "./lib/command.ts";
import { readBytes, readText } from "./lib/files.ts";
import { isRunning, RUN_FILE, type RunState } from "./lib/memory.ts";
import { folders, loadEnv, splitList } from "./lib/settings.ts";

const USAGE = `Usage: planckclaw status [--json]

Shows whether the agent runs, its processes, its memory files and its next jobs. Exits with 3 if it is not running.`;

const EXIT_STOPPED = 3;
const JOBS_SHOWN = 5;

/** Proportional set size: pages that processes share count once between them. */
export function pssBytes(pid?: number): number {
  return Number(readText(`/proc/${pid}/smaps_rollup`).match(/^Pss:\s*(\d+)/m)?.[1] ?? 0) * 1024;
}

function sizeOf(path: string): { lines: number; bytes: number } {
  const bytes = readBytes(path);
  let lines = 0;
  for (let at = bytes.indexOf(10); at >= 0; at = bytes.indexOf(10, at + 1)) lines++;
  return { lines, bytes: bytes.length };
}

async function nextJobs(memoryDir: string): Promise<{ id: number; due: Date; local: string; text: string }[]> {
  const { dueOf, load, local } = await import("../claws/optional/schedule.ts");
  const jobs = load({ read: (name) => readText(join(memoryDir, name)) }).jobs.flatMap((job) => {
    const due = !job.paused && dueOf(job);
    return due ? { id: job.id, due, local: local(due), text: job.text } : [];
  });
  return jobs.sort((a, b) => +a.due - +b.due).slice(0, JOBS_SHOWN);
}

export async function main(args: string[]): Promise<number> {
  const { values } = parse(args, USAGE, { json: FLAG });
  const env = loadEnv();
  if (env.TZ) process.env.TZ = env.TZ;
  const { memoryDir } = folders(env);
  const running = isRunning(memoryDir);
  const run: RunState | null = running ? JSON.parse(readText(join(memoryDir, RUN_FILE)) || "null") : null;
  const parts = Object.entries(run ? { launcher: { pid: run.pid, restarts: 0 }, ...run.parts } : {});
  const status = {
    running,
    uptimeSeconds: run ? Math.floor((Date.now() - run.started) / 1000) : 0,
    memoryDir,
    fifoDir: run?.fifoDir,
    processes: parts.map(([part, { pid, restarts }]) => ({ part, pid, restarts, pssBytes: pssBytes(pid) })),
    history: sizeOf(join(memoryDir, "history.jsonl")),
    archive: sizeOf(join(memoryDir, "archive.jsonl")),
    jobs: [] as Awaited<ReturnType<typeof nextJobs>>,
    problem: undefined as string | undefined,
  };
  try {
    if (splitList(env.PLANCKCLAW_CLAWS).includes("schedule")) status.jobs = await nextJobs(memoryDir);
  } catch (error) {
    status.problem = (error as Error).message;
  }

  const minutes = Math.floor(status.uptimeSeconds / 60);
  const lines = [
    running
      ? `Running for ${Math.floor(minutes / 60)} h ${minutes % 60} min on ${memoryDir}`
      : `Not running on ${memoryDir}`,
    ...status.processes.map(
      (p) =>
        `  ${p.part.padEnd(9)} pid ${String(p.pid).padEnd(8)} ${bytesText(p.pssBytes).padStart(9)}  ${p.restarts} restarts`,
    ),
    ...(["history", "archive"] as const).map(
      (name) => `${name}: ${status[name].lines} lines, ${bytesText(status[name].bytes)}`,
    ),
    ...status.jobs.map((job) => `job ${job.id} at ${job.local}: ${job.text.replace(/\p{Cc}+/gu, " ").slice(0, 80)}`),
    status.problem,
  ];
  console.log(values.json ? JSON.stringify(status) : lines.filter(Boolean).join("\n"));
  return running ? 0 : EXIT_STOPPED;
}
