import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { launch } from "./support/agent.ts";
import { put, range, utf16 } from "./support/harness.ts";

const withTasks = (file, env) =>
  launch({ env: { PLANCKCLAW_CLAWS: "tasks", ...env }, files: file && { "memory/tasks.md": file } });
const bytesOf = (agent) => readFileSync(join(agent.memory, "tasks.md"));
const idOf = async (agent, text) => (await agent.say("!tasks")).match(new RegExp(`(\\w+): ${text}`))[1];

test("tasks are added, updated and listed", async () => {
  const agent = withTasks(undefined, { TZ: "Asia/Tokyo" });
  expect(await agent.say("!tasks")).toBe("No open tasks.");
  expect(await agent.use("task_add", { text: "Buy\n- [ ] $& milk (id 9)" })).toContain("Added [ ] 1: Buy - [ ] $&");
  await agent.use("task_add", { text: "Passport", due: "2099-01-31" });
  await agent.use("task_add", { text: "Call", due: "2098-01-31T08:00:00Z" });
  expect(await agent.use("task_add", { text: "Passport", due: "2099-01-31" })).toContain("Already listed");
  await agent.use("task_update", { id: 1, status: "done" });
  await agent.use("task_update", { id: "2", text: "Renew the passport" });
  expect(agent.file("tasks.md").split("\n")).toEqual([
    "- [x] Buy - [ ] $& milk (id 9) (id 1)",
    "- [ ] Renew the passport (due 2099-01-31) (id 2)",
    "- [ ] Call (due 2098-01-31 17:00) (id 3)",
    "",
  ]);
  expect(await agent.use("task_list")).toMatch(/^result: \[ ] 3: .*\n\[ ] 2: .*\n\[x] 1: .*$/);
  expect(await agent.use("task_update", { id: 3, due: "" })).toBe("result: Updated [ ] 3: Call");
  expect(await agent.say("!tasks done 3")).toBe("Updated [x] 3: Call");
  expect(await agent.say("!tasks add Tea")).toBe("Added [ ] 4: Tea");
});

test("bad input names its cause, and changes nothing", async () => {
  const agent = withTasks("- [ ] a (id 1)\n");
  for (const [name, input, cause] of [
    ["task_add", { text: " " }, "1 to 500"],
    ["task_add", { text: "x", due: "Friday" }, "due must be"],
    ["task_add", { text: "x", due: "2099-02-30" }, "due must be"],
    ["task_add", { text: "x", due: "2099-02-03T25:00" }, "due must be"],
    ["task_update", { id: 2, status: "done" }, "no task 2"],
    ["task_update", { id: 1, status: "gone" }, "open, done"],
    ["task_update", { id: 1 }, "Give a status"],
  ])
    expect(await agent.use(name, input)).toMatch(new RegExp(`^error: .*${cause}`));
  expect(agent.file("tasks.md")).toBe("- [ ] a (id 1)\n");
});

test("open tasks go with each message, within 600 characters, overdue first", async () => {
  const many = range(200, (i) => `- [ ] Chore ${i}\n`).join("");
  const late = `- [ ] Tax ${"y".repeat(900)} 📅 2020-04-01 (id 1)\n`;
  const agent = withTasks(`${many}- [x] Old (due 2001-01-01)\n- [ ] Far due: 2099-01-01 (id 2)\n${late}`);
  await agent.say("hi");
  const [shown] = agent.asked().match(/Open tasks:.*more: task_list\)/s);
  expect(shown).toMatch(/^Open tasks:\n\[ ] 1: OVERDUE Tax y+… \(due 2020-04-01\)\n\[ ] 2: Far.*\n.*Chore 0\n/);
  expect(shown.length).toBeLessThanOrEqual(600);
  expect(agent.file("history.jsonl")).not.toContain("Chore");
  put(agent.memory, { "tasks.md": "- [x] All done\n" });
  await agent.say("hi");
  expect(agent.asked()).not.toContain("Open tasks");
});

test("check boxes are read as people type them, and other lines are no tasks", async () => {
  const open = ["* [ ] a", "  + [] b", "1. [/] c", "-[ ]d", "[ ] e", "- [\u00a0] f"];
  const others = ["- [X] g", "- [ x] h", "- [-] i", "- [x](link)", "- plain", "- [ ]", "```", "- [ ] code", "```"];
  const agent = withTasks([...open, ...others].join("\n"));
  const listed = (await agent.say("!tasks")).replace(/ \w+: /g, "").replaceAll("\n", "");
  expect(listed).toBe("[ ]a[ ]b[ ]c[ ]d[ ]e[ ]f[x]g[x]h[-]i");
});

test("ids outlast the owner's edits", async () => {
  const agent = withTasks("- [ ] Typed\n- [ ] Added (id 7)\n");
  const typed = await idOf(agent, "Typed");
  const edited = "# Home\n- [ ] New\n- [ ] Reworded (id 7) #home\n- [ ] Copied (id 7)\n- [ ] Typed\n- [ ] Typed\n";
  put(agent.memory, { "tasks.md": edited });
  expect(await idOf(agent, "Reworded #home")).toBe("7");
  expect(new Set((await agent.say("!tasks")).match(/\w+:/g)).size).toBe(5);
  expect(agent.file("tasks.md")).toBe(edited);
  await agent.use("task_update", { id: typed, text: "Retyped" });
  expect(await agent.use("task_update", { id: typed, status: "done" })).toContain(`[x] ${typed}: Retyped`);
});

test("a line that was pasted with no-break spaces keeps its id and its time", async () => {
  const pasted = "- [ ] Late (due 2099-01-31 17:00) (id 7)".replaceAll(" ", "\u00a0");
  const agent = withTasks(`${pasted}\n- [ ] Later (due 2099-01-31 18:00) (id 8)\n`);
  expect(await agent.say("!tasks")).toMatch(/^\[ \] 7: Late.*\n\[ \] 8: Later/);
});

const latin1 = (text) => Buffer.from(text, "latin1");
test.each([
  ["UTF-8 with a BOM", (text) => Buffer.from(`\ufeff${text}`)],
  ["UTF-16", utf16],
  ["big-endian UTF-16", (text) => utf16(text).swap16()],
  ["Windows-1252", latin1],
])("in %s, only the task's own bytes change", async (_, encode) => {
  const text = "* [ ]  Café crème  \r\n\r\nNotes à garder, déjà écrites\t\n- [ ] Last";
  const agent = withTasks(encode(text));
  await agent.use("task_update", { id: await idOf(agent, "Café"), status: "done" });
  await agent.use("task_add", { text: "Thé" });
  expect(bytesOf(agent)).toEqual(encode(`${text.replace("[ ]", "[x]")}\r\n- [ ] Thé (id 1)\r\n`));
});

test("text that the file's code page cannot hold is refused", async () => {
  const before = latin1("- [ ] Café crème, déjà payé à la gare\n");
  const agent = withTasks(before);
  expect(await agent.use("task_add", { text: "茶" })).toMatch(/^error: .*Save it as UTF-8/);
  expect(bytesOf(agent)).toEqual(before);
});
