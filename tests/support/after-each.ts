import { afterEach } from "vitest";
import { cleanUp } from "./harness.ts";

afterEach(cleanUp);
