"""Admins sign in through a real OpenID provider."""

import pytest

from browser.steps import ORG, WORKSPACE, sign_in
from harness.oauth import serve_oidc

MAPS = {
    "operators": "root",
    "platform": "org_admin:acme",
    "lab": "workspace_admin:research",
    "audit": "read_only:org:acme",
}
GROUPS = {f"in-{group}": [group, "everyone"] for group in MAPS} | {
    "in-none": ["everyone"],
    "in-two": ["lab", "audit"],
}


@pytest.fixture(scope="module")
def provider(tmp_path_factory):
    with serve_oidc(tmp_path_factory.mktemp("provider"), groups=GROUPS) as running:
        yield running


@pytest.fixture
def at_provider(visitor, credlane, site, provider):
    client = provider.register(redirect_uris=[f"{site.url}/ui/sso/callback"])
    flags = ["--issuer", provider.url, "--client-id", client["client_id"], "--client-secret"]
    credlane.cli(
        "sso",
        "set",
        *flags,
        *(f"--map={group}={role}" for group, role in MAPS.items()),
        stdin=client["client_secret"],
    )
    visitor.open(site.url)
    visitor.follow("Sign in with SSO")
    return visitor


@pytest.mark.parametrize(
    ("group", "home", "allowed"),
    [
        ("operators", "Orgs", [200, 200, 200]),
        ("platform", "acme org", [403, 200, 200]),
        ("lab", "research workspace", [403, 403, 200]),
        ("audit", "acme org", [403, 403, 403]),
    ],
)
def test_a_group_gives_its_role(at_provider, group, home, allowed):
    sign_in(at_provider, f"in-{group}")
    assert at_provider.text("h1") == home
    assert [at_provider.visit(path) for path in ["/access", f"{ORG}/add", f"{WORKSPACE}/add"]] == allowed


def test_someone_with_no_role_is_told_so(at_provider):
    sign_in(at_provider, "in-none")
    assert "nothing in your groups claim gives you a role" in at_provider.text("role=alert")
    assert "credlane_session" not in [cookie["name"] for cookie in at_provider.send("cookies")]
    at_provider.inspect("sso-no-role")


def test_the_record_names_the_person_in_the_role_that_they_picked(at_provider, site):
    sign_in(at_provider, "in-two")
    at_provider.inspect("sso-choose")
    at_provider.click("workspace admin, workspace research")
    at_provider.follow("Agents")
    at_provider.fill("Id", "new")
    at_provider.click("Create agent")
    assert site.get("/v1/changes")["items"][0]["actor"] == "in-two@example.test (sso in-two)"


def test_the_operator_sees_the_settings_and_who_is_signed_in(at_provider):
    sign_in(at_provider, "in-operators")
    at_provider.follow("Tokens and single sign-on")
    assert at_provider.table("Roles")[1] == ["platform", "org admin", "org acme"]
    assert any(row[0].startswith("in-operators@example.test") for row in at_provider.table("Tokens"))
    at_provider.inspect("access-sso")
