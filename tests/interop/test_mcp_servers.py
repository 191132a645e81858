"""Install and sign-in at the authorization servers that are built into the MCP libraries."""

import json
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest

from harness.api import Api
from harness.asgi import SERVERS
from harness.credlane import Credlane
from harness.oauth import MCP_CLIENT, Browser, waiting_for_sign_in
from harness.process import PATIENCE_SECONDS, Background, execute

VENVS = Path(__file__).parents[2] / "target/interop"
COMMANDS = {
    "typescript": ["node", SERVERS / "mcp_typescript.js"],
    "typescript-2025-03-26": ["node", SERVERS / "mcp_typescript.js", "legacy"],
    "python-1": [VENVS / "mcp-1/bin/python", SERVERS / "mcp_python.py"],
    "python-2": [VENVS / "mcp-2/bin/python", SERVERS / "mcp_python.py"],
    "cloudflare": ["node", SERVERS / "mcp_cloudflare.js"],
}


@pytest.fixture
def url(request, tmp_path):
    with Background("mcp", COMMANDS[request.param], tmp_path) as server:
        yield server.wait_for_line(r"listening on (\S+)")[1]


def sign_in(credlane, *arguments):
    with waiting_for_sign_in(credlane, *arguments) as (link, command), Browser() as browser:
        page = browser.visit(link)
        assert "is connected" in page.text, page.text
        assert command.child.wait(PATIENCE_SECONDS) == 0


def forget_access_tokens(url):
    assert httpx.post(httpx.URL(url).join("/forget"), trust_env=False).status_code == 204


def caller(sidecar, url):
    """The OAuth client that the server takes the sidecar's agent for."""
    answers = json.loads(execute([*MCP_CLIENT, url], sidecar.folder, env=sidecar.exports()).stdout)
    assert answers["sum"] == "5"
    return answers["caller"]


@pytest.mark.parametrize("url", COMMANDS, indirect=True)
def test_two_agents_stay_connected_at_once(binary, credlane, url, tmp_path_factory):
    with credlane.serve() as serving, ExitStack() as stack:
        api = Api(credlane, serving)
        api.post("/v1/agents", id="second", workspace_id="default")
        token = api.post("/v1/agents/second/tokens", name="sidecar")["token"]
        second = Credlane(binary, tmp_path_factory.mktemp("second"))
        env = {"CREDLANE_CONTROL_TOKEN": token}
        remote = stack.enter_context(second.serve("--control-url", api.url, env=env))
        remote.process.wait_until(remote.is_ready)

        sign_in(credlane, "install", url, "--agent", "default")
        first_client = caller(credlane, url)
        sign_in(credlane, "install", url, "--agent", "second")
        clients = [caller(credlane, url), caller(second, url)]
        assert clients[0] == first_client != clients[1]

        for _ in range(2):
            forget_access_tokens(url)
            assert [caller(credlane, url), caller(second, url)] == clients

        sign_in(credlane, "connect", url, "--agent", "default")
        assert [caller(credlane, url), caller(second, url)] == clients


@pytest.mark.parametrize(
    ("url", "method"),
    [("typescript", "client_secret_post"), ("cloudflare", "client_secret_basic")],
    indirect=["url"],
)
def test_a_client_with_a_secret_is_registered_on_request(credlane, url, method):
    with credlane.serve():
        sign_in(credlane, "install", url)
        public = caller(credlane, url)
        sign_in(credlane, "connect", url, "--agent", "default", "--client-auth", method)
        forget_access_tokens(url)
        assert caller(credlane, url) != public


@pytest.mark.parametrize("url", ["python-1", "python-2"], indirect=True)
def test_a_step_up_registers_the_new_scopes(credlane, url):
    with credlane.serve() as serving:
        sign_in(credlane, "install", url)
        sign_in(credlane, "connect", url, "--agent", "default", "--scope", "write")
        [install] = Api(credlane, serving).get("/v1/agents/default/tools")["items"]
        assert install["credential"]["scopes"] == ["read", "write"]
        assert caller(credlane, url)
