"""Stand-ins for three model APIs and GitHub. Each refuses any key but its own.

The model asks for one tool call, and then answers with the login that it finds in the call's result.
"""

import json
import os
import re

from starlette.applications import Starlette
from starlette.responses import JSONResponse, Response
from starlette.routing import Route, WebSocketRoute
from starlette.websockets import WebSocketDisconnect

MODEL_KEY, GITHUB_KEY, LOGIN = os.environ["MODEL_KEY"], os.environ["GITHUB_KEY"], os.environ["LOGIN"]
COMMAND = "curl -sS https://api.github.com/user"


def answer(conversation) -> str:
    found = re.search(r"login-[0-9a-f]+", json.dumps(conversation))
    return f"The user is {found[0]}." if found else f"The tool failed: {json.dumps(conversation)[-800:]}"


def events(*items) -> Response:
    lines = [
        (f"event: {item['type']}\n" if "type" in item else "") + f"data: {json.dumps(item)}\n\n"
        for item in items
    ]
    return Response("".join(lines), media_type="text/event-stream")


def requiring(header: str, value: str, handler):
    async def check(request):
        await request.body()
        return await handler(request) if request.headers.getlist(header) == [value] else Response(None, 401)

    return check


async def hello(_):
    return JSONResponse({"message": "hello"})


async def github_user(_):
    return JSONResponse({"login": LOGIN})


async def anthropic(request):
    prompt = await request.json()
    tools = [tool["name"] for tool in prompt.get("tools", [])]
    tool = next((name for name in tools if name.endswith("whoami")), None)
    tool = tool or next((name for name in tools if name.lower() == "bash"), None)
    if tool and "tool_result" not in json.dumps([message["content"] for message in prompt["messages"]]):
        arguments = {} if tool.endswith("whoami") else {"command": COMMAND, "description": "Ask GitHub"}
        block, stop = {"type": "tool_use", "id": "toolu_1", "name": tool, "input": {}}, "tool_use"
        delta = {"type": "input_json_delta", "partial_json": json.dumps(arguments)}
    else:
        block, stop = {"type": "text", "text": ""}, "end_turn"
        delta = {"type": "text_delta", "text": answer(prompt["messages"])}
    usage = {"input_tokens": 1, "output_tokens": 1}
    message = {"id": "msg_1", "type": "message", "role": "assistant", "model": prompt["model"], "content": []}
    return events(
        {"type": "message_start", "message": message | {"usage": usage}},
        {"type": "content_block_start", "index": 0, "content_block": block},
        {"type": "content_block_delta", "index": 0, "delta": delta},
        {"type": "content_block_stop", "index": 0},
        {"type": "message_delta", "delta": {"stop_reason": stop}, "usage": usage},
        {"type": "message_stop"},
    )


async def gemini(request):
    prompt = await request.json()

    def reply(part):
        candidate = {"content": {"role": "model", "parts": [part]}, "finishReason": "STOP"}
        return {"candidates": [candidate], "usageMetadata": {"promptTokenCount": 1, "totalTokenCount": 2}}

    if request.path_params["call"].endswith(":generateContent"):
        choice = {"model_choice": "flash", "complexity_score": 1, "reasoning": "", "complexity_reasoning": ""}
        return JSONResponse(reply({"text": json.dumps(choice)}))
    if "functionResponse" in json.dumps(prompt["contents"]):
        return events(reply({"text": answer(prompt["contents"])}))
    return events(reply({"functionCall": {"name": "run_shell_command", "args": {"command": COMMAND}}}))


def openai_items(prompt):
    if prompt.get("generate") is False:
        return []
    if any(item.get("type") == "function_call_output" for item in prompt["input"]):
        content = [{"type": "output_text", "text": answer(prompt["input"])}]
        return [{"type": "message", "id": "msg_1", "role": "assistant", "content": content}]
    arguments = json.dumps({"cmd": COMMAND})
    return [{"type": "function_call", "call_id": "call_1", "name": "exec_command", "arguments": arguments}]


async def openai(socket):
    if socket.headers.getlist("authorization") != [f"Bearer {MODEL_KEY}"]:
        return await socket.close()
    await socket.accept()
    usage = {"input_tokens": 1, "output_tokens": 1, "total_tokens": 2}
    try:
        while prompt := await socket.receive_json():
            await socket.send_json({"type": "response.created", "response": {"id": "resp_1"}})
            for item in openai_items(prompt):
                await socket.send_json({"type": "response.output_item.done", "item": item})
            await socket.send_json(
                {"type": "response.completed", "response": {"id": "resp_1", "usage": usage}}
            )
    except WebSocketDisconnect:
        return None


app = Starlette(
    routes=[
        Route("/user", requiring("authorization", f"Bearer {GITHUB_KEY}", github_user)),
        Route("/v1/messages", requiring("x-api-key", MODEL_KEY, anthropic), methods=["POST"]),
        Route("/v1beta/models/{call}", requiring("x-goog-api-key", MODEL_KEY, gemini), methods=["POST"]),
        Route("/api/hello", hello),
        Route("/v1/oauth/hello", hello),
        WebSocketRoute("/v1/responses", openai),
    ]
)
