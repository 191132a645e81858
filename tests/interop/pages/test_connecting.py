"""Connecting a tool, by a key or a sign-in."""

import httpx
import pytest

from browser.steps import AGENT, GITHUB, LINEAR, ORG, WORKSPACE, notice, set_policy, sign_in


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
