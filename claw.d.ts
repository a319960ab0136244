// What a TypeScript claw may export, and what it is given. These types are global: a claw imports nothing.

declare namespace Claw {
  type Source = { type: "base64"; media_type: string; data: string };
  type Block = { type: "text"; text: string } | { type: "image" | "document"; source: Source; title?: string };

  interface Context {
    /** The memory folder. */
    dir: string;
    /** The channel of the message at hand, without its tag. */
    channel: string;
    /** Where this conversation's history is, relative to `dir`: "" for the main one, else such as "threads/7/". */
    folder: string;
    /** Aborted when the claw is edited or removed, overruns its time, or is at work when the owner says stop. */
    signal: AbortSignal;
    /** Reads a text file as `decode` would, relative to `dir`, with LF for every line end. A missing file is empty. */
    read(path: string): string;
    /** Text in any ordinary encoding, less its BOM. `encoding` is a name for TextDecoder. Throws if it cannot tell. */
    decode(bytes: Uint8Array): { text: string; encoding: string };
    /** Replaces a file atomically, relative to `dir`. */
    write(path: string, data: string | Uint8Array): void;
    /** Starts a turn, as if `text` had come from `channel`. At most 1,000 characters, and never a `!command`. */
    post(channel: string, text: string): void;
    /** Tells the owner something, past the model: in `channel`, or else where the message at hand came from. */
    say(text: string, channel?: string): void;
    /** Calls any claw's tool, as the model would: the `call` hooks see it first. A failure is a result, not a throw. */
    call(name: string, input: object, options?: { approved?: boolean }): Promise<Result>;
    /** Starts a program in a process group that cannot outlive the claw. `kill` ends the whole group. */
    spawn(command: string[], options?: SpawnOptions): Child;
    /** Runs a program to its end, and returns its output, capped. Throws, with the output, if it fails. */
    exec(command: string[], options?: SpawnOptions): Promise<string>;
  }

  type SpawnOptions = { cwd?: string; env?: Record<string, string | undefined>; timeoutMs?: number };
  type Child = Pick<Bun.PipedSubprocess, "stdout" | "stderr" | "exited"> & { stdin: Bun.FileSink; kill(): void };

  /** `input` has been checked against the schema's types, enums and required keys. A throw is an error result. */
  interface Tool {
    name: string;
    description?: string;
    input_schema?: Schema;
    /** Only for `context.call`. The model never sees it, and its calls pass no hook and leave no record. */
    hidden?: boolean;
    /** Gives up its name to any other tool that has it. */
    yields?: boolean;
    /**
     * Its results are text from outside, such as a page, which the owner did not write. If only some are, `run`
     * returns those as `{content, outside: true}`.
     */
    outside?: boolean;
    /** How long a call may take, if not a minute. */
    timeoutMs?: number;
    run(input: never, context: Context): unknown;
  }

  /** A tool as the model is offered it. */
  type Definition = Required<Pick<Tool, "name" | "description" | "input_schema">>;

  interface Schema {
    type?: string | string[];
    properties?: Record<string, Schema>;
    required?: string[];
    items?: Schema;
    enum?: unknown[];
    [keyword: string]: unknown;
  }

  /** `rest` is what follows `!name`. The result is the reply. */
  type Commands = Record<string, { help: string; run(rest: string, context: Context): string | Promise<string> }>;

  /** `images` holds the image and document blocks. A "held" call has not run, and waits for the owner's approval. */
  type Result = { text: string; images: Block[]; outcome: "ok" | "error" | "refused" | "held"; outside?: boolean };
  /** `approved`: the owner has approved this very call. `outside`: text from outside is in the turn or its note. */
  type Call = { name: string; input: unknown; approved: boolean; outside: boolean };

  /** What shapes a request. Once given, each holds for the rest of the turn. */
  interface Orders {
    /** The model to ask, in place of PLANCKCLAW_MODEL. */
    model?: string;
    /** How many of the newest lines of history go into the prompt. */
    window?: number;
    /** The size at which a tool's result is cut, if that is below the usual 64 KiB. */
    resultBytes?: number;
    /** Once the exchange is stored, all but this many lines of history are summarized and archived. */
    keep?: number;
    /** Leaves images and documents out of the message and of tools' results. */
    textOnly?: boolean;
  }

  /** What the turn hook may return. */
  interface Turn extends Orders {
    /** Answers the message without the model. Nothing is stored. */
    reply?: string;
    /** Refuses to ask the model, and says why. Another claw's `reply` comes first. */
    stop?: string;
    /** Joins the system prompt. It should seldom change, since a change spoils the provider's cache. */
    system?: string;
    /** Goes ahead of this message, and is never stored. */
    context?: string;
    /** Goes ahead of this message now and in every later prompt. It is stored beside the message, not in it. */
    note?: string;
    /** Images and documents that go with this message, and are never stored. */
    blocks?: Block[];
    /** Who wrote the message, if not the owner. */
    source?: "job";
    /** What this claw has added holds text from outside. */
    outside?: boolean;
    /** The chat is sent no reply. The claw takes it from the "end" event. */
    quiet?: boolean;
  }

  /** Why the model is asked. */
  type Purpose = "chat" | "job" | "summary";

  /** A frame from the brain: a Messages response, or a failure with the provider's HTTP status if there was one. */
  interface Response {
    content?: { type: string; text?: string; id?: string; name?: string; input?: unknown }[];
    stop_reason?: string;
    model?: string;
    usage?: Partial<Record<`${"input" | "output" | "cache_read_input" | "cache_creation_input"}_tokens`, number>>;
    error?: string;
    message?: string;
    status?: number;
    /** The request was dropped because the owner said stop. */
    stopped?: boolean;
  }

  /** One request to the model. Each claw sees it as the claws before it left it, and returns what it wants changed. */
  interface Round extends Orders {
    readonly purpose: Purpose;
    /** Whether the response asks for tools, so that the turn goes on. */
    readonly callsTools: boolean;
    /** The size of the history line that will hold the owner's message. */
    readonly messageBytes: number;
    response: Response;
    /** As in `Turn`: both end the turn, and store nothing. */
    reply?: string;
    stop?: string;
    /** Starts the turn again, with the orders as they now stand. No tool call is run a second time. */
    again?: boolean;
    /** A line for the owner, below the next reply that is shown. It is never stored. */
    footer?: string;
  }

  /** Only "answered" is stored in history. "replied" is a claw's own reply, and "silent" is NO_REPLY. */
  type Outcome = "answered" | "replied" | "silent" | "command" | "failed" | "refused" | "stopped";
  /** `input` is all of the prompt; `cached` and `written` are the parts of it read from and written to the cache. */
  type Tokens = { input: number; cached: number; written: number; output: number };

  /** A start's `context` is what was put ahead of the message: every `context`, and the `message` hooks' notes. */
  type Event =
    | { type: "start"; channel: string; source: "chat" | "job"; text: string; context?: string; folder?: string }
    | ({ type: "call"; name: string; input: unknown; result: string; ms: number } & Pick<Result, "outcome" | "outside">)
    | { type: "model"; purpose: Purpose; model: string; tokens: Tokens; error?: string; ms: number }
    | { type: "end"; outcome: Outcome; reply: string; ms: number };

  type Maybe<T> = T | undefined | Promise<T | undefined>;

  interface Hooks {
    /** Runs first of all, for commands too, and may name the folder of this channel's conversation, ending in "/". */
    folder?(channel: string, context: Context): Maybe<string>;
    /**
     * Runs for each message that is no command, one claw after another, before any `turn`. It may take two minutes,
     * and call tools. It returns what `turn` may, and a `text` that stands for the message from then on.
     */
    message?(text: string, context: Context): Maybe<Turn & { text?: string }>;
    /** Sees the tools before the model does, and may return a changed list. */
    tools?(tools: Definition[], context: Context): Maybe<Definition[]>;
    /** Runs after each frame of the brain, failures and summaries included. */
    round?(round: Round, context: Context): Maybe<Partial<Round>>;
    /**
     * Sees each tool call first, once its input has passed the schema. With `refuse`, the tool is not run, and the
     * model is given that text as an error. With `hold`, the owner is shown that text and the call, and asked to
     * approve it; once they have, `hold` is ignored. A hook that fails refuses the call.
     */
    call?(call: Call, context: Context): Maybe<{ refuse?: string; hold?: string }>;
    /** Is told all that happens in a turn, as it happens. */
    event?(event: Event, context: Context): unknown;
    /** A line for `!status`. */
    status?(_: undefined, context: Context): Maybe<string>;
  }

  interface Module {
    tools?: Tool[] | ((context: Context) => Tool[] | Promise<Tool[]>);
    commands?: Commands;
    turn?(text: string, context: Context): Maybe<Turn>;
    hooks?: Hooks;
    start?(context: Context): unknown;
  }
}
