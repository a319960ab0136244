import { existsSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { DEFAULT_CLAWS, RULES } from "../toolkit/lib/settings.ts";
import { alone } from "./support/agent.ts";
import { ROOT, read } from "./support/harness.ts";

const filesOf = (pattern) => [...new Bun.Glob(pattern).scanSync(ROOT)];
const SCRIPTS = [...filesOf("bridges/*.ts"), ...filesOf("claws/**/*.ts")];
const MARKER = /^\/\/ =+ (?:BEGIN|END) shared /gm;
const SECTION = /^\/\/ =+ BEGIN shared "([^"]+)".*?^\/\/ =+ END shared "\1"$/gms;
const sectionsOf = (path) => [...read(ROOT, path).matchAll(SECTION)].map(([text, name]) => ({ path, name, text }));
const changedAt = (path) => statSync(join(ROOT, path)).mtimeMs;

test.each(SCRIPTS)("%s imports no sibling", (path) => {
  const imports = new Bun.Transpiler({ loader: "ts" }).scanImports(read(ROOT, path).replace(/^#!.*/, ""));
  expect(imports.filter((entry) => /^[./]/.test(entry.path))).toEqual([]);
});

test.each(SCRIPTS)("%s ends each shared section that it begins", (path) => {
  expect(read(ROOT, path).match(MARKER) ?? []).toHaveLength(sectionsOf(path).length * 2);
});

test.each([...Map.groupBy(SCRIPTS.flatMap(sectionsOf), (section) => section.name)])(
  'the shared section "%s" is the same in every file that has it',
  (name, copies) => {
    const [newest] = copies.toSorted((a, b) => changedAt(b.path) - changedAt(a.path));
    const stale = copies.filter((copy) => copy.text !== newest.text);
    const targets = stale.map((copy) => copy.path).join(", ");
    const advice = `Copy the section "${name}" from ${newest.path}, the file that was changed last, to ${targets}`;
    for (const copy of stale) expect(copy.text, advice).toBe(newest.text);
  },
);

test("the claw bridge, the launcher and the folder agree on the default claws", () => {
  const [, inBridge] = read(ROOT, "bridges/claw.ts").match(/^const DEFAULT_CLAWS = (\[.*?\]);/ms);
  expect(Bun.JSON5.parse(inBridge)).toEqual(DEFAULT_CLAWS);
  expect(filesOf("claws/*.ts")).toEqual(expect.arrayContaining(DEFAULT_CLAWS.map((name) => `claws/${name}.ts`)));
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

test.each(filesOf("{*,docs/*}.md"))("the links of %s lead somewhere", (page) => {
  const anchorsOf = (path) =>
    (read(ROOT, path).match(/(?<=^#+ ).*/gm) ?? []).map((heading) =>
      heading
        .toLowerCase()
        .replace(/[^\w -]/g, "")
        .replaceAll(" ", "-"),
    );
  const broken = (read(ROOT, page).match(/(?<=\]\()(?!https?:)[^)]+/g) ?? []).filter((link) => {
    const [file, anchor] = link.split("#");
    const path = file ? join(dirname(page), file) : page;
    return !existsSync(join(ROOT, path)) || (anchor && !anchorsOf(path).includes(anchor));
  });
  expect(broken).toEqual([]);
});
