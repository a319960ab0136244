import { existsSync, readdirSync, renameSync, rmSync, symlinkSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { expect, test } from "vitest";
import { launch } from "./support/agent.ts";
import { cleanEnv, eventually, folder, Log, put, read, serve, snapshot } from "./support/harness.ts";

function git(dir, ...args) {
  const identity = ["-c", "user.name=Owner", "-c", "user.email=owner@example.com"];
  const { stdout } = Bun.spawnSync(["git", ...identity, ...args], { cwd: dir, env: cleanEnv("/nonexistent") });
  return stdout.toString().trim();
}

function bareRepo(branch = "trunk") {
  const dir = folder();
  git(dir, "init", "--bare", `--initial-branch=${branch}`);
  return dir;
}

function commitAll(dir, files = {}) {
  put(dir, files);
  if (!existsSync(join(dir, ".git"))) git(dir, "init");
  git(dir, "add", "-A");
  git(dir, "commit", "-m", "By hand");
}

/** Changes a repository as another person would. */
function pushByHand(remote, change) {
  const clone = folder();
  git(clone, "clone", remote, ".");
  change(clone);
  commitAll(clone);
  git(clone, "push", "origin", "HEAD");
}

const filesIn = (repo) => git(repo, "ls-tree", "-rz", "--name-only", "HEAD").split("\0").filter(Boolean);

function withGit({ env, ...options } = {}) {
  const agent = launch({ env: { PLANCKCLAW_CLAWS: "git", ...env }, ...options });
  /** Waits for a line that matches, whatever came before or comes between. */
  const hear = async (pattern) => {
    const line = await agent.reply();
    return pattern.test(line) ? line : hear(pattern);
  };
  const sync = () => {
    agent.send("!sync");
    return hear(/^History: |^Cannot commit/);
  };
  const share = async (name, text) => {
    agent.send(`!call note_share ${JSON.stringify({ name, text })}`);
    await hear(/Not run yet/);
    agent.send("!yes");
    await hear(/being published/);
  };
  const told = (pattern) => agent.out.all.filter((line) => pattern.test(line));
  return { ...agent, hear, sync, share, told };
}

test("what the agent learns is committed and pushed by itself, and the owner can undo it", async () => {
  const remote = bareRepo();
  const agent = withGit({ env: { PLANCKCLAW_GIT_REMOTE: remote } });
  await agent.sync();
  await agent.say("!remember I like tea");
  await eventually(() => git(remote, "show", "HEAD:facts.md").includes("I like tea"));
  expect(git(agent.memory, "log", "-1", "--format=%s")).toBe("Update facts.md");
  expect(git(agent.memory, "status", "--short")).toBe("");
  git(agent.memory, "revert", "--no-edit", "HEAD");
  expect(agent.file("facts.md")).toBe("");
  await agent.sync();
  expect(git(remote, "log", "-1", "--format=%s")).toBe('Revert "Update facts.md"');
});

test("only the listed files are ever committed", async () => {
  const listed = ["USER.md", "facts.md", "notes/-a *é\n$(x).md", "skills/tea/SKILL.md", "soul.md", "tasks.md"];
  const others = ["mcp.json", "workspace/a.md", "notes/shared/b.md", "skills/tea/.env", "skills/tea/id_rsa"];
  const dir = folder({ "outside/secret.md": "CANARY", "memory/notes/.gitignore": "*" });
  const memory = join(dir, "memory");
  put(
    memory,
    Object.fromEntries([...listed.map((path) => [path, "x\r\n"]), ...others.map((path) => [path, "CANARY"])]),
  );
  put(memory, { "skills/clone/SKILL.md": "CANARY" });
  commitAll(join(memory, "skills/clone"));
  symlinkSync("../outside/secret.md", join(memory, "TOOLS.md"));
  symlinkSync("../../outside", join(memory, "notes/linked"));

  const agent = withGit({ dir });
  await agent.say("CANARY");
  expect(await agent.sync()).toMatch(/Left out .*TOOLS.md, notes\/linked, skills\/clone/);
  expect(filesIn(memory)).toEqual(listed);
  expect(git(memory, "cat-file", "--batch-all-objects", "--batch")).not.toContain("CANARY");
  expect(git(memory, "cat-file", "-s", "HEAD:facts.md")).toBe("3");
  rmSync(join(memory, "tasks.md"));
  await agent.sync();
  expect(filesIn(memory)).toEqual(listed.slice(0, -1));
});

test.each([
  ["around", ".", ".git"],
  ["in", "memory", ".history.git"],
])("the owner's repository %s the memory folder, and their configuration, are left alone", async (_, where, ours) => {
  const [dir, remote] = [folder({ "memory/soul.md": "Mine" }), bareRepo()];
  const theirs = join(dir, where);
  commitAll(theirs);
  const before = snapshot(join(theirs, ".git"));
  const hook = `#!/bin/sh\ntouch ${dir}/hooked\nexit 1\n`;
  const gitconfig = `[core]\nhooksPath=${dir}/hooks\n[commit]\ngpgSign=true\n[push]\ngpgSign=true\n[url "${remote}"]\ninsteadOf=home:`;
  put(dir, { ".gitconfig": gitconfig, "hooks/pre-push": hook, "hooks/pre-commit": hook, "memory/facts.md": "Tea" });
  const env = { PLANCKCLAW_GIT_REMOTE: "home:", GIT_DIR: join(theirs, ".git"), GIT_INDEX_FILE: join(dir, "hooked") };
  expect(await withGit({ dir, env }).sync()).toContain("Remote: pushed.");
  expect(filesIn(remote)).toEqual(["facts.md", "soul.md"]);
  expect(git(dir, `--git-dir=memory/${ours}`, "status", "--short", "--branch")).toBe("## main");
  expect(snapshot(join(theirs, ".git"))).toEqual(before);
  expect([read(dir, ".gitconfig"), existsSync(join(dir, "hooked"))]).toEqual([gitconfig, false]);
  expect(git(theirs, "status", "--short")).toContain("facts.md");
});

test("a remote that has moved on is reported once, never overwritten, and can be merged by hand", async () => {
  const remote = bareRepo();
  pushByHand(remote, (clone) => put(clone, { "notes/theirs.md": "x" }));
  const agent = withGit({ env: { PLANCKCLAW_GIT_REMOTE: remote } });
  await agent.hear(/has commits that this history lacks/);
  await agent.say("!remember I like tea");
  await eventually(() => filesIn(agent.memory).includes("facts.md"));
  expect(await agent.sync()).toContain("Cannot push");
  expect(agent.told(/Nothing is lost/)).toHaveLength(1);
  expect(filesIn(remote)).toEqual(["notes/theirs.md"]);
  git(agent.memory, "pull", "--no-rebase", "--no-edit", "--allow-unrelated-histories", remote);
  expect(await agent.sync()).toContain("Remote: pushed.");
  expect(filesIn(remote)).toEqual(["facts.md", "notes/theirs.md", "soul.md"]);
});

test("a remote that never answers holds up neither the chat nor the commits", async () => {
  const requests = new Log();
  const { url } = serve({ fetch: () => new Promise((answer) => requests.push(answer)) });
  const agent = withGit({ env: { PLANCKCLAW_GIT_REMOTE: `${url}/a.git` } });
  await requests.next();
  expect(await agent.say("!sync")).toContain("Still syncing");
  await agent.say("!remember I like tea");
  await eventually(() => filesIn(agent.memory).includes("facts.md"));
});

test.each(["me:CANARY%21pw", "CANARY", "127.0.0.1:CAN/CANARY@x"])(
  "the secret in %s@ is never shown or stored",
  async (user) => {
    const refuse = () => new Response("No", { status: 401, headers: { "www-authenticate": "Basic" } });
    const url = serve({ fetch: refuse }).url.replace("//", `//${user}@`);
    const dir = folder({ askpass: "#!/bin/sh\nsleep 1000\n" });
    put(dir, { ".gitconfig": `[core]\naskPass=${dir}/askpass\n[credential]\nhelper=store` });
    const agent = withGit({ dir, env: { PLANCKCLAW_GIT_REMOTE: `${url}/a`, PLANCKCLAW_SHARED_REPO: `${url}/b` } });
    expect(await agent.sync()).toMatch(/Cannot push.*\nCannot sync/);
    agent.send("!status");
    await agent.hear(/Problem: Cannot push/);
    const stored = [...new Bun.Glob("**").scanSync({ cwd: agent.memory, dot: true })].map(agent.file);
    expect([agent.out.all, agent.err.all, stored].join()).not.toContain("CANARY");
  },
);

function twoAgents() {
  const repo = bareRepo();
  const [ann, bob] = [1, 2].map(() => withGit({ env: { PLANCKCLAW_SHARED_REPO: repo } }));
  return { repo, ann, bob };
}

test("a note is shared only after approval, and the other agent finds it", async () => {
  const { repo, ann, bob } = twoAgents();
  await ann.say("!remember My PIN is 1234");
  ann.send('use note_share {"name":"Käse -- tips","text":"Gruyère keeps $(a month)."}');
  expect(await ann.reply()).toContain("It publishes Käse -- tips.md");
  await ann.sync();
  expect(filesIn(repo)).toEqual([]);
  ann.send("!yes");
  await eventually(() => filesIn(repo).length);
  expect(await bob.sync()).toContain("Shared notes: 1");
  expect(filesIn(repo)).toEqual(["Käse -- tips.md"]);
  expect(bob.file("notes/shared/Käse -- tips.md")).toBe("Gruyère keeps $(a month).\n");
  expect(await bob.use("memory_search", { query: "Gruyère" })).toContain("a month");
  for (const name of ["../facts", "--force", ".git", "a/b", ""])
    expect(await bob.use("note_share", { name, text: "x" })).toMatch(/^error: A note's name/);

  await bob.share("Käse -- tips.md", "Two months.");
  await bob.sync();
  await ann.sync();
  expect(readdirSync(join(ann.memory, "notes/shared"))).toEqual(["Käse -- tips.md"]);
  expect(ann.file("notes/shared/Käse -- tips.md")).toBe("Two months.\n");
});

test("notes shared while the remote is down outlast a restart, and a conflict keeps both", async () => {
  const { repo, ann, bob } = twoAgents();
  await Promise.all([ann.sync(), bob.sync()]);
  const away = join(folder(), "away");
  renameSync(repo, away);
  await ann.share("plan", "Ann's");
  await bob.share("plan", "Bob's");
  await ann.out.find((line) => line.includes("Nothing is lost"));
  await ann.share("more", "x");
  await Promise.all([ann.sync(), bob.sync()]);
  expect(ann.told(/Nothing is lost/)).toHaveLength(1);
  await bob.stop();

  renameSync(away, repo);
  const bobAgain = withGit({ dir: bob.dir, env: { PLANCKCLAW_SHARED_REPO: repo } });
  await Promise.all([ann.sync(), bobAgain.sync()]);
  await ann.sync();
  const notes = readdirSync(join(ann.memory, "notes/shared")).map((name) => ann.file(`notes/shared/${name}`));
  expect(notes.sort()).toEqual(["Ann's\n", "Bob's\n", "x\n"]);
  expect([ann, bobAgain].flatMap((agent) => agent.told(/Someone else has also written/))).toHaveLength(1);
});

test("only plain notes are pulled, and an edit made here is kept", async () => {
  const repo = bareRepo();
  pushByHand(repo, (clone) => {
    put(clone, { "a.md": "One", "old.md": "x", "deep/b.txt": "x", "run.sh": "x", ".hidden/c.md": "x" });
    symlinkSync("../../facts.md", join(clone, "link.md"));
    symlinkSync("../..", join(clone, "up"));
  });
  const agent = withGit({ env: { PLANCKCLAW_SHARED_REPO: repo }, files: { "memory/facts.md": "Private" } });
  const pulled = () => readdirSync(join(agent.memory, "notes/shared"), { recursive: true }).sort();
  await agent.sync();
  expect(pulled()).toEqual(["a.md", "deep", "deep/b.txt", "old.md"]);

  put(agent.memory, { "notes/shared/a.md": "Edited here" });
  pushByHand(repo, (clone) => {
    for (const name of ["old.md", "up"]) rmSync(join(clone, name));
    put(clone, { "a.md": "Two", "up/facts.md": "Theirs" });
  });
  await agent.share("link", "Through the link");
  await agent.sync();
  const texts = pulled()
    .filter((name) => name.endsWith(".md"))
    .map((name) => agent.file(`notes/shared/${name}`));
  expect(texts).toEqual(["Edited here", "Two", "Through the link\n", "Theirs"]);
  expect(agent.file("facts.md")).toBe("Private");
  expect(agent.told(/changed both here/)).toHaveLength(1);
});

test("the private history is never pushed to the shared repository", async () => {
  const repo = bareRepo();
  const agent = withGit({ env: { PLANCKCLAW_GIT_REMOTE: `${repo}/`, PLANCKCLAW_SHARED_REPO: repo } });
  expect(await agent.sync()).toContain("others would read it all");
  expect(filesIn(repo)).toEqual([]);
});

test("an empty remote may be named from the home folder", async () => {
  const remote = bareRepo();
  const agent = withGit({ env: { HOME: dirname(remote), PLANCKCLAW_GIT_REMOTE: `~/${basename(remote)}` } });
  expect(await agent.sync()).toContain("Remote: pushed.");
  expect(filesIn(remote)).toEqual(["soul.md"]);
});
