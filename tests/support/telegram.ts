// A fake Telegram Bot API with real long polling, and the documented limits.

import { Log, MIB, serve } from "./harness.ts";

export const TOKEN = "1:CANARY";
export const OWNER = 4242;

export const refuse = (error_code, description, parameters) =>
  Response.json({ ok: false, error_code, description, parameters }, { status: error_code });

const STYLES = ["b", "i", "u", "s"];
const HTML_TOKEN = /<(\/?)(\w+)(?: (?:href|class)="[^"<>]*")?>|&(?:lt|gt|amp|quot|#\d+);|[^<>&]|(.)/gs;

/** The length of the text in Telegram's HTML, or undefined if that breaks a rule of its tags or their nesting. */
function htmlLength(html) {
  const open = [];
  let length = 0;
  for (const [, closing, tag, stray] of html.matchAll(HTML_TOKEN)) {
    if (stray || (closing && open.pop() !== tag)) return;
    if (!tag) length++;
    if (!tag || closing) continue;
    if (![...STYLES, "a", "code", "pre", "blockquote"].includes(tag) || open.includes("code")) return;
    if (!STYLES.includes(tag) && open.includes(tag)) return;
    if (["code", "pre"].includes(tag) && open.some((outer) => outer === "a" || STYLES.includes(outer))) return;
    open.push(tag);
  }
  return open.length ? undefined : length;
}

function textFault({ text = "", parse_mode }) {
  const length = parse_mode === "HTML" ? htmlLength(text) : text.length;
  if (length === undefined) return "can't parse entities";
  if (length > 4096) return "message is too long";
  if (!text.isWellFormed()) return "text must be encoded in UTF-8";
}

/** JSON or a form. In a form, a file becomes `{name, bytes}`, and an id a number. */
async function readBody(request) {
  if (!request.headers.get("content-type")?.startsWith("multipart/")) return request.json().catch(() => ({}));
  const body = {};
  for (const [key, value] of await request.formData()) {
    if (value instanceof Blob) body[key] = { name: value.name, bytes: Buffer.from(await value.arrayBuffer()) };
    else body[key] = key.endsWith("_id") ? Number(value) : value;
  }
  return body;
}

async function isPhoto(bytes) {
  const { width, height } = await new Bun.Image(bytes).metadata().catch(() => ({}));
  return bytes.length <= 10 * MIB && width + height <= 10_000 && Math.max(width / height, height / width) <= 20;
}

/** Set `intercept(method, body)` on the result to answer for it, and `webhook` to give the bot one. */
export function fakeTelegram() {
  const fake = { posts: new Log(), drafts: new Log(), calls: new Log(), files: {}, nextUpdate: 1000, violations: [] };
  const arrivals = new Log();
  let updates = [];
  const arrive = (kind, message) => {
    updates.push({ update_id: fake.nextUpdate++, [kind]: message });
    arrivals.push(message);
    return message;
  };
  fake.write = (text, fields = {}) =>
    arrive("message", {
      message_id: arrivals.all.length + 1,
      from: { id: OWNER },
      chat: { id: OWNER },
      text,
      ...fields,
    });
  fake.edit = (message, fields) =>
    arrive("edited_message", { ...message, edit_date: Math.floor(Date.now() / 1000), ...fields });

  const violation = (why) => {
    fake.violations.push(why);
    return refuse(400, `Bad Request: ${why}`);
  };
  const posted = (body) => {
    fake.posts.push(body);
    return { message_id: 1 };
  };
  const methods = {
    getMe: () => ({ username: "planck_bot" }),
    getFile: ({ file_id }) => ({ file_path: file_id }),
    sendChatAction: () => true,
    deleteWebhook({ drop_pending_updates }) {
      fake.webhook = undefined;
      if (drop_pending_updates) updates = [];
      return true;
    },
    async getUpdates({ offset = 0, timeout, allowed_updates: kinds }) {
      if (fake.webhook) return refuse(409, "Conflict: can't use getUpdates method while webhook is active");
      updates = updates.filter((update) => update.update_id >= offset);
      const wanted = () => updates.filter((update) => !kinds?.length || kinds.some((kind) => kind in update));
      if (timeout) await arrivals.until(() => wanted().length);
      return wanted().slice(0, 100);
    },
    sendMessage(body) {
      const fault = body.text?.trim() ? textFault(body) : "message text is empty";
      return fault ? violation(fault) : posted(body);
    },
    sendMessageDraft(body) {
      if (!(body.chat_id > 0)) return violation("TEXTDRAFT_PEER_INVALID");
      if (!Number.isInteger(body.draft_id) || !body.draft_id) return violation("RANDOM_ID_INVALID");
      if (textFault(body)) return violation(textFault(body));
      fake.drafts.push(body);
      return true;
    },
    sendPhoto: async (body) => ((await isPhoto(body.photo.bytes)) ? posted(body) : violation("IMAGE_PROCESS_FAILED")),
    sendDocument(body) {
      if (body.document.bytes.length > 50 * MIB) return new Response("Request Entity Too Large", { status: 413 });
      return body.document.bytes.length ? posted(body) : violation("file must be non-empty");
    },
    setMyCommands({ commands }) {
      const isValid = ({ command, description }) =>
        /^[a-z0-9_]{1,32}$/.test(command) && /^.{1,256}$/su.test(description);
      return (commands.length <= 100 && commands.every(isValid)) || violation("BOT_COMMAND_INVALID");
    },
  };
  const { url } = serve({
    async fetch(request) {
      const [, file, token, method] = new URL(request.url).pathname.match(/^(\/file)?\/bot([^/]*)\/(.*)/);
      if (token !== TOKEN) return refuse(401, "Unauthorized");
      if (file) return new Response(await fake.files[method]);
      if (!methods[method]) return refuse(404, "Not Found");
      const body = await readBody(request);
      fake.calls.push({ method, ...body });
      const result = (await fake.intercept?.(method, body)) ?? (await methods[method](body));
      return result instanceof Response ? result : Response.json({ ok: true, result });
    },
  });
  return Object.assign(fake, {
    env: { TELEGRAM_BOT_TOKEN: TOKEN, TELEGRAM_OWNER_ID: String(OWNER), TELEGRAM_API_URL: url },
  });
}
