// Which model answers: the one that the owner chose with !model, and PLANCKCLAW_FALLBACK_MODEL when that cannot.

import { rmSync } from "node:fs";
import { join } from "node:path";

const FILE = "model.txt";
const CORE_DEFAULT = "claude-haiku-4-5-20251001";
const CONFIGURED = process.env.PLANCKCLAW_MODEL || CORE_DEFAULT;
const FALLBACK = process.env.PLANCKCLAW_FALLBACK_MODEL;
const MODEL_NAME = /^[\w@~/][\w.:/@+-]{0,199}$/;
const RETIRED = /model.*(not.found|not exist|retired|deprecated|decommissioned|no longer)/i;
/** OpenRouter answers 404 for a model that exists, but takes no images or no tools. */
const LACKS_FEATURE = /support (image|file|tool)/i;
const Status = { NotFound: 404, Timeout: 408, Gone: 410, RateLimited: 429, ServerError: 500 };

/** What to tell the owner if the fallback answers in this turn. */
let fallbackNotice: string | undefined;

function chosenModel({ read }: Claw.Context): string | undefined {
  const name = read(FILE).trim();
  if (name && !MODEL_NAME.test(name)) throw new Error(`${FILE} must hold one model's name. !model reset deletes it.`);
  return name || undefined;
}

function describe(context: Claw.Context): string {
  const chosen = chosenModel(context);
  const model = chosen ? `${chosen} (!model reset goes back to ${CONFIGURED})` : CONFIGURED;
  return FALLBACK ? `Model: ${model}; fallback: ${FALLBACK}` : `Model: ${model}`;
}

function choose(name: string, context: Claw.Context): string {
  if (name.toLowerCase() === "reset") rmSync(join(context.dir, FILE), { force: true });
  else if (MODEL_NAME.test(name)) context.write(FILE, `${name}\n`);
  else if (name) throw new Error(`${JSON.stringify(name)} is no model's name. Usage: !model [NAME | reset]`);
  return describe(context);
}

/** Why another model might do better, if it might. A wrong key or a bad request would fail with any. */
function troubleOf({ status = 0, message = "" }: Claw.Response): string | undefined {
  if (status === Status.RateLimited) return "rate-limited";
  if (status === Status.Timeout || status >= Status.ServerError) return "overloaded";
  if (LACKS_FEATURE.test(message)) return;
  if (status === Status.NotFound || status === Status.Gone || RETIRED.test(message)) return "unknown or retired";
}

function afterFailure(
  { purpose, response, model }: Claw.Round,
  context: Claw.Context,
): Partial<Claw.Round> | undefined {
  if (purpose === "summary") return;
  const trouble = troubleOf(response);
  const chosen = chosenModel(context);
  if (trouble && FALLBACK && (model ?? CONFIGURED) !== FALLBACK) {
    const wayBack = chosen ? ` !model reset goes back to ${CONFIGURED}.` : "";
    fallbackNotice = `[${FALLBACK} answered, since ${chosen ?? CONFIGURED} is ${trouble}.${wayBack}]`;
    return { again: true, model: FALLBACK };
  }
  if (!chosen) return;
  const message = `${response.message ?? ""} You chose ${chosen} with !model; !model reset goes back to ${CONFIGURED}.`;
  return { response: { ...response, message: message.trim() } };
}

export function turn(_: string, context: Claw.Context): Claw.Turn {
  fallbackNotice = undefined;
  return { model: chosenModel(context) };
}

export const hooks: Claw.Hooks = {
  round(round, context) {
    if (round.response.error) return afterFailure(round, context);
    const isAnswer = round.purpose !== "summary" && !round.callsTools;
    return isAnswer ? { footer: fallbackNotice } : undefined;
  },
  status: (_, context) => describe(context),
};

export const commands: Claw.Commands = {
  model: { help: "show the model; !model NAME switches to another, !model reset goes back", run: choose },
};
