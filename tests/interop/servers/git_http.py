"""A CGI gateway to `git http-backend`, for the repositories in the working folder."""

import asyncio
import os
from asyncio.subprocess import PIPE
from pathlib import Path

from starlette.responses import Response
from starlette.routing import Route


async def backend(request):
    body = await request.body()
    variables = {
        "PATH": os.environ["PATH"],
        "GIT_PROJECT_ROOT": Path.cwd(),
        "GIT_HTTP_EXPORT_ALL": "1",
        "REMOTE_USER": "agent",
        "REQUEST_METHOD": request.method,
        "PATH_INFO": "/" + request.path_params["path"],
        "QUERY_STRING": request.url.query,
        "CONTENT_LENGTH": str(len(body)),
        "CONTENT_TYPE": request.headers.get("content-type", ""),
        "HTTP_CONTENT_ENCODING": request.headers.get("content-encoding", ""),
        "HTTP_GIT_PROTOCOL": request.headers.get("git-protocol", ""),
    }
    git = await asyncio.create_subprocess_exec("git", "http-backend", env=variables, stdin=PIPE, stdout=PIPE)
    output, _ = await git.communicate(body)
    head, _, content = output.partition(b"\r\n\r\n")
    headers = dict(line.split(": ", 1) for line in head.decode().splitlines())
    status = int(headers.pop("Status", "200")[:3])
    return Response(content, status, headers)


ROUTES = [Route("/{path:path}", backend, methods=["GET", "POST"])]
