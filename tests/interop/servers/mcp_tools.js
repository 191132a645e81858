// The tools of every MCP server here: `add`, and `whoami`, which answers with `caller`.
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import { z } from "zod";

export function tools(caller) {
  const server = new McpServer({ name: "interop", version: "1.0.0" });
  const say = (text) => ({ content: [{ type: "text", text: String(text) }] });
  server.registerTool("add", { inputSchema: { a: z.number(), b: z.number() } }, ({ a, b }) => say(a + b));
  server.registerTool("whoami", {}, () => say(caller));
  return server;
}

/** Answers one Express request, whose JSON body is already parsed. */
export async function answer(request, response, caller) {
  const server = tools(caller);
  const transport = new StreamableHTTPServerTransport({ sessionIdGenerator: undefined });
  response.on("close", () => server.close());
  await server.connect(transport);
  await transport.handleRequest(request, response, request.body);
}
