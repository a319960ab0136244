// `bun tests/locomo.ts PATH...`: scores search and recall on LoCoMo. docs/memory.md has the method and the figures.
//
// A path is a JSON file, or a folder of them, each one conversation:
//   {"turns": [{"id", "speaker", "text"}], "questions": [{"question", "evidence": [id]}]}

import { readdirSync, statSync } from "node:fs";
import { basename, join } from "node:path";
import { launch } from "./support/agent.ts";
import { fakeAnthropic, message } from "./support/anthropic.ts";
import { cleanUp } from "./support/harness.ts";

const SEARCH_READ = 4000;
const RECALL_READ = 1200;
const EVIDENCE_START = 80;
/** The turns have no dates, but real lines do, and a date takes up room in a result. */
const DATE = "2025-06-01T12:00:00+00:00";
const SMALL_TALK =
  `hello|Hi there!|Hey, how are you?|Good morning|good night|thanks!|Thank you so much|ok|lol|yes please
|no thanks|Sounds good|That's great, thanks a lot|haha nice|See you later|What's up?|How's it going?|bye|Never mind
|Have a nice day|Makes sense|Wow, that's amazing!|Sorry about that|How was your weekend?|Take care|Are you there?
|Cool, talk to you tomorrow|You're the best|I'm fine, and you?|👍|Good job|Sounds like a plan|Sweet dreams`.split(
    /\n?\|/,
  );

const flat = (text) => text.replace(/\s+/g, " ").trim();
const mean = (values) => values.reduce((total, value) => total + value, 0) / values.length;
const shareFound = (texts, result) => mean(texts.map((text) => Number(result.includes(text))));

async function score(file) {
  const { turns, questions } = await Bun.file(file).json();
  const lineOf = ({ speaker, text }, i) =>
    JSON.stringify({ role: i % 2 ? "assistant" : "user", content: `${speaker}: ${text}`, date: DATE });
  const agent = launch({
    files: { "memory/archive.jsonl": `${turns.map(lineOf).join("\n")}\n` },
    model: fakeAnthropic(() => message([], "refusal")), // So that no question is stored.
  });
  const aheadOf = async (text) => {
    await agent.say(text);
    return agent.asked().slice(0, -text.length);
  };

  const rows = [];
  for (const { question, evidence } of questions) {
    const whole = turns.filter(({ id }) => evidence.includes(id)).map(({ text }) => flat(text));
    if (!whole.length) continue;
    const starts = whole.map((text) => text.slice(0, EVIDENCE_START));
    const found = (await agent.say(`!call memory_search ${JSON.stringify({ query: question })}`)).slice(0, SEARCH_READ);
    const recalled = (await aheadOf(question)).slice(0, RECALL_READ);
    rows.push([shareFound(starts, found), shareFound(whole, found), shareFound(starts, recalled)]);
  }
  const disturbed = [];
  for (const text of SMALL_TALK) if ((await aheadOf(text)).includes("Recalled")) disturbed.push(text);
  return { rows, disturbed };
}

function printRow(name, { rows, disturbed }) {
  const means = rows[0].map((_, column) => mean(rows.map((row) => row[column])).toFixed(3));
  console.log(`| ${[name, rows.length, ...means, [...new Set(disturbed)].join("; ") || "none"].join(" | ")} |`);
}

function filesIn(path) {
  if (!statSync(path).isDirectory()) return [path];
  const names = readdirSync(path).filter((name) => name.endsWith(".json"));
  return names.sort().map((name) => join(path, name));
}

const files = process.argv.slice(2).flatMap(filesIn);
if (!files.length) {
  console.error("Usage: bun tests/locomo.ts PATH...   (JSON files, or a folder of them)");
  process.exit(2);
}
console.log("| Conversation | Questions | Search | Search, whole turns | Recall | Small talk with recall |");
console.log("|---|---|---|---|---|---|");
const scores = [];
for (const file of files) {
  scores.push(await score(file).finally(cleanUp));
  printRow(basename(file, ".json"), scores.at(-1));
}
printRow("all", { rows: scores.flatMap((one) => one.rows), disturbed: scores.flatMap((one) => one.disturbed) });
process.exit();
