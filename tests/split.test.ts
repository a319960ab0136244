import * as fc from "fast-check";
import { describe, expect, test } from "vitest";
import * as discord from "../bridges/interact.ts";
import * as telegram from "../bridges/interact-telegram.ts";

describe.each([
  ["Discord", discord.split, 2000],
  ["Telegram", telegram.split, 4096],
])("%s's splitter", (_, split, most) => {
  test("ends, fits every chunk, and loses no text", () => {
    const unit = fc.oneof(
      fc.constantFrom("```", "```js\n", "`", "\n", "\n\n", " ", "word", "😀", "👨‍👩‍👧", "\u0301".repeat(50)),
      fc.string({ unit: "binary" }),
    );
    const letters = (text) => text.replace(/```js\n|[\s`]|js/g, "").replace(/[js]/g, "");
    const property = fc.property(
      fc.string({ unit, maxLength: 200, size: "max" }),
      fc.integer({ min: 40, max: 200 }),
      (text, limit) => {
        const chunks = split(text, limit);
        expect(chunks.every((chunk) => chunk.length <= limit && chunk.trim() && chunk.isWellFormed())).toBe(true);
        if (!/```(?!js\n)[\w+#-]+\n/.test(text)) expect(letters(chunks.join(""))).toBe(letters(text));
      },
    );
    fc.assert(property, { seed: 1, numRuns: 300 });
  });

  test("prefers a paragraph, then a line, then a word", () => {
    const a = "a".repeat(20);
    expect(split(`${a}\n\nbb\ncc ${a}`, 40)[0]).toBe(`${a}\n\n`);
    expect(split(`${a}\nbb cc ${a}`, 40)[0]).toBe(`${a}\n`);
    expect(split(`${a} ${a}`, 40)[0]).toBe(`${a} `);
  });

  test("closes and reopens a code block", () => {
    for (const chunk of split(`\`\`\`js\n${"let a;\n".repeat(most / 2)}\`\`\``))
      expect(chunk).toMatch(/^```js\n(let a;\n)+```$/);
    const chunks = split(`\`\`\`${"a".repeat(most + 500)}\nx\n\`\`\``);
    expect(chunks.map((chunk) => chunk.split("```").length)).toEqual([3, 3]);
  });

  test("keeps 5,000 emoji whole", () => {
    const chunks = split("😀".repeat(5000));
    expect(chunks.join("")).toBe("😀".repeat(5000));
    expect(chunks.every((chunk) => chunk.length <= most && chunk.isWellFormed())).toBe(true);
  });
});
