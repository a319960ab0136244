// A fake Telegram Bot API with real long polling, and the documented limits.

import { Log, serve } from "./harness.ts";

export const TOKEN = "1:CANARY";
export const OWNER = 4242;

export const refuse = (error_code, description, parameters) =>
  Response.json({ ok: false, error_code, description, parameters }, { status: error_code });

/** Set `intercept(method, body)` on the result to answer for it. */
export function fakeTelegram() {
  const fake = { posts: new Log(), calls: new Log(), files: {}, nextUpdate: 1000 };
  const arrivals = new Log();
  let updates = [];
  fake.write = (text, fields = {}) => {
    const message = { message_id: arrivals.all.length + 1, from: { id: OWNER }, chat: { id: OWNER }, text, ...fields };
    updates.push({ update_id: fake.nextUpdate++, message });
    arrivals.push(message);
  };
  const methods = {
    getMe: () => ({ username: "planck_bot" }),
    getFile: ({ file_id }) => ({ file_path: file_id }),
    sendChatAction: () => true,
    deleteWebhook: () => true,
    async getUpdates({ offset = 0, timeout }) {
      updates = updates.filter((update) => update.update_id >= offset);
      if (timeout) await arrivals.until(() => updates.length);
      return updates.slice(0, 100);
    },
    sendMessage(body) {
      if (!body.text?.trim() || body.text.length > 4096 || !body.text.isWellFormed())
        return refuse(400, "Bad Request: message is too long");
      fake.posts.push(body);
      return { message_id: 1 };
    },
  };
  const { url } = serve({
    async fetch(request) {
      const [, file, token, method] = new URL(request.url).pathname.match(/^(\/file)?\/bot([^/]*)\/(.*)/);
      if (token !== TOKEN) return refuse(401, "Unauthorized");
      if (file) return new Response(fake.files[method]);
      const body = await request.json().catch(() => ({}));
      fake.calls.push({ method, ...body });
      const result = fake.intercept?.(method, body) ?? (await methods[method](body));
      return result instanceof Response ? result : Response.json({ ok: true, result });
    },
  });
  return Object.assign(fake, {
    env: { TELEGRAM_BOT_TOKEN: TOKEN, TELEGRAM_OWNER_ID: String(OWNER), TELEGRAM_API_URL: url },
  });
}
