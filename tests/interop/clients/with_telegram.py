"""A Telegram bot that posts its own token, and downloads a file."""

import asyncio
import os

from telegram import Bot


async def main():
    async with Bot(os.environ["TELEGRAM_BOT_TOKEN"]) as bot:
        message = await bot.send_message(1, bot.token)
        note = await (await bot.get_file("f")).download_as_bytearray()
        print(bot.first_name, message.text, note.decode(), sep=", ")


asyncio.run(main())
