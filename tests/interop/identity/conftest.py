"""Keycloak, SPIRE and credlane, started by the commands in docs/keycloak-spire.md."""

import re
import secrets
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from harness.api import through_proxy
from harness.credlane import Credlane
from harness.offline import require_only_loopback
from harness.pki import Authority
from harness.process import Background
from harness.realm import CONTROL_URL, Deployment
from harness.resource import serve_resource

ROOT = Path(__file__).parents[3]
HOSTS = ["api.example.com", "reports.example.com", "mail.example.com", "calendar.example.com"]


@pytest.fixture(scope="session")
def deployment(binary):
    # The page's ports are fixed, and nothing here may call home.
    require_only_loopback()
    # SPIRE's sockets need a short path.
    with tempfile.TemporaryDirectory(prefix="credlane-") as temporary:
        folder = Path(temporary)
        shutil.copytree(ROOT / "deploy/keycloak-spire", folder, dirs_exist_ok=True)
        blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/keycloak-spire.md").read_text(), re.DOTALL)
        ending = 'echo "$DEMO_PASSWORD" > demo.password; echo ready >&2; wait'
        (folder / "page.sh").write_text("\n".join(["set -e", *blocks, ending]))
        password = secrets.token_hex()
        env = {
            "PATH": f"{binary.parent}:{ROOT / 'target/interop/bin'}:/usr/bin:/bin",
            "KEYCLOAK": ROOT / "target/interop/keycloak",
            "KC_BOOTSTRAP_ADMIN_USERNAME": "admin",
            "KC_BOOTSTRAP_ADMIN_PASSWORD": password,
        }
        with Background("page", ["bash", "page.sh"], folder, env=env) as page:
            page.wait_for_line("^ready$", patience=600)
            yield Deployment(folder, page, password)


@pytest.fixture
def upstream(deployment, tmp_path):
    """The services that the page's rules are for. They verify Keycloak's tokens."""
    ca = Authority(tmp_path)
    with serve_resource(ca, *HOSTS) as upstream:
        upstream.issuer = deployment.realm.url
        upstream.own_ca, upstream.ca = ca.cert, deployment.ca
        yield upstream


@pytest.fixture
def sidecar(binary, deployment, upstream, tmp_path_factory):
    """Starts a sidecar on the page's file, after `change` has edited it. Gives its agent's client."""
    with ExitStack() as stack:

        def start(change=None, env=None, signs_in=True):
            config = yaml.safe_load((deployment.folder / "scout.yaml").read_text())
            config["egress"]["caFiles"] = [str(deployment.ca), str(upstream.own_ca)]
            config["egress"]["connectTo"] = {
                f"{host}:443": f"127.0.0.1:{port}" for host, port in upstream.ports.items()
            }
            if change:
                change(config)
            credlane = Credlane(binary, tmp_path_factory.mktemp("sidecar"))
            credlane.configure(config)
            env = env or {"SPIFFE_ENDPOINT_SOCKET": deployment.spire.socket}
            serving = stack.enter_context(credlane.serve("--control-url", CONTROL_URL, env=env))
            agent = stack.enter_context(through_proxy(credlane, serving))
            agent.credlane, agent.process, agent.is_ready = credlane, serving.process, serving.is_ready
            if signs_in:
                serving.process.wait_until(serving.is_ready)
            return agent

        yield start
