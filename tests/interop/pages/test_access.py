"""Who may see and do what, and text that stays text."""

import httpx

from browser.steps import AGENT, LINEAR, ORG, WORKSPACE
from harness.api import bearer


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
    others = [f"{ORG}/{tab}" for tab in ["routing", "activity", "access"]]
    visitor.follow("Manage org-github")
    assert visitor.count(controls) == 0
    for path in [
        ORG,
        f"{ORG}/members",
        f"{ORG}/delegations",
        WORKSPACE,
        f"{WORKSPACE}/members",
        AGENT,
        *others,
    ]:
        assert (visitor.visit(path), visitor.count(controls)) == (200, 0), path
    assert visitor.visit(f"{ORG}/add") == 403
    assert visitor.visit("/orgs/other") == 403
    assert visitor.visit("/access") == 403


def test_a_token_is_made_shown_once_and_revoked(admin, site):
    admin.follow("Tokens and single sign-on")
    admin.inspect("access-root")
    admin.visit(f"{WORKSPACE}/access")
    admin.fill("Name", "ci")
    admin.fill("Days until it expires", "soon")
    admin.click("Create token")
    assert "whole number" in admin.error_beside("Days until it expires")
    admin.select("Role", "workspace admin")
    admin.fill("Days until it expires", "7")
    admin.click("Create token")
    token = admin.text("#token")
    admin.inspect("access-new-token")

    def status():
        return httpx.get(f"{site.url}/v1/agents", headers=bearer(token), trust_env=False).status_code

    assert status() == 200
    admin.visit(f"{WORKSPACE}/access")
    [[_, role, scope, ends, _]] = admin.table("Tokens")
    assert (role, scope, ends[-3:], admin.count("#token")) == (
        "workspace admin",
        "workspace research",
        "UTC",
        0,
    )
    admin.click("Revoke ci")
    assert status() == 401


def test_an_issuer_and_a_third_party_are_added_and_removed(admin, site):
    admin.visit(f"{ORG}/delegations")
    admin.follow("Trust an issuer")
    admin.fill("Issuer", "https://login.example.test")
    admin.click("Save")
    assert admin.error_beside("Audiences")
    admin.inspect("issuer-form")
    admin.fill("Audiences", "agents")
    admin.click("Save")
    admin.follow("Add a third party")
    for label, text in {
        "Name": "chat",
        "Hosts": "*.chat.example.test",
        "Authorization endpoint": "https://chat.example.test/authorize",
        "Token endpoint": "https://chat.example.test/token",
        "Client id": "credlane",
        "Client secret": "made-up",
    }.items():
        admin.fill(label, text)
    admin.inspect("third-party-form")
    admin.click("Save")
    admin.inspect("trust")
    assert site.get("/v1/third-parties")["items"][0]["client_auth"] == "client_secret_basic"
    assert admin.table("Trusted issuers")[0][:2] == ["https://login.example.test", "agents"]
    admin.click("Remove chat")
    admin.click("Remove https://login.example.test")
    assert site.get("/v1/third-parties")["items"] == site.get("/v1/trusted-issuers")["items"] == []
