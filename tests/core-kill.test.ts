import { expect, test } from "vitest";
import { undoCompaction } from "../toolkit/lib/prepare.ts";
import { answer, isCompaction } from "./support/anthropic.ts";
import { bareCore } from "./support/core.ts";
import { exchanges, parseLines } from "./support/harness.ts";

const BEFORE = exchanges(4);
const contents = (text) => parseLines(text).map((line) => line.content);

/** A compacting turn that is killed at the nth such system call. */
async function killedTurn(call, nth) {
  const core = bareCore({
    env: { HISTORY_MAX: "8", HISTORY_KEEP: "4" },
    files: { "history.jsonl": BEFORE, "summary.md": "old" },
    // With -D the core, not strace, is our child, so stopping it stops both.
    wrap: ["strace", "-D", "-o", "/dev/null", "-e", `inject=${call}:signal=KILL:when=${nth}`],
  });
  core.brain = (request) => answer(isCompaction(request) ? "new" : "ok");
  core.send("interact_in", "cli\thi\nlast\t\n");
  const survived = await Promise.race([
    core.replies.find((line) => line.startsWith("last")),
    core.child.exited.then(() => false),
  ]);
  const stored = () => contents(core.file("archive.jsonl") + core.file("history.jsonl"));
  return { core, survived, stored };
}

test.runIf(Bun.which("strace")).each(["write", "rename", "fsync"])(
  "a kill at any %s of a compacting turn loses nothing",
  async (call) => {
    let kills = 0;
    for (let survived = false; !survived; kills++) {
      const turn = await killedTurn(call, kills + 1);
      const { core, stored } = turn;
      survived = turn.survived;
      const answered = core.replies.all.includes("cli\tok");
      expect(stored()).toEqual(expect.arrayContaining([...contents(BEFORE), ...(answered ? ["hi", "ok"] : [])]));
      expect(core.file("summary.md")).toMatch(core.file("history.jsonl").includes("q0") ? /^(old|new)$/ : /^new$/);
      undoCompaction(core.memory);
      expect([contents(BEFORE), [...contents(BEFORE), "hi", "ok"]]).toContainEqual(stored());
      await core.stop("SIGKILL");
    }
    expect(kills).toBeGreaterThan(2);
  },
);
