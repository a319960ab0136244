import { test } from "vitest";
import { kills, marathon } from "./support/endurance.ts";

test("a short marathon", () => marathon(500, 1));
test("ten kills at random", () => kills(10, 1));
