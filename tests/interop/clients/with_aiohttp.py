import asyncio
import os
import sys

import aiohttp


async def main():
    headers = {"Authorization": f"Bearer {os.environ['API_KEY']}"}
    # Without trust_env, aiohttp reads no proxy variable.
    async with aiohttp.ClientSession(trust_env=True, raise_for_status=True) as session:
        reply = await session.post(sys.argv[1], data="ping", headers=headers)
        print(await reply.text())


asyncio.run(main())
