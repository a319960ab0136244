import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { launch } from "./support/agent.ts";
import { historyOf, put, utf16 } from "./support/harness.ts";

const FILES = {
  "config.env": "# café\nPLANCKCLAW_CLAWS=mcp\n",
  "memory/soul.md": "Be Zoë.\nBe brief.",
  "memory/facts.md": "- Likes thé\n- Has a cat\n",
  "memory/history.jsonl": historyOf(["ça va?", "Très bien."]),
  "memory/mcp.json": '{\n"mcpServers": {"é": {"command": "x", "disabled": true}}\n}',
};
const FORMS = {
  "UTF-8 with a BOM and CRLF": (text) => `\ufeff${text.replaceAll("\n", "\r\n")}`,
  "CR line ends": (text) => text.replaceAll("\n", "\r"),
  "UTF-16 LE": utf16,
  "UTF-16 BE": (text) => utf16(text).swap16(),
  "UTF-16 without a BOM": (text) => Buffer.from(text, "utf16le"),
  "Windows-1252": (text) => Buffer.from(text, "latin1"),
};

test.each(Object.entries(FORMS))("the owner's files give the same prompt in %s", async (_, encode) => {
  const agent = launch({
    files: Object.fromEntries(Object.entries(FILES).map(([name, text]) => [name, encode(text)])),
  });
  expect(await agent.say("!mcp")).toBe("é: disabled");
  await agent.say("hi");
  expect(agent.system()).toBe("Be Zoë.\nBe brief.\n\n# Saved facts\n- Likes thé\n- Has a cat");
  expect(
    agent
      .request()
      .messages.slice(0, 2)
      .map((message) => message.content),
  ).toEqual(["ça va?", "Très bien."]);
});

test("a file saved while it runs is converted too, a stray byte spoils nothing else, and the original is kept", async () => {
  const agent = launch();
  await agent.say("hi");
  const soul = Buffer.concat([Buffer.from("Café "), Buffer.from([0x80])]);
  put(agent.memory, { "soul.md": soul, "history.jsonl": utf16(historyOf(["é", "è"])) });
  await agent.say("hi");
  expect(agent.system()).toBe("Café €");
  expect(agent.request().messages[0].content).toBe("é");
  expect(readFileSync(join(agent.memory, "soul.md.orig"))).toEqual(soul);
});

test("history lines that cannot be read are named at start", async () => {
  const agent = launch({ files: { "memory/history.jsonl": `${historyOf(["a", "b"])}{"role":"user","con` } });
  expect(await agent.err.next()).toMatch(/history.jsonl has damaged lines.*: 3\.$/);
  await agent.say("hi");
  expect(agent.request().messages).toHaveLength(3);
});
