import { test } from "vitest";
import { FUZZ_NAMES, fuzz } from "./support/fuzz.ts";

test.each(FUZZ_NAMES)("%s", (name) => fuzz(name, 500, 1));
