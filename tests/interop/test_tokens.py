"""Tokens from oidc-provider, which the upstream verifies. Every endpoint is found by discovery."""

import json
from contextlib import contextmanager

import pytest
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from jwt.algorithms import ECAlgorithm, RSAAlgorithm

from harness.api import Api, bearer, refusal, through_proxy
from harness.credlane import loopback_egress
from harness.oauth import APP, TOKEN_EXCHANGE, machine_client, serve_oidc
from harness.resource import HOST, claims
from harness.workload import SPIFFE_ID, Workload

URL = f"https://{HOST}"
# With the characters that Basic and forms each have to escape.
SECRET = "s3cret with+signs:%41&more"
WITH_SECRET = {"clientSecretFrom": {"env": "CLIENT_SECRET"}}
KEYS = {"es256": ec.generate_private_key(ec.SECP256R1()), "rs256": rsa.generate_private_key(65537, 2048)}


@pytest.fixture(scope="module")
def actor_bundle(tmp_path_factory):
    return tmp_path_factory.mktemp("actors") / "bundle.json"


@pytest.fixture(scope="module")
def issuer(tmp_path_factory, ca, actor_bundle):
    def with_key(name, algorithm):
        keys = [algorithm.to_jwk(KEYS[name].public_key(), as_dict=True)]
        return machine_client(name, "private_key_jwt", jwks={"keys": keys})

    methods = ["client_secret_basic", "client_secret_post"]
    clients = [
        *(machine_client(method, method, client_secret=SECRET) for method in methods),
        with_key("es256", ECAlgorithm),
        with_key("rs256", RSAAlgorithm),
        machine_client("mutual", "tls_client_auth", tls_client_auth_san_uri=SPIFFE_ID),
        machine_client("broker", "client_secret_basic", client_secret=SECRET, grant_types=[TOKEN_EXCHANGE]),
    ]
    with serve_oidc(tmp_path_factory.mktemp("oidc"), clients=clients, tls=ca, actorBundle=actor_bundle) as it:
        yield it


@pytest.fixture
def sidecar(credlane, ca, issuer, upstream):
    """Starts `serve` with one rule for the upstream, and gives the agent's client and the API."""

    @contextmanager
    def start(method="client_credentials", *, secret=SECRET, identity=None, **provider):
        config = {"agent": "scout", "egress": loopback_egress(ca.cert, upstream.ports)}
        rule = {"destination": HOST, "injectionMethod": method}
        if provider:
            config["providers"] = [{"name": "corp", "issuer": issuer.url, **provider}]
            rule |= {"provider": "corp", "resource": URL, "scopes": ["read"]}
        else:
            rule["credentialRef"] = "stored"
        if identity:
            config["identity"] = identity
        credlane.configure(config | {"environment": {"credentialRouting": [rule]}})
        with credlane.serve(env={"CLIENT_SECRET": secret}) as up, through_proxy(credlane, up) as agent:
            yield agent, Api(credlane, up)

    return start


@pytest.mark.parametrize("method", ["client_secret_basic", "client_secret_post"])
def test_client_credentials_with_a_secret(sidecar, issuer, method):
    with sidecar(clientId=method, clientAuth=method, **WITH_SECRET) as (agent, _):
        first, second = claims(agent.get(URL)), claims(agent.get(URL, headers=bearer("the agent's own")))
    assert (first["sub"], first["scope"]) == (method, "read")
    assert second == first
    [request] = issuer.events("token", client=method, error=None)
    assert request["basic"] == (method == "client_secret_basic")


def test_a_wrong_secret_is_reported_and_nothing_is_sent(sidecar, upstream):
    with sidecar(secret="not-the-secret", clientId="client_secret_basic", **WITH_SECRET) as (agent, _):
        reply = agent.get(URL)
    assert refusal(reply) == (502, "token_request_failed")
    assert "invalid_client" in reply.text
    assert "not-the-secret" not in reply.text
    assert upstream.seen == []


@pytest.mark.parametrize("name", KEYS)
def test_client_credentials_with_a_private_key(sidecar, upstream, tmp_path, name):
    key = tmp_path / "key.pem"
    key.write_bytes(KEYS[name].private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    with sidecar(clientId=name, clientAuth="private_key_jwt", privateKeyFrom={"file": str(key)}) as (
        agent,
        _,
    ):
        first = claims(agent.get(URL))
        # oidc-provider takes each assertion once, so the second token needs a new one.
        upstream.revoked.add(upstream.last_token)
        second = claims(agent.get(URL))
    assert first["sub"] == second["sub"] == name
    assert first["jti"] != second["jti"]


@pytest.mark.parametrize(
    ("spiffe_id", "outcome"),
    [(SPIFFE_ID, (200, None)), ("spiffe://example.org/agent/other", (502, "token_request_failed"))],
    ids=["registered", "another agent"],
)
def test_client_credentials_with_mutual_tls(sidecar, issuer, ca, tmp_path_factory, spiffe_id, outcome):
    workload = Workload(tmp_path_factory.mktemp("spiffe"), ca)
    workload.issue(spiffe_id)
    identity = {"workloadApi": workload.address}
    with (
        workload.serve(),
        sidecar(identity=identity, clientId="mutual", clientAuth="spiffe_x509") as (agent, _),
    ):
        assert refusal(agent.get(URL)) == outcome
    assert issuer.events("token", client="mutual")[-1]["certificate"] == workload.cert.read_text()


def store(api, issuer, tokens):
    refresh = {
        "refresh_token": tokens["refresh_token"],
        "token_endpoint": issuer.token_endpoint,
        "client_id": APP["client_id"],
        "client_secret": APP["client_secret"],
        "resource": URL,
    }
    where = {"scope": "workspace", "scope_id": "default", "sharing_mode": "inherit", "destinations": [HOST]}
    what = {"name": "stored", "service": "example", "kind": "oauth_token", "value": tokens["access_token"]}
    created = api.post("/v1/scoped-credentials", **where, **what, refresh=refresh)
    return f"/v1/scoped-credentials/{created['id']}"


def test_a_rotated_refresh_token_is_kept_across_restarts(sidecar, issuer, upstream):
    tokens, before = issuer.tokens_of("alice", URL), len(issuer.events("token", grant="refresh_token"))
    with sidecar("sidecar") as (agent, api):
        store(api, issuer, tokens)
        assert claims(agent.get(URL))["sub"] == "alice"
        assert upstream.last_token == tokens["access_token"]
    # Had credlane shown a spent refresh token, oidc-provider would have ended the grant.
    for _ in range(2):
        upstream.revoked.add(upstream.last_token)
        with sidecar("sidecar") as (agent, _):
            assert claims(agent.get(URL))["sub"] == "alice"
    assert [each["error"] for each in issuer.events("token", grant="refresh_token")[before:]] == [None, None]


def test_a_revoked_grant_shows_in_auth_status(sidecar, issuer, upstream):
    tokens = issuer.tokens_of("bob", URL)
    form, app = {"token": tokens["refresh_token"]}, (APP["client_id"], APP["client_secret"])
    issuer.post("/token/revocation", data=form, auth=app).raise_for_status()
    upstream.revoked.add(tokens["access_token"])
    with sidecar("sidecar") as (agent, api):
        credential = store(api, issuer, tokens)
        assert not agent.get(URL).is_success
        assert refusal(agent.get(URL)) == (502, "credential_unavailable")
        assert api.get(credential)["auth_status"] == "needs_reconnect"
    assert len(upstream.seen) == 1


@pytest.fixture
def exchanging(sidecar, actor_bundle):
    with sidecar("token_exchange", clientId="broker", **WITH_SECRET) as (agent, api):
        actor_bundle.write_text(json.dumps(api.get("/v1/spiffe/bundle")))
        yield agent


def test_an_exchange_names_the_user_and_the_agent(exchanging, issuer, upstream):
    tokens = {user: issuer.tokens_of(user, "https://app.test")["access_token"] for user in ["alice", "bob"]}
    for user, token in tokens.items():
        for headers in [bearer(token), {"Credlane-User-Token": token}]:
            verified = claims(exchanging.get(URL, headers=headers))
            assert (verified["sub"], verified["scope"]) == (user, "read")
            assert verified["act"] == {"sub": "spiffe://credlane.local/agent/scout"}
    assert not any(token in str(upstream.seen) for token in tokens.values())


def test_an_exchange_needs_a_genuine_user_token(exchanging, issuer, upstream):
    alice, bob = (issuer.tokens_of(user, "https://app.test")["access_token"] for user in ["alice", "bob"])
    missigned = f"{alice.rpartition('.')[0]}.{bob.rpartition('.')[2]}"
    assert refusal(exchanging.get(URL)) == (401, "user_token_required")
    assert refusal(exchanging.get(URL, headers=bearer(missigned))) == (401, "user_token_rejected")
    assert issuer.events("token")[-1]["detail"] == "signature verification failed"
    assert upstream.seen == []
