"""The official MCP client at 1.x or 2.x, as mcp_call.js."""

import asyncio
import json
import sys

from mcp import ClientSession
from mcp.client.sse import sse_client
from mcp.client.streamable_http import streamable_http_client


async def main(url, name, arguments):
    transport = sse_client if url.endswith("/sse") else streamable_http_client
    async with transport(url) as (reader, writer, *_), ClientSession(reader, writer) as session:
        await session.initialize()
        tools = [tool.name for tool in (await session.list_tools()).tools]
        result = (await session.call_tool(name, json.loads(arguments))).model_dump(by_alias=True)
        await session.send_ping()
    print(json.dumps({"tools": tools, "failed": result["isError"], "text": result["content"][0]["text"]}))


asyncio.run(main(*sys.argv[1:]))
