// Loaded ahead of each bundled bridge, so that the next start is about a fifth quicker.
//
// The launcher names a folder in NODE_COMPILE_CACHE, where Bun keeps the bytecode of the bridge and its claws, and
// ignores that of a file that has changed. But Bun writes it only at a normal exit, and a bridge is ended by SIGTERM.

delete process.env.NODE_COMPILE_CACHE; // It is not for the programs that the bridge starts.

process.once("SIGTERM", () => {
  (require("node:module") as typeof import("node:module")).flushCompileCache();
  process.kill(process.pid, "SIGTERM");
});
