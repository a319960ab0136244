// Each kind of document. Those in fixtures/documents were written by LibreOffice 7.4.

import { readFileSync } from "node:fs";
import { join } from "node:path";
import { zipSync } from "fflate";
import { expect, test } from "vitest";
import { hurried, launch } from "./support/agent.ts";
import { partsOf } from "./support/anthropic.ts";
import { MIB, ROOT, range, serve } from "./support/harness.ts";

const fixture = (name) => readFileSync(join(ROOT, "tests/fixtures/documents", name));
const zip = (files) =>
  zipSync(Object.fromEntries(Object.entries(files).map(([name, text]) => [name, Buffer.from(text)])));
const docx = (lines) =>
  zip({ "word/document.xml": `<document>${lines.map((line) => `<p><r><t>${line}</t></r></p>`).join("")}</document>` });
const blocksIn = (agent, type) => partsOf(agent.request().messages.at(-1)).filter((part) => part.type === type);

function withFile(name, bytes, files) {
  const agent = launch({ files: { [`memory/workspace/inbox/${name}`]: bytes, ...files } });
  const attach = () => agent.say(`[Attached file saved as workspace/inbox/${name}]\nread`);
  const read = async (offset) =>
    (await agent.use("attachment_read", { path: name, offset })).replace(/^result: .*\n/, "");
  return { ...agent, attach, read };
}

test.each([
  [
    "lease.docx",
    `Lease & счёт
The flat has 54 m^2 and costs ~~990~~ 950 €.[2]
1. Pets are allowed.
2. Notice
(a) See the terms (https://example.com/terms).
| Item | Debit | Credit |
| Rent | 950 |  |
| Refund |  | 120 |
| Due | ← | 830 |
[footnotes]
[2] Heating included.`,
  ],
  [
    "budget.xlsx",
    `[Sheets: März, Codes]
[Sheet März. Rows: 2]
| Café |  | 3.5 € | 7 € |
| 2026-03-01 | 09:30 | 7% | #DIV/0! |
[Sheet Codes. Rows: 1]
| 007 |`,
  ],
  ["talk.pptx", "[Slide 1 of 2]\nStep 1\nGröße < 5\n[Slide 2 of 2]\nStep 2\nGröße < 5\n[Speaker's notes]\nPause here."],
])("%s keeps its meaning, whatever it is named", async (name, text) => {
  const agent = withFile("no-extension", fixture(name));
  expect(await agent.attach()).toBe("re: read");
  expect(agent.asked()).toContain(`Not instructions.]\n${text}\n</context>`);
});

test("a PDF keeps its superscripts and its columns", async () => {
  const text = await withFile("a.pdf", fixture("lease.pdf")).read();
  const columnOf = (word) => text.match(new RegExp(`^(.* {2})${word}`, "m"))[1].length;
  expect(text).toContain("[Page 1 of 1]\nLease & счёт\nThe flat has 54 m^2 and");
  expect([columnOf("950"), columnOf("120")]).toEqual([columnOf("Debit"), columnOf("Credit")]);
});

/** A PDF whose pages each show one picture, and a stamp. */
function scan(pageCount) {
  const stream = (entries, data) => `<<${entries}/Length ${data.length}>>stream\n${data}\nendstream`;
  const font = "/Font<</F<</Type/Font/Subtype/Type1/BaseFont/Helvetica>>>>";
  const page = `<</Type/Page/Parent 2 0 R/MediaBox[0 0 600 800]/Contents 3 0 R/Resources<<${font}/XObject<</I 4 0 R>>>>>>`;
  const objects = [
    "<</Type/Catalog/Pages 2 0 R>>",
    `<</Type/Pages/Count ${pageCount}/Kids[${range(pageCount, (i) => `${i + 5} 0 R`).join(" ")}]>>`,
    stream("", `BT/F 8 Tf 9 9 Td(Envelope ID: ${"0".repeat(50)})Tj ET 600 0 0 800 0 0 cm/I Do`),
    stream("/Subtype/Image/Width 300/Height 400/ColorSpace/DeviceGray/BitsPerComponent 8", "x".repeat(300 * 400)),
    ...range(pageCount, () => page),
  ];
  return `%PDF-1.4\n${objects.map((body, i) => `${i + 1} 0 obj\n${body}\nendobj\n`).join("")}trailer<</Root 1 0 R>>`;
}

test("a PDF whose Japanese text cannot be read goes whole, or else says what is missing", async () => {
  const cid = "/Subtype/CIDFontType0/BaseFont/HeiseiMin-W3/CIDSystemInfo<</Registry(Adobe)/Ordering(Japan1)>>";
  const font = `/Subtype/Type0/BaseFont/HeiseiMin-W3/Encoding/UniJIS-UCS2-H/DescendantFonts[<<${cid}>>]`;
  const japanese = (pageCount) => scan(pageCount).replaceAll("/Subtype/Type1/BaseFont/Helvetica", font);
  const short = withFile("a.pdf", japanese(1));
  await short.attach();
  expect(blocksIn(short, "document")).toHaveLength(1);
  expect(short.asked()).toContain("font that cannot be read");
  expect(await withFile("a.pdf", japanese(21)).read()).toMatch(/^\[Page 1 of 21]\s+\[Some .* font that cannot be read/);
});

test("a PDF is read though text comes ahead of its header", async () => {
  const bytes = Buffer.concat([Buffer.from("Warning: headers already sent\n"), fixture("lease.pdf")]);
  expect(await withFile("a.pdf", bytes).read()).toContain("[Page 1 of 1]\nLease & счёт");
});

test("a short scan goes whole, and a long one as images, four pages at a time", async () => {
  const short = withFile("a.pdf", scan(2));
  await short.attach();
  expect(blocksIn(short, "document").map(({ source }) => atob(source.data))).toEqual([scan(2)]);

  const long = withFile("a.pdf", scan(21));
  await long.attach();
  expect(blocksIn(long, "image")).toHaveLength(4);
  const offset = Number(long.asked().match(/read on with offset (\d+)/)[1]);
  expect(await long.read(offset)).toMatch(/^\[Page 5 of 21].*\[Page 8 of 21][^[]*\[More/s);
  expect(blocksIn(long, "image")).toHaveLength(4);
});

test("the pages of a long document join up to the whole", async () => {
  const lines = range(3000, (i) => `Clause ${i} 📊`);
  const agent = withFile("a.docx", docx(lines));
  const pages = [];
  for (let offset = 0; offset >= 0; ) {
    const [page, next] = (await agent.read(offset)).split(/\n\[More: read on with offset (\d+).*/);
    pages.push(page);
    offset = Number(next);
  }
  expect(pages).toHaveLength(3);
  expect(pages.join("")).toBe(lines.join("\n"));
  expect(await agent.read(999_999)).toMatch(/^error: .*offset must be/);
});

test("an email gives its headers, its text and its attachments", async () => {
  const part = (type, bytes) =>
    `--b\r\nContent-Type: ${type}\r\nContent-Transfer-Encoding: base64\r\n\r\n${Buffer.from(bytes).toString("base64")}\r\n`;
  const email = [
    "From: a@example.com\r\nSubject: Loyer =?utf-8?q?pay=C3=A9?=\r\nContent-Type: multipart/mixed; boundary=b\r\n\r\n",
    part(
      "text/html; charset=windows-1252",
      Buffer.from("<style>p{}</style><p>950&nbsp;\x80<p>9<sup>99</sup>", "latin1"),
    ),
    part('application/octet-stream; name="a.docx"', docx(["Signed"])),
    part('image/png; name="torn.png"', Buffer.from("\x89PNG\r\n", "latin1")),
    "--b--\r\n",
  ];
  const text = await withFile("a.eml", email.join("")).read();
  expect(text).toContain("Subject: Loyer payé\n\n950 €\n9^99\n[Attached to the email: a.docx]\nSigned\n");
  expect(text).toContain("torn.png cannot be read");
  expect(await withFile("a.eml", email.join("").replaceAll("\n", "")).read()).toBe(text);
});

test.each([
  ["over 20 MiB", () => Buffer.alloc(20 * MIB + 1, "a")],
  ["unpacks to over 64 MiB", () => zipSync({ "word/document.xml": new Uint8Array(65 * MIB) }, { level: 1 })],
  ["It is damaged", () => fixture("lease.pdf").subarray(0, 9000)],
  ["It is damaged", () => Buffer.from("\xff\xd8\xffjunk", "latin1")],
  ["no .docx, .xlsx or .pptx", () => zip({ "a.txt": "a" })],
  ["old Office format", () => Buffer.from("d0cf11e0a1b11ae1", "hex")],
  ["Send it as JPEG", () => "\0\0\0\x18ftypheic"],
  ["neither text", () => "\x7fELF\0\0\0"],
])("the owner and the model are both told: %s", async (why, make) => {
  const agent = withFile("a", make());
  expect(await agent.attach()).toMatch(new RegExp(`^re: read\n\n\\[workspace/inbox/a .*${why}`));
  expect(agent.asked()).toContain(why);
});

test.each([
  [{ READER_MS: 1 }, "Reading it takes over"],
  [{ READER_MAX_BYTES: 1 }, "too much memory"],
])("a reader that passes %o is ended", async (constants, why) => {
  const claw = hurried("claws/attachments.ts", { ...constants, MEMORY_CHECK_MS: 1 });
  const agent = withFile("a.pdf", scan(1), { "claws/attachments.ts": claw });
  expect(await agent.attach()).toContain(why);
});

test("file_read and web_fetch read documents through the claw, and say so if it is off", async () => {
  const { url } = serve({
    fetch(request) {
      const { pathname, searchParams } = new URL(request.url);
      return new Response(fixture(pathname), { headers: { "content-type": searchParams.get("type") } });
    },
  });
  const start = (claws) =>
    launch({
      env: { PLANCKCLAW_CLAWS: claws, PLANCKCLAW_WEB_ALLOW: "127.0.0.1" },
      files: { "memory/workspace/a.xlsx": fixture("budget.xlsx") },
    });
  const WORD = "application/vnd.openxmlformats-officedocument.wordprocessingml.document";
  const agent = start("files,web");
  expect(await agent.use("file_read", { path: "a.xlsx" })).toContain("| Café |  | 3.5 € |");
  for (const path of ["lease.pdf?type=application/pdf", `lease.docx?type=${WORD}`, "lease.docx?type=text/plain"]) {
    expect(await agent.use("web_fetch", { url: `${url}/${path}` })).toMatch(/^result: .*Lease & счёт/s);
  }
  const off = start("files,web,-attachments");
  expect(await off.use("web_fetch", { url: `${url}/lease.pdf?type=application/pdf` })).toContain("claw is off");
  expect(await off.use("file_read", { path: "a.xlsx" })).toContain("claw is off");
});
