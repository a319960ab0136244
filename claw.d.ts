// What a TypeScript claw may export, and what it is given. These types are global: a claw imports nothing.

declare namespace Claw {
  type Block =
    { type: "text"; text: string } | { type: "image"; source: { type: "base64"; media_type: string; data: string } };

  interface Context {
    /** The memory folder. */
    dir: string;
    /** The channel of the message at hand, without its tag. */
    channel: string;
    /** Aborted when the claw is edited, removed or stopped. */
    signal: AbortSignal;
    /** Reads a text file in any ordinary encoding, relative to `dir`. A missing file is empty. */
    read(path: string): string;
    /** Replaces a file atomically, relative to `dir`. */
    write(path: string, data: string | Uint8Array): void;
    /** Starts a turn, as if `text` had come from `channel`. At most 1,000 characters, and never a `!command`. */
    post(channel: string, text: string): void;
    /** Tells the owner something, past the model. For use while a tool, a command or the turn hook runs. */
    say(text: string): void;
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
    run(input: never, context: Context): unknown;
  }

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

  /** `reply` ends the turn without the model; `system` joins the system prompt; `context` goes ahead of the message. */
  type Turn = { reply?: string; system?: string; context?: string };

  interface Module {
    tools?: Tool[] | ((context: Context) => Tool[] | Promise<Tool[]>);
    commands?: Commands;
    turn?(text: string, context: Context): Turn | undefined | Promise<Turn | undefined>;
    start?(context: Context): unknown;
  }
}
