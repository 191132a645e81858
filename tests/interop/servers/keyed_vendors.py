"""Stand-ins for GitHub, Google, Slack, Telegram and Discord. Each checks the real signature or key."""

import base64
import json
import os
import secrets
from urllib.parse import parse_qsl

import jwt
from starlette.applications import Starlette
from starlette.responses import JSONResponse, Response
from starlette.routing import Route, WebSocketRoute

KEY, PUBLIC_KEY = os.environ["KEY"], os.environ["PUBLIC_KEY"]
BOT = {"id": "42", "username": "the-bot", "discriminator": "0", "avatar": None}
GOOGLE_TOKEN_URL = "https://oauth2.googleapis.com/token"
# What each token that was handed out is for.
issued = {}


def issue(grant) -> str:
    token = f"issued-{secrets.token_hex()}"
    issued[token] = grant
    return token


def grant_of(request):
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    if scheme == "Basic":
        token = base64.b64decode(token).decode().removeprefix("x-access-token:")
    return issued.get(token)


async def installation_token(request):
    assertion = request.headers["authorization"].removeprefix("Bearer ")
    jwt.decode(assertion, PUBLIC_KEY, ["RS256"], issuer="1", options={"require": ["iat", "exp"]})
    return JSONResponse({"token": issue(await request.json()), "expires_at": "2999-01-01T00:00:00Z"}, 201)


async def repository(request):
    name = request.path_params["name"]
    if name not in (grant_of(request) or {}).get("repositories", []):
        return JSONResponse({"message": "Not Found"}, 404)
    return JSONResponse({"name": name, "description": json.dumps(grant_of(request)["permissions"])})


async def references(request):
    return Response(f"{'1' * 40}\trefs/heads/main\n") if grant_of(request) else Response(None, 401)


async def google_token(request):
    form = dict(parse_qsl((await request.body()).decode()))
    claims = jwt.decode(form["assertion"], PUBLIC_KEY, ["RS256"], audience=GOOGLE_TOKEN_URL)
    return JSONResponse({"access_token": issue(claims), "expires_in": 3599, "token_type": "Bearer"})


async def buckets(request):
    if not (grant := grant_of(request)):
        return Response(None, 401)
    return JSONResponse(
        {"items": [{"name": f"{request.query_params['project']} {grant['iss']} {grant['scope']}"}]}
    )


async def slack(request):
    form = dict(parse_qsl((await request.body()).decode()))
    # As at Slack, a token in the form wins.
    token = form.get("token", request.headers.get("authorization", "").removeprefix("Bearer "))
    return JSONResponse({"ok": token == KEY, "text": form.get("text"), "had_field": "token" in form})


async def telegram(request):
    if request.path_params["token"] != KEY:
        return JSONResponse({"ok": False, "description": "Unauthorized"}, 401)
    form = dict(parse_qsl((await request.body()).decode()))
    results = {
        "getMe": {"id": 42, "is_bot": True, "first_name": "the-bot"},
        "getFile": {"file_id": "f", "file_unique_id": "f", "file_path": "note.txt"},
        "sendMessage": {
            "message_id": 1,
            "date": 1,
            "chat": {"id": 1, "type": "private"},
            "text": form.get("text"),
        },
    }
    return JSONResponse({"ok": True, "result": results[request.path_params["method"]]})


async def telegram_file(request):
    return Response("a note", 200 if request.path_params["token"] == KEY else 401)


async def discord(request):
    if request.headers.get("authorization") != f"Bot {KEY}":
        return JSONResponse({"message": "401: Unauthorized"}, 401)
    application = {"id": "1", "name": "app", "description": "", "icon": None, "verify_key": "", "owner": BOT}
    return JSONResponse(BOT | application | {"bot_public": False, "bot_require_code_grant": False})


async def gateway(socket):
    await socket.accept()
    await socket.send_json({"op": 10, "d": {"heartbeat_interval": 41250}})
    while (message := await socket.receive_json())["op"] != 2:
        await socket.send_json({"op": 11})
    if message["d"]["token"] != KEY:
        return await socket.close(4004)
    ready = {"user": BOT, "guilds": [], "session_id": "s", "resume_gateway_url": "wss://gateway.discord.gg"}
    await socket.send_json(
        {"op": 0, "s": 1, "t": "READY", "d": ready | {"application": {"id": "1", "flags": 0}}}
    )
    async for _ in socket.iter_text():
        await socket.send_json({"op": 11})
    return None


app = Starlette(
    routes=[
        Route("/app/installations/2/access_tokens", installation_token, methods=["POST"]),
        Route("/repos/acme/{name}", repository),
        Route("/acme/docs.git/info/refs", references),
        Route("/token", google_token, methods=["POST"]),
        Route("/storage/v1/b", buckets),
        Route("/api/v10/{path:path}", discord),
        Route("/api/{method}", slack, methods=["POST"]),
        Route("/bot{token}/{method}", telegram, methods=["POST"]),
        Route("/file/bot{token}/note.txt", telegram_file),
        WebSocketRoute("/", gateway),
    ]
)
