"""Scopes, tool policy, rotation and delegation, and what each does on the wire."""

import pytest

from browser.steps import (
    AGENT,
    GITHUB,
    LINEAR,
    MAIL,
    ORG,
    SENTRY,
    STRIPE,
    WORKSPACE,
    notice,
    set_policy,
    sign_in,
)
from harness.api import bearer


def test_a_blocked_tool_is_hidden_and_refused(admin, site):
    site.store("org", "stripe", "inherit")
    site.create("agents/scout/tools", tool="stripe", use_inherited=True)
    assert site.sends(STRIPE) == "Bearer org-stripe-key"
    admin.visit(ORG)
    assert admin.table("Tools in use")[0][:2] == ["Stripe", "scout"]
    admin.send("confirm", False)
    set_policy(admin, "Stripe", "blocked")
    assert site.sends(STRIPE) == "Bearer org-stripe-key"
    admin.send("confirm", True)
    set_policy(admin, "Stripe", "blocked")
    assert admin.table("Tool policy") == [["Stripe", "blocked", "org acme", ""]]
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
    assert (tool, actions) == ("Linear required", "CallsConnect")
    assert site.sends(LINEAR) == "credential_unavailable"

    admin.follow("Connect linear")
    admin.fill("API key", "required-key")
    admin.click("Save the key")
    [[tool, _, actions]] = admin.table("Tools")
    assert (tool, actions) == ("Linear required", "Calls")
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
    assert admin.text("#delegations .empty").startswith("No user has let an agent act")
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
