// `bun run soak [SEED]`: the endurance and fuzz runs of the tests, at full length.

import { build } from "../build.ts";
import { kills, marathon } from "./support/endurance.ts";
import { FUZZ_NAMES, fuzz } from "./support/fuzz.ts";
import { BUN, CORE, cleanUp, ROOT } from "./support/harness.ts";

const seed = Number(process.argv[2] ?? 1);
const runs = [
  ["10,000 messages", () => marathon(10_000, seed)],
  ["200 kills", () => kills(200, seed)],
  ...FUZZ_NAMES.map((name) => [`25,000 cases: ${name}`, () => fuzz(name, 25_000, seed)]),
];

build(CORE);
for (const [name, run] of runs) {
  const started = performance.now();
  const detail = await run().finally(cleanUp);
  console.log(`ok  ${name} (${Math.round((performance.now() - started) / 1000)} s)${detail ? `: ${detail}` : ""}`);
}
// The limits and the encodings are the same at any length.
const fixed = ["core.test", "core-memory", "claw.test", "encodings"];
process.exit(await Bun.spawn([BUN, "--bun", "vitest", "run", ...fixed], { cwd: ROOT, stdout: "inherit" }).exited);
