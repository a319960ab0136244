// Lists each skills/NAME/SKILL.md in the system prompt by name and description, and loads it on demand.

import { existsSync, readdirSync, realpathSync, statSync } from "node:fs";
import { join, resolve } from "node:path";

const DESCRIPTION_MAX = 1024;
const PAGE_CHARS = 20_000;
const FILES_MAX = 100;

type Skill = { name: string; folder: string; description: string; body: string; hidden: boolean };

/** Front matter is often not quite YAML, as when a description has a colon in it. Then its lines are read as they are. */
function frontMatter(text: string): Record<string, unknown> {
  try {
    return Object(Bun.YAML.parse(text));
  } catch {
    return Object.fromEntries(
      Array.from(text.matchAll(/^([\w-]+):[ \t]*(.*(?:\n[ \t].*)*)/gm), ([, key, value]) => [key, value]),
    );
  }
}

function skills({ dir, read }: Claw.Context): Skill[] {
  const root = join(dir, "skills");
  return (existsSync(root) ? readdirSync(root).sort() : []).flatMap((name) => {
    const folder = join(root, name);
    const text = read(join(folder, "SKILL.md"));
    const [head = "", yaml = ""] = text.match(/^\s*---[ \t]*\n(.*?)\n---[ \t]*(?:\n|$)/s) ?? [];
    const meta = frontMatter(yaml);
    const body = text.slice(head.length).trim();
    const description = String(meta.description ?? body.match(/^[^#\n].*/m) ?? "")
      .replace(/\s+/g, " ")
      .trim()
      .slice(0, DESCRIPTION_MAX);
    const hidden = String(meta["disable-model-invocation"]) === "true";
    return text ? { name: String(meta.name ?? name), folder, description, body, hidden } : [];
  });
}

function textOf({ folder, body }: Skill, file: string | undefined, { read }: Claw.Context): string {
  if (!file || file === "SKILL.md") {
    const files = [...new Bun.Glob("**").scanSync(folder)]
      .filter((name) => name !== "SKILL.md")
      .sort()
      .slice(0, FILES_MAX);
    return (
      body.replaceAll("{baseDir}", folder) + (files.length ? `\n\n[Its files, in ${folder}: ${files.join(", ")}]` : "")
    );
  }
  const path = resolve(folder, file);
  if (!existsSync(path) || !realpathSync(path).startsWith(`${realpathSync(folder)}/`) || !statSync(path).isFile()) {
    throw new Error(`The skill has no file ${file}.`);
  }
  const text = read(path);
  if (text.includes("\0")) throw new Error(`${file} is not text.`);
  return text;
}

function load(
  { name, file, offset = 0 }: { name: string; file?: string; offset?: number },
  context: Claw.Context,
): string {
  const all = skills(context);
  const skill = all.find((skill) => skill.name === name || skill.folder.endsWith(`/skills/${name}`));
  if (!skill)
    throw new Error(`There is no skill ${name}. There are: ${all.map((skill) => skill.name).join(", ") || "none"}.`);
  const rest = textOf(skill, file, context).slice(Math.max(0, offset));
  const page = rest.slice(0, PAGE_CHARS).replace(/[\ud800-\udbff]$/, "");
  return page === rest ? page : `${page}\n[More: load again with offset ${offset + page.length}.]`;
}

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

export function turn(_: string, context: Claw.Context): Claw.Turn {
  const listed = skills(context).flatMap(({ name, description, hidden }) =>
    hidden ? [] : `- ${name}: ${description}`,
  );
  return listed.length
    ? { system: `# Skills\nWhen one fits the task, load it with skill_load first.\n${listed.join("\n")}` }
    : {};
}
