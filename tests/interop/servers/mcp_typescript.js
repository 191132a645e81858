// An MCP server with the TypeScript SDK's own authorization server, which approves every sign-in.
// POST /forget ends all access tokens. With the argument "legacy", it has no RFC 9728 metadata.
import { randomUUID } from "node:crypto";
import { once } from "node:events";

import { InvalidGrantError, InvalidTokenError } from "@modelcontextprotocol/sdk/server/auth/errors.js";
import { requireBearerAuth } from "@modelcontextprotocol/sdk/server/auth/middleware/bearerAuth.js";
import { mcpAuthRouter } from "@modelcontextprotocol/sdk/server/auth/router.js";
import express from "express";

import { answer } from "./mcp_tools.js";

const app = express();
const listener = app.listen(0, "127.0.0.1");
await once(listener, "listening");
const url = new URL(`http://127.0.0.1:${listener.address().port}/mcp`);

const clients = new Map();
const codes = new Map();
const accessTokens = new Map();
const refreshTokens = new Map();

function keep(store, grant) {
  const key = randomUUID();
  store.set(key, grant);
  return key;
}

function redeem(store, client, key) {
  const grant = store.get(key);
  if (grant?.clientId !== client.client_id) throw new InvalidGrantError("unknown or already used");
  store.delete(key);
  const tokens = { access_token: keep(accessTokens, grant), refresh_token: keep(refreshTokens, grant) };
  return { ...tokens, token_type: "bearer", expires_in: 3600 };
}

const provider = {
  clientsStore: {
    getClient: (id) => clients.get(id),
    registerClient: (client) => clients.set(client.client_id, client) && client,
  },
  async authorize(client, { redirectUri, state, scopes, codeChallenge }, response) {
    const code = keep(codes, { clientId: client.client_id, scopes, codeChallenge });
    response.redirect(`${redirectUri}?${new URLSearchParams({ code, state })}`);
  },
  challengeForAuthorizationCode: async (_, code) => codes.get(code)?.codeChallenge,
  exchangeAuthorizationCode: async (client, code) => redeem(codes, client, code),
  exchangeRefreshToken: async (client, token) => redeem(refreshTokens, client, token),
  async verifyAccessToken(token) {
    if (!accessTokens.has(token)) throw new InvalidTokenError("unknown token");
    return { token, ...accessTokens.get(token), expiresAt: Date.now() / 1000 + 60 };
  },
};

const isLegacy = process.argv[2] === "legacy";
if (isLegacy) app.use("/.well-known/oauth-protected-resource", (_, response) => response.sendStatus(404));
const issuerUrl = new URL(url.origin);
app.use(mcpAuthRouter({ provider, issuerUrl, resourceServerUrl: url, scopesSupported: ["read"] }));
const guard = requireBearerAuth({ verifier: provider, requiredScopes: isLegacy ? [] : ["read"] });
app.post("/mcp", guard, express.json(), (request, response) => answer(request, response, request.auth.clientId));
app.all("/mcp", guard, (_, response) => response.sendStatus(405));
app.post("/forget", (_, response) => {
  accessTokens.clear();
  response.sendStatus(204);
});
console.error(`listening on ${url}`);
