// What a run of requests costs. docs/performance.md has the method.

const BYTES_PER_TOKEN = 4;
const READ_PRICE = 0.1;
const WRITE_PRICE = 1.25;
const LOOKBACK_BLOCKS = 20;
const CACHE_MIN_TOKENS = 1024;
const CACHE_MINUTES = 5;

const blocksOf = (content = []) => (typeof content === "string" ? [{ type: "text", text: content }] : content);

/** For each block of a request: a hash of all up to its end, the tokens up to there, and whether it is marked. */
export function prefixesOf({ tools = [], system, messages, cache_control: automatic }) {
  const said = messages.flatMap(({ role, content }) => blocksOf(content).map((block) => ({ role, ...block })));
  const blocks = [...tools, ...blocksOf(system), ...said];
  let [hash, tokens] = [0n, 0];
  return blocks.map(({ cache_control, ...block }, i) => {
    const json = JSON.stringify(block);
    hash = Bun.hash(json, hash);
    tokens += Buffer.byteLength(block.text ?? json) / BYTES_PER_TOKEN;
    return { hash, tokens, marked: Boolean(cache_control || (automatic && i === blocks.length - 1)) };
  });
}

/** Takes `{request, minute}` in order, and returns the tokens sent, billed and fresh. */
export function bill(requests) {
  const seen = new Set();
  const expiries = new Map();
  const total = { sent: 0, billed: 0, fresh: 0 };
  for (const { request, minute } of requests) {
    const prefixes = prefixesOf(request);
    const sent = prefixes.at(-1).tokens;
    const isMark = ({ marked, tokens }) => marked && tokens >= CACHE_MIN_TOKENS;
    const nearMark = (i) => prefixes.slice(i, i + LOOKBACK_BLOCKS).some(isMark);
    const hit = prefixes.findLast(({ hash }, i) => expiries.get(hash) > minute && nearMark(i));
    const read = hit?.tokens ?? 0;
    const written = (prefixes.findLast(isMark)?.tokens ?? 0) - read;
    total.sent += sent;
    total.billed += read * READ_PRICE + written * WRITE_PRICE + (sent - read - written);
    total.fresh += sent - (prefixes.findLast(({ hash }) => seen.has(hash))?.tokens ?? 0);
    for (const prefix of prefixes) {
      seen.add(prefix.hash);
      if (isMark(prefix) || prefix === hit) expiries.set(prefix.hash, minute + CACHE_MINUTES);
    }
  }
  return total;
}
