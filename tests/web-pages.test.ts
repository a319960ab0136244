import { expect, test } from "vitest";
import { readable } from "../claws/optional/web.ts";
import { launch } from "./support/agent.ts";
import { range, serve } from "./support/harness.ts";

const BASE = new URL("https://example.com/a/page");
const SENTENCE = "The harbour was dredged in the spring, and the ferry has run on time ever since, or very nearly so. ";
const PROSE = `<p>${SENTENCE}</p>`.repeat(8);
const links = (name, count) => range(count, (i) => `<li><a href="/${name}/${i}">${name} number ${i}</a>`).join("");

test.each([
  ["10<sup>6</sup> cells; $19<sup>99</sup>", "10^6 cells; $19^99"],
  ["2<sup>n + 1</sup>, x<sup>2</sup>3, CO<sub>2</sub>, 1969<sup>[4]</sup>", "2^(n + 1), x^2 3, CO_2, 1969[4]"],
  ["<s>$50</s><span>$30</span> <del>4</del>5", "~~$50~~ $30 ~~4~~ 5"],
  ['<span style="text-decoration: line-through">$50</span>$30', "~~$50~~ $30"],
  ["<span>$19</span><span>99</span>, <b>1</b>000, 1<!-- -->2", "$19 99, 1000, 12"],
  ['$19<span class="cents">99</span>, $5<small>50</small>, <span class=big>7</span>25', "$19 99, $5 50, 7 25"],
  ['10<span style="vertical-align: super">6</span><pre>2<sup>8</sup></pre>', "10^6\n2^8"],
  ["10&#150;20 &#x80;, it&#146;s", "10–20 €, it’s"],
  ["<math><mfrac><mn>1</mn><mn>2</mn></mfrac><msup><mi>x</mi><mn>3</mn></msup></math>", "(1/2)x^3"],
  ["<img alt='Sold out' src=x><img src=y>", "[Sold out]"],
  ["<ol start=4><li>a<li>b<li value=9>c</ol>", "4. a\n5. b\n9. c"],
  ["<select><option>1<option selected>2</select><input type=checkbox checked>", "1; 2 (selected); [x]"],
  ['<p hidden>no<p>yes<i style="display: none">0</i><b hidden=until-found>!</b>', "yes!"],
  ['<script>"<p>no"</script>a < b &amp;lt; <a title="x>y">c</a>', "a < b &lt; c"],
])("%s keeps its meaning", (html, text) => {
  expect(readable(html)).toBe(text);
});

test.each([
  [
    "empty cells, with no end tags",
    "<table><tr><th>Item<th>Debit<th>Credit<tr><td>Rent<td>950<td><tr><td>Pay<td><td>950</table>",
    "| Item | Debit | Credit |\n| Rent | 950 | |\n| Pay | | 950 |",
  ],
  [
    "spans",
    "<table><caption>Fares</caption><tr><td colspan=2>Zone<td rowspan=2>9<tr><td rowspan=2>A<td>1<tr><td>2<td>7</table>",
    "Fares\n| Zone | ← | 9 |\n| A | 1 | ↑ |\n| ↑ | 2 | 7 |",
  ],
  ["a heading with no <tr>", "<table><thead><th>In<th>Out</thead><tr><td><td>2</table>", "| In | Out |\n| | 2 |"],
  ["text outside the cells", "<table><tr><td>a<td>b</tr><div>Total 55</div></table>", "Total 55\n| a | b |"],
  [
    "icons for yes and no",
    '<table><tr><td>Free<td><svg aria-label="No"><title>x</title></svg><td><i aria-label="Yes"></i></table>',
    "| Free | [No] | [Yes] |",
  ],
  ["blocks and bars in a cell", "<table><tr><td><p>a<p>b|c</div><td>d</table>", "| a b\\|c | d |"],
  [
    "ARIA roles",
    "<div role=table><div role=row><div role=cell></div><div role=cell>5</div></div></div>after",
    "| | 5 |\nafter",
  ],
])("a table keeps its columns: %s", (_, html, text) => {
  expect(readable(html)).toBe(text);
});

test("what React streams takes the place of its fallback", () => {
  const html = `<h1>Shop</h1><!--$?--><template id="B:0"></template><p>Loading…</p><!--/$--><p>End</p>
    <div hidden id="S:0"><p>Tea</p><template id="P:1"></template></div><div hidden id="S:1">3 left</div>
    <div hidden id="S:a">Late</div><div hidden>Secret</div>`;
  expect(readable(html)).toBe("Shop\nTea\n3 left\nEnd\nLate");
});

test("a link has its whole address, once", () => {
  const html = `<a href="#top">top</a> <a href="b?x=1&amp;y=2#part">b</a> <a href="b?x=1&y=2">again</a>
    <a href="mailto:a@example.com">mail</a> <a href="javascript:go()">go</a>`;
  expect(readable(html, BASE)).toBe(
    "top b (https://example.com/a/b?x=1&y=2#part) again mail (mailto:a@example.com) go",
  );
  expect(readable('<base href="/docs/"><a href="b">b</a>', BASE)).toBe("b (https://example.com/docs/b)");
});

test("an article loses its menus and comments, and keeps all else", () => {
  const text = readable(
    `<ul>${links("Menu", 9)}</ul><div class="with-sidebar"><h1>Ferry</h1><span class="share-price">$4.10</span>
    <div>${PROSE}<section id="cookies">Baked daily.</section><ul>${links("Timetable", 3)}</ul></div></div>
    <a href="?page=2">Next</a><div id="comments"><p>Rubbish. ${SENTENCE}</div>`,
    BASE,
  );
  expect(text).toMatch(/^Ferry\n\$4.10\nThe harbour.*Baked daily.*com\/Timetable\/2\)\nNext \(.*page=2\)$/s);
});

test("an index keeps every link, and a forum its comments", () => {
  const cards = range(30, (i) => `<div><a href="/post/${i}">Post ${i}</a> ${SENTENCE}</div>`).join("");
  expect(readable(cards, BASE).match(/\(https:/g)).toHaveLength(30);
  expect(readable(`<p>Welcome<ul>${links("Topic", 50)}</ul>`, BASE).match(/\(https:/g)).toHaveLength(50);
  expect(readable(`<div class=comment>${SENTENCE}</div>`.repeat(9)).split("\n")).toHaveLength(9);
});

test("tags that are never closed do not hang it", () => {
  expect(readable(`${"<b>".repeat(100_000)}deep${"</i>".repeat(100_000)}`)).toBe("deep");
});

function site(pages) {
  const { url } = serve({
    fetch(request) {
      const [body, type = "text/html"] = pages[new URL(request.url).pathname];
      return new Response(body, { headers: { "content-type": type } });
    },
  });
  const agent = launch({ env: { PLANCKCLAW_CLAWS: "web", PLANCKCLAW_WEB_ALLOW: "127.0.0.1" } });
  return (path, input) => agent.use("web_fetch", { url: url + path, ...input });
}

test("what was left out is named, and full gives it", async () => {
  const cited = range(40, (i) => `<p>${SENTENCE}<a href="/source/${i}">Source</a>`).join("");
  const get = site({ "/": [`<nav>${links("Menu", 3)}</nav>${cited}`], "/app": ["<div id=root></div>"] });
  const main = await get("/");
  expect(main).toMatch(/source\/0\).*Pass full: true/s);
  expect(main).not.toMatch(/source\/39|Menu/);
  expect(await get("/", { full: true })).toMatch(/Menu\/2.*source\/39\)$/s);
  expect(await get("/app")).toContain("may need scripts");
});

test("a charset that is wrong, late or unknown does not garble the page", async () => {
  const latin1 = (text) => Buffer.from(text, "latin1");
  const get = site({
    "/really-utf8": ["<p>café", "text/html; charset=iso-8859-1"],
    "/meta-is-right": [latin1("<meta charset=windows-1251><p>\xc8\xec\xff"), "text/html; charset=utf-8"],
    "/late": [latin1(`<!--${" ".repeat(9000)}--><meta charset=koi8-r><p>\xe9\xcd\xd1`)],
    "/not-utf16": ["<meta charset=utf-16><p>plain"],
    "/unknown": ["<p>plain", "text/html; charset=klingon"],
    "/marked": [Buffer.from("\ufeff<p>café", "utf16le"), "text/html; charset=utf-8"],
  });
  const lastLine = async (path) => (await get(path)).split("\n").at(-1);
  expect(await lastLine("/really-utf8")).toBe("café");
  expect(await lastLine("/meta-is-right")).toBe("Имя");
  expect(await lastLine("/late")).toBe("Имя");
  expect(await lastLine("/not-utf16")).toBe("plain");
  expect(await lastLine("/unknown")).toBe("plain");
  expect(await lastLine("/marked")).toBe("café");
});
