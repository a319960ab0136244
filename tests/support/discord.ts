// A fake Discord, gateway and REST, that enforces the documented rules.

import { Log, MIB, serve } from "./harness.ts";

export const TOKEN = "MTIz.CANARY.token";
export const [OWNER, CHANNEL, DM] = ["1100000000000000001", "1200000000000000002", "1300000000000000003"];
const BOT = { id: "1400000000000000004", username: "planck", bot: true };
const MESSAGE_CONTENT = 32768;
const SILENT = 1 << 12;

const refuse = (status, code, message) => Response.json({ code, message }, { status });

/** Set `intercept(request, path, handle)` on the result to answer for it, or `onFrame(socket, frame)` to return true. */
export function fakeDiscord({ heartbeatMs = 45_000, intentEnabled = true, bucketSize = 5, bucketMs = 20 } = {}) {
  const fake = {
    posts: new Log(),
    /** Each text that a silent message has had, by a post or an edit. These are not in `posts`. */
    previews: new Log(),
    typing: new Log(),
    frames: new Log(),
    opened: new Log(),
    closes: new Log(),
    violations: [],
    files: {},
    acks: true,
    /** The permissions that the bot lacks in the server: "attach", "history". */
    lacks: [],
    rateLimited: 0,
    remaining: 1000,
  };
  const history = [];
  const channels = new Map([
    [CHANNEL, { id: CHANNEL, type: 0, guild_id: "1" }],
    [DM, { id: DM, type: 1 }],
  ]);
  const describe = (channel) => ({
    ...channel,
    last_message_id: history.findLast((message) => message.channel_id === channel.id)?.id ?? null,
  });
  /** Adds a channel, and returns its id. With `type: 11` and a `parent_id`, it is a thread. */
  fake.addChannel = (fields) => {
    const id = String(++lastId);
    channels.set(id, { id, type: 0, guild_id: "1", ...fields });
    return id;
  };
  const threads = (test) =>
    Response.json({ threads: [...channels.values()].filter((c) => c.type === 11 && test(c)).map(describe) });
  const nonces = new Map();
  const sessions = new Map();
  let session = null;
  let lastId = 1500000000000000000n;
  const buckets = new Map();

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
      timestamp: new Date().toISOString(),
      ...fields,
    };
    if (message.channel_id !== DM) message.guild_id = "1";
    history.push(message);
    fake.repeat(message, lost);
    return message;
  };
  fake.repeat = (message, lost, event = "MESSAGE_CREATE") => {
    if (session?.intents & (message.guild_id ? 512 : 4096)) dispatch(event, visible(message, session.intents), lost);
  };
  /** Changes a message. With new `content` it is an edit; else an update such as a link's card. */
  fake.update = (message, fields) => {
    if ("content" in fields) message.edited_timestamp = new Date().toISOString();
    fake.repeat(Object.assign(message, fields), false, "MESSAGE_UPDATE");
  };
  /** The bot's messages that are in the chat now. */
  fake.shown = () => history.filter((message) => message.author === BOT).map((message) => message.content);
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

  async function withinLimit(route, handle) {
    const recent = (buckets.get(route) ?? []).filter((time) => time > Date.now() - bucketMs);
    if (recent.length >= bucketSize) {
      fake.rateLimited++;
      return fake.limited();
    }
    buckets.set(route, [...recent, Date.now()]);
    const response = await handle();
    response.headers.set("x-ratelimit-remaining", String(bucketSize - recent.length - 1));
    response.headers.set("x-ratelimit-reset-after", String(bucketMs / 1000));
    return response;
  }

  const isBadText = (text = "") => [...text].length > 2000 || !text.isWellFormed();
  const pings = (body) => /@everyone|<@/.test(body.content) && body.allowed_mentions?.parse?.length !== 0;

  /** A post's fields, and its files as `{name, bytes}`. Undefined if a form's parts do not match. */
  async function readPost(request) {
    if (request.headers.get("content-type") === "application/json") return request.json();
    const form = await request.formData();
    const body = JSON.parse(form.get("payload_json") ?? "{}");
    const parts = (body.attachments ?? []).map(({ id }) => form.get(`files[${id}]`));
    if (!parts.length || parts.some((part) => !part?.name)) return;
    const files = parts.map(async (part) => ({ name: part.name, bytes: Buffer.from(await part.arrayBuffer()) }));
    return { ...body, files: await Promise.all(files) };
  }

  async function post(request, channel_id) {
    const body = await readPost(request);
    if (!body || isBadText(body.content) || String(body.nonce).length > 25)
      return refuse(400, 50035, "Invalid Form Body");
    if (!body.content?.trim() && !body.files) return refuse(400, 50006, "Cannot send an empty message");
    if (body.files?.some((file) => file.bytes.length > 20 * MIB)) return refuse(413, 40005, "Request entity too large");
    if (body.files && channel_id !== DM && fake.lacks.includes("attach"))
      return refuse(403, 50013, "Missing Permissions");
    if (body.enforce_nonce && nonces.has(body.nonce)) return Response.json(nonces.get(body.nonce));
    const message = fake.write(body.content ?? "", { channel_id, author: BOT, flags: body.flags });
    nonces.set(body.nonce, message);
    (body.flags & SILENT ? fake.previews : fake.posts).push({ ...body, channel_id, pings: pings(body) });
    return Response.json(message);
  }

  const find = (channel, id) => history.find((message) => message.id === id && message.channel_id === channel);

  async function edit(request, channel_id, id) {
    const [message, body] = [find(channel_id, id), await request.json()];
    if (!message) return refuse(404, 10008, "Unknown Message");
    if (message.author !== BOT) return refuse(403, 50005, "Cannot edit a message authored by another user");
    if (!body.content?.trim() || isBadText(body.content)) return refuse(400, 50035, "Invalid Form Body");
    fake.update(message, { content: body.content });
    fake.previews.push({ ...body, channel_id, pings: pings(body) });
    return Response.json(message);
  }

  function remove(_, channel, id) {
    const message = find(channel, id);
    if (!message) return refuse(404, 10008, "Unknown Message");
    if (message.author !== BOT) return refuse(403, 50013, "Missing Permissions");
    history.splice(history.indexOf(message), 1);
    return new Response(null, { status: 204 });
  }

  fake.limited = () =>
    Response.json(
      { message: "You are being rate limited.", retry_after: bucketMs / 1000, global: false },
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
    if (path === "/guilds/1/threads/active") return threads((thread) => !thread.archived);
    const [, parent] = path.match(/^\/channels\/(\d+)\/threads\/archived\/public$/) ?? [];
    if (parent) return threads((thread) => thread.archived && thread.parent_id === parent);
    const [, channel, what, id] = path.match(/^\/channels\/(\d+)(?:\/(messages|typing)(?:\/(\d+))?)?$/) ?? [];
    if (!channels.has(channel)) return refuse(404, 10003, "Unknown Channel");
    if (!what) return Response.json(describe(channels.get(channel)));
    if (what === "typing") {
      fake.typing.push(channel);
      return new Response(null, { status: 204 });
    }
    const change = { POST: post, PATCH: edit, DELETE: remove }[request.method];
    if (change) return withinLimit(`${request.method} ${channel}`, () => change(request, channel, id));
    if (channel !== DM && fake.lacks.includes("history")) return Response.json([]);
    const limit = Number(query.get("limit") ?? 50);
    if (limit > 100) return refuse(400, 50035, "Invalid Form Body");
    const after = history.filter((m) => m.channel_id === channel && BigInt(m.id) > BigInt(query.get("after") ?? 0));
    const page = query.has("after") ? after.slice(0, limit) : after.slice(-limit);
    return Response.json(page.reverse().map((message) => ({ ...visible(message), guild_id: undefined })));
  }

  const { url } = serve({
    maxRequestBodySize: 64 * MIB,
    async fetch(request, server) {
      const { pathname, searchParams } = new URL(request.url);
      if (pathname.startsWith("/cdn/")) return new Response(await fake.files[pathname.slice(5)]);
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
