"""Tokens from Keycloak, for SVIDs from SPIRE and from credlane."""

import json

import jwt
import pytest

from harness.api import bearer, refusal
from harness.oauth import Browser
from harness.resource import claims

pytestmark = pytest.mark.identity

SCOUT = "spiffe://example.org/ns/agents/sa/scout"
MAIL = "https://mail.example.com"


def unverified(token):
    return jwt.decode(token, options={"verify_signature": False})


def own_token_for(host, scopes=(), **provider):
    """An edit of the page's file, after which `host` gets the agent's own token."""

    def change(config):
        config["providers"].append(config["providers"][0] | {"name": "own"} | provider)
        rule = {"destination": host, "injectionMethod": "client_credentials", "provider": "own"}
        config["environment"]["credentialRouting"] = [rule | {"scopes": list(scopes)}]

    return change


def test_the_page_ends_with_a_call_as_the_agent_and_a_users_token(deployment):
    assert '"preferred_username":"service-account-scout"' in deployment.page.stdout.read_text()
    token = json.loads((deployment.folder / "user.json").read_text())["access_token"]
    assert unverified(token)["preferred_username"] == "demo"


def test_client_credentials_by_a_jwt_svid(sidecar):
    agent = sidecar(own_token_for("mail.example.com"))
    assert claims(agent.get(MAIL))["azp"] == "scout"


def test_client_credentials_by_an_x509_svid(sidecar):
    assert claims(sidecar().get("https://reports.example.com"))["azp"] == "scout-mtls"


def test_an_exchange_gives_a_token_for_the_user(sidecar, deployment, upstream):
    token = deployment.realm.user_token()
    exchanged = claims(sidecar().get(MAIL, headers=bearer(token)))
    assert (exchanged["sub"], exchanged["azp"], exchanged["aud"]) == (unverified(token)["sub"], "scout", MAIL)
    assert upstream.last_token != token


def test_a_refused_exchange_names_both_causes_and_logs_keycloaks_words(sidecar, deployment):
    realm, agent = deployment.realm, sidecar()
    token = realm.user_token()
    with realm.changed(
        realm.client_path("scout"), "attributes", {"standard.token.exchange.enabled": "false"}
    ):
        reply = agent.get(MAIL, headers=bearer(token))
    assert refusal(reply) == (401, "user_token_rejected")
    assert "does not let this client exchange" in reply.json()["detail"]
    assert "not enabled" not in reply.text
    agent.process.wait_for_line("Standard token exchange is not enabled")

    assert refusal(agent.get(MAIL, headers=bearer(token[:-9]))) == (401, "user_token_rejected")
    assert token[-40:-9] not in agent.process.stderr.read_text()


def test_a_token_that_leaks_is_useless_without_the_key(sidecar, deployment, upstream):
    agent = sidecar(own_token_for("mail.example.com", scopes=["openid"], dpop=True))
    assert "jkt" in claims(agent.get(MAIL))["cnf"]
    [seen] = upstream.seen
    token = seen["authorization"].removeprefix("DPoP ")
    with Browser(deployment.ca) as thief:
        for headers in [bearer(token), {"Authorization": f"DPoP {token}", "DPoP": seen["dpop"]}]:
            assert thief.get(deployment.realm.userinfo, headers=headers).status_code == 401


def test_each_request_has_a_proof_of_its_own(sidecar, deployment):
    agent = sidecar()
    for method in ["GET", "GET", "POST"]:
        reply = agent.request(method, f"{deployment.realm.userinfo}?a=1", headers={"DPoP": "the agent's"})
        assert reply.json()["preferred_username"] == "service-account-scout"


def test_a_client_that_must_use_dpop_does_so_unasked(sidecar, deployment):
    realm = deployment.realm
    agent = sidecar(lambda config: config["providers"][1].pop("dpop"))
    with realm.changed(realm.client_path("scout"), "attributes", {"dpop.bound.access.tokens": "true"}):
        assert agent.get(realm.userinfo).json()["preferred_username"] == "service-account-scout"


def test_an_svid_that_is_too_old_for_keycloak_is_told_with_its_age_and_the_settings(sidecar, deployment):
    realm, spiffe_id = deployment.realm, "spiffe://example.org/ns/agents/sa/hourly"
    deployment.spire.register(spiffe_id, "-jwtSVIDTTL", "3600")
    deployment.api("POST", "/v1/agents", id="hourly", workspace_id="research", spiffe_id=spiffe_id)

    def change(config):
        own_token_for("mail.example.com")(config)
        config.update(agent="hourly", identity={"spiffeId": spiffe_id})
        config["environment"]["credentialRouting"][0]["ttl"] = 1

    with realm.changed(realm.client_path("scout"), "attributes", {"jwt.credential.sub": spiffe_id}):
        agent = sidecar(change)
        assert claims(agent.get(MAIL))["azp"] == "scout"
        with realm.changed("/identity-provider/instances/spire", "config", {"fedClientAssertionMaxExp": "1"}):
            detail = agent.process.wait_until(lambda: agent.get(MAIL).json().get("detail"))
    for words in ["invalid_client", "s old, of a life of 3600 s", "jwtSVIDTTL", "fedClientAssertionMaxExp"]:
        assert words in detail


def test_keycloak_accepts_an_svid_that_credlane_issued(sidecar, deployment):
    deployment.api("POST", "/v1/agents", id="pilot", workspace_id="research")
    token = deployment.api("POST", "/v1/agents/pilot/tokens", name="sidecar")["token"]
    agent = sidecar(
        lambda config: config.update(agent="pilot", identity={}), env={"CREDLANE_CONTROL_TOKEN": token}
    )
    assert agent.get(deployment.realm.userinfo).json()["preferred_username"] == "service-account-pilot"


def test_the_svid_itself_is_a_grant(sidecar, deployment):
    """The grant needs an `iss`, and a `jti` unless reuse is allowed."""
    realm = deployment.realm
    settings = {
        "issuer": "https://spire.example.org",
        "jwtAuthorizationGrantEnabled": "true",
        "jwtAuthorizationGrantAssertionReuseAllowed": "true",
        "useJwksUrl": "false",
    }
    [key] = deployment.spire.server("bundle", "show")["jwt_authorities"][-1:]
    settings |= {
        "publicKeySignatureVerifier": key["public_key"],
        "publicKeySignatureVerifierKeyId": key["key_id"],
    }
    provider = {"alias": "workloads", "providerId": "jwt-authorization-grant", "config": settings}
    realm.admin("POST", "/identity-provider/instances", provider)
    link = {"identityProvider": "workloads", "userId": SCOUT, "userName": "scout"}
    person = {"firstName": "Scout", "lastName": "Agent", "email": "scout@example.com"}
    realm.admin(
        "POST", "/users", {"username": "scout", "enabled": True, "federatedIdentities": [link]} | person
    )

    allowed = {
        "oauth2.jwt.authorization.grant.enabled": "true",
        "oauth2.jwt.authorization.grant.idp": "workloads",
    }
    agent = sidecar(own_token_for("mail.example.com", grant="jwt_bearer", clientAuth="spiffe_jwt"))
    with realm.changed(realm.client_path("scout"), "attributes", allowed):
        assert claims(agent.get(MAIL))["preferred_username"] == "scout"
