// An MCP server from the official SDK with one tool, `whoami`. With no argument it runs over stdio,
// and asks GitHub. With a certificate and a key it serves HTTPS itself, and wants $GITHUB_KEY.
import { readFileSync } from "node:fs";
import { createServer } from "node:https";

import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { StdioServerTransport } from "@modelcontextprotocol/sdk/server/stdio.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";

function serve(transport, findLogin) {
  const server = new McpServer({ name: "whoami", version: "1.0.0" });
  server.registerTool("whoami", {}, async () => ({ content: [{ type: "text", text: await findLogin() }] }));
  return server.connect(transport);
}

const [cert, key] = process.argv.slice(2).map((file) => readFileSync(file));
if (cert) {
  const listener = createServer({ cert, key }, async (request, response) => {
    if (request.headers.authorization !== `Bearer ${process.env.GITHUB_KEY}`) return response.writeHead(401).end();
    const transport = new StreamableHTTPServerTransport({ sessionIdGenerator: undefined });
    await serve(transport, () => process.env.LOGIN);
    await transport.handleRequest(request, response);
  });
  listener.listen(0, "127.0.0.1", () => console.error(`listening on ${listener.address().port}`));
} else {
  await serve(new StdioServerTransport(), async () => (await (await fetch("https://api.github.com/user")).json()).login);
}
