"""Parts that the tests of the sandbox's files share."""

import socket
from pathlib import Path

MARK = "not-for-the-command"


def with_secret_file(account, path):
    account.configure(
        environment={"credentialRouting": [{"destination": "api.example.test", "credentialRef": "key"}]},
        credentials=[{"name": "key", "valueFrom": {"file": str(path)}}],
    )


def listening(path: Path) -> socket.socket:
    path.parent.mkdir(parents=True, exist_ok=True)
    server = socket.socket(socket.AF_UNIX)
    server.bind(str(path))
    server.listen()
    return server


def connecting(*paths) -> str:
    """A program that prints each path that it can connect to."""
    return (
        f"import socket\nfor path in {[str(path) for path in paths]}:\n"
        "    if socket.socket(socket.AF_UNIX).connect_ex(path) == 0: print(path)"
    )


def await_file(name: str) -> str:
    return f"echo waiting >&2; until [ -e {name} ]; do sleep 0.05; done"
