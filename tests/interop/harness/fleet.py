"""Replicas of the control plane on one database, behind a balancer, and the sidecars that follow them."""

import base64
import json
import secrets
import ssl
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import httpx

from .balancer import Balancer
from .credlane import FREE_PORTS, Credlane, loopback_egress
from .pki import Authority
from .process import PATIENCE_SECONDS, Background

KEYED, OAUTH, LOGIN = (f"{name}.example.test" for name in ["keyed", "oauth", "login"])


def new_master_key() -> str:
    return base64.b64encode(secrets.token_bytes(32)).decode()


def client(ca: Path, **options) -> httpx.Client:
    tls = ssl.create_default_context(cafile=ca)
    return httpx.Client(verify=tls, trust_env=False, timeout=PATIENCE_SECONDS, **options)


@dataclass
class Node:
    """A replica or a sidecar. It may still be starting."""

    process: Background

    @cached_property
    def addresses(self) -> dict:
        return json.loads(self.process.wait_for_line(r'"message":\s*"ready"').string)

    def status(self, path: str) -> httpx.Response:
        return httpx.get(f"http://{self.addresses['status']}{path}", trust_env=False, verify=False)

    def is_ready(self) -> bool:
        return self.status("/readyz").is_success

    def metric(self, name: str) -> float:
        samples = (line.split() for line in self.status("/metrics").text.splitlines())
        return next(float(sample[1]) for sample in samples if sample[0] == f"credlane_{name}")


class Replica(Node):
    @property
    def port(self) -> int:
        return int(self.addresses["control"].rpartition(":")[2])

    @property
    def url(self) -> str:
        return f"https://127.0.0.1:{self.port}"


@dataclass
class Sidecar(Node):
    folder: Path
    http: httpx.Client

    def key_sent(self) -> str:
        """The key that the upstream gets, or the code of the refusal."""
        reply = self.http.get(f"https://{KEYED}/key")
        return reply.headers.get("credlane-error") or reply.json()["backwards"][::-1]

    def wait_for_key(self, key: str) -> bool:
        return self.process.wait_until(lambda: self.key_sent() == key)


class Fleet(ExitStack):
    """Everything that it starts ends with its `with` block. The API is served over TLS."""

    def __init__(self, binary: Path, folder: Path, ca: Authority, database_url: str, upstream_port: int):
        super().__init__()
        self._binary, self._folder, self._ca = binary, folder, ca
        self.egress = loopback_egress(ca.cert, dict.fromkeys([KEYED, OAUTH, LOGIN], upstream_port))
        self.leaf = ca.issue("127.0.0.1")
        self.balancer = self.enter_context(Balancer())
        self.url = f"https://127.0.0.1:{self.balancer.port}"
        self.master_key = folder / "master.key"
        self.master_key.write_text(new_master_key())
        self.env = {
            "CREDLANE_DATABASE_URL": database_url,
            "CREDLANE_MASTER_KEY_FILE": self.master_key,
            "CREDLANE_ADMIN_TOKEN": secrets.token_hex(32),
        }

    def machine(self, **config) -> Credlane:
        """A new folder, with a file that trusts the test's CA."""
        folder = self._folder / f"machine-{len(list(self._folder.glob('machine-*')))}"
        folder.mkdir()
        machine = Credlane(self._binary, folder)
        machine.configure({"egress": self.egress} | config)
        return machine

    def _start(self, machine: Credlane, arguments: list, env: dict) -> Background:
        command = [self._binary, "--state-dir", machine.state, "--log-format", "json", *arguments]
        return self.enter_context(Background(arguments[0], command, machine.folder, env=FREE_PORTS | env))

    def replicas(self, count: int, *flags) -> list[Replica]:
        """Starts them all at once, and adds them to the balancer."""
        arguments = ["control", "--public-url", self.url, *flags]
        arguments += ["--tls-cert", self.leaf.cert, "--tls-key", self.leaf.key]
        machines = [self.machine() for _ in range(count)]
        replicas = [Replica(self._start(machine, arguments, self.env)) for machine in machines]
        self.balancer.backends += [replica.port for replica in replicas]
        return replicas

    def admin(self, replica: Replica | None = None) -> httpx.Client:
        """The API of one replica, or through the balancer."""
        headers = {"authorization": f"Bearer {self.env['CREDLANE_ADMIN_TOKEN']}"}
        url = replica.url if replica else self.url
        return self.enter_context(client(self._ca.cert, base_url=url, headers=headers))

    @cached_property
    def _api(self) -> httpx.Client:
        return self.admin()

    def create(self, path: str, **body) -> dict:
        # A new connection each time, since the last one's replica may be gone.
        reply = self._api.post(f"/v1/{path}", json=body, headers={"connection": "close"})
        assert reply.status_code == 201, reply.text
        return reply.json()

    def store(self, name: str, host: str, value: str, **more) -> str:
        """Stores a credential of the org, and gives its path in the API."""
        place = {"scope": "org", "scope_id": "acme", "sharing_mode": "inherit", "destinations": [host]}
        made = self.create("scoped-credentials", name=name, service=name, value=value, **place, **more)
        return f"/v1/scoped-credentials/{made['id']}"

    def settle(self, key: str) -> str:
        """Makes an org, a workspace and the credential for KEYED, whose path it gives."""
        self.create("orgs", id="acme")
        self.create("workspaces", id="research", org_id="acme")
        return self.store("keyed", KEYED, key)

    def enrol(self, agent: str) -> str:
        """Makes an agent, and gives its sidecar's token."""
        self.create("agents", id=agent, workspace_id="research")
        return self.create(f"agents/{agent}/tokens", name="sidecar")["token"]

    def sidecar(self, token: str | None, *, url=None, ttl="1h", ready=True, **config) -> Sidecar:
        rules = [
            {"destination": host, "credentialRef": name, "ttl": ttl}
            for host, name in [(KEYED, "keyed"), (OAUTH, "oauth")]
        ]
        machine = self.machine(environment={"credentialRouting": rules}, **config)
        env = {"CREDLANE_CONTROL_TOKEN": token} if token else {}
        node = Node(self._start(machine, ["serve", "--control-url", url or self.url], env))
        proxy = f"http://{node.addresses['proxy']}"
        if ready:
            node.process.wait_until(node.is_ready)
        http = self.enter_context(client(machine.trust / "ca.pem", proxy=proxy))
        return Sidecar(node.process, machine.folder, http)
