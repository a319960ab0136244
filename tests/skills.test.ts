import { expect, test } from "vitest";
import { launch } from "./support/agent.ts";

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
