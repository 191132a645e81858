"""SVIDs from a Workload API socket, judged by oidc-provider: a JWT as actor, X.509 by mutual TLS."""

from contextlib import contextmanager

import pytest

from harness.api import bearer, refusal, through_proxy
from harness.credlane import loopback_egress
from harness.oauth import TOKEN_EXCHANGE, machine_client, serve_oidc
from harness.resource import HOST, claims
from harness.workload import SPIFFE_ID, Workload

URL = f"https://{HOST}"


@pytest.fixture
def workload(tmp_path_factory, ca):
    return Workload(tmp_path_factory.mktemp("spiffe"), ca)


@pytest.fixture
def issuer(tmp_path, ca, workload):
    # With no `clientId` in the file, the SPIFFE ID is the client id.
    client = machine_client(
        SPIFFE_ID, "tls_client_auth", tls_client_auth_san_uri=SPIFFE_ID, grant_types=[TOKEN_EXCHANGE]
    )
    with serve_oidc(tmp_path, clients=[client], tls=ca, actorBundle=workload.bundle) as issuer:
        yield issuer


@pytest.fixture
def sidecar(credlane, ca, issuer, upstream):
    """Starts `serve`, and gives a call for a user. Each has a new user token, and so needs both SVIDs."""

    @contextmanager
    def start(env=None, **config):
        rule = {"destination": HOST, "injectionMethod": "token_exchange", "resource": URL}
        config["environment"] = {"credentialRouting": [rule]}
        config["providers"] = [{"name": "default", "issuer": issuer.url, "clientAuth": "spiffe_x509"}]
        credlane.configure(config | {"egress": loopback_egress(ca.cert, upstream.ports)})
        with credlane.serve(env=env) as serving, through_proxy(credlane, serving) as agent:

            def call():
                token = issuer.tokens_of("alice", "https://app.test")["access_token"]
                return agent.get(URL, headers=bearer(token))

            yield call, serving.process

    return start


def assert_current_svids(reply, issuer, workload):
    # The bundle holds only the newest JWT key.
    assert claims(reply)["act"] == {"sub": SPIFFE_ID}
    assert issuer.events("token", grant=TOKEN_EXCHANGE)[-1]["certificate"] == workload.cert.read_text()


def recovered(call, process):
    """The first reply after credlane's back-off."""
    return process.wait_until(lambda: (reply := call()).status_code != 502 and reply)


def test_the_socket_is_found_through_the_standard_variable(sidecar, issuer, workload):
    workload.issue()
    with workload.serve(), sidecar(env={"SPIFFE_ENDPOINT_SOCKET": workload.address}) as (call, _):
        assert_current_svids(call(), issuer, workload)


def test_rotated_svids_are_used(sidecar, issuer, workload):
    with workload.serve(), sidecar(identity={"workloadApi": workload.address}) as (call, _):
        for _ in range(3):
            workload.issue()
            assert_current_svids(call(), issuer, workload)


def test_a_restart_of_the_workload_api_is_survived(sidecar, issuer, upstream, workload):
    workload.issue()
    with sidecar(identity={"workloadApi": workload.address}) as (call, process):
        with workload.serve():
            assert_current_svids(call(), issuer, workload)

        reply = call()
        assert refusal(reply) == (502, "token_request_failed")
        assert "Workload API" in reply.json()["detail"]
        assert len(upstream.seen) == 1

        workload.issue()
        with workload.serve():
            assert_current_svids(recovered(call, process), issuer, workload)


def test_no_other_identity_stands_in_until_one_is_issued(sidecar, issuer, workload):
    with workload.serve(), sidecar(identity={"workloadApi": workload.address}) as (call, process):
        assert refusal(call()) == (502, "token_request_failed")
        assert issuer.events("token", grant=TOKEN_EXCHANGE) == []
        workload.issue()
        assert_current_svids(recovered(call, process), issuer, workload)
