import { realpathSync, rmSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { launch } from "./support/agent.ts";
import { put, range, utf16 } from "./support/harness.ts";

const skill = (name, description, body = "x") => `---\nname: ${name}\ndescription: ${description}\n---\n${body}`;
const withSkills = (files) =>
  launch({
    env: { PLANCKCLAW_CLAWS: "skills" },
    files: Object.fromEntries(Object.entries(files).map(([path, text]) => [`memory/skills/${path}`, text])),
  });

test("skills are listed by name and description, and loaded on demand", async () => {
  const files = {
    "memory/skills/pdf/SKILL.md":
      "\ufeff---\r\nname: pdf\r\ndescription: >\r\n  Fill in\r\n  forms.\r\n---\r\nRun {baseDir}/fill.sh",
    "memory/skills/pdf/docs/forms.md": "Form notes",
    "memory/skills/tea/SKILL.md":
      '---\nname: tea\ndescription: Use when: thirsty: very\nmetadata: { "openclaw": {} }\n---\nBoil.',
    "memory/skills/manual/SKILL.md": "---\ndescription: Secret\ndisable-model-invocation: true\n---\nx",
    "memory/skills/README.md": "not a skill",
  };
  const agent = launch({ env: { PLANCKCLAW_CLAWS: "skills" }, files });
  await agent.say("hi");
  expect(agent.system()).toMatch(/first.\n- pdf: Fill in forms.\n- tea: Use when: thirsty: very$/);
  expect(await agent.use("skill_load", { name: "pdf" })).toMatch(
    /^result: Run \/.*\/skills\/pdf\/fill.sh\n.*docs\/forms.md]$/s,
  );
  expect(await agent.use("skill_load", { name: "pdf", file: "docs/forms.md" })).toBe("result: Form notes");
  expect(await agent.use("skill_load", { name: "pdf", file: "../../soul.md" })).toMatch(/^error: /);
  expect(await agent.use("skill_load", { name: "../x" })).toMatch(/^error: .*pdf, tea/);
});

test("front matter is read as its author meant it", async () => {
  const agent = withSkills({
    "a/SKILL.md": skill("a # a comment", "Post the digest to #general on Fridays."),
    "b/skill.md": skill('"b"', '"Say \\"hi\\": #1" # a comment'),
    "c/Skill.MD": utf16(skill("1.10", "[beta] Two\r\n  lines")),
    "d/SKILL.md.txt": "# Title\n\nNo front matter.",
    "e/SKILL.md": skill("e", '"Quoted" words, then: more\nmetadata: {broken'),
    "f/SKILL.md": skill("f", "Hidden\ndisable-model-invocation: True # by hand only"),
  });
  await agent.say("hi");
  expect(agent.system().split("first.\n")[1].split("\n")).toEqual([
    "- a: Post the digest to #general on Fridays.",
    '- b: Say "hi": #1',
    "- 1.10: [beta] Two lines",
    "- d: No front matter.",
    '- e: "Quoted" words, then: more',
  ]);
});

test("each way of naming a skill's file becomes its absolute path", async () => {
  const forms = [`$\{CLAUDE_SKILL_DIR}/`, "$CLAUDE_SKILL_DIR/", "{baseDir}/", "", "./"];
  const body = forms.map((form) => `sh ${form}scripts/go.sh.`).join("\n");
  const agent = withSkills({
    "$&/.claude-plugin/plugin.json": "{}",
    "$&/shared.md": "Shared",
    "$&/skills/go/SKILL.md": skill("go", "Go", `${body}\nand/or out/new.txt $\{CLAUDE_PLUGIN_ROOT}/bin`),
    "$&/skills/go/more.md": "`scripts/go.sh`",
    "$&/skills/go/scripts/go.sh": "cat scripts/go.sh",
  });
  const loaded = await agent.use("skill_load", { name: "go" });
  const plugin = join(realpathSync(agent.memory), "skills/$&");
  const script = `${plugin}/skills/go/scripts/go.sh`;
  expect(loaded).toContain(`${`sh ${script}.\n`.repeat(forms.length)}and/or out/new.txt ${plugin}/bin`);
  expect(await agent.use("skill_load", { name: "go", file: "more.md" })).toBe(`result: \`${script}\``);
  expect(await agent.use("skill_load", { name: "go", file: script })).toBe("result: cat scripts/go.sh");
  expect(await agent.use("skill_load", { name: "go", file: "../../shared.md" })).toBe("result: Shared");
});

test("a cloned repository's skills are found, and whatever is left out is named", async () => {
  const agent = withSkills({
    "pdf/SKILL.md": skill("pdf", "Mine"),
    "repo/.git/config": "url = https://me:password@example.com",
    "repo/.claude/skills/tea/SKILL.md": skill("tea", "Brew"),
    "repo/skills/tea/SKILL.md": skill("tea", "Brew"),
    "repo/skills/pdf/SKILL.md": skill("pdf", "Theirs", "their body"),
    "repo/node_modules/x/SKILL.md": skill("x", "A package's"),
    "blank/SKILL.md": "",
    "loose.md": skill("loose", "No folder"),
    "packed.zip": "PK",
    "wrong/skills.md": "x",
    "../../secret.env": "CANARY",
  });
  symlinkSync("../../../secret.env", join(agent.memory, "skills/repo/SKILL.md"));
  symlinkSync("..", join(agent.memory, "skills/repo/skills/loop"));
  await agent.say("hi");
  expect(agent.system()).toMatch(/first.\n- pdf: Mine\n- tea: Brew\n- skills\/repo\/skills\/pdf: Theirs$/);
  expect(await agent.use("skill_load", { name: "skills/repo/skills/pdf" })).toBe("result: their body");
  expect(await agent.use("skill_load", { name: "tea", file: "../../../.git/config" })).toMatch(/^error: /);
  for (const command of ["!skills", "!status"]) {
    const reply = await agent.say(command);
    for (const name of ["blank/SKILL.md", "loose.md", "packed.zip", "wrong", "repo/SKILL.md"])
      expect(reply).toContain(`skills/${name} is left out: `);
  }
});

test("a skill that is added, edited or removed counts at the next message", async () => {
  const agent = withSkills({});
  await agent.say("hi");
  for (const [path, description] of [
    ["a", "First"],
    ["a", "Edited"],
    ["a/inner", "Nested"],
  ]) {
    put(agent.memory, { [`skills/${path}/SKILL.md`]: skill(path, description) });
    await agent.say("hi");
    expect(agent.system()).toContain(`${path}: ${description}`);
  }
  rmSync(join(agent.memory, "skills/a"), { recursive: true });
  await agent.say("hi");
  expect(agent.system()).not.toContain("# Skills");
});

test("the prompt does not grow with a large collection, and any skill is still found", async () => {
  const sizes = [];
  for (const count of [200, 2000]) {
    const filler = range(count, (i) => [`filler-${i}/SKILL.md`, skill(`filler-${i}`, "Does one thing of many.")]);
    const agent = withSkills({ ...Object.fromEntries(filler), "z/SKILL.md": skill("z", "Send an invoice.", "Bill.") });
    await agent.say("do the invoices thing");
    expect(agent.asked()).toContain("Skills that may fit:\n- z: Send an invoice.\n");
    sizes.push(agent.model.seen[0].bytes);
    expect(await agent.use("skill_load", { name: "invoicing" })).toContain("- z: Send an invoice.");
    expect(await agent.use("skill_load", { name: "z" })).toBe("result: Bill.");
  }
  expect(Math.abs(sizes[1] - sizes[0])).toBeLessThan(20);
});
