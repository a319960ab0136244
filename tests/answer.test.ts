// What the model writes becomes one reply.

import { describe, expect, test } from "vitest";
import { launch } from "./support/agent.ts";
import { answer, call, lastResult, message, parrot, toolUse } from "./support/anthropic.ts";
import { read } from "./support/harness.ts";
import { BRAINS } from "./support/models.ts";

const COUNTER = {
  "claws/count.ts": `import { appendFileSync } from "node:fs";
    export const tools = [{ name: "count", run: () => appendFileSync("effects", "x") }];`,
};
const beside = (text) => message([{ type: "text", text }, toolUse("get_time")], "tool_use");

describe.each(BRAINS)("with %s", (_, fakeModel) => {
  function scripted(options) {
    const responses = [];
    const agent = launch({ model: fakeModel(() => responses.shift()), ...options });
    return { agent, responses };
  }

  test("text beside a call is part of the one reply, and is stored", async () => {
    const { agent, responses } = scripted();
    responses.push(beside("Paris."), answer("Saved."), beside("Rome."), message([]), beside("Oslo."), answer("Oslo."));
    const replies = [await agent.say("a"), await agent.say("b"), await agent.say("c")];
    expect(replies).toEqual(["Paris.\n\nSaved.", "Rome.", "Oslo."]);
    expect(agent.stored()).toEqual(["a", replies[0], "b", replies[1], "c", replies[2]]);
  });

  test("reasoning in tags is dropped, and talk about such tags is not", async () => {
    const { agent, responses } = scripted();
    for (const [written, shown] of [
      ["<thought>hm\nhm</thought>Oslo.", "Oslo."],
      [" <THINKING>a</THINKING>\n<reasoning>b</reasoning>\n\nOslo.", "Oslo."],
      ["no opening tag</think>\n\nOslo.", "Oslo."],
      ["Try `ls`, or\n```\ndir\n```\nthen.</think>Oslo.", "Oslo."],
      ["[THINK]hm[/THINK]Oslo.", "Oslo."],
      ["◁think▷hm◁/think▷Oslo.", "Oslo."],
      ["<seed:think>hm</seed:think>Oslo.", "Oslo."],
      ["<|channel>thought\nhm<channel|>Oslo.", "Oslo."],
      ["<|channel|>analysis<|message|>hm<|end|><|start|>assistant<|channel|>final<|message|>Oslo.", "Oslo."],
      ["So:\n```\na</think>b\n```", "So:\n```\na</think>b\n```"],
      ["<think>never closed", "The model gave no answer."],
      ["Write <think>x</think> for that.", "Write <think>x</think> for that."],
      ["It ends with `</think>`.", "It ends with `</think>`."],
    ]) {
      responses.push(answer(written));
      expect(await agent.say("go")).toBe(shown);
    }
  });

  test("a job is silent however it dresses the word, and its news still arrives", async () => {
    const { agent, responses } = scripted({ env: { PLANCKCLAW_CLAWS: "schedule" } });
    const silent = ["NO_REPLY.", "**NO_REPLY**", "`NO_REPLY`\n", "no_reply", "NO\\_REPLY", "<think>ok</think>NO_REPLY"];
    silent.push("NO_REPLY。", "# NO_REPLY", "«NO_REPLY» ✅", "```text\nNO_REPLY\n```", '{"action": "NO_REPLY"}');
    const cases = [
      ...silent.map((text) => [[answer(text)], "NO_REPLY"]),
      [[beside("Let me check."), answer("NO_REPLY")], "NO_REPLY"],
      [[answer("The disk is full.\n\nNO_REPLY")], "The disk is full."],
      [[answer("NO_REPLY - but it rains.")], "but it rains."],
      [[answer("NO_REPLY -5 degrees tonight.")], "-5 degrees tonight."],
      [[answer("NO_REPLY\n- milk\n- eggs")], "- milk\n- eggs"],
      [[answer("Rain.\n**NO_REPLY.**\nWind.\n```\nNO_REPLY\n```")], "Rain.\nWind."],
      [[answer("NO_REPLY 下雨了")], "下雨了"],
      [[answer("No reply from Anna yet.")], "No reply from Anna yet."],
    ];
    for (const [i, [written, shown]] of cases.entries()) {
      responses.push(...written);
      await agent.say(`!call schedule_add ${JSON.stringify({ text: `job ${i}`, at: new Date(), mode: "ask" })}`);
      expect(await agent.reply()).toBe(shown);
    }
    expect(agent.stored()).toHaveLength(14);
  });

  test("the fourth identical call in a row is not run, and a model that persists is stopped", async () => {
    const agent = launch({ model: fakeModel(() => call("count", { a: 1 })), files: COUNTER });
    expect(await agent.say("go")).toMatch(/kept repeating one call of count.*count \(3 times\)/s);
    expect(read(agent.dir, "effects")).toBe("xxx");
    expect(agent.model.requests.all).toHaveLength(6);
    expect(lastResult(agent.request())).toMatchObject({
      is_error: true,
      content: expect.stringContaining("identical"),
    });
    agent.model.respond = parrot;
    expect(await agent.use("count", { a: 1 })).toBe("result: (no output)");
    expect(JSON.stringify(agent.request())).toMatch(/was stopped.*refused/);
  });
});

test("calls that differ go on to the limit of rounds, and the reply says what ran", async () => {
  const agent = launch({ files: COUNTER });
  agent.model.respond = (request) => call("count", { n: request.messages.length });
  expect(await agent.say("go")).toBe("Stopped at 25 tool rounds.\n\nThese tools had already run: count (25 times).");
});
