// An MCP server behind Cloudflare's workers-oauth-provider, where one user approves every sign-in.
// It runs on Node, with a map for its KV store. POST /forget ends all access tokens.
import { once } from "node:events";
import { registerHooks } from "node:module";

import { getRequestListener } from "@hono/node-server";
import { WebStandardStreamableHTTPServerTransport as Transport } from "@modelcontextprotocol/sdk/server/webStandardStreamableHttp.js";
import express from "express";

import { tools } from "./mcp_tools.js";

// The library takes only this one base class from the Workers runtime.
const runtime = { url: "data:text/javascript,export class WorkerEntrypoint {}", shortCircuit: true };
registerHooks({ resolve: (name, context, next) => (name === "cloudflare:workers" ? runtime : next(name, context)) });
const { OAuthProvider } = await import("@cloudflare/workers-oauth-provider");

const app = express();
const listener = app.listen(0, "127.0.0.1");
await once(listener, "listening");
const url = new URL(`http://127.0.0.1:${listener.address().port}/mcp`);

const stored = new Map();
const namesFrom = (prefix) => [...stored.keys()].filter((name) => name.startsWith(prefix));
const OAUTH_KV = {
  async get(name, options) {
    const value = stored.get(name)?.value ?? null;
    return (options?.type ?? options) === "json" ? JSON.parse(value) : value;
  },
  put: async (name, value, options) => void stored.set(name, { value, metadata: options?.metadata }),
  delete: async (name) => void stored.delete(name),
  async list({ prefix = "" }) {
    const keys = namesFrom(prefix).map((name) => ({ name, metadata: stored.get(name).metadata }));
    return { keys, list_complete: true };
  },
};

async function approve(request, { OAUTH_PROVIDER }) {
  if (new URL(request.url).pathname !== "/authorize") return new Response(null, { status: 404 });
  const asked = await OAUTH_PROVIDER.parseAuthRequest(request);
  const grant = { userId: "the-one-user", metadata: {}, scope: asked.scope, props: { client: asked.clientId } };
  const { redirectTo } = await OAUTH_PROVIDER.completeAuthorization({ request: asked, ...grant });
  return Response.redirect(redirectTo);
}

async function serveTools(request, _, { props }) {
  if (request.method !== "POST") return new Response(null, { status: 405 });
  const transport = new Transport({ sessionIdGenerator: undefined });
  await tools(props.client).connect(transport);
  return transport.handleRequest(request);
}

const provider = new OAuthProvider({
  apiRoute: "/mcp",
  apiHandler: { fetch: serveTools },
  defaultHandler: { fetch: approve },
  authorizeEndpoint: "/authorize",
  tokenEndpoint: "/token",
  clientRegistrationEndpoint: "/register",
  scopesSupported: ["read"],
  requiredScopes: ["read"],
  resourceMetadata: { resource: url.href, authorization_servers: [url.origin] },
});

app.post("/forget", (_, response) => {
  namesFrom("token:").forEach((name) => stored.delete(name));
  response.sendStatus(204);
});
app.use(getRequestListener((request) => provider.fetch(request, { OAUTH_KV }, { waitUntil() {} })));
console.error(`listening on ${url}`);
