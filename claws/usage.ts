// The bill: counts the tokens of every model call, reports them, and holds the owner's daily cap.
//
// Each call is a line of usage/YEAR-MONTH.jsonl. That is apart from the journal, which has the owner's words in
// it: deleting those, or switching them off, must not reset the cap.

import * as fs from "node:fs";
import { join } from "node:path";

const FOLDER = "usage";
const CAP = Number(process.env.PLANCKCLAW_DAILY_TOKENS) || undefined;
const CACHE_READ_SHARE = 0.1;
const WARNING_SHARE = 0.8;
const KEEP_ALL = 1_000_000_000;
const DAY_MS = 86_400_000;
/** How the heartbeat's message begins. Past the cap it would say the same at every beat. */
const HEARTBEAT = "[Job 0 due ";

/** `day` is the owner's. `warned` marks the call after which the owner was warned. */
type Use = Claw.Tokens & { day: string; model: string; purpose: Claw.Purpose; warned?: boolean };
/** `dollars` covers the calls whose price is known, and `unpriced` counts the others. */
export type Total = Claw.Tokens & { calls: number; dollars: number; unpriced: number };
export type Period = Total & { from: string; byModel: Record<string, Total>; byPurpose: Record<string, Total> };
export type Report = Record<"today" | "week" | "month", Period> & { cap?: number; countedToday: number };

let today: { day: string; counted: number; warned: boolean; refusedBeat?: boolean } | undefined;
let warning: string | undefined;

const dayOf = (time: Date): string => new Date(+time - time.getTimezoneOffset() * 60_000).toISOString().slice(0, 10);
const fileOf = (dir: string, day: string): string => join(dir, FOLDER, `${day.slice(0, 7)}.jsonl`);
const number = (value: number): string => String(Math.round(value)).replace(/\B(?=(\d{3})+$)/g, ",");
/** What a call counts against the cap. */
const counted = ({ input, cached, output }: Claw.Tokens): number => input - cached * (1 - CACHE_READ_SHARE) + output;

/** The calls of the month that `day` is in. A damaged line is passed over. */
function usesIn(dir: string, day: string): Use[] {
  const text = fs.existsSync(fileOf(dir, day)) ? fs.readFileSync(fileOf(dir, day), "utf8") : "";
  return text.split("\n").flatMap((line) => {
    try {
      const use: Use = JSON.parse(line);
      return Number.isFinite(counted(use)) ? use : [];
    } catch {
      return [];
    }
  });
}

/** The month's file. It is opened anew as each turn starts, since the owner may have moved or deleted it. */
let open: { month: string; fd: number } | undefined;

function closeMonth(): void {
  if (open) fs.closeSync(open.fd);
  open = undefined;
}

function openMonth(dir: string, day: string): number {
  closeMonth();
  if (!fs.existsSync(join(dir, FOLDER))) fs.mkdirSync(join(dir, FOLDER), { recursive: true, mode: 0o700 });
  open = { month: day.slice(0, 7), fd: fs.openSync(fileOf(dir, day), "a", 0o600) };
  return open.fd;
}

// ---------------------------------------------------------------- The cap

/** Today's count is read from the file once, and then kept up to date here. */
function countToday(dir: string): NonNullable<typeof today> {
  const day = dayOf(new Date());
  if (today?.day === day) return today;
  const uses = usesIn(dir, day).filter((use) => use.day === day);
  today = { day, counted: uses.reduce((sum, use) => sum + counted(use), 0), warned: uses.some((use) => use.warned) };
  return today;
}

function record({ model, purpose, tokens }: Extract<Claw.Event, { type: "model" }>, dir: string): void {
  if (!tokens.input && !tokens.output) return;
  const use: Use = { day: dayOf(new Date()), model, purpose, ...tokens };
  if (CAP || today) {
    const count = countToday(dir);
    count.counted += counted(use);
    if (CAP && !count.warned && count.counted >= CAP * WARNING_SHARE) {
      count.warned = true;
      use.warned = true;
      warning = `[Over 80% of today's cap is used: ${number(count.counted)} of ${number(CAP)} tokens. See !usage.]`;
    }
  }
  const fd = open && use.day.startsWith(open.month) ? open.fd : openMonth(dir, use.day);
  // The line end comes first, so that a line torn by a crash spoils no other.
  fs.writeFileSync(fd, `\n${JSON.stringify(use)}`);
}

/** What to tell the owner if the cap is reached. */
function capNotice(dir: string): string | undefined {
  if (!CAP || countToday(dir).counted < CAP) return;
  return `Today's cap of ${number(CAP)} tokens is reached, so the model is not asked until midnight. To raise it, set PLANCKCLAW_DAILY_TOKENS in config.env and restart. Commands and reminders still work.`;
}

// ---------------------------------------------------------------- The report

/** The price list is a large package, and is loaded only here. It makes no request. */
async function pricer(): Promise<(use: Use) => number | undefined> {
  const { calcPrice } = await import("@pydantic/genai-prices");
  const providerApiUrl = process.env.OPENAI_BASE_URL;
  return ({ model, day, input, cached, written, output }) => {
    const usage = {
      input_tokens: input,
      cache_read_tokens: cached,
      cache_write_tokens: written,
      output_tokens: output,
    };
    const timestamp = new Date(day);
    try {
      const providers = providerApiUrl && calcPrice(usage, model, { providerApiUrl, timestamp });
      return (providers || calcPrice(usage, model, { timestamp }))?.total_price;
    } catch {
      return undefined; // The counts do not add up, so there is no honest price.
    }
  };
}

function totalOf(uses: (Use & { dollars?: number })[]): Total {
  const sum = (key: keyof Claw.Tokens | "dollars"): number => uses.reduce((total, use) => total + (use[key] ?? 0), 0);
  const tokens = { input: sum("input"), cached: sum("cached"), written: sum("written"), output: sum("output") };
  const unpriced = uses.filter((use) => use.dollars === undefined).length;
  return { calls: uses.length, ...tokens, dollars: sum("dollars"), unpriced };
}

/** Today, the week since Monday, and the calendar month. */
export async function report(dir: string): Promise<Report> {
  const day = dayOf(new Date());
  const daysSinceMonday = (new Date(day).getUTCDay() + 6) % 7;
  const monday = new Date(Date.parse(day) - daysSinceMonday * DAY_MS).toISOString().slice(0, 10);
  const lastMonth = fileOf(dir, monday) === fileOf(dir, day) ? [] : usesIn(dir, monday);
  const all = [...lastMonth, ...usesIn(dir, day)];
  const priceOf = all.length ? await pricer() : undefined;
  const priced = all.map((use) => ({ ...use, dollars: priceOf?.(use) }));

  const since = (from: string): Period => {
    const uses = priced.filter((use) => use.day >= from && use.day <= day);
    const by = (key: "model" | "purpose"): Record<string, Total> =>
      Object.fromEntries([...Map.groupBy(uses, (use) => use[key])].map(([name, some]) => [name, totalOf(some)]));
    return { from, ...totalOf(uses), byModel: by("model"), byPurpose: by("purpose") };
  };
  const periods = { today: since(day), week: since(monday), month: since(`${day.slice(0, 7)}-01`) };
  return { ...periods, cap: CAP, countedToday: Math.round(counted(periods.today)) };
}

function describeTotal({ calls, input, cached, output, dollars, unpriced }: Total): string {
  if (!calls) return "nothing";
  const tokens = `${number(input)} in (${number(cached)} cached), ${number(output)} out`;
  if (unpriced === calls) return `${tokens}, price unknown`;
  const cost = `about $${dollars.toFixed(dollars < 1 ? 4 : 2)}`;
  return `${tokens}, ${cost}${unpriced ? ` and ${unpriced} calls of unknown price` : ""}`;
}

function describeCap(used: number, cap?: number): string {
  if (!cap) return `Today: ${number(used)} tokens; no cap (PLANCKCLAW_DAILY_TOKENS sets one)`;
  return `Today: ${number(used)} of ${number(cap)} tokens (${Math.floor((100 * used) / cap)}% of the cap)`;
}

export function describeReport({ today, week, month, cap, countedToday }: Report): string {
  const periods = Object.entries({ Today: today, "This week": week, "This month": month }).map(([name, period]) => {
    const parts = [...Object.entries(period.byModel), ...Object.entries(period.byPurpose)];
    const lines = parts.map(([part, total]) => `- ${part}: ${describeTotal(total)}`);
    return [`${name}: ${describeTotal(period)}`, ...lines].join("\n");
  });
  return [...periods, `${describeCap(countedToday, cap)}, counting cached ones as a tenth.`].join("\n\n");
}

// ---------------------------------------------------------------- The claw

export function start({ signal }: Claw.Context): void {
  signal.addEventListener("abort", closeMonth);
}

// Tokens are spent only by model calls, and each is preceded by the turn hook or by the round hook of the call
// before it. So these two checks come before every call.
export function turn(text: string, { dir }: Claw.Context): Claw.Turn {
  const notice = capNotice(dir);
  if (!notice || !today) return {};
  if (!text.startsWith(HEARTBEAT)) return { stop: notice };
  const stop = today.refusedBeat ? "NO_REPLY" : notice;
  today.refusedBeat = true;
  return { stop };
}

export const hooks: Claw.Hooks = {
  event(event, { dir }) {
    if (event.type === "start" && open) openMonth(dir, dayOf(new Date()));
    if (event.type === "model") record(event, dir);
  },
  round({ callsTools, again }, { dir }) {
    const footer = warning;
    const notice = capNotice(dir);
    warning = undefined;
    if (!notice) return { footer };
    // An answer or a summary that is already paid for is kept, but no further summary is asked for.
    return callsTools || again ? { stop: notice } : { footer, keep: KEEP_ALL };
  },
  status: (_, { dir }) => describeCap(countToday(dir).counted, CAP),
};

export const commands: Claw.Commands = {
  usage: {
    help: "the tokens used today, this week and this month, and their price",
    run: async (_, { dir }) => describeReport(await report(dir)),
  },
};
