// A to-do list, kept as Markdown check boxes in tasks.md:
//
//   - [ ] Renew the passport (due 2027-01-31) (id 3)
//
// The file is the owner's. It is written only to add or update a task, and then only that task's line changes.

import * as fs from "node:fs";
import { join } from "node:path";

const FILE = "tasks.md";
const CONTEXT_MAX = 600;
const CONTEXT_TASK_MAX = 100;
const TEXT_MAX = 500;
const CLOSED_SHOWN = 10;
const LETTER_ID_LENGTH = 4;
/** Without vowels, an id spells no word. */
const ID_LETTERS = "bcdfghjkmnpqrstvwxz";

const MARKS = { open: " ", done: "x", cancelled: "-" };
/** What leads up to the mark (any bullet or number, and the bracket), the mark, and the text. */
const CHECK_BOX = /^([\s>]*(?:[-*+•–]|\d+[.)])?\s*\[)(\s*[xXхХ×✓✔/-]?\ufe0f?\s*)\](?!\()\s*(\S.*)/s;
const FENCE = /^\s*(`{3,}(?!.*`)|~{3,})/;
const ID = /\s*\(id\s+(\d{1,9}|[a-z]{4}\d*)\)(?!.*\(id\s+\w+\))/;
const DUE = /\s*\(?(?:@?\bdue\b[\s:(]*|📅\s*)(\d{4}-\d\d-\d\d)(?:[T\s](\d\d:\d\d))?\)?/iu;
const LINE_END = /(\r\n|\r|\n)/;
const BOM = /^(\xef\xbb\xbf|\ufeff)?/;

type Status = keyof typeof MARKS;
/** `text` includes the due date, as the owner wrote it. `line` counts from 0. */
type Task = { id: string; line: number; bullet: string; status: Status; text: string; due?: string };

let cache: { stamp: string; tasks: Task[] } | undefined;

// ---------------------------------------------------------------- Reading

// A task that was added here has a number in its line. One that the owner typed has none, and writing one in could
// clash with their open editor. Its id is made from its words, so it stays the same however the lines are moved.
function letterId(text: string): string {
  const hash = Bun.SHA1.hash(text) as Uint8Array;
  return Array.from(hash.subarray(0, LETTER_ID_LENGTH), (byte) => ID_LETTERS[byte % ID_LETTERS.length]).join("");
}

function statusOf(mark: string): Status {
  if (mark === MARKS.cancelled) return "cancelled";
  return mark === "" || mark === "/" ? "open" : "done";
}

/** The lines, with those of code blocks blanked. A fence that is never closed hides nothing. */
function withoutCode(text: string): string[] {
  const lines = text.split("\n");
  let openedAt: number | undefined;
  for (const [i, line] of lines.entries()) {
    if (!FENCE.test(line)) continue;
    if (openedAt !== undefined) lines.fill("", openedAt, i);
    openedAt = openedAt === undefined ? i : undefined;
  }
  return lines;
}

function parse(text: string): Task[] {
  const taken = new Set<string>();
  const tasks = withoutCode(text).flatMap((content, line): Task[] => {
    const [, bullet = "", mark = "", rest] = content.match(CHECK_BOX) ?? [];
    if (!rest) return [];
    const written = rest.match(ID)?.[1] ?? "";
    const id = taken.has(written) ? "" : written; // A copied line has another task's id.
    taken.add(id);
    const words = rest.replace(ID, "").trim();
    const due = words.match(DUE)?.slice(1).join(" ").trim();
    return [{ id, line, bullet, status: statusOf(mark.trim()), text: words, due }];
  });
  for (const task of tasks.filter(({ id }) => !id)) {
    const letters = letterId(task.text);
    task.id = taken.has(letters) ? `${letters}${task.line + 1}` : letters; // The same words twice.
    taken.add(task.id);
  }
  return tasks;
}

/** A task's last moment, as text that sorts. A date with no time lasts all day, and no date lasts for ever. */
const deadline = ({ due = "9999" }: Task): string => `${due} 24:00`;

/** The tasks, soonest first. The file is read again only if it has changed. */
function currentTasks({ dir, read }: Claw.Context): Task[] {
  const stats = fs.statSync(join(dir, FILE), { throwIfNoEntry: false });
  const stamp = `${stats?.ino} ${stats?.size} ${stats?.ctimeMs}`;
  if (cache?.stamp !== stamp) {
    cache = { stamp, tasks: parse(read(FILE)).sort((a, b) => deadline(a).localeCompare(deadline(b))) };
  }
  return cache.tasks;
}

// ---------------------------------------------------------------- Writing

/** A line in the file's encoding, as a string of its code units. What the encoding lacks becomes "?". */
function encodeLine(line: string, encoding: string): string {
  if (encoding.startsWith("utf-16")) return line;
  if (encoding === "utf-8") return Buffer.from(line).toString("latin1");
  const table = codePage(encoding);
  return Array.from(line, (character) => Buffer.from(table.get(character) ?? "?").toString("latin1")).join("");
}

// To decode the file and encode it again could change bytes in lines that nobody touched. So it is cut at its line
// ends while still encoded, one line is replaced, and the result is written only if it reads back as intended.
function writeLine(index: number | "end", line: string, context: Claw.Context): void {
  if (!context.decode) throw new Error(`This claw bridge is too old to change ${FILE}. Use the bundled one.`);
  const path = join(context.dir, FILE);
  const bytes = fs.existsSync(path) ? fs.readFileSync(path) : Buffer.alloc(0);
  const { text, encoding } = context.decode(bytes);
  const unit = encoding.startsWith("utf-16") ? "utf16le" : "latin1";
  const inOrder = (some: Buffer): Buffer => (encoding === "utf-16be" ? some.swap16() : some);
  const raw = inOrder(bytes).toString(unit);
  const [bom = ""] = raw.match(BOM) ?? [];

  const edited = withLine(raw.slice(bom.length), index, encodeLine(line, encoding));
  const result = inOrder(Buffer.from(bom + edited, unit));
  if (context.decode(result).text !== withLine(text, index, line)) {
    throw new Error(`${FILE} is saved as ${encoding}, which cannot hold that text. Save it as UTF-8.`);
  }
  context.write(FILE, result);
  cache = undefined;
}

function withLine(text: string, index: number | "end", line: string): string {
  const linesAndEnds = text.split(LINE_END);
  if (index !== "end") return linesAndEnds.with(index * 2, line).join("");
  const lineEnd = linesAndEnds[1] ?? "\n";
  return text + (linesAndEnds.at(-1) ? lineEnd : "") + line + lineEnd;
}

// ---------------------------------------------------------------- Showing

const localTime = (time: Date): string =>
  new Date(+time - time.getTimezoneOffset() * 60_000).toISOString().slice(0, 16).replace("T", " ");
const isOpen = (task: Task): boolean => task.status === "open";

function describe(task: Task): string {
  const isOverdue = isOpen(task) && deadline(task) < localTime(new Date());
  return `[${MARKS[task.status]}] ${task.id}: ${isOverdue ? "OVERDUE " : ""}${task.text}`;
}

function list(_: unknown, context: Claw.Context): string {
  const tasks = currentTasks(context);
  const open = tasks.filter(isOpen).map(describe);
  const closed = tasks.filter((task) => !isOpen(task)).sort((a, b) => a.line - b.line);
  return [open.join("\n") || "No open tasks.", ...closed.slice(-CLOSED_SHOWN).map(describe)].join("\n");
}

function shortened(task: Task): Task {
  if (task.text.length <= CONTEXT_TASK_MAX) return task;
  const start = task.text.replace(DUE, "").slice(0, CONTEXT_TASK_MAX).toWellFormed();
  return { ...task, text: `${start}…${dueMark(task.due)}` };
}

export function turn(_: string, context: Claw.Context): Claw.Turn | undefined {
  const open = currentTasks(context).filter(isOpen);
  const more = (count: number): string => (count ? `\n(${count} more: task_list)` : "");
  if (!open.length) return;
  let shown = "Open tasks:";
  let left = open.length;
  for (const task of open) {
    const longer = `${shown}\n${describe(shortened(task))}`;
    if (longer.length + more(left - 1).length > CONTEXT_MAX) break;
    shown = longer;
    left -= 1;
  }
  return { context: shown + more(left) };
}

// ---------------------------------------------------------------- The tools

const dueMark = (due?: string): string => (due ? ` (due ${due})` : "");

function checkedText(text: string): string {
  const line = text.replace(/[\s\p{Cc}]+/gu, " ").trim();
  if (!line || line.length > TEXT_MAX) throw new Error(`A task's text has 1 to ${TEXT_MAX} characters.`);
  return line.toWellFormed();
}

/** A date, or a date and time in the owner's zone. */
function checkedDue(due: string): string {
  const [, day = "", time] = due.trim().match(/^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d.*))?$/) ?? [];
  const instant = new Date(`${day}T${time ?? "00:00"}`);
  if (!new Date(day).toJSON()?.startsWith(day) || Number.isNaN(+instant)) {
    throw new Error(`due must be such as 2027-01-31 or 2027-01-31T17:00, not ${JSON.stringify(due)}.`);
  }
  return time ? localTime(instant) : day;
}

const withDue = (text: string, due: string): string => text.replace(DUE, "").trim() + dueMark(due && checkedDue(due));

function add({ text, due }: { text: string; due?: string }, context: Claw.Context): string {
  const words = due ? withDue(checkedText(text), due) : checkedText(text);
  const tasks = currentTasks(context);
  const same = tasks.find((task) => isOpen(task) && task.text === words);
  if (same) return `Already listed: ${describe(same)}`;
  const id = tasks.reduce((highest, task) => Math.max(highest, Number(task.id) || 0), 0) + 1;
  writeLine("end", `- [ ] ${words} (id ${id})`, context);
  return `Added ${describe(findTask(id, context))}`;
}

function findTask(id: string | number, context: Claw.Context): Task {
  const wanted = String(id).replace(/^#/, "").toLowerCase();
  const task = currentTasks(context).find((task) => task.id === wanted);
  if (!task) throw new Error(`There is no task ${id}. task_list shows the ids.`);
  return task;
}

type Update = { id: string | number; status?: Status; text?: string; due?: string };

function update({ id, status, text, due }: Update, context: Claw.Context): string {
  if (!status && text === undefined && due === undefined) throw new Error("Give a status, a text or a due date.");
  const task = findTask(id, context);
  let words = text === undefined ? task.text : checkedText(text);
  if (due !== undefined) words = withDue(words, due);
  else if (!DUE.test(words)) words += dueMark(task.due);

  const old = context.read(FILE).split("\n")[task.line] ?? "";
  const boxEnd = old.indexOf("]", task.bullet.length);
  const mark = status ? MARKS[status] : old.slice(task.bullet.length, boxEnd);
  const rest = words === task.text ? old.slice(boxEnd) : `] ${words} (id ${task.id})`;
  writeLine(task.line, task.bullet + mark + rest, context);
  return `Updated ${describe(findTask(id, context))}`;
}

const STRING = { type: "string" };

export const tools: Claw.Tool[] = [
  {
    name: "task_add",
    description: "Add a task to the owner's to-do list. due: YYYY-MM-DD, with an optional time. It sends no reminder.",
    input_schema: { type: "object", properties: { text: STRING, due: STRING }, required: ["text"] },
    run: add,
  },
  {
    name: "task_update",
    description: "Change a task's status, text or due date.",
    input_schema: {
      type: "object",
      properties: {
        id: { type: ["string", "integer"] },
        status: { type: "string", enum: Object.keys(MARKS) },
        text: STRING,
        due: STRING,
      },
      required: ["id"],
    },
    run: update,
  },
  { name: "task_list", description: "List the tasks.", run: list },
];

export const commands: Claw.Commands = {
  tasks: {
    help: "list the tasks; or !tasks add TEXT, !tasks done ID, !tasks open ID",
    run(rest, context) {
      const [, word = "list", argument = ""] = rest.match(/^(\S+)\s*(.*)/s) ?? [];
      const verb = word.toLowerCase();
      if (verb === "list") return list(undefined, context);
      if (verb === "add") return add({ text: argument }, context);
      if (Object.hasOwn(MARKS, verb) && argument) return update({ id: argument, status: verb as Status }, context);
      return "Usage: !tasks [add TEXT | done ID | open ID | cancelled ID]";
    },
  },
};

// ================================================================ BEGIN shared "code pages": in files, memory and tasks

const BYTE_VALUES = 256;
const REPLACEMENT_CHARACTER = "\ufffd";

/** A code page's bytes by character. Bun only decodes code pages, so each byte is decoded, or else each pair from it. */
function codePage(encoding: string): Map<string, number[]> {
  const decoder = new TextDecoder(encoding as Bun.Encoding);
  const table = new Map<string, number[]>();
  const learn = (...bytes: number[]): string => {
    const text = decoder.decode(Uint8Array.from(bytes));
    if (!table.has(text)) table.set(text, bytes);
    return text;
  };
  for (let first = 0; first < BYTE_VALUES; first++) {
    if (learn(first) !== REPLACEMENT_CHARACTER) continue;
    for (let second = 0; second < BYTE_VALUES; second++) learn(first, second);
  }
  return table;
}

// ================================================================ END shared "code pages"
