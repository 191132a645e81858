// oidc-provider on loopback. Any name signs in, with no password. Each token request and each
// registration becomes a JSON line on standard output. The argument is a JSON file of settings:
//   clients             those registered beforehand
//   scopes              what every resource offers
//   clientCredentials   false leaves that grant out, as most public servers do
//   dpopNonce           true demands a nonce in each DPoP proof
//   tls                 { cert, key, ca }: serve https, and take client certificates from that CA
//   groups              each user's groups, which only the UserInfo endpoint gives
//   actorBundle         a file with the SPIFFE bundle that verifies actors; read at each exchange
import { randomBytes, randomUUID } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import http from "node:http";
import https from "node:https";

import express from "express";
import { createLocalJWKSet, exportJWK, generateKeyPair, jwtVerify, SignJWT } from "jose";
import Provider, { errors } from "oidc-provider";

const TOKEN_EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange";
const ACCESS_TOKEN = "urn:ietf:params:oauth:token-type:access_token";
const JWT = "urn:ietf:params:oauth:token-type:jwt";

const readJson = (path) => JSON.parse(readFileSync(path));
const settings = readJson(process.argv[2]);
const { clients = [], scopes = ["read", "write"], clientCredentials = true, tls, actorBundle } = settings;

const app = express();
const server = tls ? https.createServer(tlsOptions(), app) : http.createServer(app);
await once(server.listen(0, "127.0.0.1"), "listening");
const issuer = `${tls ? "https" : "http"}://127.0.0.1:${server.address().port}`;

const { privateKey, publicKey } = await generateKeyPair("RS256", { extractable: true });
const kid = randomUUID();

const provider = new Provider(issuer, {
  clients,
  scopes: ["openid", "offline_access", ...scopes],
  jwks: { keys: [{ ...(await exportJWK(privateKey)), kid }] },
  cookies: { keys: [randomUUID()] },
  clientAuthMethods: ["client_secret_basic", "client_secret_post", "private_key_jwt", "none"].concat(
    tls ? ["tls_client_auth"] : [],
  ),
  ...(settings.groups && { claims: { groups: ["groups"], email: ["email"] } }),
  findAccount: (_, accountId) => ({
    accountId,
    claims: () => ({ sub: accountId, email: `${accountId}@example.test`, groups: settings.groups?.[accountId] }),
  }),
  // Showing a used refresh token again then ends the whole grant.
  rotateRefreshToken: true,
  features: {
    devInteractions: { enabled: false },
    registration: { enabled: true },
    revocation: { enabled: true },
    dPoP: { enabled: true, ...(settings.dpopNonce && { nonceSecret: randomBytes(32), requireNonce: () => true }) },
    clientCredentials: { enabled: clientCredentials },
    resourceIndicators: {
      enabled: true,
      useGrantedResource: () => true,
      getResourceServerInfo: (_, audience) => ({
        audience,
        scope: scopes.join(" "),
        accessTokenFormat: "jwt",
      }),
    },
    mTLS: {
      enabled: Boolean(tls),
      tlsClientAuth: true,
      getCertificate: (ctx) => ctx.socket.getPeerX509Certificate(),
      certificateAuthorized: (ctx) => ctx.socket.authorized,
      certificateSubjectMatches: (ctx, field, expected) =>
        field === "tls_client_auth_san_uri" &&
        ctx.socket.getPeerX509Certificate().subjectAltName === `URI:${expected}`,
    },
  },
});

function tlsOptions() {
  const files = Object.entries(tls).map(([name, path]) => [name, readFileSync(path)]);
  return { ...Object.fromEntries(files), requestCert: true, rejectUnauthorized: false };
}

// oidc-provider authenticates the client, but has no RFC 8693 of its own.
async function exchange(ctx) {
  const { params, client } = ctx.oidc;
  if (params.subject_token_type !== ACCESS_TOKEN || params.actor_token_type !== JWT) {
    throw new errors.InvalidRequest("the subject must be an access token, and the actor a JWT");
  }
  const refuse = (error) => {
    throw new errors.InvalidRequest(error.message);
  };
  // jose passes over keys whose `use` is not "sig".
  const keys = readJson(actorBundle).keys.filter((key) => key.use === "jwt-svid");
  const bundle = createLocalJWKSet({ keys: keys.map((key) => ({ ...key, use: "sig" })) });
  const user = await jwtVerify(params.subject_token, publicKey, { issuer, typ: "at+jwt" }).catch(refuse);
  const forUs = { audience: issuer, requiredClaims: ["exp"] };
  const actor = await jwtVerify(params.actor_token, bundle, forUs).catch(refuse);
  const claims = { sub: user.payload.sub, act: { sub: actor.payload.sub }, client_id: client.clientId };
  const token = await new SignJWT({ ...claims, iss: issuer, aud: params.resource, scope: params.scope })
    .setProtectedHeader({ alg: "RS256", typ: "at+jwt", kid })
    .setJti(randomUUID())
    .setIssuedAt()
    .setExpirationTime("10m")
    .sign(privateKey);
  ctx.body = { access_token: token, issued_token_type: ACCESS_TOKEN, token_type: "Bearer", expires_in: 600 };
}
const exchanged = ["subject_token", "subject_token_type", "actor_token", "actor_token_type"];
provider.registerGrantType(TOKEN_EXCHANGE, exchange, [...exchanged, "resource", "scope"]);

const record = (event) => console.log(JSON.stringify(event));
const recordGrant = ({ oidc, headers, socket }, error) =>
  record({
    event: "token",
    grant: oidc.params?.grant_type,
    client: oidc.client?.clientId,
    // oidc-provider takes a secret from either place, whichever was registered.
    basic: "authorization" in headers,
    certificate: socket.getPeerX509Certificate?.()?.toString(),
    error: error?.error ?? null,
    detail: error?.error_detail ?? error?.error_description,
  });
provider.on("grant.success", recordGrant);
provider.on("grant.error", recordGrant);
provider.on("registration_create.success", (_, client) =>
  record({ event: "registration", client: client.clientId, grants: client.grantTypes }),
);
provider.on("server_error", (_, error) => console.error(error));

// Sign-in and consent are one page, which loads nothing from elsewhere.
app.get("/interaction/:uid", (_, response) => {
  response.send(`<!doctype html><html lang="en"><title>Sign in</title><h1>Sign in</h1>
    <form method="post"><label>User <input name="login"></label>
    <button name="decision" value="allow">Allow</button>
    <button name="decision" value="deny">Deny</button></form>`);
});
app.post("/interaction/:uid", express.urlencoded(), async (request, response) => {
  const { login: accountId, decision } = request.body;
  if (decision === "deny") return provider.interactionFinished(request, response, { error: "access_denied" });
  const { params } = await provider.interactionDetails(request, response);
  const grant = new provider.Grant({ accountId, clientId: params.client_id });
  grant.addOIDCScope(params.scope ?? "");
  if (params.resource) grant.addResourceScope(params.resource, params.scope ?? "");
  const result = { login: { accountId }, consent: { grantId: await grant.save() } };
  await provider.interactionFinished(request, response, result);
});
app.use(provider.callback());
console.error(`listening on ${issuer}`);
