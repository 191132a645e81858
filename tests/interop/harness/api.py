"""The two ways into a running `serve`: as its admin, and as its agent."""

import ssl

import httpx

from .credlane import Credlane, Serving
from .process import PATIENCE_SECONDS


class Api:
    """The control plane's API. Each call returns the JSON reply, and fails on a refusal."""

    def __init__(self, credlane: Credlane, serving: Serving):
        self.url = f"http://{serving.control}"
        self.token = (credlane.state / "admin.token").read_text().strip()

    def get(self, path: str):
        return self.call("GET", path)

    def post(self, path: str, **body):
        return self.call("POST", path, body)

    def delete(self, path: str):
        return self.call("DELETE", path)

    def call(self, method: str, path: str, body=None):
        with httpx.Client(trust_env=False, timeout=PATIENCE_SECONDS, verify=trusting()) as client:
            headers = {"Authorization": f"Bearer {self.token}"}
            reply = client.request(method, self.url + path, json=body, headers=headers)
        assert reply.is_success, f"{method} {path}: {reply.status_code} {reply.text}"
        return reply.json() if reply.content else None


def through_proxy(credlane: Credlane, serving: Serving) -> httpx.Client:
    """An agent's HTTP client: it knows the proxy and its CA, and holds no credential."""
    return httpx.Client(
        proxy=f"http://{serving.proxy}",
        verify=trusting(credlane.trust / "ca.pem"),
        trust_env=False,
        timeout=PATIENCE_SECONDS,
    )


def trusting(ca=None) -> ssl.SSLContext:
    """Trusts that CA alone, or none."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if ca:
        context.load_verify_locations(ca)
    return context


def bearer(token: str) -> dict[str, str]:
    return {"Authorization": f"Bearer {token}"}


def refusal(reply: httpx.Response) -> tuple[int, str | None]:
    """The status, and the code if credlane refused the request itself."""
    return reply.status_code, reply.headers.get("Credlane-Error")
