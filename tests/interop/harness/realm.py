"""What an operator does to the Keycloak, SPIRE and control plane of docs/keycloak-spire.md."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import httpx

from .api import bearer
from .oauth import Browser
from .process import Background, execute

KEYCLOAK_URL = "https://127.0.0.1:8443"
CONTROL_URL = "https://127.0.0.1:8422"
PROGRAMS = Path(__file__).parents[3] / "target/interop/bin"


class Realm:
    def __init__(self, ca: Path, admin_password: str, user_password: str):
        self.url = f"{KEYCLOAK_URL}/realms/agents"
        self.userinfo = f"{self.url}/protocol/openid-connect/userinfo"
        self.user_password = user_password
        self._ca, self._admin_password = ca, admin_password

    def user_token(self) -> str:
        return self._token("agents", "app", "demo", self.user_password)

    def admin(self, method: str, path: str, body=None):
        token = self._token("master", "admin-cli", "admin", self._admin_password)
        with Browser(self._ca) as client:
            url = f"{KEYCLOAK_URL}/admin/realms/agents{path}"
            reply = client.request(method, url, json=body, headers=bearer(token))
        assert reply.is_success, f"{method} {path}: {reply.status_code} {reply.text}"
        return reply.json() if reply.content else None

    def client_path(self, client_id: str) -> str:
        [client] = self.admin("GET", f"/clients?clientId={client_id}")
        return f"/clients/{client['id']}"

    @contextmanager
    def changed(self, path: str, section: str, settings: dict) -> Iterator[None]:
        """Lays `settings` over one section of an object, for as long as the block lasts."""
        before = self.admin("GET", path)
        self.admin("PUT", path, before | {section: before[section] | settings})
        try:
            yield
        finally:
            self.admin("PUT", path, before | {section: dict.fromkeys(settings, "") | before[section]})

    def _token(self, realm, client_id, user, password):
        form = {"grant_type": "password", "client_id": client_id, "username": user, "password": password}
        with Browser(self._ca) as client:
            reply = client.post(f"{KEYCLOAK_URL}/realms/{realm}/protocol/openid-connect/token", data=form)
        assert reply.is_success, reply.text
        return reply.json()["access_token"]


class Spire:
    def __init__(self, folder: Path, page: Background):
        self.socket = f"unix://{folder}/spire/agent.sock"
        self._folder, self._page = folder, page

    def server(self, *arguments):
        where = ["-socketPath", self._folder / "spire/server.sock", "-output", "json"]
        return json.loads(execute([PROGRAMS / "spire-server", *arguments, *where], self._folder).stdout)

    def register(self, spiffe_id: str, *flags):
        """Gives this user one more SPIFFE ID, and waits until the agent serves it."""
        whose = ["-parentID", "spiffe://example.org/node", "-selector", f"unix:uid:{os.getuid()}"]
        self.server("entry", "create", "-spiffeID", spiffe_id, *whose, *flags)
        self._page.wait_until(lambda: self.jwt(spiffe_id, "anyone"))

    def jwt(self, spiffe_id: str, audience: str) -> str | None:
        command = [PROGRAMS / "spire-agent", "api", "fetch", "jwt", "-output", "json"]
        command += ["-socketPath", self.socket.removeprefix("unix://")]
        command += ["-spiffeID", spiffe_id, "-audience", audience]
        result = execute(command, self._folder, check=False)
        return json.loads(result.stdout)[0]["svids"][0]["svid"] if result.returncode == 0 else None


class Deployment:
    def __init__(self, folder: Path, page: Background, admin_password: str):
        self.folder, self.page, self.ca = folder, page, folder / "ca.pem"
        self.realm = Realm(self.ca, admin_password, (folder / "demo.password").read_text().strip())
        self.spire = Spire(folder, page)
        self.admin_flags = ["--config", folder / "control.yaml", "--state-dir", folder / "control"]

    def api(self, method: str, path: str, **body):
        token = (self.folder / "control/admin.token").read_text().strip()
        with Browser(self.ca) as client:
            reply = client.request(method, CONTROL_URL + path, json=body or None, headers=bearer(token))
        assert reply.is_success, f"{method} {path}: {reply.status_code} {reply.text}"
        return reply.json() if reply.content else None

    def sign_in(self, link: str) -> httpx.Response:
        with Browser(self.ca) as browser:
            return browser.submit(browser.visit(link), username="demo", password=self.realm.user_password)
