// The path under which version 0.1 exported this. It is kept for scripts that import it.

export { undoCompaction } from "./memory.ts";
