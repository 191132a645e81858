"""Registration, sign-in, refresh and approval at Keycloak."""

import json
import secrets

import pytest

from browser import Browser, chromium
from harness.api import bearer, refusal
from harness.asgi import SERVERS
from harness.oauth import MCP_CLIENT
from harness.process import Background, execute
from harness.realm import CONTROL_URL
from harness.resource import claims

pytestmark = pytest.mark.identity


@pytest.fixture
def tool(deployment, tmp_path):
    """An MCP server that trusts the realm, whose scope `read` names it as the audience."""
    realm = deployment.realm
    command = ["node", SERVERS / "mcp.js", realm.url]
    with Background("mcp", command, tmp_path, env={"NODE_EXTRA_CA_CERTS": deployment.ca}) as server:
        url = server.wait_for_line(r"listening on (\S+)")[1]
        settings = {"included.custom.audience": url, "access.token.claim": "true"}
        mapper = {"name": "tool", "protocol": "openid-connect", "protocolMapper": "oidc-audience-mapper"}
        scope = {"id": secrets.token_hex(8), "name": "read", "protocol": "openid-connect"}
        realm.admin("POST", "/client-scopes", scope | {"protocolMappers": [mapper | {"config": settings}]})
        realm.admin("PUT", f"/default-optional-client-scopes/{scope['id']}")
        yield url
        realm.admin("DELETE", f"/client-scopes/{scope['id']}")
        deployment.api("DELETE", "/v1/agents/scout/tools/sums")


@pytest.fixture
def initial_access(deployment):
    token = deployment.realm.admin("POST", "/clients-initial-access", {"count": 5})["token"]
    return {"issuer": deployment.realm.url, "token": token}


def caller(agent, url):
    credlane = agent.credlane
    return json.loads(execute([*MCP_CLIENT, url], credlane.folder, env=credlane.exports()).stdout)["caller"]


def test_registration_and_install(binary, deployment, sidecar, tool, initial_access, tmp_path):
    install = [
        binary,
        *deployment.admin_flags,
        "tool",
        "install",
        tool,
        "--name=sums",
        "--agent=scout",
        "--json",
    ]
    anonymous = json.loads(execute(install, tmp_path).stdout)
    assert (anonymous["outcome"], anonymous["oauth"]) == ("connect_required", True)

    install += ["--issuer", deployment.realm.url, "--initial-access-token"]
    result = execute(install, tmp_path, stdin=initial_access["token"])
    assert json.loads(result.stdout)["outcome"] == "registered", result.stdout
    user = deployment.realm.admin("GET", f"/users/{caller(sidecar(), tool)}")
    assert user["username"].startswith("service-account-")


def connect(deployment, url, **options):
    asked = {"agent_id": "scout", "tool": "sums", "url": url} | options
    started = deployment.api("POST", "/v1/connections", **asked)
    page = deployment.sign_in(started["authorization_url"])
    assert "is connected" in page.text, page.text
    return deployment.api("GET", f"/v1/connections/{started['id']}")["credential"]


def refreshes(deployment, credential):
    changes = deployment.api("GET", "/v1/changes?limit=200")["items"]
    since = [each for each in changes if each["time"] > credential["updated_at"]]
    own = [each for each in since if each["object"] == credential["name"]]
    return sum(each["action"] == "credential.refreshed" for each in own)


def test_sign_in_and_refresh_with_rotation(deployment, sidecar, tool, initial_access):
    realm = deployment.realm
    [user] = realm.admin("GET", "/users?username=demo&exact=true")
    realm.admin("PUT", "", {"accessTokenLifespan": 6})
    try:
        credential = connect(deployment, tool, initial_access=initial_access)
        agent = sidecar()

        def has_refreshed_twice():
            assert caller(agent, tool) == user["id"]
            return refreshes(deployment, credential) >= 2

        agent.process.wait_until(has_refreshed_twice)
    finally:
        realm.admin("PUT", "", {"accessTokenLifespan": 300})


@pytest.mark.parametrize("who_asks", ["the admin", "Keycloak"])
def test_a_bound_sign_in_is_refreshed_with_its_stored_key(deployment, sidecar, tool, who_asks):
    """A public client's refresh token is bound too, so each refresh shows that the key was kept."""
    realm, client_id = deployment.realm, secrets.token_hex(4)
    attributes = {
        "access.token.lifespan": "4",
        "dpop.bound.access.tokens": str(who_asks == "Keycloak").lower(),
    }
    client = {"clientId": client_id, "publicClient": True, "redirectUris": [f"{CONTROL_URL}/oauth/callback"]}
    realm.admin("POST", "/clients", client | {"attributes": attributes})
    options = {"dpop": True} if who_asks == "the admin" else {}
    credential = connect(deployment, tool, client={"client_id": client_id}, scopes=["openid"], **options)
    assert credential["dpop"] is True

    agent = sidecar()

    def has_refreshed_twice():
        agent.post(tool)
        return refreshes(deployment, credential) >= 2

    agent.process.wait_until(has_refreshed_twice)
    now = deployment.api("GET", f"/v1/scoped-credentials/{credential['id']}")
    assert (now["auth_status"], now["dpop"]) == ("active", True)


def test_a_user_approves_a_delegation_in_chromium(deployment, sidecar, upstream, tmp_path):
    upstream.issuer = CONTROL_URL
    agent, headers = sidecar(), bearer(deployment.realm.user_token())
    reply = agent.get("https://calendar.example.com", headers=headers)
    assert refusal(reply) == (403, "delegation_required")

    with chromium(tmp_path, trusting=deployment.folder / "tls.pem") as address, Browser(address) as browser:
        browser.open(reply.json()["approval_url"])
        browser.fill("Username or email", "demo")
        browser.fill("Password", deployment.realm.user_password)
        browser.click("Sign In")
        browser.wait_for("calendar.example.com")
        browser.click("Approve")
        browser.wait_for("Approved")

    def approved():
        reply = agent.get("https://calendar.example.com", headers=headers)
        return reply.status_code != 403 and reply

    composite = claims(agent.process.wait_until(approved))
    [user] = deployment.realm.admin("GET", "/users?username=demo&exact=true")
    assert (composite["sub"], composite["act"]) == (
        user["id"],
        {"sub": "spiffe://credlane.local/agent/scout"},
    )
