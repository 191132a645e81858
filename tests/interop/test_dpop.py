"""DPoP at oidc-provider, which demands its nonce in every proof."""

import jwt
import pytest

from harness.api import through_proxy
from harness.credlane import loopback_egress
from harness.oauth import machine_client, serve_oidc
from harness.resource import HOST

URL = f"https://{HOST}"


@pytest.fixture
def issuer(tmp_path):
    usual = {"method": "client_secret_basic", "client_secret": "the-secret"}
    clients = [
        machine_client("free", **usual),
        machine_client("bound", **usual, dpop_bound_access_tokens=True),
    ]
    with serve_oidc(tmp_path, clients=clients, dpopNonce=True) as issuer:
        yield issuer


@pytest.mark.parametrize(
    ("provider", "errors"),
    [
        ({"clientId": "free", "dpop": True}, ["use_dpop_nonce", None]),
        ({"clientId": "bound"}, ["invalid_grant", "use_dpop_nonce", None]),
    ],
    ids=["asked", "demanded"],
)
def test_the_token_is_bound_to_the_key_that_signs_the_proofs(
    credlane, ca, issuer, upstream, provider, errors
):
    rule = {"destination": HOST, "injectionMethod": "client_credentials", "resource": URL}
    usual = {"name": "default", "issuer": issuer.url, "clientSecretFrom": {"env": "SECRET"}}
    config = {"environment": {"credentialRouting": [rule]}, "providers": [usual | provider]}
    credlane.configure(config | {"egress": loopback_egress(ca.cert, upstream.ports)})
    with credlane.serve(env={"SECRET": "the-secret"}) as serving, through_proxy(credlane, serving) as agent:
        assert agent.get(f"{URL}/path?query").json()["client_id"] == provider["clientId"]
    assert [event["error"] for event in issuer.events("token")] == errors
    [seen] = upstream.seen
    assert jwt.decode(seen["dpop"], options={"verify_signature": False})["htu"] == f"{URL}/path"
