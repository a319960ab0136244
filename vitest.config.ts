export default {
  test: {
    include: ["tests/*.test.ts"],
    globalSetup: "tests/support/before-all.ts",
    setupFiles: "tests/support/after-each.ts",
    testTimeout: 60_000,
    // The tests mostly wait on other processes.
    maxWorkers: 3,
  },
};
