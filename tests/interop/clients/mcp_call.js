// The official MCP client. Prints the tools at a URL, and the result of one call: URL TOOL ARGUMENTS.
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { SSEClientTransport } from "@modelcontextprotocol/sdk/client/sse.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";

const [url, name, json] = process.argv.slice(2);
const Transport = url.endsWith("/sse") ? SSEClientTransport : StreamableHTTPClientTransport;
const client = new Client({ name: "interop", version: "1.0.0" });
await client.connect(new Transport(new URL(url)));
const tools = (await client.listTools()).tools.map((tool) => tool.name);
const result = await client.callTool({ name, arguments: JSON.parse(json) });
await client.ping();
console.log(JSON.stringify({ tools, failed: result.isError ?? false, text: result.content[0].text }));
await client.close();
