import { expect, test } from "vitest";
import { RULES } from "../toolkit/lib/settings.ts";
import { alone } from "./support/agent.ts";
import { ROOT, read } from "./support/harness.ts";

const filesOf = (pattern) => [...new Bun.Glob(pattern).scanSync(ROOT)];

test.each([...filesOf("bridges/*.ts"), ...filesOf("claws/**/*.ts")])("%s imports no sibling", (path) => {
  const imports = new Bun.Transpiler({ loader: "ts" }).scanImports(read(ROOT, path).replace(/^#!.*/, ""));
  expect(imports.filter((entry) => /^[./]/.test(entry.path))).toEqual([]);
});

test("the offline brain works alone", async () => {
  const request = { tools: [{ name: "get_time" }], messages: [{ role: "user", content: "what time is it?" }] };
  expect(await alone("brain-offline.ts").ask(request)).toMatchObject({
    stop_reason: "tool_use",
    content: [{ name: "get_time" }],
  });
});

test("every setting is in the docs", () => {
  const docs = filesOf("docs/*.md")
    .map((path) => read(ROOT, path))
    .join();
  expect(Object.keys(RULES).filter((name) => !docs.includes(`\`${name}\``))).toEqual([]);
});
