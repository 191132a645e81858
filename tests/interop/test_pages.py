"""An operator uses the Integrations pages in Chromium, and the proxy does what the pages said."""

from pathlib import Path

import httpx
import pytest

from browser import Browser, chromium
from browser.site import SCOPE_IDS, Site
from harness.api import bearer
from harness.credlane import loopback_egress
from harness.oauth import serve_mcp, serve_oidc
from harness.process import Background

GITHUB, LINEAR = "https://api.githubcopilot.com/mcp/", "https://mcp.linear.app/mcp"
STRIPE, SENTRY = "https://mcp.stripe.com/", "https://mcp.sentry.dev/mcp"
MAIL = "https://mail.example.test/"
KEYED_HOSTS = [httpx.URL(url).host for url in [GITHUB, LINEAR, STRIPE, SENTRY, MAIL]]
ORG, WORKSPACE, AGENT = "/orgs/acme", "/workspaces/research", "/agents/scout"


@pytest.fixture(scope="module")
def driver(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("chromium")) as address:
        yield address


@pytest.fixture(scope="module")
def ports(ca, tmp_path_factory):
    leaf = ca.issue(*KEYED_HOSTS)
    command = ["node", Path(__file__).parent / "browser/upstream.js", leaf.cert, leaf.key]
    with Background("upstream", command, tmp_path_factory.mktemp("upstream")) as upstream:
        yield dict.fromkeys(KEYED_HOSTS, int(upstream.wait_for_line(r"listening on (\d+)")[1]))


@pytest.fixture(scope="module")
def issuer(tmp_path_factory):
    # Without that grant, a tool can only be connected by someone who signs in.
    with serve_oidc(tmp_path_factory.mktemp("oidc"), clientCredentials=False) as running:
        yield running


@pytest.fixture(scope="module")
def mcp(issuer, tmp_path_factory):
    with serve_mcp(tmp_path_factory.mktemp("mcp"), issuer) as url:
        yield url


@pytest.fixture
def rules():
    return []


@pytest.fixture
def site(credlane, ca, ports, rules):
    file = {"environment": {"credentialRouting": rules}, "egress": loopback_egress(ca.cert, ports)}
    credlane.configure(SCOPE_IDS | {"agent": "scout"} | file)
    with credlane.serve() as serving:
        yield Site(credlane, serving)


@pytest.fixture
def visitor(driver, site):
    """A browser that is not signed in. Any console or CSP error fails the test."""
    with Browser(driver) as browser:
        yield browser
        assert browser.send("takeComplaints") == []


@pytest.fixture
def admin(visitor, credlane, site):
    assert visitor.open(credlane.cli("ui").stdout.strip()) == 200
    return visitor


def notice(browser):
    return browser.text(".notice[role=status]")


def sign_in(browser, user):
    browser.fill("User", user)
    browser.click("Allow")


def set_policy(browser, tool, policy):
    browser.select("Tool", tool)
    browser.select("Policy", policy)
    browser.click("Set policy")


def test_the_link_signs_in_once(visitor, credlane, site):
    link = credlane.cli("ui").stdout.strip()
    visitor.open(link)
    assert visitor.text("h1") == "Orgs"
    visitor.inspect("orgs")
    [cookie] = visitor.send("cookies")
    assert (cookie["httpOnly"], cookie["sameSite"]) == (True, "Lax")
    assert visitor.visit("/agents/nobody") == 404
    visitor.inspect("not-found")

    visitor.visit("")
    visitor.click("Sign out")
    visitor.visit(ORG)
    assert visitor.text("h1") == "Sign in"
    visitor.inspect("sign-in")
    assert visitor.open(link) == 401
    assert "already used" in visitor.text("role=alert")
    visitor.fill("Control-plane token", "not-a-token")
    visitor.click("Sign in")
    assert visitor.error_beside("Control-plane token")
    visitor.inspect("sign-in-error")


def test_an_api_key_connects_github_for_a_whole_org(admin, site):
    site.create("agents", id="triage", workspace_id="research")
    admin.follow("acme")
    admin.inspect("org-empty")
    admin.follow("Connect a tool")
    admin.inspect("catalog")
    admin.fill("Search the catalog", "no such tool")
    assert admin.text(".empty").startswith("No tool matches")
    admin.fill("Search the catalog", "pull req")
    assert admin.texts(".catalog h3") == ["GitHub"]
    admin.follow("Connect GitHub")
    assert admin.texts("fieldset strong") == ["inherit", "enforce", "isolated"]
    assert admin.texts("fieldset .badge") == ["2 agents", "2 agents", "0 agents"]
    admin.click("Save the key")
    assert admin.error_beside("API key") == "Paste the key."
    admin.inspect("connect-error")
    admin.choose("inherit")
    admin.fill("API key", "whole-org-key")
    admin.click("Save the key")
    assert notice(admin).startswith("Connected")
    assert admin.table("Credentials") == [["github", "github", "inherit", "active", "Manage"]]
    assert "whole-org-key" not in admin.send("html")

    admin.visit(AGENT)
    admin.follow("+ Add tool")
    admin.click("Add GitHub")
    admin.inspect("connect-inherited")
    admin.click("Use this credential")
    assert "inherited from the org" in admin.table("Tools")[0][1]
    assert site.sends(GITHUB) == "Bearer whole-org-key"


def test_the_oauth_popup_connects_and_reconnects(admin, site, mcp):
    site.create("catalog", org_id="acme", id="wiki", name="Wiki", service="wiki", url=mcp)
    admin.visit(f"{AGENT}/add")
    admin.click("Add Wiki")
    admin.click("Sign in with OAuth")
    admin.wait_for("Waiting for you to sign in")
    admin.inspect("waiting")
    with admin.popup():
        sign_in(admin, "user-1")
    admin.wait_for("Routing rules")
    assert notice(admin).startswith("Connected")
    assert site.user_at(mcp) == "user-1"

    admin.follow("Manage wiki")
    admin.inspect("credential-oauth")
    admin.follow("Reconnect")
    admin.inspect("reconnect")
    admin.send("forget", "_session")
    admin.click("Sign in with OAuth")
    with admin.popup():
        sign_in(admin, "user-2")
    admin.wait_for("Routing rules")
    assert site.user_at(mcp) == "user-2"


def test_an_org_signs_in_with_a_client_of_its_own(admin, site, issuer, mcp):
    client = issuer.register(redirect_uris=[f"{site.url}/oauth/callback"])
    site.create("catalog", org_id="acme", id="wiki", name="Wiki", service="wiki", url=mcp)
    admin.visit(f"{ORG}/add/wiki")
    admin.expand("Use my own OAuth client")
    admin.fill("Client id", client["client_id"])
    admin.fill("Client secret", client["client_secret"])
    admin.inspect("own-client")
    admin.press("Enter")
    with admin.popup():
        sign_in(admin, "user-1")
    admin.wait_for("Tool policy")
    assert issuer.events("token", client=client["client_id"], error=None)
    set_policy(admin, "Wiki", "required")
    assert site.user_at(mcp) == "user-1"


def test_a_sign_in_that_cannot_start_says_so(admin, site):
    admin.visit(f"{ORG}/add/linear")
    site.stop()
    admin.click("Sign in with OAuth")
    admin.wait_for("did not answer")
    assert admin.text("role=alert").endswith("try again.")
    assert all("net::ERR_" in complaint for complaint in admin.send("takeComplaints"))


def test_a_denied_sign_in_says_so_and_stores_nothing(admin, site, mcp):
    site.create("catalog", org_id="acme", id="wiki", name="Wiki", service="wiki", url=mcp)
    admin.visit(f"{ORG}/add/wiki")
    admin.click("Sign in with OAuth")
    with admin.popup(closes=False):
        admin.click("Deny")
        assert admin.text("h1") == "That did not work"
    admin.wait_for("The sign-in failed")
    assert "access_denied" in admin.text("role=alert")
    admin.inspect("sign-in-failed")
    admin.follow("Integrations")
    assert admin.table("Credentials") == []


def test_a_server_with_no_oauth_asks_for_a_key(admin, site):
    admin.visit(f"{ORG}/add/linear")
    admin.choose("enforce")
    admin.click("Sign in with OAuth")
    admin.wait_for("offers no OAuth sign-in")
    assert admin.error_beside("API key").endswith("give a key.")
    admin.fill("API key", "fallback-key")
    admin.click("Save the key")
    assert admin.table("Credentials") == [["linear", "linear", "enforce", "active", "Manage"]]


def test_an_agents_own_key_overrides_an_inherited_one_until_the_tool_is_removed(admin, site):
    site.store("org", "linear", "inherit")
    admin.visit(f"{AGENT}/add")
    admin.click("Add Linear")
    admin.fill("API key", "own-key")
    admin.click("Save the key")
    assert admin.text(".winner .tier") == "AGENT"
    assert admin.text(".tiers s") == "org-linear"
    assert site.sends(LINEAR) == "Bearer own-key"
    admin.click("Remove linear")
    assert admin.text(".winner .tier") == "ORG"
    with pytest.raises(httpx.ProxyError, match="destination_denied"):
        site.request(LINEAR)


def test_connect_is_skipped_under_an_enforced_credential(admin, site):
    site.store("workspace", "github", "inherit")
    admin.visit(f"{ORG}/add/github")
    admin.choose("enforce")
    admin.fill("API key", "enforced-key")
    admin.click("Save the key")

    admin.visit(WORKSPACE)
    admin.inspect("workspace")
    [overridden] = [row for row in admin.table("Credentials") if row[1] == "workspace-github"]
    assert "overridden" in " ".join(overridden)
    admin.visit(f"{WORKSPACE}/add/github")
    assert "enforced by the org" in admin.text(".notice")
    assert admin.count("input[type=password]") == 0
    admin.inspect("connect-skipped")

    admin.visit(f"{AGENT}/add")
    admin.click("Add GitHub")
    assert "Connect was skipped, because a credential is enforced" in notice(admin)
    assert "enforced by the org" in admin.table("Tools")[0][1]
    assert admin.text(".tiers s") == "workspace-github"
    assert site.sends(GITHUB) == "Bearer enforced-key"


def test_a_blocked_tool_is_hidden_and_refused(admin, site):
    site.store("org", "stripe", "inherit")
    site.create("agents/scout/tools", tool="stripe", use_inherited=True)
    assert site.sends(STRIPE) == "Bearer org-stripe-key"
    admin.visit(ORG)
    set_policy(admin, "Stripe", "blocked")
    assert admin.table("Tool policy") == [["Stripe", "blocked", "org acme"]]
    admin.inspect("org")

    admin.visit(WORKSPACE)
    set_policy(admin, "Stripe", "required")
    assert "org acme has stripe as blocked" in admin.error_beside("Policy")
    admin.inspect("policy-conflict")
    admin.visit(AGENT)
    assert admin.table("Tools") == []
    admin.follow("+ Add tool")
    offered = admin.texts(".catalog h3")
    assert "GitHub" in offered
    assert "Stripe" not in offered
    assert admin.visit(f"{AGENT}/add/stripe") == 403
    assert site.sends(STRIPE) == "tool_blocked"

    admin.visit(ORG)
    set_policy(admin, "Stripe", "no policy")
    assert site.sends(STRIPE) == "Bearer org-stripe-key"


def test_a_required_tool_is_installed_and_cannot_be_removed(admin, site):
    admin.visit(AGENT)
    admin.inspect("agent-empty")
    admin.visit(WORKSPACE)
    set_policy(admin, "Linear", "required")
    admin.visit(AGENT)
    [[tool, _, actions]] = admin.table("Tools")
    assert (tool, actions) == ("Linear required", "Connect")
    assert site.sends(LINEAR) == "credential_unavailable"

    admin.follow("Connect linear")
    admin.fill("API key", "required-key")
    admin.click("Save the key")
    [[tool, _, actions]] = admin.table("Tools")
    assert (tool, actions) == ("Linear required", "")
    admin.follow("+ Add tool")
    assert admin.text(".catalog li:has(.badge) h3") == "Linear"
    admin.inspect("catalog-agent")
    assert site.sends(LINEAR) == "Bearer required-key"


def test_rotating_and_revoking_reach_the_proxy_and_the_record(admin, site):
    site.store("org", "github", "inherit")
    site.create("agents/scout/tools", tool="github", use_inherited=True)
    assert site.sends(GITHUB) == "Bearer org-github-key"
    admin.visit(ORG)
    admin.follow("Manage org-github")
    assert "org-github-key" not in admin.send("html")
    admin.click("Rotate")
    assert admin.error_beside("New value") == "Paste the new value."
    admin.inspect("credential-error")
    admin.fill("New value", "rotated-key")
    admin.click("Rotate")
    assert notice(admin).startswith("Rotated")

    admin.follow("Manage org-github")
    admin.send("confirm", False)
    admin.click("Revoke")
    assert site.sends(GITHUB) == "Bearer rotated-key"
    admin.send("confirm", True)
    admin.click("Revoke")
    assert admin.table("Credentials") == []
    assert site.sends(GITHUB) == "credential_unavailable"

    admin.follow("Changes")
    admin.inspect("changes")
    assert [what for _, _, what, _ in admin.table("Changes")[:4]] == [
        "credential revoked: org-github",
        "credential rotated: org-github",
        "tool installed: github",
        "credential created: org-github",
    ]
    assert "rotated-key" not in admin.send("html")


def test_creating_a_workspace_and_an_agent(admin, site):
    admin.follow("acme")
    admin.follow("Workspaces")
    admin.fill("Id", "support")
    admin.click("Create workspace")
    admin.fill("Id", "not a slug")
    admin.click("Create workspace")
    assert admin.error_beside("Id")
    assert admin.focused() == 'textbox "Id" [invalid]: not a slug'
    admin.inspect("workspaces-error")
    assert admin.texts(".notice") == []

    admin.follow("support")
    admin.follow("Agents")
    assert admin.text(".empty").startswith("No agents yet")
    admin.inspect("agents-empty")
    admin.fill("Id", "scout")
    admin.click("Create agent")
    assert "scout" in admin.error_beside("Id")
    admin.fill("Id", "triage")
    admin.click("Create agent")
    admin.follow("triage")
    assert admin.texts(".trail > *") == ["Orgs", "acme", "support", "triage"]


def test_an_agents_page_says_why(admin, site):
    site.store("workspace", "github", "inherit", name="research-github")
    site.store("org", "github", "enforce", name="acme-github")
    site.store("org", "linear", "inherit", name="acme-linear")
    site.store("workspace", "linear", "isolated", name="scout-linear", agent_id="scout")
    site.create("scoped-tools", scope="org", scope_id="acme", tool="github", enforcement="required")
    site.create("scoped-tools", scope="org", scope_id="acme", tool="stripe", enforcement="blocked")
    site.create("agents/scout/tools", tool="linear")
    site.store("workspace", "sentry", "inherit", name="research-sentry")
    site.create("agents/scout/tools", tool="sentry", use_inherited=True)
    sent = [site.sends(url) for url in [SENTRY, LINEAR, STRIPE, GITHUB]]
    assert sent == [
        "Sentry-Bearer research-sentry-key",
        "Bearer scout-linear-key",
        "tool_blocked",
        "Bearer acme-github-key",
    ]

    admin.visit(AGENT)
    assert admin.texts(".winner strong") == ["acme-github", "scout-linear", "research-sentry"]
    assert admin.texts(".tiers s") == ["research-github", "acme-linear"]
    assert len(admin.table("Routing rules")) == 3
    assert [row[2:] for row in admin.table("Recent requests")] == [
        ["injected acme-github", "200"],
        ["refused tool_blocked", "403"],
        ["injected scout-linear", "200"],
        ["injected research-sentry", "200"],
    ]
    admin.fill("URL", "http://")
    admin.click("Explain")
    assert admin.error_beside("URL")
    admin.inspect("explain-error")
    admin.select("Method", "POST")
    admin.fill("URL", GITHUB)
    admin.click("Explain")
    answer = dict(zip(admin.texts("#explain dt"), admin.texts("#explain dd"), strict=True))
    assert answer["Credential"].startswith("acme-github for github, enforced by the org")
    assert answer["Overrides"].startswith("research-github")
    admin.inspect("agent")


@pytest.mark.parametrize(
    "rules",
    [[{"destination": "mail.example.test", "injectionMethod": "token_exchange", "scopes": ["mail.read"]}]],
)
def test_a_user_approves_a_delegation_and_an_admin_revokes_it(admin, site, issuer):
    service = MAIL.rstrip("/")
    client = issuer.register(redirect_uris=[f"{site.url}/oauth/callback"])
    secrets = {key: client[key] for key in ["client_id", "client_secret"]}
    site.create(
        "trusted-issuers", org_id="acme", issuer=issuer.url, audiences=["https://scout.test"], **secrets
    )
    as_user = {"headers": bearer(issuer.tokens_of("user-1", "https://scout.test")["access_token"])}
    admin.visit(f"{ORG}/delegations")
    assert admin.text(".empty").startswith("No user has let an agent act")
    admin.inspect("delegations-empty")

    assert site.sends(MAIL, **as_user) == "delegation_required"
    [pending] = site.get("/v1/agents/scout/delegations/pending")["items"]
    admin.open(pending["approval_url"])
    sign_in(admin, "user-1")
    assert admin.texts("dd") == ["scout in acme / research", "user-1", service, "mail.read"]
    admin.inspect("approval")
    admin.click("Approve")
    assert admin.text("h1") == "Approved"
    admin.inspect("approved")
    assert site.sends(MAIL, **as_user).startswith("Bearer ey")

    admin.visit(f"{ORG}/delegations")
    [grant] = admin.table("Delegations")
    assert grant[:4] == [f"user-1 {issuer.url}", "scout", service, "mail.read"]
    admin.inspect("delegations")
    admin.click(f"Revoke user-1 at {service}")
    assert admin.table("Delegations") == []
    assert site.sends(MAIL, **as_user) == "delegation_required"


def test_html_in_a_catalog_entry_is_text(admin, site):
    name = '<img src=x onerror="alert(1)"><b>Wiki</b>'
    entry = {"id": "wiki", "service": "wiki", "url": f"{LINEAR}/wiki", "description": f'">{name}'}
    site.create("catalog", org_id="acme", name=name, **entry)
    admin.visit(f"{AGENT}/add?q=wiki")
    assert admin.texts(".catalog h3, .catalog p") == [name, f'">{name}']
    assert admin.count("main img, main b") == 0
    admin.click(f"Add {name}")
    assert admin.text("h2") == f"Connect {name}"
    assert admin.count("main img, main b") == 0
    admin.inspect("connect-html")
    admin.fill("API key", "wiki-key")
    admin.click("Save the key")
    assert admin.table("Tools")[0][0] == name


def test_a_read_only_token_sees_no_controls(visitor, site):
    site.store("org", "github", "inherit")
    site.create("agents/scout/tools", tool="github", use_inherited=True)
    site.create("orgs", id="other")
    token = site.create("tokens", name="auditor", role="read_only", scope="org", scope_id="acme")["token"]
    visitor.open(site.url)
    visitor.fill("Control-plane token", token)
    visitor.click("Sign in")
    assert visitor.text("h1") == "acme org"
    controls = "main form[method=post], main a[href*='/add']"
    visitor.follow("Manage org-github")
    assert visitor.count(controls) == 0
    for path in [ORG, f"{ORG}/members", f"{ORG}/delegations", WORKSPACE, f"{WORKSPACE}/members", AGENT]:
        assert (visitor.visit(path), visitor.count(controls)) == (200, 0), path
    assert visitor.visit(f"{ORG}/add") == 403
    assert visitor.visit("/orgs/other") == 403


def test_connecting_by_keyboard_alone(admin, site):
    admin.tab_to("acme")
    admin.press("Enter")
    admin.wait_for("Tool policy")
    admin.tab_to("Connect a tool")
    admin.press("Enter")
    admin.wait_for("Choose a tool")
    admin.send("type", "linear")
    admin.tab_to("Connect Linear")
    admin.press("Enter")
    admin.wait_for("Choose how it is shared")
    admin.tab_to("inherit")
    admin.press("ArrowDown")
    admin.tab_to("API key")
    admin.send("type", "typed-key")
    admin.press("Enter")
    admin.wait_for("Tool policy")
    assert admin.table("Credentials") == [["linear", "linear", "enforce", "active", "Manage"]]
    site.create("agents/scout/tools", tool="linear")
    assert site.sends(LINEAR) == "Bearer typed-key"
