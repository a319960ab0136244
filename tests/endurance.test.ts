import { test } from "vitest";
import { kills, marathon } from "./support/endurance.ts";

test("a short marathon", () => marathon(35, 1));
test("six kills at random", () => kills(6, 1));
