"""Who may see and do what, and text that stays text."""

from browser.steps import AGENT, LINEAR, ORG, WORKSPACE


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
    visitor.follow("Manage org-github")
    assert visitor.count(controls) == 0
    for path in [ORG, f"{ORG}/members", f"{ORG}/delegations", WORKSPACE, f"{WORKSPACE}/members", AGENT]:
        assert (visitor.visit(path), visitor.count(controls)) == (200, 0), path
    assert visitor.visit(f"{ORG}/add") == 403
    assert visitor.visit("/orgs/other") == 403
