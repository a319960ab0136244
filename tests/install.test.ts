// These install from the npm registry, so the installers alone get the machine's environment.

import { cpSync, existsSync, readdirSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import { strToU8, zipSync } from "fflate";
import { expect, test } from "vitest";
import { OPTIONAL_CLAWS } from "../toolkit/lib/settings.ts";
import { launch } from "./support/agent.ts";
import { fakeAnthropic, parrot } from "./support/anthropic.ts";
import { BUN, folder, put, ROOT, read, run, serve } from "./support/harness.ts";

const SLOW = { timeout: 300_000 };
/** A PATH with the system's own tools, and no Bun. */
function barePath(...more) {
  const dir = folder();
  for (const tool of ["sh", "cat", "dirname", "readlink", "wc", ...more]) symlinkSync(Bun.which(tool), join(dir, tool));
  return dir;
}

async function must(command, cwd) {
  // Under Bun, PATH leads with a folder in which `node` is Bun.
  const PATH = process.env.PATH.split(":")
    .filter((dir) => !dir.includes("bun-node"))
    .join(":");
  const env = Object.fromEntries(
    Object.entries({ ...process.env, PATH }).filter(([name]) => !/^(npm_(?!config_registry)|NODE$)/.test(name)),
  );
  const child = Bun.spawn(command, { cwd, env, stderr: "pipe" });
  const [code, stdout, stderr] = await Promise.all([child.exited, child.stdout.text(), child.stderr.text()]);
  expect(code, stderr).toBe(0);
  return stdout;
}

async function tarball() {
  const dir = folder();
  await must([BUN, "pm", "pack", "--destination", dir], ROOT);
  return join(dir, readdirSync(dir)[0]);
}

async function gitUrl() {
  const dir = folder();
  for (const name of ["package.json", ...(await Bun.file(join(ROOT, "package.json")).json()).files])
    cpSync(join(ROOT, name), join(dir, name), { recursive: true });
  for (const step of ["init", "add .", "-c user.name=test -c user.email=test@example.com commit --no-gpg-sign -m test"])
    await must(["git", ...step.split(" ")], dir);
  return `git+file://${dir}`;
}

/** The command must answer through a tool and a claw that needs a package, with nothing else on the machine. */
async function expectWorking(command) {
  const env = { PATH: barePath(), PLANCKCLAW_CLAWS: "schedule,mcp" };
  expect(await run([command], { env, input: "what time is it?\n!jobs\n!mcp\n" })).toEqual({
    code: 0,
    stdout: expect.stringMatching(/Unix time \d+\nNo jobs.\nNo servers/),
    stderr: "",
  });
}

const PDF_PAGE = "BT /F1 12 Tf 9 9 Td (Pay twelve euros) Tj ET";
const DOCUMENTS = {
  "a.pdf": `%PDF-1.4
1 0 obj <</Type /Catalog /Pages 2 0 R>> endobj
2 0 obj <</Type /Pages /Kids [3 0 R] /Count 1>> endobj
3 0 obj <</Type /Page /Parent 2 0 R /MediaBox [0 0 300 99] /Contents 4 0 R
  /Resources <</Font <</F1 <</Type /Font /Subtype /Type1 /BaseFont /Helvetica>>>>>>>> endobj
4 0 obj <</Length ${PDF_PAGE.length}>> stream\n${PDF_PAGE}\nendstream endobj
trailer <</Root 1 0 R>>`,
  "a.eml": `From: a@example.com\nSubject: Bill\nContent-Transfer-Encoding: base64\n\n${btoa("Pay twelve euros")}\n`,
  "a.docx": zipSync({
    "word/document.xml": strToU8(
      '<w:document xmlns:w="w"><w:body><w:p><w:r><w:t>Pay twelve euros</w:t></w:r></w:p></w:body></w:document>',
    ),
  }),
};
const RUSSIAN = "Привет, это обычный русский текст о погоде и планах на вечер. ";
/** In Windows-1251, А to я are the bytes C0 to FF. */
const inCodePage = (text) => Buffer.from([...text].map((c) => c.charCodeAt(0) - (c > "~" ? 0x350 : 0)));

/** Each package is loaded only at its first use, so each claw is put to the work that needs it. */
async function expectEveryClaw(command) {
  const page = serve({ fetch: () => new Response("<p>A page</p>", { headers: { "content-type": "text/html" } }) });
  const spare = serve({ fetch: () => new Response() });
  const { port } = spare.server;
  await spare.server.stop(true);
  const programs = ["git", "bwrap"].filter((name) => Bun.which(name));
  const usage = { input_tokens: 100_000, output_tokens: 10 };
  const agent = launch({
    command: [command],
    model: fakeAnthropic((request) => ({ ...parrot(request), usage })),
    env: {
      PATH: barePath(...programs),
      PLANCKCLAW_CLAWS: OPTIONAL_CLAWS.join(),
      PLANCKCLAW_API_PORT: String(port),
      PLANCKCLAW_API_TOKEN: "CANARY",
      PLANCKCLAW_WEB_ALLOW: "127.0.0.1",
    },
    files: { "claws/hi": '#!/bin/sh\n#TOOLS:{"name":"hi","input_schema":{"type":"object"}}\necho hello\n' },
  });
  const call = (name, input = {}) => agent.say(`!call ${name} ${JSON.stringify(input)}`);
  expect(await agent.use("hi")).toContain("hello");
  expect(await agent.say("!usage")).toMatch(/about \$0\.\d*[1-9]/);
  expect(await call("schedule_add", { text: "tea", cron: "0 8 * * *" })).toContain("Added job 1");
  expect(await call("web_fetch", { url: page.url })).toContain("A page");

  put(join(agent.memory, "workspace"), { ...DOCUMENTS, "a.txt": inCodePage(RUSSIAN.repeat(4)) });
  for (const path of Object.keys(DOCUMENTS)) expect(await call("file_read", { path })).toContain("Pay twelve euros");
  expect(await call("file_read", { path: "a.txt" })).toContain(RUSSIAN);

  const self = { url: `http://127.0.0.1:${port}/mcp`, headers: { authorization: "Bearer CANARY" } };
  put(agent.memory, { "mcp.json": JSON.stringify({ mcpServers: { self } }) });
  expect(await agent.say("!mcp")).toBe("self: 2 tools");
  if (programs.includes("bwrap")) expect(await call("shell", { command: "echo $((6 * 7))" })).toContain("42");
  if (programs.includes("git")) {
    await agent.say("!sync");
    expect(await must(["git", "ls-files", "--with-tree=HEAD"], agent.memory)).toContain("soul.md");
  }
  const status = await agent.say("!status");
  for (const claw of OPTIONAL_CLAWS) expect(status).toMatch(new RegExp(`^Claws: .*\\b${claw}\\b`, "m"));
  if (programs.length === 2) expect(status).not.toContain("Problem");
  await agent.stop();
}

async function expectEveryCommand(command) {
  const options = { dir: folder({ phrase: "correct horse" }), env: { PATH: barePath(), ...fakeAnthropic().env } };
  const succeed = async (...args) => {
    const { code, stdout, stderr } = await run([command, ...args], options);
    expect(code, stdout + stderr).toBe(0);
    return stdout;
  };
  expect(await succeed("init", "--provider", "anthropic")).toContain(`Start the agent with "${command}"`);
  expect(await succeed("doctor")).toContain("answers, with");
  expect(await succeed("ask", "hi")).toBe("re: hi");
  expect(await succeed("log")).toContain("re: hi");
  expect(await succeed("usage")).toContain("Today");
  await succeed("import", "openclaw", folder({ "workspace/MEMORY.md": "- Likes tea" }));
  await succeed("backup", "b", "--passphrase-file", "phrase");
  put(options.dir, { "memory/facts.md": "" });
  await succeed("restore", "b", "--passphrase-file", "phrase");
  expect(read(options.dir, "memory/facts.md")).toBe("- Likes tea");
}

test.each([
  ["a tarball, with Bun", tarball, [BUN, "add"]],
  [
    "a git URL, with npm",
    gitUrl,
    Bun.which("npm") ? ["npm", "install", "--no-audit", "--prefer-offline"] : [BUN, "add"],
  ],
])("installs from %s, and writes nothing inside the package", SLOW, async (_, source, installer) => {
  const dir = folder({ "package.json": "{}" });
  await must([...installer, await source()], dir);
  const listing = () => readdirSync(join(dir, "node_modules/planckclaw"), { recursive: true }).sort();
  const before = listing();
  const command = join(dir, "node_modules/.bin/planckclaw");
  await expectWorking(command);
  // Both sources hold the same files, so the long tour is taken once.
  if (source === tarball) await Promise.all([expectEveryClaw(command), expectEveryCommand(command)]);
  expect(listing()).toEqual(before);
});

test("the standalone executable runs where there is no Bun", SLOW, async () => {
  const out = join(folder(), "planckclaw");
  expect((await run([BUN, join(ROOT, "build.ts"), "--standalone", "--out", out])).code).toBe(0);
  await expectWorking(out);
  await Promise.all([expectEveryClaw(out), expectEveryCommand(out)]);
  const agent = launch({
    command: [out],
    env: { PATH: barePath() },
    files: { "claws/a.ts": 'export const tools = [{ name: "a", run: () => "mine" }];' },
  });
  expect(await agent.use("a")).toBe("result: mine");
  expect((await run([out, "backup", "b"], { dir: agent.dir })).code).toBe(0);
  expect((await run([out, "service"])).stdout).toContain(`ExecStart="${out}"\n`);
  expect(existsSync(join(dirname(out), "memory"))).toBe(false);
});
