// The "client" that @modelcontextprotocol/conformance runs. All the OAuth is credlane's: this plays
// the operator, the browser, and an agent with no credential. It needs $API, $API_TOKEN and $PROXY, and
// credlane's file in its working folder.
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import http from "node:http";
import { text } from "node:stream/consumers";
import { setTimeout } from "node:timers/promises";

const MAX_SIGN_INS = 3;
const url = process.argv.at(-1);
const { API, API_TOKEN, PROXY, MCP_CONFORMANCE_SCENARIO: scenario } = process.env;
const version = process.env.MCP_CONFORMANCE_PROTOCOL_VERSION ?? "2025-11-25";

// What an operator would have been told beforehand.
const context = JSON.parse(process.env.MCP_CONFORMANCE_CONTEXT ?? "{}");
const { client_id, client_secret, private_key_pem } = context;
const client = client_id && { client_id, client_secret, private_key: private_key_pem };
const isMachineClient = scenario.startsWith("auth/client-credentials");
const client_metadata_url = "https://conformance-test.local/client-metadata.json";
const accept_new_issuer = scenario === "auth/authorization-server-migration";

async function api(path, body) {
  const headers = { authorization: `Bearer ${API_TOKEN}`, "content-type": "application/json" };
  const method = body ? "POST" : "GET";
  const reply = await fetch(API + path, { method, headers, body: JSON.stringify(body) });
  const result = await reply.json();
  if (!reply.ok) throw new Error(`credlane refused: ${result.detail}`);
  return result;
}

async function connect() {
  const asked = { url, agent_id: "default", client, client_metadata_url, accept_new_issuer };
  const { id, authorization_url } = await api("/v1/connections", asked);
  // These servers approve at once, so following redirects is all that a browser has to do.
  await (await fetch(authorization_url)).text();
  const { status, error } = await api(`/v1/connections/${id}`);
  if (status !== "connected") throw new Error(`credlane refused: ${error ?? status}`);
}

/** Writes a rule for the two grants that need one. `issuer` is what credlane's install found. */
async function configure(issuer) {
  const provider = { name: "tool", issuer, clientId: client_id };
  const rule = { destination: new URL(url).origin, provider: "tool", resource: url };
  const file = { providers: [provider], environment: { credentialRouting: [rule] } };
  if (context.valid_jwt) {
    writeFileSync("workload.jwt", context.valid_jwt);
    file.identity = { jwtSvidFile: "workload.jwt" };
    provider.grant = "jwt_bearer";
    rule.injectionMethod = "client_credentials";
  } else {
    writeFileSync("client.secret", client_secret);
    const { idp_issuer, idp_client_id } = context;
    file.providers.push({ name: "idp", issuer: idp_issuer, clientId: idp_client_id, clientAuth: "none" });
    Object.assign(provider, { grant: "id_jag", identityProvider: "idp", clientSecretFrom: { file: "client.secret" } });
    rule.injectionMethod = "token_exchange";
  }
  writeFileSync("credlane.yaml", JSON.stringify(file));
  while ((await api("/v1/agents/default/routing-rules")).items.length === 0) await setTimeout(20);
}

async function send(message) {
  const headers = {
    host: new URL(url).host,
    accept: "application/json, text/event-stream",
    "content-type": "application/json",
    "mcp-protocol-version": version,
    "mcp-method": message.method,
    ...(message.params.name && { "mcp-name": message.params.name }),
    ...(context.idp_id_token && { "credlane-user-token": context.idp_id_token }),
  };
  const request = http.request(PROXY, { method: "POST", path: url, headers });
  const [reply] = await once(request.end(JSON.stringify({ jsonrpc: "2.0", ...message })), "response");
  console.error(message.method, reply.statusCode, await text(reply));
  return reply.statusCode < 300;
}

// By hand, since the SDK's client does not speak revision 2026-07-28.
function conversation() {
  const clientInfo = { name: "interop", version: "1.0.0" };
  const calls = (extra) => [
    { id: 2, method: "tools/list", params: extra },
    { id: 3, method: "tools/call", params: { name: "test-tool", arguments: {}, ...extra } },
  ];
  if (version < "2026") {
    return [
      { id: 1, method: "initialize", params: { protocolVersion: version, capabilities: {}, clientInfo } },
      { method: "notifications/initialized", params: {} },
      ...calls({}),
    ];
  }
  const _meta = {
    "io.modelcontextprotocol/protocolVersion": version,
    "io.modelcontextprotocol/clientInfo": clientInfo,
    "io.modelcontextprotocol/clientCapabilities": {},
  };
  return calls({ _meta });
}

let signIns = 0;
async function signIn() {
  if (++signIns > MAX_SIGN_INS) throw new Error(`still refused after ${MAX_SIGN_INS} sign-ins`);
  await connect();
}

const install = isMachineClient ? { url, client } : { url };
const { outcome, issuer } = await api("/v1/agents/default/tools", install);
if (context.valid_jwt || context.idp_id_token) await configure(issuer);
else if (outcome === "connect_required") await signIn();
for (const message of conversation()) {
  while (!(await send(message))) await signIn();
}
