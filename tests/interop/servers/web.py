"""Every HTTP upstream of test_clients.py. Each wants $REAL_KEY in its own form, and never echoes it."""

import base64
import gzip
import json
import os

from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.responses import JSONResponse, Response
from starlette.routing import Mount, Route, Router, WebSocketRoute

import git_http
import models
import packages

KEY = os.environ["REAL_KEY"]


def basic(user):
    return "Basic " + base64.b64encode(f"{user}:{KEY}".encode()).decode()


async def refuse(scope, receive, send):
    # Hypercorn drops an HTTP/2 connection if a request's body arrives after the reply.
    while (await receive()).get("more_body"):
        pass
    await Response(None, 401, {"www-authenticate": 'Basic realm="interop"'})(scope, receive, send)


def guarded(routes, *accepted):
    """Lets in one credential alone, so a placeholder left beside the real key is refused."""
    router = Router(routes)

    async def check(scope, receive, send):
        headers = Headers(scope=scope)
        given = headers.getlist("authorization") + [
            f"x-api-key {key}" for key in headers.getlist("x-api-key")
        ]
        await (router if len(given) == 1 and given[0] in accepted else refuse)(scope, receive, send)

    return check


async def describe(request):
    compress = "gzip" in request.headers.get("accept-encoding", "")
    seen = {"query": request.url.query, "body": (await request.body()).decode(), "gzip": compress}
    body = json.dumps(seen).encode()
    if compress:
        return Response(gzip.compress(body), 200, {"content-encoding": "gzip"}, "application/json")
    return Response(body, media_type="application/json")


async def shout(socket):
    await socket.accept(subprotocol="shout")
    await socket.send_text((await socket.receive_text()).upper())
    await socket.send_bytes((await socket.receive_bytes()).upper())
    await socket.close(4000, "hoarse")


async def create_issue(request):
    return JSONResponse({"number": 7, "title": (await request.json())["title"]}, 201)


BEARER = f"Bearer {KEY}"
API = [Route("/describe", describe, methods=["POST"]), WebSocketRoute("/shout", shout)]
ISSUES = [Route("/acme/app/issues", create_issue, methods=["POST"])]
OPENAI = guarded(models.OPENAI, BEARER)
ANTHROPIC = guarded(models.ANTHROPIC, BEARER, f"x-api-key {KEY}")


async def by_vendor(scope, receive, send):
    """Both live under /v1, and a direct call has no host name to tell them apart."""
    await (ANTHROPIC if "anthropic-version" in Headers(scope=scope) else OPENAI)(scope, receive, send)


app = Starlette(
    routes=[
        Mount("/api", guarded(API, BEARER)),
        Mount("/repos", guarded(ISSUES, BEARER, f"token {KEY}")),
        Mount("/git", guarded(git_http.ROUTES, basic("x-access-token"))),
        Mount("/pypi", guarded(packages.PYPI, basic("__token__"))),
        Mount("/npm", guarded(packages.NPM, BEARER)),
        Mount("/v1", by_vendor),
    ]
)
