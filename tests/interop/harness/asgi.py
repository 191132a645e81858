"""Serves an ASGI application from servers/ over TLS, with HTTP/1.1, HTTP/2 and WebSocket."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .pki import Leaf
from .process import Background

SERVERS = Path(__file__).parent.parent / "servers"


@contextmanager
def serve_asgi(module: str, leaf: Leaf, folder: Path, *, env=None, prefix=()) -> Iterator[int]:
    """Runs `app` of servers/MODULE.py under Hypercorn, and yields its port on 127.0.0.1."""
    command = [*prefix, "hypercorn", "--workers=0", "--bind=127.0.0.1:0", f"{module}:app"]
    command += ["--certfile", leaf.cert, "--keyfile", leaf.key, "--access-logfile=-"]
    with Background(module, command, folder, env={"PYTHONPATH": SERVERS, **(env or {})}) as server:
        yield int(server.wait_for_line(r"Running on https://127\.0\.0\.1:(\d+)")[1])
