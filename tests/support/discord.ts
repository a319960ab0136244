// A fake Discord, gateway and REST, that enforces the documented rules.

import { Log, serve } from "./harness.ts";

export const TOKEN = "MTIz.CANARY.token";
export const [OWNER, CHANNEL, DM] = ["1100000000000000001", "1200000000000000002", "1300000000000000003"];
const BOT = { id: "1400000000000000004", username: "planck", bot: true };
const MESSAGE_CONTENT = 32768;
const BUCKET_MS = 20;

const refuse = (status, code, message) => Response.json({ code, message }, { status });

/** Set `intercept(request, path, handle)` on the result to answer for it, or `onFrame(socket, frame)` to return true. */
export function fakeDiscord({ heartbeatMs = 45_000, intentEnabled = true, bucketSize = 5 } = {}) {
  const fake = {
    posts: new Log(),
    typing: new Log(),
    frames: new Log(),
    opened: new Log(),
    closes: new Log(),
    violations: [],
    files: {},
    acks: true,
    remaining: 1000,
  };
  const history = [];
  const nonces = new Map();
  const sessions = new Map();
  let session = null;
  let lastId = 1500000000000000000n;
  let recent = [];

  function dispatch(t, d, lost) {
    if (!session) return;
    const frame = JSON.stringify({ op: 0, t, d, s: session.events.length + 1 });
    session.events.push(frame);
    if (!lost) session.socket?.send(frame);
  }
  const visible = (message, intents = MESSAGE_CONTENT) =>
    message.guild_id && !(intentEnabled && intents & MESSAGE_CONTENT)
      ? { ...message, content: "", attachments: [] }
      : message;

  /** Someone writes. With `lost`, the event never arrives. */
  fake.write = (content, { lost, ...fields } = {}) => {
    const message = {
      id: String(++lastId),
      type: 0,
      channel_id: CHANNEL,
      author: { id: OWNER },
      content,
      attachments: [],
      ...fields,
    };
    if (message.channel_id !== DM) message.guild_id = "1";
    history.push(message);
    fake.repeat(message, lost);
    return message;
  };
  fake.repeat = (message, lost) => {
    if (session?.intents & (message.guild_id ? 512 : 4096))
      dispatch("MESSAGE_CREATE", visible(message, session.intents), lost);
  };
  fake.send = (frame) => session?.socket?.send(JSON.stringify(frame));
  fake.drop = (code) => (code ? session?.socket?.close(code) : session?.socket?.terminate());
  fake.forget = () => sessions.clear();
  fake.attach = (filename, bytes) => {
    const id = String(++lastId);
    fake.files[id] = bytes;
    return { id, filename, size: Buffer.byteLength(bytes), url: `${url}/cdn/${id}` };
  };

  function onFrame(socket, { op, d }) {
    if (op === 1) return fake.acks && socket.send('{"op":11}');
    if (op !== 2 && op !== 6) return socket.close(4001);
    if (socket.data.session) return socket.close(4005);
    if (d.token !== TOKEN) return socket.close(4004);
    if (op === 2) {
      if (!Number.isInteger(d.intents) || !d.properties) return socket.close(4013);
      if (d.intents & MESSAGE_CONTENT && !intentEnabled) return socket.close(4014);
      session = { id: crypto.randomUUID(), intents: d.intents, events: [], socket };
      sessions.set(session.id, session);
      dispatch("READY", {
        v: 10,
        user: BOT,
        guilds: [],
        session_id: session.id,
        resume_gateway_url: `${gateway}/resume`,
      });
    } else {
      const old = socket.data.resuming && sessions.get(d.session_id);
      if (!old) return socket.send('{"op":9,"d":false}');
      if (d.seq > old.events.length) return socket.close(4007);
      session = Object.assign(old, { socket });
      for (const frame of old.events.slice(d.seq)) if (!/"t":"RE/.test(frame)) socket.send(frame);
      dispatch("RESUMED", {});
    }
    socket.data.session = session;
    fake.opened.push(op === 2 ? "identified" : "resumed");
  }

  async function post(request, channel_id) {
    const body = await request.json();
    recent = recent.filter((time) => time > Date.now() - BUCKET_MS);
    if (recent.length >= bucketSize) return fake.limited();
    recent.push(Date.now());
    if (!body.content?.trim()) return refuse(400, 50006, "Cannot send an empty message");
    if ([...body.content].length > 2000 || !body.content.isWellFormed() || String(body.nonce).length > 25)
      return refuse(400, 50035, "Invalid Form Body");
    if (body.enforce_nonce && nonces.has(body.nonce)) return Response.json(nonces.get(body.nonce));
    const message = fake.write(body.content, { channel_id, author: BOT });
    nonces.set(body.nonce, message);
    fake.posts.push({
      ...body,
      channel_id,
      pings: /@everyone|<@/.test(body.content) && body.allowed_mentions?.parse?.length !== 0,
    });
    return Response.json(message);
  }
  fake.limited = () =>
    Response.json(
      { message: "You are being rate limited.", retry_after: BUCKET_MS / 1000, global: false },
      { status: 429, headers: { "retry-after": "1" } },
    );

  function rest(request, path, query) {
    if (!/^DiscordBot \(.+, .+\)/.test(request.headers.get("user-agent")))
      return refuse(403, 40333, "Cloudflare is blocking your request");
    if (request.headers.get("authorization") !== `Bot ${TOKEN}`) return refuse(401, 0, "401: Unauthorized");
    const session_start_limit = { total: 1000, remaining: fake.remaining, reset_after: 3_600_000, max_concurrency: 1 };
    if (path === "/gateway/bot") return Response.json({ url: gateway, shards: 1, session_start_limit });
    if (path === "/applications/@me")
      return Response.json({ id: BOT.id, name: "planck", owner: { id: OWNER }, flags: intentEnabled ? 1 << 19 : 0 });
    if (path === "/users/@me/channels") return Response.json({ id: DM, type: 1 });
    const [, channel, what] = path.match(/^\/channels\/(\d+)\/(messages|typing)$/) ?? [];
    if (![CHANNEL, DM].includes(channel)) return refuse(404, 10003, "Unknown Channel");
    if (what === "typing") {
      fake.typing.push(channel);
      return new Response(null, { status: 204 });
    }
    if (request.method === "POST") return post(request, channel);
    const limit = Number(query.get("limit") ?? 50);
    if (limit > 100) return refuse(400, 50035, "Invalid Form Body");
    const after = history.filter((m) => m.channel_id === channel && BigInt(m.id) > BigInt(query.get("after") ?? 0));
    const page = query.has("after") ? after.slice(0, limit) : after.slice(-limit);
    return Response.json(page.reverse().map((message) => ({ ...visible(message), guild_id: undefined })));
  }

  const { url } = serve({
    async fetch(request, server) {
      const { pathname, searchParams } = new URL(request.url);
      if (pathname.startsWith("/cdn/")) return new Response(fake.files[pathname.slice(5)]);
      if (
        server.upgrade(request, { data: { resuming: pathname.startsWith("/resume"), version: searchParams.get("v") } })
      )
        return;
      const path = decodeURIComponent(pathname).replace("/api/v10", "");
      const handle = () => rest(request, path, searchParams);
      const response = (await fake.intercept?.(request, path, handle)) ?? (await handle());
      if (response.status === 400) fake.violations.push(path);
      return response;
    },
    websocket: {
      open: (socket) =>
        socket.data.version === "10"
          ? socket.send(JSON.stringify({ op: 10, d: { heartbeat_interval: heartbeatMs } }))
          : socket.close(4012),
      message(socket, text) {
        if (text.length > 4096) return socket.close(4002);
        const frame = JSON.parse(text);
        fake.frames.push({ ...frame, at: Date.now() });
        if (!fake.onFrame?.(socket, frame)) onFrame(socket, frame);
      },
      close(socket, code) {
        const ended = socket.data.session;
        if (ended?.socket === socket) ended.socket = null;
        if (code === 1000 || code === 1001) sessions.delete(ended?.id);
        fake.closes.push(code);
      },
    },
  });
  const gateway = url.replace("http", "ws");
  return Object.assign(fake, {
    url,
    env: { DISCORD_BOT_TOKEN: TOKEN, DISCORD_CHANNEL_ID: CHANNEL, DISCORD_API_URL: `${url}/api/v10` },
  });
}
