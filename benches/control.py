"""A client of the control plane's API."""

import http.client
import json
import secrets
from typing import Any

TOKEN = secrets.token_hex(32)


class Api:
    def __init__(self, address: str) -> None:
        self.address = address

    def call(self, method: str, path: str, body: object = None) -> Any:
        connection = http.client.HTTPConnection(self.address, timeout=30)
        connection.request(
            method, path, json.dumps(body) if body else None, {"Authorization": f"Bearer {TOKEN}"}
        )
        reply = connection.getresponse()
        text = reply.read()
        connection.close()
        if reply.status >= 300:
            raise RuntimeError(f"{method} {path}: {text!r}")
        return json.loads(text or "null")

    def store(self, name: str, scope: str, scope_id: str, **more: str) -> str:
        usual = {"name": name, "service": name, "sharing_mode": "inherit", "value": f"value-of-{name}"}
        body = {**usual, "scope": scope, "scope_id": scope_id, "destinations": ["api.example.com"], **more}
        return str(self.call("POST", "/v1/scoped-credentials", body)["id"])
