"""An MCP client that knows no OAuth. It calls the server's first tool, and prints the result."""

import asyncio
import json
import sys

from mcp import Client


async def main(url):
    async with Client(url) as client:
        tool = (await client.list_tools()).tools[0].name
        return {tool: (await client.call_tool(tool, {})).content[0].text}


print(json.dumps(asyncio.run(main(**json.loads(sys.argv[1])))))
