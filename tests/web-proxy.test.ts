import { afterEach, expect, test, vi } from "vitest";
import { tools } from "../claws/optional/web.ts";
import { serve } from "./support/harness.ts";

vi.hoisted(() => {
  process.env.PLANCKCLAW_WEB_ALLOW = "wiki.home.test";
});
// As on a network whose only way out is the proxy: just its own names can be looked up.
vi.mock("node:dns/promises", () => ({
  async lookup(host) {
    if (!host.endsWith(".home.test")) throw new Error("ENOTFOUND");
    return [{ address: "127.0.0.1", family: 4 }];
  },
}));
afterEach(() => {
  for (const name of ["http_proxy", "NO_PROXY"]) process.env[name] = "";
});

const get = (url) => tools[0].run({ url }, { signal: new AbortController().signal });

function network(exempt = "") {
  const proxy = serve({ fetch: (request) => new Response(`proxied ${request.headers.get("host")}`) });
  const wiki = serve({ fetch: () => new Response("direct") });
  const { port } = wiki.server;
  Object.assign(process.env, { http_proxy: proxy.url, no_proxy: "", NO_PROXY: exempt.replace("PORT", port) });
  return port;
}

test("the proxy is given the name, even one that cannot be looked up here", async () => {
  network();
  expect(await get("http://news.example.test/")).toMatch(/proxied news.example.test$/);
});

test.each([
  ["wiki.home.test", "direct"],
  ["other.test, .HOME.test", "direct"],
  ["wiki.home.test:PORT", "direct"],
  ["127.0.0.0/8", "direct"],
  ["*", "direct"],
  ["ome.test,wiki.home.test:1", "proxied"],
])("with NO_PROXY=%s the request is %s", async (exempt, route) => {
  expect(await get(`http://wiki.home.test:${network(exempt)}/`)).toContain(`\n${route}`);
});

test("a proxy is no way to an unlisted private host", async () => {
  const port = network();
  for (const host of ["nas.home.test", "127.0.0.1", "printer", "printer.local"])
    await expect(get(`http://${host}:${port}/`)).rejects.toThrow("PLANCKCLAW_WEB_ALLOW");
});
