// Git: keeps a history of what the agent has learned, and exchanges notes with other owners' agents.
//
// There are three chores, each run in the background and apart from the others, so a dead remote holds up nothing:
//   commit   puts the files of TRACKED in a repository in the memory folder
//   push     sends that to PLANCKCLAW_GIT_REMOTE. Nothing is ever pulled from there
//   share    publishes the approved notes to PLANCKCLAW_SHARED_REPO, and copies its notes to notes/shared/
// Git is never left to choose or write a file in the memory folder. It is handed a list, and asked for contents.

import * as fs from "node:fs";
import { homedir } from "node:os";
import { dirname, join } from "node:path";

const TRACKED = [
  "soul.md",
  "IDENTITY.md",
  "USER.md",
  "AGENTS.md",
  "TOOLS.md",
  "facts.md",
  "tasks.md",
  "notes",
  "skills",
];
const SHARED_FOLDER = "notes/shared";
/** Holds the approved notes until they are pushed. */
const QUEUE_FOLDER = ".unshared";
const OUR_MARK = "planckclaw";
const PULLED_REF = "refs/pulled";
const FETCHED_REF = "refs/fetched";
/** Any chat delivers this channel to the owner. */
const MAIN_CHANNEL = "cli";

const COMMIT_DELAY_MS = 1000;
const SYNC_EVERY_MS = 900_000;
const SYNC_WAIT_MS = 3000;
const GIT_MS = 120_000;
const PUSH_TRIES = 3;
const FILE_MAX_BYTES = 5 * 1024 * 1024;
const NAMES_SHOWN = 5;
const ERROR_MAX = 400;

const NEVER_COMMITTED = /^(node_modules|__pycache__|id_(rsa|ed25519|ecdsa)|credentials\.json|.*\.(env|pem|key))$/i;
const NOTE_NAME = /^[\p{L}\p{N}][\p{L}\p{M}\p{N} _.,'()-]{0,59}$/u;
/** A regular file in a line of `git ls-tree -l`: no link, no submodule. */
const TREE_FILE = /^100\d{3} blob (\w+) +(\d+)\t(.*)$/s;
const PATH_PART = /^[^.\p{Cc}]\P{Cc}{0,79}$/u;
const NOTE_ENDING = /\.(md|txt)$/i;
const OWNER_AT_WORK = ["MERGE_HEAD", "REVERT_HEAD", "CHERRY_PICK_HEAD", "rebase-merge", "rebase-apply"];
/** What git may need of the environment to reach a remote. It gets no key of the agent's. */
const PASSED_ON =
  /^(PATH|HOME|USER|TZ|TMPDIR|XDG_\w+|DBUS_\w+|SSH_AUTH_SOCK|GIT_(SSH|SSL|CONFIG_GLOBAL)\w*|SSL_CERT_\w+|GH_TOKEN|\w+_proxy)$/i;

const { PLANCKCLAW_GIT_REMOTE: REMOTE, PLANCKCLAW_SHARED_REPO: SHARED_REPO } = process.env;

// ---------------------------------------------------------------- Running git

type Repo = { path: string; context: Claw.Context };
/** Only with a `url` does git read the owner's configuration. That address is then the remote "planckclaw". */
type GitOptions = { input?: string; url?: string; env?: Record<string, string | undefined>; cwd?: string };

function environment({ path }: Repo, { url, env }: GitOptions): Claw.SpawnOptions["env"] {
  const settings = Object.entries({
    "core.hooksPath": "/dev/null",
    "core.fsmonitor": "false",
    "gc.autoDetach": "false",
    "push.gpgSign": "false",
    "user.name": "PlanckClaw",
    "user.email": "planckclaw@localhost",
    ...(url && { [`remote.${OUR_MARK}.url`]: url }),
    // A password in the address must not replace the one in the owner's credential store.
    ...(url && passwordParts(url).length > 0 && { "credential.helper": "" }),
  });
  const numbered = settings.flatMap(([key, value], i) => [
    [`GIT_CONFIG_KEY_${i}`, key],
    [`GIT_CONFIG_VALUE_${i}`, value],
  ]);
  return {
    ...Object.fromEntries(Object.entries(process.env).filter(([name]) => PASSED_ON.test(name))),
    ...(!url && { GIT_CONFIG_GLOBAL: "/dev/null", GIT_CONFIG_NOSYSTEM: "1" }),
    ...Object.fromEntries(numbered),
    GIT_CONFIG_COUNT: String(settings.length),
    GIT_DIR: path,
    GIT_TERMINAL_PROMPT: "0",
    GIT_ASKPASS: "",
    GCM_INTERACTIVE: "never",
    ...env,
  };
}

async function gitBytes(repo: Repo, args: string[], options: GitOptions = {}): Promise<Buffer> {
  if (!Bun.which("git")) throw new Error("git is not installed.");
  const child = repo.context.spawn(["git", ...args], { cwd: options.cwd, env: environment(repo, options) });
  let timedOut = false;
  const timer = setTimeout(() => {
    timedOut = true;
    child.kill();
  }, GIT_MS);
  if (options.input) child.stdin.write(options.input);
  child.stdin.end();
  const [output, errors, code] = await Promise.all([child.stdout.bytes(), child.stderr.text(), child.exited]);
  clearTimeout(timer);
  if (timedOut) throw new Error(`git ${args[0]} got no answer in ${GIT_MS / 1000} s.`);
  if (code !== 0) throw new Error(errors.replace(/^hint:.*/gm, "").trim() || `git ${args[0]} ended with ${code}.`);
  return Buffer.from(output);
}

const git = async (...call: Parameters<typeof gitBytes>): Promise<string> =>
  (await gitBytes(...call)).toString().trimEnd();

/** The commit or tree that a name stands for, if any. */
async function resolve(repo: Repo, name: string): Promise<string | undefined> {
  const id = await git(repo, ["cat-file", "--batch-check=%(objectname)"], { input: `${name}\n` });
  return id.endsWith(" missing") ? undefined : id;
}

/** Makes the repository if it is not whole. A backup, for one, does not keep its empty folders. */
async function open(path: string, context: Claw.Context, { isBare = false } = {}): Promise<Repo> {
  const repo = { path, context };
  if (["HEAD", "objects", "refs", OUR_MARK].every((name) => fs.existsSync(join(path, name)))) return repo;
  context.write(join(path, OUR_MARK), "PlanckClaw's git claw made this repository.\n");
  context.write(join(path, "info/exclude"), "*\n");
  context.write(join(path, "info/attributes"), "* -text -filter -ident -working-tree-encoding\n");
  await git(repo, ["init", "--bare", "--template=", "--initial-branch=main"]);
  if (isBare) return repo;
  await git(repo, ["config", "core.bare", "false"]);
  await git(repo, ["config", "core.worktree", ".."]); // Relative, since the memory folder may move.
  return repo;
}

/** Builds a tree in an index of its own, so that no lock is shared with the owner or left behind by a crash. */
async function buildTree(repo: Repo, steps: [args: string[], input?: string][], options?: GitOptions): Promise<string> {
  const index = join(repo.path, "index.next");
  for (const leftover of [index, `${index}.lock`]) fs.rmSync(leftover, { force: true });
  const env = { ...options?.env, GIT_INDEX_FILE: index };
  for (const [args, input] of steps) await git(repo, args, { ...options, env, input });
  return git(repo, ["write-tree"], { env });
}

const commitTree = (repo: Repo, tree: string, parent: string | undefined, message: string): Promise<string> =>
  git(repo, ["commit-tree", tree, ...(parent ? ["-p", parent] : [])], { input: `${message}\n` });

/** A remote's default branch. An empty repository tells that only to a clone. */
async function defaultBranch(repo: Repo, url: string): Promise<{ branch: string; exists: boolean }> {
  const refs = await git(repo, ["ls-remote", "--symref", OUR_MARK, "HEAD", "refs/heads/*"], { url });
  const [, found] = refs.match(/^ref: (\S+)/m) ?? refs.match(/\t(refs\/heads\/main)$/m) ?? refs.match(/\t(.+)/) ?? [];
  if (found) return { branch: found, exists: refs.includes(`\t${found}`) };
  const clone = join(repo.path, "empty-clone");
  const source = url.startsWith("~/") ? join(homedir(), url.slice(1)) : url; // Only `clone` does not expand that.
  try {
    fs.rmSync(clone, { recursive: true, force: true });
    await git({ ...repo, path: clone }, ["clone", "--bare", "--template=", "--", source, clone], { url });
    return { branch: await git({ ...repo, path: clone }, ["symbolic-ref", "HEAD"]), exists: false };
  } finally {
    fs.rmSync(clone, { recursive: true, force: true });
  }
}

const isBehind = (error: unknown): boolean =>
  /\[rejected\]|failed to (update ref|lock)|cannot lock/.test(String(error));

function pushTo(repo: Repo, url: string, commit: string, branch: string): Promise<string> {
  const plain = ["--quiet", "--no-follow-tags", "--recurse-submodules=no"];
  return git(repo, ["push", ...plain, OUR_MARK, `${commit}:${branch}`], { url });
}

/** The secret in an address, in the pieces that git might quote if it has an "@" or a "/" in it. */
function passwordParts(url: string): string[] {
  const [, password, token] = url.match(/^\w+:\/\/[^:/]*:(.+)@|^https?:\/\/([^/]+)@/s) ?? [];
  return (password ?? token ?? "").split(/[@/:#?]/).filter(Boolean);
}

/** An error as one line that is safe to show. */
function explain(error: unknown): string {
  let text = (error as Error).message.replace(/\/\/[^/\s]*@/g, "//");
  for (const part of [REMOTE, SHARED_REPO].flatMap((url) => passwordParts(url ?? ""))) {
    const decoded = new URLSearchParams(`=${part}`).get("") ?? part;
    text = text.replaceAll(part, "***").replaceAll(decoded, "***");
  }
  return text.replace(/[\s\p{Cc}]+/gu, " ").slice(0, ERROR_MAX);
}

const someOf = (names: string[]): string =>
  names.slice(0, NAMES_SHOWN).join(", ") +
  (names.length > NAMES_SHOWN ? ` and ${names.length - NAMES_SHOWN} more` : "");

// ---------------------------------------------------------------- The agent's own history

/** The sizes and times of the files at the last commit, which spare git a run after most messages. */
let committedStamps = "";

/** The history is in .git, unless that is the owner's. */
function openHistory(context: Claw.Context): Promise<Repo> {
  const [usual, aside] = [join(context.dir, ".git"), join(context.dir, ".history.git")];
  const isOwners = fs.lstatSync(usual, { throwIfNoEntry: false }) && !fs.existsSync(join(usual, OUR_MARK));
  return open(isOwners || fs.existsSync(aside) ? aside : usual, context);
}

type Listing = { stamps: Map<string, string>; leftOut: string[] };

async function listFiles(dir: string, path: string, listing: Listing): Promise<void> {
  const name = path.slice(path.lastIndexOf("/") + 1);
  const stats = fs.lstatSync(join(dir, path), { throwIfNoEntry: false });
  if (!stats || name.startsWith(".") || path === SHARED_FOLDER) return;
  const isFolder = stats.isDirectory() && !fs.existsSync(join(dir, path, ".git"));
  const isFile = stats.isFile() && stats.size <= FILE_MAX_BYTES;
  if (NEVER_COMMITTED.test(name) || !(isFile || isFolder)) listing.leftOut.push(path);
  else if (isFile) listing.stamps.set(path, `${stats.size} ${stats.ctimeMs}`);
  else
    for (const child of await fs.promises.readdir(join(dir, path))) await listFiles(dir, `${path}/${child}`, listing);
}

async function commit(context: Claw.Context): Promise<string> {
  const listing: Listing = { stamps: new Map(), leftOut: [] };
  for (const path of TRACKED) await listFiles(context.dir, path, listing);
  const stamps = [...listing.stamps].join();
  if (stamps !== committedStamps && (await commitFiles([...listing.stamps.keys()], context)) && REMOTE) {
    void runInBackground(pushChore, context);
  }
  committedStamps = stamps;
  const why = "links, other repositories, keys and files over 5 MiB";
  const leftOut = listing.leftOut.length ? ` Left out (${why}): ${someOf(listing.leftOut)}.` : "";
  return `History: ${listing.stamps.size} file(s) committed.${leftOut}`;
}

/** Commits exactly these files, and returns whether they differed from the last commit. */
async function commitFiles(paths: string[], context: Claw.Context): Promise<boolean> {
  const repo = await openHistory(context);
  if (OWNER_AT_WORK.some((name) => fs.existsSync(join(repo.path, name)))) {
    throw new Error(`a merge, rebase or revert is under way in ${repo.path}. Finish or abort it.`);
  }
  const list = paths.map((path) => `${path}\0`).join("");
  const inMemory = { cwd: context.dir, env: { GIT_WORK_TREE: context.dir } };
  const tree = await buildTree(repo, [[["update-index", "--add", "--remove", "-z", "--stdin"], list]], inMemory);
  const parent = await resolve(repo, "HEAD");
  const changed = parent ? await git(repo, ["diff-tree", "-r", "-z", "--name-only", parent, tree]) : list;
  if (!changed) return false;
  const message = `Update ${someOf(changed.split("\0").filter(Boolean))}`;
  await git(repo, ["update-ref", "HEAD", await commitTree(repo, tree, parent, message), parent ?? ""]);
  fs.renameSync(join(repo.path, "index.next"), join(repo.path, "index")); // For the owner's git status and revert.
  await git(repo, ["gc", "--auto", "--quiet"]);
  return true;
}

async function push(context: Claw.Context): Promise<string> {
  const url = REMOTE ?? "";
  const address = (given = ""): string => given.replace(/\/\/.*@|(\.git)?\/*$/g, "");
  if (address(url) === address(SHARED_REPO))
    throw new Error("it is also PLANCKCLAW_SHARED_REPO, where others would read it all.");
  const repo = await openHistory(context);
  const head = await resolve(repo, "HEAD");
  if (!head) return "Remote: nothing to push.";
  const { branch } = await defaultBranch(repo, url);
  await pushTo(repo, url, head, branch).catch((error) => {
    if (!/\[rejected\]/.test(error.message)) throw error;
    throw new Error("it has commits that this history lacks. Merge them by hand, as docs/git.md shows.");
  });
  return "Remote: pushed.";
}

// ---------------------------------------------------------------- Shared notes

/** `seen` is the version of the note that this agent had when it was approved. */
type Queued = { text: string; seen?: string };
/** Where a note was put, and the commit that has it. */
type Added = { path: string; head: string };
/** Blob ids by path. */
type Notes = Map<string, string>;

/** The id that git gives a file's content; nothing for what is no regular file. */
function blobIdOf(file: string): string | undefined {
  if (!fs.existsSync(file) || !fs.lstatSync(file).isFile()) return;
  const bytes = fs.readFileSync(file);
  return new Bun.CryptoHasher("sha1").update(`blob ${bytes.length}\0`).update(bytes).digest("hex");
}

/** No part is hidden or "..", and only the last is named like a note, so no file can take a folder's place. */
function isNotePath(path: string): boolean {
  const parts = path.split("/");
  return parts.every((part, i) => PATH_PART.test(part) && NOTE_ENDING.test(part) === (i === parts.length - 1));
}

/** The notes of a commit. Anyone may have made it, so only plain text files with plain paths count. */
async function notesIn(repo: Repo, commit?: string): Promise<Notes> {
  const entries = commit ? await git(repo, ["ls-tree", "-r", "-l", "-z", commit]) : "";
  const notes: Notes = new Map();
  for (const entry of entries.split("\0")) {
    const [, id, size, path = ""] = entry.match(TREE_FILE) ?? [];
    if (id && Number(size) <= FILE_MAX_BYTES && isNotePath(path)) notes.set(path, id);
  }
  return notes;
}

const besides = (path: string, suffix: string): string => path.replace(/\.\w+$/, (ending) => `-${suffix}${ending}`);

/** Adds a note to a commit. If someone else has changed that note meanwhile, both are kept, under two names. */
async function addNote(repo: Repo, parent: string | undefined, name: string, { text, seen }: Queued): Promise<Added> {
  const id = await git(repo, ["hash-object", "-w", "--stdin"], { input: text });
  const theirs = parent && (await resolve(repo, `${parent}:${name}`));
  const path = !theirs || theirs === seen || theirs === id ? name : besides(name, id.slice(0, 7));
  const tree = await buildTree(repo, [
    [["read-tree", parent ?? "--empty"]],
    [["update-index", "--add", "--cacheinfo", "100644", id, path]],
  ]);
  const isThere = parent && tree === (await resolve(repo, `${parent}^{tree}`));
  return { path, head: isThere ? parent : await commitTree(repo, tree, parent, `Share ${path}`) };
}

async function fetchShared(repo: Repo, url: string): Promise<{ branch: string; head?: string }> {
  const { branch, exists } = await defaultBranch(repo, url);
  if (!exists) return { branch };
  const plain = ["--quiet", "--no-tags", "--no-write-fetch-head", "--recurse-submodules=no"];
  await git(repo, ["fetch", ...plain, OUR_MARK, `+${branch}:${FETCHED_REF}`], { url });
  return { branch, head: await resolve(repo, FETCHED_REF) };
}

/** Pushes a queued note on top of whatever is there. If another agent is quicker, it starts again. */
async function publish(repo: Repo, url: string, name: string, tries = PUSH_TRIES): Promise<void> {
  const { context } = repo;
  const file = join(context.dir, QUEUE_FOLDER, name);
  const queued = context.read(file);
  const { branch, head: parent } = await fetchShared(repo, url);
  const { path, head } = await addNote(repo, parent, name, JSON.parse(queued));
  try {
    await pushTo(repo, url, head, branch);
  } catch (error) {
    if (tries > 1 && isBehind(error)) return publish(repo, url, name, tries - 1);
    throw error;
  }
  if (context.read(file) === queued) fs.rmSync(file);
  if (path !== name) tell(`Someone else has also written the shared note ${name}, so yours is ${path}.`, context);
}

/** Brings one file of notes/shared from the version last pulled to the new one. An edit made here is never lost. */
async function updateNote(repo: Repo, path: string, before?: string, after?: string): Promise<void> {
  const { context } = repo;
  const root = join(context.dir, SHARED_FOLDER);
  const file = join(root, path);
  if (before === after && fs.existsSync(file)) return;
  const content = after && (await gitBytes(repo, ["cat-file", "blob", after]));
  for (let part = path; part !== "."; part = dirname(part)) {
    const stats = fs.lstatSync(join(root, part), { throwIfNoEntry: false });
    if (stats?.isSymbolicLink()) throw new Error(`${SHARED_FOLDER}/${part} is a link. Remove it.`);
  }
  const here = blobIdOf(file);
  if (here && here !== before && here !== after) {
    const kept = besides(path, `local-${here.slice(0, 7)}`);
    fs.renameSync(file, join(root, kept));
    tell(`${SHARED_FOLDER}/${path} was changed both here and by someone else. Your version is ${kept}.`, context);
  }
  if (content) context.write(file, content);
  else fs.rmSync(file, { force: true });
}

async function pull(repo: Repo, url: string): Promise<number> {
  const { head } = await fetchShared(repo, url);
  if (!head) return 0;
  const before = await notesIn(repo, await resolve(repo, PULLED_REF));
  const after = await notesIn(repo, head);
  for (const path of new Set([...before.keys(), ...after.keys()])) {
    await updateNote(repo, path, before.get(path), after.get(path));
  }
  await git(repo, ["update-ref", PULLED_REF, head]);
  return after.size;
}

async function share(context: Claw.Context): Promise<string> {
  const url = SHARED_REPO ?? "";
  const repo = await open(join(context.dir, ".shared.git"), context, { isBare: true });
  const queue = join(context.dir, QUEUE_FOLDER);
  const names = fs.existsSync(queue) ? fs.readdirSync(queue).filter((name) => !name.startsWith(".")) : [];
  try {
    for (const name of names) await publish(repo, url, name);
  } catch (error) {
    await pull(repo, url); // Others' notes arrive even where this agent may not push.
    throw error;
  }
  return `Shared notes: ${await pull(repo, url)} in ${SHARED_FOLDER}/.`;
}

function noteFile(name: string): string {
  const stem = name.normalize().trim().replace(/\.md$/i, "");
  if (NOTE_NAME.test(stem)) return `${stem}.md`;
  throw new Error("A note's name has up to 60 letters, digits, spaces and dashes, and no folder.");
}

function queueNote({ name, text }: { name: string; text: string }, context: Claw.Context): string {
  if (!context.call) throw new Error("Not published: it needs approval, and this claw bridge cannot hold a call.");
  const file = noteFile(name);
  const queued: Queued = { text: `${text.trimEnd()}\n`, seen: blobIdOf(join(context.dir, SHARED_FOLDER, file)) };
  context.write(join(QUEUE_FOLDER, file), JSON.stringify(queued));
  void runInBackground(shareChore, context);
  return `${file} is being published. If that fails, the owner is told, and it is tried again.`;
}

// ---------------------------------------------------------------- The chores

type Chore = {
  work(context: Claw.Context): Promise<string>;
  failure: string;
  /** The run under way or the last one, and the one that waits for it. */
  current?: Promise<string>;
  next?: Promise<string>;
  problem?: string;
  /** Whether the owner knows of the problem. They hear of another only after the chore has worked again. */
  isTold?: boolean;
};

const commitChore: Chore = { work: commit, failure: "Cannot commit the history" };
const pushChore: Chore = { work: push, failure: "Cannot push to PLANCKCLAW_GIT_REMOTE" };
const shareChore: Chore = { work: share, failure: "Cannot sync with PLANCKCLAW_SHARED_REPO" };

/** Runs a chore once its present run has ended, and returns a line on how it went. Those who wait share one run. */
function run(chore: Chore, context: Claw.Context): Promise<string> {
  const attempt = async (): Promise<string> => {
    chore.next = undefined;
    try {
      const line = await chore.work(context);
      Object.assign(chore, { problem: undefined, isTold: false });
      return line;
    } catch (error) {
      if (context.signal.aborted) return "Stopped.";
      chore.problem = `${chore.failure}: ${explain(error)}`;
      return chore.problem;
    }
  };
  chore.next ??= (chore.current ?? Promise.resolve()).then(attempt);
  chore.current = chore.next;
  return chore.next;
}

/** How many `!sync`s are under way. Their replies name the problems. */
let syncs = 0;

async function runInBackground(chore: Chore, context: Claw.Context): Promise<void> {
  await run(chore, context);
  if (!chore.problem || chore.isTold || syncs) return;
  chore.isTold = true;
  tell(`${chore.problem}\nNothing is lost. It is tried again every 15 minutes, or with !sync.`, context);
}

function tell(text: string, { say }: Claw.Context, channel = MAIN_CHANNEL): void {
  try {
    say(text, channel);
  } catch {
    console.error(`claw: git.ts: ${text}`); // No chat is listening.
  }
}

async function runAll<T>(each: (chore: Chore) => Promise<T>): Promise<T[]> {
  const sharing = SHARED_REPO ? [each(shareChore)] : [];
  const committed = await each(commitChore);
  return Promise.all([committed, ...(REMOTE ? [each(pushChore)] : []), ...sharing]);
}

/** It answers within a few seconds. A slow remote's result follows as a message of its own. */
async function sync(_: string, context: Claw.Context): Promise<string> {
  const runAndReport = async (chore: Chore): Promise<string> => {
    const line = await run(chore, context);
    chore.isTold = Boolean(chore.problem);
    return line;
  };
  syncs += 1;
  committedStamps = "";
  const report = runAll(runAndReport).then((lines) => {
    syncs -= 1;
    return lines.join("\n");
  });
  const early = await Promise.race([report, Bun.sleep(SYNC_WAIT_MS)]);
  if (early) return early;
  void report.then((text) => tell(text, context, context.channel));
  return "Still syncing. The result will follow.";
}

// ---------------------------------------------------------------- The claw

const shareTool: Claw.Tool = {
  name: "note_share",
  description:
    "Publish a Markdown note to other owners' agents, once the owner approves. Nothing private belongs in it.",
  input_schema: {
    type: "object",
    properties: { name: { type: "string" }, text: { type: "string" } },
    required: ["name", "text"],
  },
  run: queueNote,
};

export const tools: Claw.Tool[] = SHARED_REPO ? [shareTool] : [];

export const commands: Claw.Commands = { sync: { help: "commit, push and pull now", run: sync } };

let commitTimer: Timer | undefined;

export const hooks: Claw.Hooks = {
  call({ name, input }, { dir }) {
    if (name !== shareTool.name || !SHARED_REPO) return;
    const note = input as { name: string; text: string };
    if (!note.text.trim()) return { refuse: "The note's text is empty." };
    try {
      const file = noteFile(note.name);
      const verb = fs.existsSync(join(dir, SHARED_FOLDER, file)) ? "replaces" : "publishes";
      return { hold: `It ${verb} ${file} in the shared repository, for others to read.` };
    } catch (error) {
      return { refuse: (error as Error).message };
    }
  },

  event({ type }, context) {
    if (type !== "end" || commitTimer) return;
    commitTimer = setTimeout(() => {
      commitTimer = undefined;
      if (!context.signal.aborted) void runInBackground(commitChore, context);
    }, COMMIT_DELAY_MS);
  },

  status() {
    const problems = [commitChore, pushChore, shareChore].flatMap(({ problem }) => problem ?? []);
    return problems.map((problem) => `Problem: ${problem}`).join("\n");
  },
};

export function start(context: Claw.Context): void {
  const syncQuietly = (): unknown => runAll((chore) => runInBackground(chore, context));
  const timer = setInterval(syncQuietly, SYNC_EVERY_MS);
  context.signal.addEventListener("abort", () => clearInterval(timer));
  syncQuietly();
}
