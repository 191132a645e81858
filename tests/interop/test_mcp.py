"""`credlane tool` with the official SDK's server behind oidc-provider, and the official client."""

import json

import pytest

from harness.credlane import FREE_PORTS
from harness.oauth import MCP_CLIENT, Browser, serve_mcp, serve_oidc, waiting_for_sign_in
from harness.process import PATIENCE_SECONDS, execute


@pytest.fixture
def unattended(tmp_path):
    with serve_oidc(tmp_path) as issuer, serve_mcp(tmp_path, issuer) as url:
        yield issuer, url


@pytest.fixture
def attended(tmp_path):
    """Like most public servers, this one has only the code flow."""
    with serve_oidc(tmp_path, clientCredentials=False) as issuer, serve_mcp(tmp_path, issuer) as url:
        yield issuer, url


def tool(credlane, *arguments):
    return json.loads(credlane.cli("tool", *arguments, "--json", env=FREE_PORTS).stdout)


def answers(caller):
    return {"tools": ["add", "whoami"], "sum": "5", "caller": caller}


def call_through_serve(credlane, url, **options):
    return execute([*MCP_CLIENT, url], credlane.folder, env=credlane.exports(), **options)


def test_an_install_needs_no_manual_step(credlane, unattended):
    issuer, url = unattended
    assert tool(credlane, "install", url)["outcome"] == "registered"
    [registration] = issuer.events("registration")
    assert registration["grants"] == ["client_credentials"]
    assert json.loads(credlane.run(*MCP_CLIENT, url).stdout) == answers(registration["client"])


def test_a_running_sidecar_follows_install_and_uninstall(credlane, unattended):
    issuer, url = unattended
    with credlane.serve():
        for _ in range(2):
            assert tool(credlane, "install", url, "--name", "sums")["outcome"] == "registered"
        [registration] = issuer.events("registration")
        assert json.loads(call_through_serve(credlane, url).stdout) == answers(registration["client"])

        credlane.cli("tool", "uninstall", "sums")
        assert call_through_serve(credlane, url, check=False).returncode != 0


def test_an_install_falls_to_connect(credlane, attended):
    issuer, url = attended
    assert tool(credlane, "install", url)["outcome"] == "connect_required"
    assert issuer.events("registration") == []

    with waiting_for_sign_in(credlane, "install", url) as (link, command), Browser() as browser:
        assert "is connected" in browser.sign_in(link, "alice").text
        assert command.child.wait(PATIENCE_SECONDS) == 0
    assert json.loads(credlane.run(*MCP_CLIENT, url).stdout) == answers("alice")


def test_a_connection_at_the_workspace_is_inherited(credlane, attended):
    _, url = attended
    with credlane.serve():
        credlane.cli("tool", "add", "sums", url)
        connect = waiting_for_sign_in(credlane, "connect", "sums", "--workspace", "default")
        with connect as (link, command), Browser() as browser:
            browser.sign_in(link, "bob")
            assert command.child.wait(PATIENCE_SECONDS) == 0
        assert tool(credlane, "install", "sums", "--use-inherited")["outcome"] == "inherited"
        assert json.loads(call_through_serve(credlane, url).stdout) == answers("bob")


def test_a_denied_sign_in_leaves_nothing(credlane, attended):
    _, url = attended
    with waiting_for_sign_in(credlane, "connect", url) as (link, command), Browser() as browser:
        browser.sign_in(link, "alice", decision="deny")
        assert command.child.wait(PATIENCE_SECONDS) == 1
    assert "access_denied" in command.stderr.read_text()
    assert tool(credlane, "list")["items"] == []
