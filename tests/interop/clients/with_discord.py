"""A Discord bot that signs in to the API and the gateway."""

import os

import discord

client = discord.Client(
    intents=discord.Intents.none(), guild_ready_timeout=0, proxy=os.environ["HTTPS_PROXY"]
)


@client.event
async def on_ready():
    print(client.user.name)
    await client.close()


client.run(os.environ["DISCORD_TOKEN"], reconnect=False)
