"""oidc-provider, an MCP server that it protects, and a user who visits them with no real browser."""

import json
import re
import secrets
from base64 import urlsafe_b64encode
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha256
from html import unescape
from pathlib import Path

import httpx

from .api import trusting
from .asgi import SERVERS
from .credlane import FREE_PORTS, Credlane
from .pki import Authority
from .process import PATIENCE_SECONDS, Background

TOKEN_EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange"

MCP_CLIENT = ["node", Path(__file__).parents[1] / "clients" / "mcp.js"]

# The application in which users sign in, and from which an agent gets their tokens.
APP = {
    "client_id": "app",
    "client_secret": "the-app-secret",
    "grant_types": ["authorization_code", "refresh_token"],
    # Nothing listens here: the browser stops short of it.
    "redirect_uris": ["https://app.test/callback"],
}


class Browser(httpx.Client):
    """Keeps cookies, follows redirects and fills in forms."""

    def __init__(self, ca: Path | None = None):
        super().__init__(verify=trusting(ca), trust_env=False, timeout=PATIENCE_SECONDS)

    def visit(self, url) -> httpx.Response:
        return self._follow(self.get(url))

    def submit(self, page: httpx.Response, **fields) -> httpx.Response:
        """Posts the page's only form, with its hidden fields."""
        form = re.search(r"<form[^>]*>", page.text)
        assert form, f"no form at {page.url}: {page.status_code} {page.text}"
        inputs = [_attributes(tag) for tag in re.findall(r"<input[^>]*>", page.text)]
        hidden = {field["name"]: field.get("value", "") for field in inputs if field.get("type") == "hidden"}
        action = page.url.join(_attributes(form[0]).get("action", ""))
        origin = f"{page.url.scheme}://{page.url.netloc.decode()}"
        return self._follow(self.post(action, data=hidden | fields, headers={"Origin": origin}))

    def sign_in(self, url, user: str, decision="allow") -> httpx.Response:
        """Opens a link that leads to oidc-provider, and returns the page on which it all ends."""
        return self.submit(self.visit(url), login=user, decision=decision)

    def _follow(self, reply):
        while reply.next_request and reply.next_request.url.host == "127.0.0.1":
            reply = self.send(reply.next_request)
        return reply


def _attributes(tag):
    return {name: unescape(value) for name, value in re.findall(r'(\w+)="([^"]*)"', tag)}


class Issuer:
    """A running servers/oidc.js."""

    def __init__(self, process: Background, ca: Path | None):
        self.url = process.wait_for_line(r"listening on (\S+)")[1]
        self.token_endpoint = f"{self.url}/token"
        self._process, self._ca = process, ca

    def events(self, event: str, **wanted) -> list[dict]:
        """Its "token" or "registration" events so far, of those that have the `wanted` values."""
        lines = self._process.stdout.read_text().splitlines()
        events = [json.loads(line) for line in lines if line.startswith("{")]
        return [each for each in events if each.items() >= {"event": event, **wanted}.items()]

    def post(self, path: str, **options) -> httpx.Response:
        with Browser(self._ca) as client:
            return client.post(self.url + path, **options)

    def register(self, **metadata) -> dict:
        """A new client, for when its redirect URI is known only once credlane runs."""
        reply = self.post("/reg", json=metadata)
        assert reply.status_code == 201, reply.text
        return reply.json()

    def tokens_of(self, user: str, resource: str) -> dict:
        """The token reply that APP gets when `user` signs in."""
        verifier = secrets.token_urlsafe(32)
        both = {"redirect_uri": APP["redirect_uris"][0], "resource": resource}
        query = both | {
            "client_id": APP["client_id"],
            "response_type": "code",
            "scope": "read offline_access",
            "prompt": "consent",
            "code_challenge": urlsafe_b64encode(sha256(verifier.encode()).digest()).decode().rstrip("="),
            "code_challenge_method": "S256",
        }
        with Browser(self._ca) as browser:
            back = browser.sign_in(httpx.URL(f"{self.url}/auth", params=query), user).next_request.url
        form = {"grant_type": "authorization_code", "code": back.params["code"], "code_verifier": verifier}
        reply = self.post("/token", data=both | form, auth=(APP["client_id"], APP["client_secret"]))
        assert reply.is_success, reply.text
        return reply.json()


@contextmanager
def serve_oidc(folder: Path, *, clients=(), tls: Authority | None = None, **settings) -> Iterator[Issuer]:
    """The settings are those of servers/oidc.js. With `tls`, that CA signs for it and for its clients."""
    settings["clients"] = [APP, *clients]
    if tls:
        leaf = tls.issue("127.0.0.1")
        settings["tls"] = {"cert": leaf.cert, "key": leaf.key, "ca": tls.cert}
    name = f"oidc-{secrets.token_hex(3)}"
    (folder / f"{name}.json").write_text(json.dumps(settings, default=str))
    with Background(name, ["node", SERVERS / "oidc.js", f"{name}.json"], folder) as process:
        yield Issuer(process, tls and tls.cert)


@contextmanager
def serve_mcp(folder: Path, issuer: Issuer) -> Iterator[str]:
    """Yields the URL of a running servers/mcp.js."""
    with Background("mcp", ["node", SERVERS / "mcp.js", issuer.url], folder) as process:
        yield process.wait_for_line(r"listening on (\S+)")[1]


@contextmanager
def waiting_for_sign_in(credlane: Credlane, *arguments) -> Iterator[tuple[str, Background]]:
    """Gives the link that `credlane tool` prints, and the command, which is still running."""
    with credlane.start("tool", *arguments, env=FREE_PORTS) as process:
        yield process.wait_for_line(r"^http://\S+")[0], process


def machine_client(client_id: str, method: str, **metadata) -> dict:
    """The registration of a client that has no browser."""
    usual = {"grant_types": ["client_credentials"], "response_types": [], "redirect_uris": []}
    return {"client_id": client_id, "token_endpoint_auth_method": method} | usual | metadata
