// Properties of the core, with JSON.parse as the judge. The tests run them briefly, the soak at length.
// `bareCore` itself fails on any request that is not UTF-8 and JSON.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import * as fc from "fast-check";
import { answer, call, fault, isCompaction, lastResult } from "./anthropic.ts";
import { bareCore, rich } from "./core.ts";
import { exchanges, parseLines, toWire } from "./harness.ts";

const UNAVAILABLE = "I'm temporarily unavailable.";
const awkward = fc.constantFrom(...'\\"/ntu\n\t\r\0\x1e\x7f\u2028\ufeff📊界');
const text = fc.string({ unit: fc.oneof(awkward, fc.string({ unit: "binary", minLength: 1, maxLength: 1 })) });
const json = fc.jsonValue({ stringUnit: "binary" });
const pieces = [...'{}[]",:\\ \t-+.eE0159utfn', "\\u", "\\ud83d", "true", "null"];
const bytes = [0, 1, 10, 11, 13, 0x1e, 0x80, 0xbf, 0xc0, 0xe0, 0xed, 0xf0, 0xf4, 0xf8, 0xff].map((byte) => [byte]);
const editsOf = (...inserts) =>
  fc.array(fc.tuple(fc.nat(), fc.nat(2), fc.constantFrom("", ...inserts)), { maxLength: 3 });
const ORDERS = ["system", "context", "model", "window", "keep", "store", "blocks", "folder"];
const edits = editsOf(...pieces, ...bytes);

function mangle(source, changes) {
  let result = Buffer.from(source);
  for (const [at, cut, insert] of changes) {
    const i = at % (result.length + 1);
    result = Buffer.concat([result.subarray(0, i), Buffer.from(insert), result.subarray(i + cut)]);
  }
  return result;
}
/** Mangles a frame without ending it early. */
const mangleFrame = (source, changes) => mangle(source, changes).map((byte) => (byte === 10 ? 32 : byte));
const escapeAll = (string) =>
  `"${string.replace(/./gs, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`)}"`;
const firstThen = (first, rest) => (request) =>
  lastResult(request) || request.messages.at(-1).content !== "go" ? rest : first;

/** Makes the core's peers write each frame in pieces. */
function cutAt(core, sizes) {
  core.whole ??= core.send;
  core.send = async (name, frame) => {
    let rest = Buffer.from(frame);
    for (const size of sizes) {
      if (size >= rest.length) break;
      core.whole(name, rest.subarray(0, size));
      rest = rest.subarray(size);
      await new Promise(setImmediate);
    }
    core.whole(name, rest);
  };
}

const PROPERTIES = {
  "any text crosses the wire, the prompt and history unchanged, at any read boundary": [
    { HISTORY_MAX: "999999", HISTORY_KEEP: "2" },
    fc.tuple(text, text, fc.boolean(), fc.array(fc.integer({ min: 1, max: 40 }), { maxLength: 4 })),
    async (core, [asked, answered, escaped, sizes]) => {
      const [question, reply] = [`${asked}?`, `${answered}.`];
      writeFileSync(join(core.memory, "history.jsonl"), "");
      cutAt(core, sizes);
      core.brain = () => `{"content":[{"text":${(escaped ? escapeAll : JSON.stringify)(reply)},"type":"text"}]}`;
      assert.equal(await core.say(question), reply);
      assert.equal(core.requests.all.pop().messages[0].content, question);
      assert.deepEqual(
        parseLines(core.file("history.jsonl")).map((line) => line.content),
        [question, reply],
      );
    },
  ],
  "a response is accepted exactly when JSON.parse accepts it": [
    {},
    fc.tuple(json, fc.boolean(), editsOf(...pieces)),
    async (core, [value, pretty, changes]) => {
      const input = `{"v":${mangle(JSON.stringify(value, null, pretty ? 1 : 0), changes)} }`.replaceAll("\n\n", "\n");
      const frame = JSON.stringify(call("t", "INPUT")).replace('"INPUT"', () => input);
      core.brain = firstThen(frame, { error: "fatal", message: "Called." });
      let expected = null;
      try {
        expected = JSON.parse(frame).content[0].input;
      } catch {}
      assert.equal(await core.say("go"), expected ? `${UNAVAILABLE} Called.` : UNAVAILABLE);
      if (expected) assert.deepEqual(core.calls.all.pop(), ["t", expected]);
    },
  ],
  "any bytes on the three FIFOs get one reply": [
    { PLANCKCLAW_EXTENSIONS: "1", HISTORY_MAX: "8", HISTORY_KEEP: "4" },
    fc.tuple(text, json, fc.array(edits, { minLength: 7, maxLength: 7 }), fc.boolean()),
    async (core, [said, value, changes, plain]) => {
      const frame = (i, content) =>
        mangleFrame(typeof content === "string" ? content : JSON.stringify(content), changes[i]);
      const responses = [frame(0, call("t", { value })), frame(1, answer(said))];
      core.brain = () => responses.shift() ?? answer("more");
      core.tools = frame(2, [{ name: "t", input_schema: value }]);
      core.hook = () => frame(3, rich({ system: said, context: said }));
      core.claw = () => frame(4, plain ? said : rich({ content: [{ type: "text", text: said }], is_error: true }));
      core.send("interact_in", Buffer.concat([Buffer.from("c\t"), frame(5, toWire(said)), Buffer.from(".\n")]));
      assert.match(await core.replies.next(), /^c\t./su);
      assert.equal(await core.settle(), "Empty message.");
    },
  ],
  "any orders get one reply": [
    { PLANCKCLAW_EXTENSIONS: "1" },
    fc.tuple(text, json, fc.nat(12), fc.subarray(ORDERS), fc.array(edits, { minLength: 3, maxLength: 3 })),
    async (core, [said, value, count, odd, changes]) => {
      const sound = { system: said, context: said, model: said, window: count, keep: count, store: exchanges(1) };
      const orders = { round: "__round__", ...sound, ...Object.fromEntries(odd.map((key) => [key, value])) };
      // The name of the round hook is left whole: with another, the call would be a tool's.
      const frame = (i, extra) => {
        const { round, ...rest } = { ...orders, ...extra };
        const start = Buffer.from(`\x1e{"round":"${round}","_":0`);
        return Buffer.concat([start, mangleFrame(`,${JSON.stringify(rest).slice(1)}`, changes[i])]);
      };
      const rounds = [frame(1, { again: true }), frame(2, answer(said))];
      core.hook = () => frame(0);
      core.round = (response) => rounds.shift() ?? rich(response);
      core.send("interact_in", "c\tgo\n");
      assert.match(await core.replies.next(), /^c\t/);
      assert.equal(await core.settle(), "Empty message.");
    },
  ],
  "a line's date and note go ahead of its text, whatever they hold": [
    { PLANCKCLAW_EXTENSIONS: "1" },
    fc.tuple(text, text, text, json),
    async (core, [said, date, note, odd]) => {
      const lines = [
        { role: "user", content: `${said}?`, date: `d${date}`, note: `n${note}` },
        { role: "assistant", content: "a", date: odd },
        { note: odd, role: "user", date: odd, content: "q" },
        { role: "assistant", content: "b" },
      ];
      writeFileSync(join(core.memory, "history.jsonl"), lines.map((line) => `${JSON.stringify(line)}\n`).join(""));
      assert.equal(await core.say("hi"), "ok");
      const request = core.requests.all.pop();
      assert.equal(fault(request), undefined);
      assert.equal(request.messages[0].content, `d${date}\n\nn${note}\n\n${said}?`);
      assert.match(request.messages[2].content, /q$/);
    },
  ],
  "any bytes in the three files give a request that the API accepts": [
    { HISTORY_MAX: "6", HISTORY_KEEP: "4" },
    fc.tuple(text, edits, edits, edits, edits),
    async (core, [said, soul, summary, early, late]) => {
      writeFileSync(join(core.memory, "soul.md"), mangle(`soul ${said} soul`, soul));
      writeFileSync(join(core.memory, "summary.md"), mangle(said, summary));
      const history = mangle(mangle(exchanges(3), early), late);
      writeFileSync(join(core.memory, "history.jsonl"), history);
      core.brain = (request) => answer(isCompaction(request) ? "summary" : "ok");
      assert.equal(await core.say("hi"), "ok");
      await core.settle();
      for (const request of core.requests.all) assert.equal(fault(request), undefined);
    },
  ],
};

export const FUZZ_NAMES = Object.keys(PROPERTIES);

export async function fuzz(name, numRuns, seed) {
  const [env, cases, check] = PROPERTIES[name];
  const core = bareCore({ env });
  const died = core.child.exited.then((code) => assert.fail(`The core exited with ${code}.`));
  died.catch(() => {});
  const property = fc.asyncProperty(cases, (values) => {
    core.requests.all.length = 0;
    return Promise.race([died, check(core, values)]);
  });
  await fc.assert(property, { numRuns, seed, timeout: 10_000, endOnFailure: true });
}
