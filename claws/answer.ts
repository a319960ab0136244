// Makes one reply out of all that the model writes in a turn, and ends a turn that goes round in circles.

const REPEATS_MAX = 3;
const REFUSALS_MAX = 2;
/** The core stops here too, but cannot say which tools had run. */
const ROUNDS_MAX = 25;

const THOUGHT_TAG = "think|thinking|thought|reasoning";
/** What opens and closes reasoning: most models' tags, then those of Magistral, Kimi, Gemma and gpt-oss. */
const THOUGHT_MARKS = [
  [`<((?:\\w+:)?(?:${THOUGHT_TAG}))>`, "</\\1>"],
  ["\\[THINK]", "\\[/THINK]"],
  ["◁think▷", "◁/think▷"],
  ["<\\|channel>thought", "<channel\\|>"],
  ["<\\|channel\\|>analysis", "<\\|channel\\|>final<\\|message\\|>"],
];
/** Most answers have none of the marks, and are spared the slower patterns. */
const MARK_STARTS = THOUGHT_MARKS.map(([open = ""]) => open.replace(/^\\/, "").charAt(0));
const THOUGHT = THOUGHT_MARKS.map(([open, close]) => `${open}.*?(?:${close}|$)`).join("|");
/** Reasoning ahead of the answer. It may be cut off, and some servers leave out its opening tag. */
const LEADING_THOUGHTS = new RegExp(`^(?:\\s*(?:${THOUGHT}))+\\s*`, "is");
/** A closing tag within backticks is only being talked about. */
const UNOPENED_THOUGHT = new RegExp(`^((?!<(${THOUGHT_TAG})>)[^\`]|\`[^\`]*\`)*?</(${THOUGHT_TAG})>\\s*`, "i");

const SILENCE = /no[\\_ -]*reply/i;
/** The word itself, a code block's language and a JSON key. */
const NO_NEWS = /no[\\_ -]*reply|```\w+\n|"\w+"\s*:/gi;
/** Compiled when it is needed: a literal would build its Unicode tables at every start. */
const LETTER_OR_DIGIT = "[\\p{L}\\p{N}]";
const SILENCE_WORD = `[*_\`"“[(]*NO\\\\?_REPLY[*_\`"”\\]).!]*`;
const SILENCE_LINE = new RegExp(`^(\`{3}\\w*\\n${SILENCE_WORD}\\n\`{3}|${SILENCE_WORD}) *$\\n?`, "gm");
/** A dash after the word goes with it, but not the minus of "-5". */
const SILENCE_AT_EDGE = new RegExp(`^\\s*${SILENCE_WORD}([\\s.!:,—]|-+ )*|\\s*${SILENCE_WORD}[\\s.!]*$`, "g");

/** What the model has written beside its tool calls in this turn. */
let said: string[] = [];
let rounds = 0;
let lastCall: Pick<Claw.Call, "name" | "input"> | undefined;
let repeats = 0;

function textOf({ content = [] }: Claw.Response): string {
  const text = content.map((block) => (block.type === "text" ? (block.text ?? "") : "")).join("");
  if (!MARK_STARTS.some((start) => text.includes(start))) return text;
  return text.replace(LEADING_THOUGHTS, "").replace(UNOPENED_THOUGHT, "");
}

const withText = (response: Claw.Response, text: string): Partial<Claw.Round> => ({
  response: { ...response, content: [{ type: "text", text }] },
});

function betweenCalls({ response }: Claw.Round): Partial<Claw.Round> | undefined {
  const text = textOf(response).trim();
  if (text && !said.includes(text)) said.push(text);
  rounds += 1;
  if (rounds > ROUNDS_MAX) return { stop: [...said, `Stopped at ${ROUNDS_MAX} tool rounds.`].join("\n\n") };
  const repeatsAgain = response.content?.some(({ name, input }) => Bun.deepEquals({ name, input }, lastCall));
  if (repeats >= REPEATS_MAX + REFUSALS_MAX && repeatsAgain) {
    return { stop: [...said, `Stopped: the model kept repeating one call of ${lastCall?.name}.`].join("\n\n") };
  }
}

/** Whether there is nothing to read but NO_REPLY, whatever marks are around it. */
function isOnlySilence(text: string): boolean {
  return SILENCE.test(text) && !new RegExp(LETTER_OR_DIGIT, "u").test(text.replace(NO_NEWS, ""));
}

function finalAnswer({ purpose, response }: Claw.Round): Partial<Claw.Round> {
  const last = textOf(response);
  const whole = [...said.filter((text) => text !== last.trim()), last].filter((text) => text.trim()).join("\n\n");
  if (purpose !== "job") return withText(response, whole);
  // "Let me check", ahead of a call, is no news: a job's last word decides.
  if (isOnlySilence(last)) return { reply: "NO_REPLY" };
  return withText(response, whole.replace(SILENCE_LINE, "").replace(SILENCE_AT_EDGE, "").trim());
}

export const hooks: Claw.Hooks = {
  round(round) {
    const { purpose, response, callsTools } = round;
    if (!response.content) return;
    if (purpose === "summary") return withText(response, textOf(response));
    return callsTools ? betweenCalls(round) : finalAnswer(round);
  },

  call({ name, input }) {
    if (repeats < REPEATS_MAX || !rounds || !Bun.deepEquals({ name, input }, lastCall)) return;
    return {
      refuse: `Not run: you have made this identical call ${REPEATS_MAX} times in a row. Use its result, try another way, or answer the owner.`,
    };
  },

  event(event) {
    if (event.type === "call") {
      const call = { name: event.name, input: event.input };
      repeats = Bun.deepEquals(call, lastCall) ? repeats + 1 : 1;
      lastCall = call;
    }
    if (event.type !== "start" && event.type !== "end") return;
    said = [];
    rounds = 0;
    lastCall = undefined;
  },
};
