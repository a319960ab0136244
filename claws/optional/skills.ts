// Skills: tells the model of each SKILL.md under skills/ by name and description, and loads it on demand.

import * as fs from "node:fs";
import { basename, dirname, join, relative, resolve } from "node:path";

const FOLDER = "skills";
const DEPTH_MAX = 6;
const DESCRIPTION_MAX = 1024;
const LIST_MAX_CHARS = 4000;
const NAMES_MAX_CHARS = 1500;
const MATCHES_MAX = 5;
/** A word that more skills than this have says little about any of them. */
const COMMON = 50;
const STEM_CHARS = 5;
const MESSAGE_CHARS = 2000;
const CHECKS_PER_MESSAGE = 64;
const PAGE_CHARS = 20_000;
const FILES_MAX = 100;

const SKILL_FILE = /^skill\.md(\.txt)?$/i;
const NOT_SEARCHED = /^(\.git|\.venv|node_modules|__MACOSX|__pycache__)$/;
const MISPLACED = /^(?!\.|readme|license|changelog|contributing).*\.(md|skill|zip|tgz|tar\.gz)$/i;
const FRONT_MATTER = /^\s*---[ \t]*\n(.*?)\n(?:---|\.\.\.)[ \t]*(?:\n|$)/s;
/** What Claude Code, OpenClaw and others write for a skill's own folder. */
const SKILL_DIR = /\$\{(?:[A-Z]+_)?SKILL_DIR\}|\$CLAUDE_SKILL_DIR\b|\{\{baseDir\}\}|\$?\{baseDir\}/g;
const PLUGIN_DIR = /\$\{CLAUDE_PLUGIN_ROOT\}|\$CLAUDE_PLUGIN_ROOT\b/g;
const RELATIVE_PATH = /(?<=^|[\s`"'(=[])(?:[\p{L}\d_.-]+\/)+[\p{L}\d_.-]*[\p{L}\d_]/gu;

type Skill = { name: string; file: string; description: string; hidden: boolean };
type Stamped = { path: string; stamp: string };
/** `sources` are the files and folders that it was made from. `problems` says what was left out, and why. */
type Scan = { root: string; skills: Map<string, Skill>; sources: Stamped[]; problems: string[] };
/** `byKeyword` is there only if the skills are too many to list. */
type Catalog = Scan & { system?: string; byKeyword?: Map<string, Skill[]> };

let catalog: Catalog | undefined;
let nextCheck = 0;

// ---------------------------------------------------------------- Reading a SKILL.md

// Front matter is seldom strict YAML: a description has a colon in it, or a "#channel" that YAML takes for a comment.
// So each field is read by itself, and a description that is not quoted or a block is taken as it stands.
function field(frontMatter: string, key: string): string {
  const entry = new RegExp(`^["']?${key}["']?[ \\t]*:(.*(?:\\n+[ \\t].*)*)`, "im");
  const raw = frontMatter.match(entry)?.[1] ?? "";
  const isPlain = key === "description" && !/^\s*["'|>]/.test(raw);
  const value = isPlain ? raw : yamlScalar(raw);
  return value.replace(/\s+/g, " ").trim();
}

function yamlScalar(raw: string): string {
  try {
    const { value } = Bun.YAML.parse(`value: ${raw.trim().replaceAll("\n\t", "\n ")}`) as { value: unknown };
    return typeof value === "string" || typeof value === "boolean" ? String(value) : raw;
  } catch {
    return raw;
  }
}

function readSkill(file: string, { read }: Claw.Context): Skill & { body: string } {
  // A cloned repository could otherwise pass off any file of the owner's, such as config.env, as its instructions.
  const isMarkdown = fs.statSync(file).isFile() && /\.md(\.txt)?$/i.test(fs.realpathSync(file));
  if (!isMarkdown) throw new Error("it is not a Markdown file");
  const text = read(file);
  if (!text.trim()) throw new Error("it is empty");
  const [head = "", frontMatter = ""] = text.match(FRONT_MATTER) ?? [];
  const body = text.slice(head.length).trim();
  const firstSentence = body.match(/^[^#\n].*/m)?.[0].trim() ?? "";
  return {
    name: field(frontMatter, "name") || basename(dirname(file)),
    file,
    description: (field(frontMatter, "description") || firstSentence).slice(0, DESCRIPTION_MAX).toWellFormed(),
    hidden: /^(true|yes|on)$/i.test(field(frontMatter, "disable-model-invocation")),
    body,
  };
}

// ---------------------------------------------------------------- Finding the skills

function stampOf(path: string): Stamped {
  try {
    const { ino, size, ctimeMs } = fs.statSync(path);
    return { path, stamp: `${ino} ${size} ${ctimeMs}` };
  } catch {
    return { path, stamp: "" };
  }
}

/** The skill files in a folder and below it. A link below the top level is followed, but no deeper. */
function skillFiles(folder: string, depth: number, scan: Scan): string[] {
  scan.sources.push(stampOf(folder));
  const entries = fs.readdirSync(folder, { withFileTypes: true }).sort((a, b) => (a.name < b.name ? -1 : 1));
  const own = entries.filter(({ name }) => SKILL_FILE.test(name)).slice(0, 1);
  const below = entries.flatMap((entry) => {
    if (depth >= DEPTH_MAX || NOT_SEARCHED.test(entry.name) || SKILL_FILE.test(entry.name)) return [];
    const path = join(folder, entry.name);
    const mustBeSkill = depth === 0 && !own.length && !entry.name.startsWith(".");
    try {
      if (entry.isFile() || !fs.statSync(path).isDirectory()) {
        if (mustBeSkill && MISPLACED.test(entry.name)) throw new Error("a skill is a folder with a SKILL.md in it");
        return [];
      }
      const files = skillFiles(path, entry.isSymbolicLink() && depth > 0 ? DEPTH_MAX : depth + 1, scan);
      if (mustBeSkill && !files.length) throw new Error("it has no SKILL.md");
      return files;
    } catch (error) {
      leaveOut(path, error, scan);
      return [];
    }
  });
  return [...own.map(({ name }) => join(folder, name)), ...below];
}

function leaveOut(path: string, error: unknown, scan: Scan): void {
  scan.problems.push(`${FOLDER}/${relative(scan.root, path)} is left out: ${(error as Error).message}.`);
}

/** The second skill of a name goes by its folder, unless it is a copy, as repositories keep for each assistant. */
function addSkill(file: string, scan: Scan, context: Claw.Context): void {
  scan.sources.push(stampOf(file));
  const { body: _, ...skill } = readSkill(file, context);
  const namesake = scan.skills.get(skill.name);
  if (namesake && context.read(namesake.file) === context.read(file)) return;
  const name = namesake ? `${FOLDER}/${relative(scan.root, dirname(file))}` : skill.name;
  scan.skills.set(name, { ...skill, name });
}

function scanSkills(context: Claw.Context): Scan {
  const top = join(context.dir, FOLDER);
  const exists = fs.existsSync(top);
  const root = exists ? fs.realpathSync(top) : top;
  const scan: Scan = { root, skills: new Map(), sources: [stampOf(top)], problems: [] };
  for (const file of exists ? skillFiles(root, 0, scan) : []) {
    try {
      addSkill(file, scan, context);
    } catch (error) {
      leaveOut(file, error, scan);
    }
  }
  return scan;
}

function rebuild(context: Claw.Context): Catalog {
  const scan = scanSkills(context);
  for (const problem of scan.problems) if (!catalog?.problems.includes(problem)) console.error(`claw: ${problem}`);
  catalog = { ...scan, ...listing([...scan.skills.values()].filter((skill) => !skill.hidden)) };
  return catalog;
}

// Looking at every skill for every message would make a large collection slow. A message looks at skills/ itself and
// at the next few sources in turn: in a small collection that is all of them, and in a large one an edited
// description is seen within some messages. Loading a skill always reads its file.
function currentCatalog(context: Claw.Context): Catalog {
  if (!catalog) return rebuild(context);
  const { sources } = catalog;
  if (nextCheck >= sources.length) nextCheck = 0;
  const checked = [...sources.slice(0, 1), ...sources.slice(nextCheck, nextCheck + CHECKS_PER_MESSAGE)];
  nextCheck += CHECKS_PER_MESSAGE;
  return checked.every(({ path, stamp }) => stampOf(path).stamp === stamp) ? catalog : rebuild(context);
}

// ---------------------------------------------------------------- What the model is told

const describe = (skills: Skill[]): string => skills.map((skill) => `- ${skill.name}: ${skill.description}`).join("\n");

/** The starts of a text's words, so that "invoices" finds "invoicing". */
function keywords(text: string): Set<string> {
  const words = text.toLowerCase().match(/\p{sc=Han}|[\p{L}\d]{3,}/gu) ?? [];
  return new Set(words.map((word) => word.replace(/(?<=...)s$/, "").slice(0, STEM_CHARS)));
}

function namesOf(skills: Skill[]): string {
  const names = skills.map((skill) => skill.name).join(", ");
  if (names.length <= NAMES_MAX_CHARS) return names || "none";
  return `${names.slice(0, names.lastIndexOf(", ", NAMES_MAX_CHARS))} and more`;
}

function listing(skills: Skill[]): Pick<Catalog, "system" | "byKeyword"> {
  if (!skills.length) return {};
  const heading = "# Skills\nWhen one fits the task, load it with skill_load first.";
  const list = describe(skills);
  if (list.length <= LIST_MAX_CHARS) return { system: `${heading}\n${list}` };
  const byKeyword = new Map<string, Skill[]>();
  for (const skill of skills) {
    for (const word of keywords(`${skill.name} ${skill.description}`)) {
      if (!byKeyword.has(word)) byKeyword.set(word, []);
      byKeyword.get(word)?.push(skill);
    }
  }
  return { system: `${heading} To search them, give keywords as the name.\n${namesOf(skills)}`, byKeyword };
}

/** The skills that share the rarest words with a text, as a list. Nothing, if the system prompt describes them all. */
function matching(text: string, { byKeyword }: Catalog): string | undefined {
  if (!byKeyword) return;
  const scores = new Map<Skill, number>();
  for (const word of keywords(text.slice(0, MESSAGE_CHARS))) {
    const skills = byKeyword.get(word) ?? [];
    if (skills.length > COMMON) continue;
    for (const skill of skills) scores.set(skill, (scores.get(skill) ?? 0) + 1 / skills.length);
  }
  const best = [...scores].sort(([, a], [, b]) => b - a).slice(0, MATCHES_MAX);
  return best.length ? `Skills that may fit:\n${describe(best.map(([skill]) => skill))}` : undefined;
}

// ---------------------------------------------------------------- Loading one

/** Commands run in the workspace, so each way of naming one of the skill's files becomes its absolute path. */
function withAbsolutePaths(text: string, folder: string, root: string): string {
  let plugin = folder;
  while (dirname(plugin).startsWith(`${root}/`) && !fs.existsSync(join(plugin, ".claude-plugin"))) {
    plugin = dirname(plugin);
  }
  const absolute = (path: string): string => {
    const file = join(folder, path);
    return file.startsWith(`${root}/`) && fs.existsSync(file) ? file : path;
  };
  return text
    .replace(RELATIVE_PATH, absolute)
    .replace(SKILL_DIR, () => folder)
    .replace(PLUGIN_DIR, () => plugin);
}

function instructions({ file }: Skill, root: string, context: Claw.Context): string {
  const folder = dirname(file);
  const body = withAbsolutePaths(readSkill(file, context).body, folder, root);
  const isShown = (path: string): boolean => path !== basename(file) && !path.includes("node_modules/");
  const files = [...new Bun.Glob("**").scanSync(folder)].filter(isShown).sort();
  if (!files.length) return body;
  const more = files.length > FILES_MAX ? ` and ${files.length - FILES_MAX} more` : "";
  return `${body}\n\n[Its files, in ${folder}: ${files.slice(0, FILES_MAX).join(", ")}${more}]`;
}

/** A file in the skill's folder, or in the repository that it came with, where skills share their references. */
function fileOf(skill: Skill, name: string, root: string, { read }: Claw.Context): string {
  const folder = dirname(skill.file);
  const [repository = ""] = relative(root, folder).split("/");
  const expanded = name.replace(SKILL_DIR, () => folder);
  const path = resolve(folder, expanded);
  const real = fs.existsSync(path) ? fs.realpathSync(path) : "";
  const isInside = [folder, join(root, repository)].some((home) => real.startsWith(`${fs.realpathSync(home)}/`));
  if (!isInside || real.includes("/.git/") || !fs.statSync(real).isFile()) {
    throw new Error(`The skill has no file ${name}.`);
  }
  const text = read(real);
  if (text.includes("\0")) throw new Error(`${name} is not text.`);
  return /\.md$/i.test(name) ? withAbsolutePaths(text, folder, root) : text;
}

function findSkill(name: string, { skills }: Catalog): Skill | undefined {
  const isCalled = (skill: Skill): boolean =>
    [skill.name, basename(dirname(skill.file))].some((known) => known.toLowerCase() === name.toLowerCase());
  const skill = skills.get(name) ?? skills.values().find(isCalled);
  return skill && fs.existsSync(skill.file) ? skill : undefined;
}

function load(
  { name, file, offset = 0 }: { name: string; file?: string; offset?: number },
  context: Claw.Context,
): string {
  let known = currentCatalog(context);
  if (!findSkill(name, known)) known = rebuild(context);
  const skill = findSkill(name, known);
  if (!skill) {
    const others = matching(name, known) ?? `There are: ${namesOf([...known.skills.values()])}.`;
    throw new Error(`There is no skill ${name}. ${others}`);
  }
  const isMain = !file || SKILL_FILE.test(file);
  const text = isMain ? instructions(skill, known.root, context) : fileOf(skill, file, known.root, context);
  return pageOf(text, Math.max(0, offset));
}

function pageOf(text: string, offset: number): string {
  const rest = text.slice(offset);
  const page = rest.slice(0, PAGE_CHARS).replace(/[\ud800-\udbff]$/, "");
  return page === rest ? page : `${page}\n[More: load again with offset ${offset + page.length}.]`;
}

// ---------------------------------------------------------------- The claw

export const tools: Claw.Tool[] = [
  {
    name: "skill_load",
    description: "Load a skill's instructions, or one of its files.",
    input_schema: {
      type: "object",
      properties: { name: { type: "string" }, file: { type: "string" }, offset: { type: "integer" } },
      required: ["name"],
    },
    run: load,
  },
];

export const commands: Claw.Commands = {
  skills: {
    help: "read the skills again, and list them and what was left out",
    run(_, context) {
      const { skills, problems } = rebuild(context);
      return [...problems, describe([...skills.values()]) || `No skills. Put one at ${FOLDER}/NAME/SKILL.md.`].join(
        "\n",
      );
    },
  },
};

export function turn(text: string, context: Claw.Context): Claw.Turn {
  const known = currentCatalog(context);
  return { system: known.system, context: matching(text, known) };
}

export const hooks: Claw.Hooks = {
  status(_, context) {
    const { skills, problems } = currentCatalog(context);
    return [`Skills: ${skills.size}`, ...problems.map((problem) => `Problem: ${problem}`)].join("\n");
  },
};
