// `bun build.ts --standalone`: one executable that is Bun plus an archive of the product, its packages and the core.
// At its first start it unpacks the archive into the cache folder. Then it runs that like a clone, and is its Bun.

import * as fs from "node:fs";
import { homedir, tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { dependencies, files as published } from "./package.json";

const ROOT = import.meta.dirname;
/** The core is built already, so the executable needs neither of these, nor the assembler. */
const BUILD_SCRIPTS = ["build.ts", "standalone.ts"];
const BUILT_INTO_BUN = /^(node:|bun(:|$)|ws$)/;
const QUOTED_NAME = /"((@[\w-]+\/)?[\w-]+)(\/[\w./-]+)?"/g;

// ---------------------------------------------------------------- When the executable starts

async function unpack(archive: string, root: string): Promise<void> {
  const staged = `${root}.${process.pid}`;
  fs.mkdirSync(staged, { recursive: true, mode: 0o700 });
  await new Bun.Archive(await Bun.file(archive).bytes()).extract(staged);
  fs.chmodSync(join(staged, "planckclaw"), 0o700);
  fs.utimesSync(join(staged, "agent.asm"), 0, 0); // So that the core is never stale.
  try {
    fs.renameSync(staged, root);
  } catch {
    fs.rmSync(staged, { recursive: true }); // Another start was first.
  }
}

export async function run(archive: string, id: string): Promise<never> {
  const root = join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "planckclaw", id);
  if (!fs.existsSync(root)) await unpack(archive, root);
  process.env.BUN_BE_BUN = "1"; // In the bridges' processes, this executable is plain Bun.
  process.env.PLANCKCLAW_BIN = process.execPath;
  const { main } = await import(join(root, "launch.ts"));
  process.exit(await main(process.argv.slice(2)));
}

// ---------------------------------------------------------------- What it holds

/** The files of the npm package, by their paths. */
export function productFiles(): Map<string, Buffer> {
  const filesAt = (name: string): string[] =>
    fs.statSync(join(ROOT, name)).isFile() ? [name] : [...new Bun.Glob(`${name}/**`).scanSync(ROOT)].sort();
  const names = ["package.json", ...published].filter((name) => !BUILD_SCRIPTS.includes(name)).flatMap(filesAt);
  return new Map(names.map((name) => [name, fs.readFileSync(join(ROOT, name))]));
}

/** The packages that these files load. A dependency's name in quotes counts, since some are looked up by name. */
export function packagesOf(files: Map<string, Buffer>): string[] {
  const transpiler = new Bun.Transpiler({ loader: "ts" });
  const names = new Set<string>();
  for (const [path, source] of files) {
    if (!path.endsWith(".ts")) continue;
    const code = transpiler.transformSync(source.toString().replace(/^#!.*/, "")); // Types and comments go.
    for (const imported of transpiler.scanImports(code)) names.add(imported.path);
    for (const [, name = "", , subpath = ""] of code.matchAll(QUOTED_NAME)) {
      if (Object.hasOwn(dependencies, name)) names.add(name + subpath);
    }
  }
  return [...names].filter((name) => !name.startsWith(".") && !BUILT_INTO_BUN.test(name)).sort();
}

/** Writes a module that stands for a package. It names each export: `export *` misses a default, and CommonJS. */
async function writeEntry(name: string, dir: string): Promise<string> {
  const path = Bun.resolveSync(name, ROOT);
  const exported = Object.keys(await import(path)).filter((key) => key !== "__esModule" && /^[\w$]+$/.test(key));
  const entry = join(dir, name.endsWith(".js") ? name : `${name}/index.js`);
  fs.mkdirSync(dirname(entry), { recursive: true });
  fs.writeFileSync(entry, `export { ${exported.join(", ")} } from ${JSON.stringify(path)};`);
  return entry;
}

/** Bundles the packages into a small node_modules, in which each is still loaded only when it is first used. */
async function addPackages(files: Map<string, Buffer>, dir: string): Promise<void> {
  const entrypoints = await Promise.all(packagesOf(files).map((name) => writeEntry(name, dir)));
  const { outputs } = await Bun.build({ entrypoints, root: dir, target: "bun", splitting: true, minify: true });
  for (const output of outputs) files.set(join("node_modules", output.path), Buffer.from(await output.arrayBuffer()));
}

/** Writes the executable to `out`, and returns its size. */
export async function compile(out: string, core: Uint8Array): Promise<number> {
  const dir = fs.mkdtempSync(join(tmpdir(), "planckclaw-build-"));
  try {
    const files = productFiles();
    await addPackages(files, join(dir, "packages"));
    files.set("planckclaw", Buffer.from(core));
    const archive = await new Bun.Archive(Object.fromEntries(files), { compress: "gzip" }).bytes();
    fs.writeFileSync(join(dir, "product.gz"), archive);
    const entry = `import archive from "./product.gz" with { type: "file" };
      import { run } from ${JSON.stringify(import.meta.filename)};
      await run(archive, "${Bun.hash(archive).toString(36)}");`;
    fs.writeFileSync(join(dir, "main.ts"), entry);
    await Bun.build({
      entrypoints: [join(dir, "main.ts")],
      compile: { outfile: out, autoloadDotenv: false, autoloadBunfig: false, autoloadPackageJson: true },
    });
    return fs.statSync(out).size;
  } finally {
    fs.rmSync(dir, { recursive: true });
  }
}
