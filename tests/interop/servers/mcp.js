// An MCP server from the official SDK on loopback, at /mcp. It takes JWT access tokens with the
// scope "read" from the issuer that is its argument, and says so by RFC 9728.
import { once } from "node:events";

import { InvalidTokenError } from "@modelcontextprotocol/sdk/server/auth/errors.js";
import { requireBearerAuth } from "@modelcontextprotocol/sdk/server/auth/middleware/bearerAuth.js";
import {
  getOAuthProtectedResourceMetadataUrl,
  mcpAuthMetadataRouter,
} from "@modelcontextprotocol/sdk/server/auth/router.js";
import express from "express";
import { createRemoteJWKSet, jwtVerify } from "jose";

import { answer } from "./mcp_tools.js";

const issuer = process.argv[2];
const oauthMetadata = await (await fetch(`${issuer}/.well-known/openid-configuration`)).json();
const keys = createRemoteJWKSet(new URL(oauthMetadata.jwks_uri));

const app = express();
const listener = app.listen(0, "127.0.0.1");
await once(listener, "listening");
const url = new URL(`http://127.0.0.1:${listener.address().port}/mcp`);

async function verifyAccessToken(token) {
  const { payload } = await jwtVerify(token, keys, { issuer, audience: url.href }).catch((error) => {
    throw new InvalidTokenError(error.code);
  });
  const { sub, client_id: clientId, scope = "", exp: expiresAt } = payload;
  return { token, clientId, scopes: scope.split(" "), expiresAt, extra: { sub } };
}

app.use(mcpAuthMetadataRouter({ oauthMetadata, resourceServerUrl: url, scopesSupported: ["read"] }));
const guard = requireBearerAuth({
  verifier: { verifyAccessToken },
  requiredScopes: ["read"],
  resourceMetadataUrl: getOAuthProtectedResourceMetadataUrl(url),
});
app.post("/mcp", guard, express.json(), (request, response) => answer(request, response, request.auth.extra.sub));
app.all("/mcp", guard, (_, response) => response.sendStatus(405));
console.error(`listening on ${url}`);
