// Keeps one bad tool from ending all chat: a provider refuses a whole request for a single definition that it dislikes.
//
// Schemas in forms that providers are known to refuse are mended before the model sees them. If a request is refused
// all the same, the tools at fault are left out and the turn starts again. What is learnt about a model is forgotten
// at a restart, and learnt again at the cost of one request.

const CONFIGURED_MODEL = process.env.PLANCKCLAW_MODEL || "claude";
/** Anthropic takes only such property names. Most other providers take any. */
const PLAIN_NAME = /^[\w.-]{1,64}$/;
const ANTHROPIC_MODEL = /claude/i;
const OPENAI_MODEL = /^(gpt-\d|o\d)/;
const OPENAI_TOOLS_MAX = 128;
/** The bridge starts a turn again only so often. Past this many refusals, every tool in doubt is left out at once. */
const REFUSALS_MAX = 8;
/** When a prompt is too long, MCP's definitions are cut down to this size before any history is. */
const MCP_SHARE_BYTES = 16 * 1024;
const REASON_MAX_CHARS = 200;
const FOOTER_NAMES_MAX = 5;

type Schema = Claw.Schema;
type Tool = Claw.Definition;

// ---------------------------------------------------------------- Mending a schema

const ONE_SCHEMA = ["items", "contains", "not", "if", "then", "else", "propertyNames"];
const SCHEMA_LISTS = ["anyOf", "oneOf", "allOf"];
const SCHEMA_MAPS = ["properties", "patternProperties", "$defs", "definitions"];
const JSON_TYPE = /^(object|array|string|number|integer|boolean|null)$/;
const EARLY_DRAFT = /draft-0[34]/;
const BOUNDS = { exclusiveMinimum: "minimum", exclusiveMaximum: "maximum" };

/** What JSON Schema 2020-12 demands of each keyword's value. */
const KEYWORD_RULES: [RegExp, (value: unknown) => boolean][] = [
  [/^type$/, isType],
  [/^(title|description|format|\$schema|\$id|\$comment)$/, isText],
  [/^pattern$/, (value) => isText(value) && isPattern(value)],
  [/^(minimum|maximum|exclusiveMinimum|exclusiveMaximum)$/, Number.isFinite],
  [/^multipleOf$/, (value) => typeof value === "number" && value > 0],
  [/^(min|max)(Length|Items|Properties)$/, (value) => Number.isInteger(value) && Number(value) >= 0],
  [/^(uniqueItems|readOnly|writeOnly|deprecated)$/, (value) => typeof value === "boolean"],
  [/^required$/, (value) => Array.isArray(value) && value.every(isText)],
  [/^examples$/, Array.isArray],
  [/^(enum|anyOf|oneOf|allOf|prefixItems)$/, (value) => Array.isArray(value) && value.length > 0],
  [/^(properties|patternProperties|\$defs|definitions|dependencies)$/, isObject],
  [/^additionalProperties$/, (value) => typeof value === "boolean" || isObject(value)],
];

/** One pass over a tool's schema. `faults` gathers what was mended. */
type Mending = { root: Schema; plainNames: boolean; faults: Set<string> };
type Mended = { schema: Schema; faults: string[] };

/** By schema, as it is with any property names and with plain ones. A message then costs one look-up a tool. */
const mendedSchemas = { anyNames: new WeakMap<Schema, Mended>(), plainNames: new WeakMap<Schema, Mended>() };

function mend(root: Schema, plainNames: boolean): Mended {
  const cache = plainNames ? mendedSchemas.plainNames : mendedSchemas.anyNames;
  const known = cache.get(root);
  if (known) return known;
  const faults = new Set<string>();
  const { $schema, not, enum: values, ...schema } = mendSchema(root, { root, plainNames, faults });
  if (not || values) faults.add('"not" or "enum" at the root');
  const mended = { schema: faults.size ? schema : root, faults: [...faults] };
  cache.set(root, mended);
  return mended;
}

/** A copy that providers take. It may allow more than the original, against which the input is still checked. */
function mendSchema(original: unknown, mending: Mending): Schema {
  if (!isObject(original)) {
    mending.faults.add("a schema that is no object");
    return {};
  }
  const schema: Schema = { ...original };
  mendEarlyDraft(schema, mending);
  mendItems(schema, mending);
  dropBadKeywords(schema, mending);
  mendParts(schema, mending);
  if (mending.plainNames) describeOddNames(schema, mending);
  return schema;
}

function mendParts(schema: Schema, mending: Mending): void {
  const mendPart = (part: unknown): Schema => mendSchema(part, mending);
  for (const [keyword, value] of Object.entries(schema)) {
    if (value === undefined) continue;
    if (ONE_SCHEMA.includes(keyword) || (keyword === "additionalProperties" && isObject(value))) {
      schema[keyword] = mendPart(value);
    } else if (SCHEMA_LISTS.includes(keyword)) {
      schema[keyword] = (value as unknown[]).map(mendPart);
    } else if (SCHEMA_MAPS.includes(keyword)) {
      const parts = Object.entries(value as object);
      schema[keyword] = Object.fromEntries(parts.map(([name, part]) => [name, mendPart(part)]));
    }
  }
}

/** Drafts 3 and 4 of JSON Schema had flags where later ones have a number or a list. */
function mendEarlyDraft(schema: Schema, { faults }: Mending): void {
  for (const [exclusive, bound] of Object.entries(BOUNDS)) {
    if (typeof schema[exclusive] !== "boolean") continue;
    faults.add("draft 4");
    if (schema[exclusive] && bound in schema) {
      schema[exclusive] = schema[bound];
      delete schema[bound];
    } else {
      delete schema[exclusive];
    }
  }
  if (EARLY_DRAFT.test(String(schema.$schema))) {
    faults.add("draft 4");
    delete schema.$schema;
    delete schema.id;
  }
  const flagged = Object.entries(schema.properties ?? {}).filter(([, part]) => (part?.required as unknown) === true);
  const listed = Array.isArray(schema.required) ? schema.required : [];
  if (flagged.length) schema.required = [...new Set([...listed, ...flagged.map(([name]) => name)])];
}

/** Anthropic refuses a list as `items`, and OpenAI an array without them. No form of a tuple suits all providers. */
function mendItems(schema: Schema, { faults }: Mending): void {
  const isEarlyTuple = Array.isArray(schema.items);
  const tuple = isEarlyTuple ? schema.items : schema.prefixItems;
  if (Array.isArray(tuple)) {
    faults.add("a tuple");
    const rest = isEarlyTuple ? schema.additionalItems : schema.items;
    const kinds = withoutRepeats(isObject(rest) ? [...tuple, rest] : tuple);
    const order = tuple.map((item) => item?.description ?? item?.title ?? item?.type ?? "anything");
    schema.items = kinds.length > 1 ? { anyOf: kinds } : (kinds[0] ?? {});
    if (rest === false) schema.maxItems ??= tuple.length;
    addDescription(schema, `In this order: ${order.join("; ")}.`);
    delete schema.prefixItems;
    delete schema.additionalItems;
  } else if (schema.items == null && [schema.type].flat().includes("array")) {
    faults.add("an array without items");
    schema.items = {};
  }
}

function dropBadKeywords(schema: Schema, mending: Mending): void {
  for (const [keyword, value] of Object.entries(schema)) {
    if (value === undefined || isValid(keyword, value, mending.root)) continue;
    mending.faults.add(`a bad "${keyword}"`);
    delete schema[keyword];
  }
  const required = schema.required && withoutRepeats(schema.required);
  if (required?.length === schema.required?.length) return;
  mending.faults.add('a bad "required"');
  schema.required = required;
}

function isValid(keyword: string, value: unknown, root: Schema): boolean {
  if (keyword === "$ref") return isText(value) && resolves(value, root);
  const [, test] = KEYWORD_RULES.find(([keywords]) => keywords.test(keyword)) ?? [];
  return test ? test(value) : true;
}

function isType(value: unknown): boolean {
  const types = [value].flat();
  const areKnown = types.every((type) => isText(type) && JSON_TYPE.test(type));
  return areKnown && types.length > 0 && new Set(types).size === types.length;
}

/** Whether a reference such as "#/$defs/Query" leads anywhere. No provider fetches one from elsewhere. */
function resolves(reference: string, root: Schema): boolean {
  const [start, ...steps] = reference.split("/");
  const keys = steps.map((step) => unescape(step).replaceAll("~1", "/").replaceAll("~0", "~"));
  const target = keys.reduce<Schema | undefined>((part, key) => part?.[key] as Schema, root);
  return start === "#" && target !== undefined;
}

function isPattern(source: string): boolean {
  try {
    return Boolean(new RegExp(source));
  } catch {
    return false;
  }
}

/**
 * A property such as `ids[]` cannot be renamed, since a tool gets its input as the model gave it. But a model may
 * give keys that the schema does not list, so the property moves into the description.
 */
function describeOddNames(schema: Schema, { faults }: Mending): void {
  for (const [name, part] of Object.entries(schema.properties ?? {})) {
    if (PLAIN_NAME.test(name)) continue;
    const need = schema.required?.includes(name) ? "a required" : "an optional";
    faults.add(`the property name ${JSON.stringify(name)}`);
    addDescription(schema, `Also takes ${need} property ${JSON.stringify(name)}: ${JSON.stringify(part)}.`);
    schema.required &&= schema.required.filter((other) => other !== name);
    delete schema.properties?.[name];
    delete schema.additionalProperties;
  }
}

function addDescription(schema: Schema, sentence: string): void {
  schema.description = schema.description ? `${schema.description} ${sentence}` : sentence;
}

function withoutRepeats<T>(values: T[]): T[] {
  return [...new Map(values.map((value) => [JSON.stringify(value), value])).values()];
}

function isText(value: unknown): value is string {
  return typeof value === "string";
}

function isObject(value: unknown): value is Schema {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

// ---------------------------------------------------------------- Which tools a model is offered

/** What is known of one model. Tools are known by `fingerprint`, so one that is edited gets another chance. */
type Known = {
  plainNames: boolean;
  limit: number;
  /** With the provider's words. */
  refused: Map<string, string>;
  accepted: Set<string>;
};

const knownByModel = new Map<string, Known>();
/** The model that this turn's next request goes to. */
let model = CONFIGURED_MODEL;
/** The tools as they were last offered, in the order that a provider's error counts them. */
let offered: Tool[] = [];
/** For `!status` and the footer: each tool that was mended or left out, and why. */
let mended: { name: string; why: string }[] = [];
let leftOut: typeof mended = [];

const isMcp = ({ name }: Tool): boolean => name.includes("__");
const fingerprint = (tool: Tool): string => `${tool.name}:${Bun.hash(JSON.stringify(tool))}`;

function knownOf(name: string): Known {
  const known = knownByModel.get(name) ?? {
    plainNames: ANTHROPIC_MODEL.test(name),
    limit: OPENAI_MODEL.test(name) ? OPENAI_TOOLS_MAX : Number.POSITIVE_INFINITY,
    refused: new Map(),
    accepted: new Set(),
  };
  knownByModel.set(name, known);
  return known;
}

function offer(tools: Tool[]): Tool[] {
  const known = knownOf(model);
  const usable: Tool[] = [];
  mended = [];
  leftOut = [];
  for (const original of tools) {
    const { name, input_schema } = original;
    const { schema, faults } = mend(input_schema, known.plainNames);
    const tool = { ...original, input_schema: schema };
    const why = whyLeftOut(tool, known);
    if (why) leftOut.push({ name, why });
    else usable.push(tool);
    if (faults.length && !why) mended.push({ name, why: faults.join(", ") });
  }
  offered = withinLimit(usable, known.limit);
  return offered;
}

function whyLeftOut(tool: Tool, { refused }: Known): string | undefined {
  if (search.heldBack.has(tool.name)) return "for one turn, to find which tool the provider refuses";
  return refused.size ? refused.get(fingerprint(tool)) : undefined;
}

/** The tools of MCP servers are the first to go, from the last server backwards. */
function withinLimit(tools: Tool[], limit: number): Tool[] {
  if (tools.length <= limit) return tools;
  const ranked = tools.toSorted((a, b) => Number(isMcp(a)) - Number(isMcp(b)));
  const why = limit ? `the model takes at most ${limit} tools` : "the model takes no tools";
  for (const { name } of ranked.slice(limit)) leftOut.push({ name, why });
  return ranked.slice(0, limit);
}

// ---------------------------------------------------------------- Learning from a refusal

/** OpenRouter refuses tools with 404, and llama.cpp with 500. */
const Status = { BadRequest: 400, NotFound: 404, TooLarge: 413, Unprocessable: 422, ServerError: 500 };
/** How a brain words a failure: "Advice (400: the provider's words)." */
const PROVIDERS_WORDS = /\(\d{3}: (.*)\)\./s;
const NO_TOOLS =
  /support (tools|tool use|(tool|function).call)|(tools|tool use|calling)\W+(is|are) not (supported|enabled)|tools? (param|choice) requires/i;
const TOO_MANY = /^(?=.*(tools|functions|declarations))(?=.*(array too long|too many|maximum|at most|limit))/i;
/** Gemini lists its functions inside tools[0]. */
const TOOL_INDEXES = /(?:function_?declarations\[|\btools[.[]|\btool )(\d+)\b(?!\]?\.function_?declarations)/gi;
/** A name is told from an ordinary word by the word ahead of it, or by its underscore or hyphen. */
const TOOL_NAMES = /(?<=\b(?:function|tool)\W{1,4})[\w-]+|[a-z\d]+[_-][\w-]*/gi;
/** For some schemas, Gemini says only that the request "contains an invalid argument". */
const ABOUT_DEFINITIONS = /schema|grammar|contains an invalid argument|\b(tool|function)s?\b/i;
const ABOUT_SCHEMAS = /schema|grammar/i;
/** Errors that may mention tools, but not for their definitions. */
const ABOUT_THE_REST =
  /\btool.(calls?|use|results?)\b|tool_(call|use)_|function.?call|call a function|\bmessages?[.[]\d|\brole\b|\btokens\b|context.(length|size|window)|reasoning_effort|v1\/responses|\b(images?|image_url|documents?)\b/i;
const OVERFLOW = /context.(length|size|window)|(prompt is too long|request too large).*tokens/i;
const NUMBERS_IN_TEXT = /\d+/g;

/** This turn's refusals, and its search for a tool that the provider would not name. */
type Search = { refusals: number; hasResults: boolean; heldBack: Set<string>; lastHeld: Tool[]; why: string };
const newSearch = (): Search => ({ refusals: 0, hasResults: false, heldBack: new Set(), lastHeld: [], why: "" });
let search = newSearch();

/** Changes what the model will be offered, if its tools caused this failure, and says whether they did. */
function learnFrom({ status = 0, message = "" }: Claw.Response, messageBytes: number): boolean {
  if (!offered.length || !Object.values(Status).includes(status)) return false;
  const known = knownOf(model);
  const words = PROVIDERS_WORDS.exec(message)?.[1] ?? message;
  const why = `the provider said "${words.slice(0, REASON_MAX_CHARS).toWellFormed()}"`;
  const blamed = blamedBy(words);
  const aboutDefinitions = status === Status.ServerError ? ABOUT_SCHEMAS : ABOUT_DEFINITIONS;
  if (blamed.length) {
    refuse(blamed, why, known);
  } else if (NO_TOOLS.test(words)) {
    known.limit = 0;
  } else if (OVERFLOW.test(words) && mcpFillsPrompt(messageBytes)) {
    known.limit = offered.length - Math.ceil(offered.filter(isMcp).length / 2);
  } else if (ABOUT_THE_REST.test(words) || !aboutDefinitions.test(words)) {
    return false;
  } else if (TOO_MANY.test(words) && statedLimit(words)) {
    known.limit = statedLimit(words);
  } else {
    holdBackHalf(why, known);
  }
  search.refusals++;
  if (search.refusals >= REFUSALS_MAX) hold(suspects(known));
  return true;
}

function mcpFillsPrompt(messageBytes: number): boolean {
  const bytes = JSON.stringify(offered.filter(isMcp)).length;
  return !search.hasResults && bytes > Math.max(MCP_SHARE_BYTES, messageBytes);
}

function blamedBy(words: string): Tool[] {
  const byIndex = [...words.matchAll(TOOL_INDEXES)].flatMap(([, index]) => offered[Number(index)] ?? []);
  if (byIndex.length) return byIndex;
  if (!ABOUT_DEFINITIONS.test(words) || ABOUT_THE_REST.test(words)) return [];
  const names: string[] = words.match(TOOL_NAMES) ?? [];
  return offered.filter(({ name }) => names.includes(name));
}

/** The largest number in an error that is below the count of the tools, or else OpenAI's limit if that is. */
function statedLimit(words: string): number {
  const numbers = words.match(NUMBERS_IN_TEXT)?.map(Number) ?? [OPENAI_TOOLS_MAX];
  return Math.max(0, ...numbers.filter((number) => number < offered.length));
}

/** A tool with odd property names first gets a try without them. */
function refuse(tools: Tool[], why: string, known: Known): void {
  const hasOddNames = tools.some((tool) => mend(tool.input_schema, true).faults.length);
  if (hasOddNames && !known.plainNames) known.plainNames = true;
  else for (const tool of tools) known.refused.set(fingerprint(tool), why);
}

/**
 * Some servers refuse a schema without saying whose it is. Then half of the tools in doubt are held back, and half of
 * the rest, until the owner gets an answer. The tools that were in that request are cleared, so the next turn has
 * fewer in doubt. When holding back one single tool turns a refusal into an answer, that tool is the one.
 */
function holdBackHalf(why: string, known: Known): void {
  const inDoubt = suspects(known);
  search.why = why;
  hold(inDoubt.slice(Math.floor(inDoubt.length / 2)));
}

function hold(tools: Tool[]): void {
  search.lastHeld = tools;
  for (const { name } of tools) search.heldBack.add(name);
}

function suspects({ accepted }: Known): Tool[] {
  const untried = offered.filter((tool) => !accepted.has(fingerprint(tool)));
  const inDoubt = untried.length ? untried : offered;
  return inDoubt.some(isMcp) ? inDoubt.filter(isMcp) : inDoubt;
}

function concludeSearch(): void {
  const known = knownOf(model);
  for (const tool of offered) known.accepted.add(fingerprint(tool));
  if (search.lastHeld.length === 1) refuse(search.lastHeld, search.why, known);
  search.lastHeld = [];
}

// ---------------------------------------------------------------- Telling the owner

/** The tools that the owner has been told are left out. */
const announced = new Set<string>();

function footer(): string | undefined {
  const names = leftOut.map(({ name }) => name).filter((name) => !announced.has(name));
  if (!names.length) return undefined;
  for (const name of names) announced.add(name);
  const more = names.length > FOOTER_NAMES_MAX ? ` and ${names.length - FOOTER_NAMES_MAX} more` : "";
  const listed = names.slice(0, FOOTER_NAMES_MAX).join(", ");
  return `[Tools left out, so that the model could answer: ${listed}${more}. !status says why.]`;
}

function statusLines(heading: string, tools: typeof mended): string[] {
  const groups = [...Map.groupBy(tools, (tool) => tool.why)];
  return groups.map(([why, group]) => `${heading}: ${group.map((tool) => tool.name).join(", ")} (${why})`);
}

export const hooks: Claw.Hooks = {
  tools: offer,

  event({ type }, { read }) {
    if (type !== "start") return;
    model = read("model.txt").trim() || CONFIGURED_MODEL;
    search = newSearch();
  },

  round({ purpose, response, again, messageBytes, model: ordered }) {
    if (purpose === "summary") return;
    model = ordered ?? CONFIGURED_MODEL;
    if (again) search.lastHeld = [];
    if (response.content) {
      search.hasResults = true;
      if (search.lastHeld.length) concludeSearch();
      return leftOut.length ? { footer: footer() } : undefined;
    }
    // With `again`, the fallback is about to be asked, and the failure is not that model's.
    if (again || !learnFrom(response, messageBytes)) return;
    // Later claws must not act on the same failure: "array too long" would have the history cut.
    return { again: true, response: { error: "fatal", message: "The provider refused a tool's definition." } };
  },

  status: () =>
    [...statusLines("Tools mended", mended), ...statusLines("Tools left out", leftOut)].join("\n") || undefined,
};
