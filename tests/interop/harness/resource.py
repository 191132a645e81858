"""An upstream that verifies tokens with PyJWT, knowing nothing but their issuer's URL."""

import json
import ssl
from base64 import urlsafe_b64encode
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha256
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread

import httpx
import jwt

from .api import trusting
from .pki import Authority
from .process import PATIENCE_SECONDS

HOST = "api.example.test"


def verify(token: str, issuer: str, audience: str, ca: Path) -> dict:
    """The token's claims, by the keys that the issuer's RFC 8414 metadata leads to."""
    with httpx.Client(verify=trusting(ca), trust_env=False, timeout=PATIENCE_SECONDS) as client:
        metadata = client.get(f"{issuer}/.well-known/oauth-authorization-server").json()
        keys = jwt.PyJWKSet.from_dict(client.get(metadata["jwks_uri"]).json())
    key = keys[jwt.get_unverified_header(token)["kid"]]
    required = {"require": ["exp", "sub"]}
    return jwt.decode(token, key, ["RS256", "ES256"], required, issuer=metadata["issuer"], audience=audience)


def _digest(text: str) -> str:
    return urlsafe_b64encode(sha256(text.encode()).digest()).decode().rstrip("=")


def check_proof(proof: str, token: str, claims: dict):
    """Fails unless the proof is for `token`, and is signed by the key that it is bound to."""
    key = jwt.get_unverified_header(proof)["jwk"]
    members = {name: key[name] for name in ["crv", "kty", "x", "y"]}
    thumbprint = _digest(json.dumps(members, separators=(",", ":")))
    proved = jwt.decode(proof, jwt.PyJWK(key), ["ES256"])
    if (thumbprint, proved["ath"]) != (claims["cnf"]["jkt"], _digest(token)):
        raise jwt.InvalidTokenError("the proof is for another key or token")


class Resource(ThreadingHTTPServer):
    """Answers a GET with the claims of its token, whose audience must be https://HOST."""

    def __init__(self, ca: Authority, hosts):
        super().__init__(("127.0.0.1", 0), _Handler)
        leaf, context = ca.issue(*hosts), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(leaf.cert, leaf.key)
        self.socket = context.wrap_socket(self.socket, server_side=True)
        self.ca, self.ports = ca.cert, dict.fromkeys(hosts, self.server_port)
        self.issuer: str | None = None
        # The hosts that want one fixed key instead.
        self.keys: dict[str, str] = {}
        self.revoked: set[str] = set()
        # The headers of each request. Tokens are not sent back, since credlane would mask them.
        self.seen: list[dict[str, str]] = []

    @property
    def last_token(self) -> str:
        return self.seen[-1]["authorization"].removeprefix("Bearer ")

    def answer(self, headers: dict[str, str]) -> tuple[int, dict]:
        self.seen.append(headers)
        host = headers["host"]
        scheme, _, token = headers.get("authorization", "").partition(" ")
        if host in self.keys:
            return (200 if (scheme, token) == ("Bearer", self.keys[host]) else 401), {}
        if token in self.revoked:
            return 401, {"error": "revoked"}
        try:
            claims = verify(token, self.issuer, f"https://{host}", self.ca)
            if "cnf" in claims:
                check_proof(headers["dpop"], token, claims)
            return (200 if scheme == ("DPoP" if "cnf" in claims else "Bearer") else 401), claims
        except (jwt.PyJWTError, KeyError) as error:
            return 401, {"error": repr(error)}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        headers = {name.lower(): value for name, value in self.headers.items()}
        status, reply = (404, {}) if "/.well-known/" in self.path else self.server.answer(headers)
        body = json.dumps(reply).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


@contextmanager
def serve_resource(ca: Authority, *hosts: str) -> Iterator[Resource]:
    with Resource(ca, hosts) as server:
        Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def claims(reply: httpx.Response) -> dict:
    """What a `Resource` verified."""
    assert reply.status_code == 200, reply.text
    return reply.json()
