"""The official MCP clients call server-everything, under a policy that an admin sets in Chromium."""

import json
from contextlib import ExitStack
from pathlib import Path

import pytest

from browser.steps import notice
from harness.api import Api
from harness.asgi import SERVERS
from harness.oauth import MCP_CLIENT
from harness.process import PATIENCE_SECONDS, Background, execute, free_port

# The server listens on every address.
pytestmark = pytest.mark.offline

SUITE = Path(__file__).parents[1]
VENVS = SUITE.parents[1] / "target/interop"
CLIENTS = {
    "typescript": [*MCP_CLIENT[:-1], SUITE / "clients/mcp_call.js"],
    "python-1": [VENVS / "mcp-1/bin/python", SUITE / "clients/mcp_call.py"],
    "python-2": [VENVS / "mcp-2/bin/python", SUITE / "clients/mcp_call.py"],
}
CALLS = {
    "allow": ["get-*", {"name": "echo", "when": {"/message": ["hello*"]}}],
    "ask": ["get-sum"],
    "deny": ["get-env"],
}


@pytest.fixture(scope="module")
def urls(tmp_path_factory):
    with ExitStack() as stack:
        found = {}
        for transport, path in [("streamableHttp", "mcp"), ("sse", "sse")]:
            port = free_port()
            command = ["mcp-server-everything", transport]
            server = Background(path, command, tmp_path_factory.mktemp(path), env={"PORT": port})
            stack.enter_context(server).wait_for_line(f"port {port}")
            found[path] = f"http://localhost:{port}/{path}"
        yield found


@pytest.fixture
def url(request, urls):
    return urls[getattr(request, "param", "mcp")]


@pytest.fixture
def api(credlane, url):
    credlane.configure({"egress": {"allow": [url.rpartition("/")[0]]}, "limits": {"approvalWait": "2m"}})
    with credlane.serve() as serving:
        api = Api(credlane, serving)
        tool = {"id": "everything", "name": "Everything", "service": "everything", "url": url, "open": True}
        api.post("/v1/catalog", org_id="default", **tool)
        yield api


def require(api, **policy):
    scope = {"scope": "org", "scope_id": "default"}
    api.post("/v1/scoped-tools", tool="everything", enforcement="required", **scope, **policy)


def call(credlane, client, url, name, **arguments):
    command = [*CLIENTS[client], url, name, json.dumps(arguments)]
    return json.loads(execute(command, credlane.folder, env=credlane.exports()).stdout)


@pytest.mark.parametrize("url", ["mcp", "sse"], indirect=True)
@pytest.mark.parametrize("client", CLIENTS)
def test_a_call_is_allowed_hidden_refused_or_held_until_it_is_approved(credlane, api, browser, client, url):
    require(api, calls=CALLS)
    allowed = call(credlane, client, url, "echo", message="hello there")
    assert (allowed["failed"], allowed["text"]) == (False, "Echo: hello there")
    assert {"echo", "get-sum", "get-tiny-image"} <= set(allowed["tools"])
    assert all(name == "echo" or name.startswith("get-") for name in allowed["tools"])
    assert "get-env" not in allowed["tools"]

    refused = call(credlane, client, url, "get-env")
    assert refused["failed"]
    assert "The policy of the org denies `get-env`" in refused["text"]

    command = [*CLIENTS[client], url, "get-sum", '{"a": 2, "b": 3}']
    with Background("agent", command, credlane.folder, env=credlane.exports()) as agent:
        [held] = agent.wait_until(lambda: api.get("/v1/approvals")["items"])
        browser.open(held["approval_url"])
        browser.fill("Control-plane token", api.token)
        browser.click("Sign in")
        assert browser.text("pre >> nth=0") == '{ "a": 2, "b": 3 }'
        browser.click("Approve")
        assert notice(browser).startswith("Approved.")
        assert agent.child.wait(PATIENCE_SECONDS) == 0
    assert json.loads(agent.stdout.read_text())["text"] == "The sum of 2 and 3 is 5."


def test_the_pages_set_policy_from_the_servers_own_list(credlane, api, browser, url):
    browser.open(credlane.cli("ui").stdout.strip())
    browser.visit("/orgs/default")
    browser.select("Tool", "Everything")
    browser.click("Limit its calls")
    browser.select("get-env", "deny")
    browser.select("get-sum", "ask")
    browser.fill("Also deny", 'toggle-*\n{"name": "echo", "when": {"message": "a"}}')
    browser.click("Save call policy")
    assert "JSON pointer" in browser.error_beside("Also deny")
    browser.fill("Also deny", 'toggle-*\n{"name": "echo", "when": {"/message": "secret*"}}')
    browser.fill("Rate limit", "100")
    browser.fill("Per", "1m")
    browser.click("Save call policy")
    browser.inspect("calls-org")

    def stored():
        [policy] = api.get("/v1/scoped-tools?scope=org&scope_id=default")["items"]
        return policy["calls"], policy["rate_limit"]

    denied = ["get-env", "toggle-*", {"name": "echo", "when": {"/message": ["secret*"]}}]
    expected = {"ask": ["get-sum"], "deny": denied}, {"requests": 100, "per": "1m"}
    assert stored() == expected
    browser.click("Save call policy")
    assert stored() == expected

    browser.visit("/workspaces/default/calls/everything")
    browser.select("get-env", "allow")
    browser.select("get-tiny-image", "deny")
    browser.click("Save call policy")
    require(api)
    browser.visit(f"/agents/default?method=POST&url={url}&call=get-sum")
    assert "held for approval" in browser.text("#explain dl")
    browser.inspect("calls-summary")
    browser.follow("Calls to everything")
    in_force = {tool.split()[0]: answer for tool, answer in browser.table("Its tools")}
    assert in_force["get-env"] == "deny by the org"
    assert in_force["get-sum"] == "ask by the org"
    assert in_force["get-tiny-image"] == "deny by the workspace"
    assert in_force["echo"] == "allow or deny by the org, on its arguments"
    assert in_force["get-resource-links"] == "allow"
    browser.inspect("calls-agent")
    assert call(credlane, "typescript", url, "get-env")["failed"]


def test_a_webhook_leads_an_admin_to_a_held_call_which_is_shown_as_text(
    credlane, api, browser, url, tmp_path
):
    require(api, calls={"ask": ["echo"]})
    markup = "<img src=x onerror=alert(1)>"
    with Background("webhook", ["node", SERVERS / "webhook.js"], tmp_path) as receiver:
        port = receiver.wait_for_line(r"listening on (\d+)")[1]
        (tmp_path / "key").write_text(
            credlane.cli("webhook", "add", stdin=f"http://127.0.0.1:{port}/").stdout
        )
        command = [*CLIENTS["typescript"], url, "echo", json.dumps({"message": markup})]
        with Background("agent", command, credlane.folder, env=credlane.exports()) as agent:
            link = receiver.wait_for_line(r"approval.requested (\S+)")[1]
            browser.open(link)
            browser.inspect("approval-link")
            browser.open(credlane.cli("ui").stdout.strip())
            browser.open(link)
            browser.wait_for(markup)
            assert browser.count("main img") == 0
            browser.inspect("approval")
            browser.click("Deny")
            browser.inspect("approvals")
            assert agent.child.wait(PATIENCE_SECONDS) == 0
        receiver.wait_for_line("approval.denied")
    assert "An admin denied this request" in json.loads(agent.stdout.read_text())["text"]
