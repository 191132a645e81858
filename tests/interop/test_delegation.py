"""The specification's file and the built-in token service, with oidc-provider as the users' issuer."""

import json
import re
from dataclasses import dataclass
from html import unescape
from pathlib import Path

import httpx
import pytest
import yaml

from harness.api import Api, bearer, refusal, through_proxy
from harness.credlane import Serving, loopback_egress
from harness.oauth import Browser, Issuer, serve_oidc
from harness.resource import claims, serve_resource

EXAMPLE = Path(__file__).parents[2] / "config" / "three-models.yaml"
SLACK, GITHUB, INTERNAL = "api.slack.com", "api.github.com", "mcp.internal.example.com"
AUDIENCE = "https://app.test"
AGENT = "spiffe://credlane.local/agent/default"
GRANTS = "/v1/agents/default/delegations"


@dataclass
class Sidecar:
    serving: Serving
    agent: httpx.Client
    api: Api
    issuer: Issuer

    def as_user(self, user, audience=AUDIENCE):
        """A call that the agent can make with that user's token."""
        token = self.issuer.tokens_of(user, audience)["access_token"]
        return lambda: self.agent.get(f"https://{SLACK}/api/auth.test", headers=bearer(token))


@pytest.fixture(scope="module")
def issuer(tmp_path_factory):
    with serve_oidc(tmp_path_factory.mktemp("oidc")) as issuer:
        yield issuer


@pytest.fixture
def upstream(ca):
    with serve_resource(ca, SLACK, GITHUB, INTERNAL) as upstream:
        yield upstream


@pytest.fixture
def sidecar(credlane, ca, issuer, upstream):
    credlane.configure(
        yaml.safe_load(EXAMPLE.read_text()) | {"egress": loopback_egress(ca.cert, upstream.ports)}
    )
    with credlane.serve() as serving, through_proxy(credlane, serving) as agent:
        api = Api(credlane, serving)
        upstream.issuer = api.url
        client = issuer.register(redirect_uris=[f"{api.url}/oauth/callback"])
        flags = ["--audience", AUDIENCE, f"--client-id={client['client_id']}", "--client-secret"]
        credlane.cli("delegation", "issuer", "add", issuer.url, *flags, stdin=client["client_secret"])
        yield Sidecar(serving, agent, api, issuer)


def approval_link(reply):
    assert refusal(reply) == (403, "delegation_required"), reply.text
    return reply.json()["approval_url"]


def decide(link, user, decision="approve"):
    with Browser() as browser:
        page = browser.submit(browser.sign_in(link, user), decision=decision, days="1")
    assert page.status_code == 200, page.text


def test_all_three_rules_of_the_specification(sidecar, upstream):
    upstream.keys[GITHUB] = key = "the-stored-github-token"
    where = {"scope": "org", "scope_id": "default", "sharing_mode": "inherit"}
    sidecar.api.post("/v1/scoped-credentials", **where, name="github-oauth", service="github", value=key)
    assert sidecar.agent.get(f"https://{GITHUB}/user").status_code == 200

    own = claims(sidecar.agent.get(f"https://{INTERNAL}/mcp"))
    assert own["sub"] == AGENT
    assert "act" not in own

    call = sidecar.as_user("alice")
    decide(approval_link(call()), "alice")
    composite = claims(call())
    assert (composite["sub"], composite["act"]) == ("alice", {"sub": AGENT})


def test_an_approval_serves_that_user_alone(sidecar, upstream):
    alice, bob = sidecar.as_user("alice"), sidecar.as_user("bob")
    link = approval_link(alice())
    assert [each["approval_url"] for each in sidecar.api.get(f"{GRANTS}/pending")["items"]] == [link]
    assert upstream.seen == []

    decide(link, "alice")
    assert claims(alice())["sub_id"] == {"format": "iss_sub", "iss": sidecar.issuer.url, "sub": "alice"}
    decide(approval_link(bob()), "bob")
    assert [claims(call())["sub"] for call in [bob, alice, bob]] == ["bob", "alice", "bob"]


def test_the_audit_line_names_user_and_agent(sidecar):
    call, process = sidecar.as_user("alice"), sidecar.serving.process
    decide(approval_link(call()), "alice")
    claims(call())
    process.stop()
    lines = [json.loads(line) for line in process.stdout.read_text().splitlines()]
    [line] = [line for line in lines if line["status"] == 200]
    assert (line["user"], line["agent"], line["host"]) == ("alice", "default", SLACK)


def test_another_user_cannot_approve(sidecar):
    call = sidecar.as_user("alice")
    link = approval_link(call())
    with Browser() as browser:
        page = browser.sign_in(link, "mallory")
        assert page.status_code == 403
        assert "another user" in page.text
        assert browser.post(link, data={"decision": "approve", "days": "1"}).status_code == 403
    assert sidecar.api.get(GRANTS)["items"] == []
    assert approval_link(call()) == link


def test_declining_grants_nothing(sidecar):
    call = sidecar.as_user("alice")
    decide(approval_link(call()), "alice", "decline")
    assert sidecar.api.get(GRANTS)["items"] == []
    assert refusal(call()) == (403, "delegation_required")


def test_a_revocation_applies_to_the_next_request(sidecar, credlane):
    call = sidecar.as_user("alice")
    decide(approval_link(call()), "alice")
    assert claims(call())["sub"] == "alice"
    [grant] = sidecar.api.get(GRANTS)["items"]
    credlane.cli("delegation", "revoke", grant["id"])
    assert refusal(call()) == (403, "delegation_required")


def test_a_token_for_another_audience_or_from_another_issuer_is_rejected(sidecar, tmp_path):
    call = sidecar.as_user("alice")
    decide(approval_link(call()), "alice")
    assert refusal(sidecar.as_user("alice", "https://elsewhere.test")()) == (401, "user_token_rejected")
    with serve_oidc(tmp_path) as sidecar.issuer:
        assert refusal(sidecar.as_user("alice")()) == (401, "user_token_rejected")


def test_a_third_party_gets_each_users_own_token(sidecar, upstream, tmp_path):
    with serve_oidc(tmp_path) as slack:
        upstream.issuer = slack.url
        client = slack.register(redirect_uris=[f"{sidecar.api.url}/oauth/callback"])
        sidecar.api.post(
            "/v1/third-parties",
            org_id="default",
            name="slack",
            destinations=["*.slack.com"],
            # With no resource, oidc-provider's tokens are opaque to the upstream.
            authorization_endpoint=f"{slack.url}/auth?resource=https://{SLACK}",
            token_endpoint=slack.token_endpoint,
            client_id=client["client_id"],
            client_secret=client["client_secret"],
            scopes=["write"],
        )
        calls = {user: sidecar.as_user(user) for user in ["alice", "bob"]}
        for user, call in calls.items():
            with Browser() as browser:
                page = browser.submit(
                    browser.sign_in(approval_link(call()), user), decision="approve", days="1"
                )
                onward = unescape(re.search(r'href="(http[^"]*/auth\?[^"]*)"', page.text)[1])
                assert "Approved" in browser.sign_in(onward, f"{user}-at-slack").text
        for user, call in calls.items():
            assert claims(call())["sub"] == f"{user}-at-slack"
