"""Routing, activity, and what is not in the catalog."""

from browser.steps import AGENT, MAIL, OPENAI, ORG, SENTRY, STRIPE, WORKSPACE, notice, set_policy, sign_in
from harness.process import wait_until

ROUTING = """\
# Mail, for every agent.
environment:
  credentialRouting:
    - destination: mail.example.test
      credentialRef: org-mail
      rateLimit: { requests: 100, per: 1m }
"""


def test_routing_is_previewed_applied_and_shown_on_the_agents_page(admin, site):
    site.store("org", "mail", "inherit", destinations=["mail.example.test"])
    site.call("PUT", "/v1/orgs/acme/routing", {"egress": {"unmatched": "deny", "allow": ["*.example.test"]}})
    admin.visit(f"{WORKSPACE}/routing")
    admin.fill("Routing, as YAML", ROUTING.replace("destination", "destnation"))
    admin.click("Apply")
    assert "4:7: error" in admin.error_beside("Routing, as YAML")
    admin.inspect("routing-error")
    admin.fill("Routing, as YAML", ROUTING)
    admin.click("Preview")
    assert admin.text("pre").startswith("+ rule: {destination: mail.example.test")
    admin.inspect("routing-preview")
    assert site.sends(MAIL) == "destination_denied"

    admin.click("Apply")
    assert admin.table("Rules") == [["mail.example.test", "org-mail", "at most 100 requests in 1m"]]
    admin.inspect("routing")
    assert site.get("/v1/workspaces/research/routing")["yaml"] == ROUTING
    assert site.sends(MAIL) == "Bearer org-mail-key"
    admin.visit(AGENT)
    assert admin.table("Routing rules") == [["mail.example.test", "org-mail", "workspace:research"]]


def test_activity_answers_who_uses_what_and_what_was_refused(admin, site, credlane):
    admin.visit(f"{ORG}/activity")
    admin.inspect("activity-empty")
    site.store("org", "mail", "inherit", destinations=["mail.example.test"], with_rule=True)
    site.store("org", "stripe", "inherit")
    site.store("workspace", "sentry", "inherit", kind="oauth_token", expires_in=3600)
    site.create("scoped-tools", scope="org", scope_id="acme", tool="sentry", enforcement="blocked")
    for url in [MAIL, MAIL, MAIL, SENTRY + "/<b>"]:
        site.sends(url)
    wait_until(lambda: sum(item["count"] for item in site.get("/v1/activity")["items"]) == 4, "the counts")

    admin.visit(f"{ORG}/activity")
    assert admin.text("figcaption").startswith("4 requests in the last 48 hours, 1 refused")
    [[agent, _, version, _]] = admin.table("Sidecars")
    assert f"credlane {version}" == credlane.cli("--version").stdout.strip()
    assert agent == "scout"
    concerns = [(row[0], row[2].split()[0]) for row in admin.table("Credentials to look at")]
    assert concerns == [("workspace-sentry", "expiring"), ("org-stripe", "unused")]
    [[_, _, _, why]] = admin.table("Refusals")
    assert why.startswith("tool blocked The tool sentry is blocked")
    assert ["scout", "org-mail", "mail.example.test", "injected", "3"] in [
        row[:5] for row in admin.table("Use")
    ]
    admin.inspect("activity")

    admin.visit(ORG)
    admin.follow("Manage org-mail")
    assert admin.table("Used by")[0][0] == "scout"
    assert "1 agent used it in the last 30 days" in admin.text("form[data-confirm] p")
    admin.inspect("credential-used")


def test_a_long_list_is_searched_and_paged(admin, site):
    for number in range(30):
        site.store("org", f"service-{number}", "inherit", destinations=["mail.example.test"])
    admin.visit(ORG)
    assert len(admin.table("Credentials")) == 25
    admin.inspect("long-list")
    admin.follow("Next page")
    assert len(admin.table("Credentials")) == 5
    admin.send("locator", "role=searchbox", "fill", "SERVICE-2")
    admin.click("Search")
    assert len(admin.table("Credentials")) == 11


def test_a_key_for_a_built_in_service_comes_with_its_rule(admin, site):
    admin.visit(f"{WORKSPACE}/add")
    admin.fill("Search the catalog", "openai")
    admin.inspect("catalog-search")
    admin.follow("A key for OpenAI")
    admin.fill("API key", "model-key")
    admin.inspect("service-key")
    admin.click("Save the key")
    assert notice(admin).startswith("Saved, with its rule")
    assert site.sends(OPENAI) == "Bearer model-key"


def test_a_key_for_any_host_comes_with_its_rule(admin, site):
    admin.visit(f"{AGENT}/add")
    admin.follow("A key for any host")
    for label, text in {
        "Name": "mail",
        "Hosts": MAIL + "inbox",
        "Text before the key": "Token",
        "API key": "k",
    }.items():
        admin.fill(label, text)
    admin.click("Save the key")
    assert admin.error_beside("Hosts")
    admin.inspect("host-key")
    admin.fill("Hosts", "mail.example.test")
    admin.fill("API key", "mail-key")
    admin.click("Save the key")
    assert admin.table("Routing rules") == [["mail.example.test", "mail", "credential:mail"]]
    assert (site.sends(MAIL), site.sends(STRIPE)) == ("Token mail-key", "destination_denied")


def test_an_agent_gets_a_server_by_its_url(admin, site, mcp):
    admin.visit(f"{AGENT}/add")
    admin.fill("An MCP server's URL", "not a url")
    admin.click("Add the server")
    assert admin.error_beside("An MCP server's URL")
    admin.fill("An MCP server's URL", mcp)
    admin.click("Add the server")
    admin.inspect("connect-by-url")
    admin.click("Sign in with OAuth")
    with admin.popup():
        sign_in(admin, "user-1")
    admin.wait_for("Routing rules")
    assert site.user_at(mcp) == "user-1"


def test_an_org_lists_a_server_by_its_url_and_requires_it(admin, site):
    admin.visit(f"{ORG}/add")
    admin.fill("An MCP server's URL", MAIL + "mcp")
    admin.click("Add the server")
    admin.fill("API key", "mail-key")
    admin.click("Save the key")
    set_policy(admin, "mail.example.test", "required")
    assert site.sends(MAIL + "mcp") == "Bearer mail-key"
