// The official MCP client. It starts the server at its argument with few variables, as the SDK does.
// With `--pass`, it passes all of its own.
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";

const env = process.argv.includes("--pass") ? process.env : undefined;
const client = new Client({ name: "interop", version: "1.0.0" });
await client.connect(new StdioClientTransport({ command: "node", args: [process.argv[2]], env }));
console.log((await client.callTool({ name: "whoami" })).content[0].text);
await client.close();
