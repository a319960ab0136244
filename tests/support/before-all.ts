import { build } from "../../build.ts";
import { CORE } from "./harness.ts";

export default function setup() {
  build(CORE);
  for (const program of ["nasm", "strace", "systemd-analyze"]) {
    if (Bun.which(program)) continue;
    if (process.env.CI) throw new Error(`${program} is missing, and CI skips nothing.`);
    console.log(`Skipping the tests that need ${program}, which is not installed.`);
  }
}
