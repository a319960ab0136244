// One executable: Bun, plus an archive of the product, its packages and the core.
// At its first start it unpacks the archive into the cache folder; then it runs that like a clone, as its Bun.

import * as fs from "node:fs";
import { homedir, tmpdir } from "node:os";
import { join } from "node:path";

const FOLDERS = ["bridges", "claws", "claws/optional", "toolkit", "toolkit/lib"];
/** Bun has `ws` built in, and the core is built already. */
const NOT_PACKED = /^(\.|node:|bun:|ws$)/;

export async function run(archive: string, id: string): Promise<never> {
  const root = join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "planckclaw", id);
  if (!fs.existsSync(root)) {
    const staged = `${root}.${process.pid}`;
    fs.mkdirSync(staged, { recursive: true, mode: 0o700 });
    await new Bun.Archive(await Bun.file(archive).bytes()).extract(staged);
    fs.chmodSync(join(staged, "planckclaw"), 0o700);
    fs.utimesSync(join(staged, "agent.asm"), 0, 0); // So that the core is never stale.
    await fs.promises.rename(staged, root).catch(() => fs.rmSync(staged, { recursive: true })); // Another was first.
  }
  process.env.BUN_BE_BUN = "1";
  process.exit(await (await import(join(root, "launch.ts"))).main(process.argv.slice(2)));
}

/** Writes the executable to `out`, and returns its size. */
export async function compile(out: string, buildCore: (out: string) => number): Promise<number> {
  const root = import.meta.dirname;
  const dir = fs.mkdtempSync(join(tmpdir(), "planckclaw-build-"));
  try {
    buildCore(join(dir, "core"));
    const sources = FOLDERS.flatMap((folder) => [...new Bun.Glob(`${folder}/*.ts`).scanSync(root)]);
    const names = ["agent.asm", "launch.ts", "supervise.ts", "child.ts", "package.json", ...sources];
    const files = new Map(names.map((name) => [name, fs.readFileSync(join(root, name))]));
    const imports = [...files].flatMap(([name, code]) =>
      name.endsWith(".ts")
        ? new Bun.Transpiler({ loader: "ts" }).scanImports(code.toString().replace(/^#!.*/, ""))
        : [],
    );
    const entrypoints = [...new Set(imports.map(({ path }) => path))]
      .filter((name) => !NOT_PACKED.test(name))
      .map((name) => {
        const entry = join(dir, "packages", name.endsWith(".js") ? name : `${name}/index.js`);
        fs.mkdirSync(join(entry, ".."), { recursive: true });
        fs.writeFileSync(entry, `export * from ${JSON.stringify(Bun.resolveSync(name, root))};`);
        return entry;
      });
    const { outputs } = await Bun.build({
      entrypoints,
      root: join(dir, "packages"),
      target: "bun",
      splitting: true,
      minify: true,
    });
    for (const output of outputs) files.set(join("node_modules", output.path), Buffer.from(await output.arrayBuffer()));
    files.set("planckclaw", fs.readFileSync(join(dir, "core")));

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
