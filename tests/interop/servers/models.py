"""The streaming endpoints of OpenAI and Anthropic.

After each word a stream waits until the client lists the models. So it ends only if every event reaches
the client while the reply is still open, which shows streaming without a clock.
"""

import asyncio
import json

from starlette.responses import JSONResponse, StreamingResponse
from starlette.routing import Route

receipts = asyncio.Queue()


async def list_models(_):
    receipts.put_nowait(None)
    return JSONResponse({"object": "list", "data": [], "has_more": False})


async def words(prompt):
    for word in prompt["messages"][0]["content"].split():
        yield word.upper()
        await receipts.get()


async def openai_events(prompt):
    async for word in words(prompt):
        chunk = {"object": "chat.completion.chunk", "choices": [{"index": 0, "delta": {"content": word}}]}
        yield f"data: {json.dumps(chunk)}\n\n"
    yield "data: [DONE]\n\n"


async def anthropic_events(prompt):
    def event(kind, **fields):
        return f"event: {kind}\ndata: {json.dumps({'type': kind, **fields})}\n\n"

    usage = {"input_tokens": 1, "output_tokens": 1}
    message = {"id": "msg_1", "type": "message", "role": "assistant", "content": [], "usage": usage}
    yield event("message_start", message=message)
    yield event("content_block_start", index=0, content_block={"type": "text", "text": ""})
    async for word in words(prompt):
        yield event("content_block_delta", index=0, delta={"type": "text_delta", "text": word})
    yield event("content_block_stop", index=0)
    yield event("message_delta", delta={"stop_reason": "end_turn"}, usage=usage)
    yield event("message_stop")


def routes(path, events):
    async def stream(request):
        return StreamingResponse(events(await request.json()), media_type="text/event-stream")

    return [Route(path, stream, methods=["POST"]), Route("/models", list_models)]


OPENAI = routes("/chat/completions", openai_events)
ANTHROPIC = routes("/messages", anthropic_events)
