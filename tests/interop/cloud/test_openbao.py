"""Secrets from a real OpenBao."""

import json
import secrets
import threading
import time
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import jwt
import pytest
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from harness.api import Api, refusal, through_proxy
from harness.credlane import loopback_egress
from harness.process import Background, free_port
from harness.resource import serve_resource

pytestmark = pytest.mark.offline

HOST, OTHER = "api.example.test", "other.example.test"
URL = f"https://{HOST}"
FROM_VARIABLE = {"tokenFrom": {"env": "BAO"}}


class Bao:
    def __init__(self, process, url, root):
        self.process, self.url, self.root = process, url, root

    def call(self, path, **body):
        reply = httpx.post(
            f"{self.url}/v1/{path}", json=body, headers={"X-Vault-Token": self.root}, trust_env=False
        )
        assert reply.is_success, f"{path}: {reply.text}"
        return reply.json() if reply.content else None

    def token(self, **options):
        return self.call("auth/token/create", policies=["agents"], **options)["auth"]["client_token"]


@pytest.fixture
def bao(tmp_path):
    address, root = f"127.0.0.1:{free_port()}", secrets.token_hex()
    command = ["bao", "server", "-dev", f"-dev-listen-address={address}", "-dev-no-store-token"]
    with Background("bao", command, tmp_path, env={"BAO_DEV_ROOT_TOKEN_ID": root}) as process:
        process.wait_until(lambda: "Root Token" in process.stdout.read_text())
        bao = Bao(process, f"http://{address}", root)
        paths = ["secret/data/agents/*", "old/*", "teams/a/data/*"]
        bao.call(
            "sys/policies/acl/agents",
            policy="".join(f'path "{path}" {{capabilities=["read"]}}\n' for path in paths),
        )
        bao.call("secret/data/agents/api", data={"token": "first-value", "note": "unused"})
        yield bao


@pytest.fixture
def upstream(ca):
    with serve_resource(ca, HOST, OTHER) as upstream:
        upstream.keys.update({HOST: "first-value", OTHER: "plain-value"})
        yield upstream


@pytest.fixture
def start(credlane, bao, ca, upstream):
    """Starts a sidecar whose rule for HOST takes its key from OpenBao. Gives its agent's client."""
    with ExitStack() as stack:

        def start(auth, token="", path="secret/agents/api"):
            rules = [
                {"destination": HOST, "credentialRef": "api"},
                {"destination": OTHER, "credentialRef": "plain"},
            ]
            source = {"vault": {"path": path, "key": "token"}, "ttl": "1s"}
            credlane.configure(
                {
                    "environment": {"credentialRouting": rules},
                    "credentials": [
                        {"name": "api", "valueFrom": source},
                        {"name": "plain", "valueFrom": {"env": "PLAIN"}},
                    ],
                    "vault": {"address": bao.url, "auth": auth},
                    "egress": loopback_egress(ca.cert, upstream.ports),
                }
            )
            credlane.cli("trust")
            serving = stack.enter_context(credlane.serve(env={"BAO": token, "PLAIN": "plain-value"}))
            agent = stack.enter_context(through_proxy(credlane, serving))
            agent.process, agent.api = serving.process, Api(credlane, serving)
            return agent

        yield start


def until_refused(agent, cause):
    agent.process.wait_until(lambda: agent.get(URL).status_code != 200)
    reply = agent.get(URL)
    assert refusal(reply) == (502, "credential_unavailable")
    assert cause in reply.json()["detail"]
    assert agent.get(f"https://{OTHER}").status_code == 200


def test_a_rotation_arrives_and_nothing_is_written_down(bao, start, upstream, credlane):
    token = bao.token()
    agent = start(FROM_VARIABLE, token)
    assert agent.get(URL).status_code == 200
    bao.call("secret/data/agents/api", data={"token": "second-value"})
    upstream.keys[HOST] = "second-value"
    assert agent.get(URL).status_code == 200

    shown = credlane.run("env", env={"BAO": token, "PLAIN": "plain-value"}).stdout
    assert "BAO=credlane-placeholder" in shown
    agent.process.stop()
    written = b"".join(file.read_bytes() for file in credlane.folder.rglob("*") if file.is_file())
    assert not any(secret.encode() in written for secret in [token, "first-value", "second-value"])


def test_a_seal_refuses_only_its_own_rules_until_it_is_lifted(bao, start):
    agent = start(FROM_VARIABLE, bao.token())
    assert agent.get(URL).status_code == 200
    bao.call("sys/seal")
    until_refused(agent, "sealed")
    key = bao.process.stdout.read_text().split("Unseal Key: ")[1].split()[0]
    bao.call("sys/unseal", key=key)
    agent.process.wait_until(lambda: agent.get(URL).status_code == 200)


def test_an_expired_token_is_named_as_the_cause(bao, start):
    agent = start(FROM_VARIABLE, bao.token(ttl="5s"))
    assert agent.get(URL).status_code == 200
    until_refused(agent, "its token has expired")


def test_a_periodic_token_is_kept_alive_while_the_agent_is_idle(bao, start):
    agent = start(FROM_VARIABLE, bao.token(period="6s"))
    time.sleep(8)
    assert agent.get(URL).status_code == 200


def test_a_missing_or_deleted_secret_is_named_as_the_cause(bao, start):
    agent = start(FROM_VARIABLE, bao.token())
    bao.call("secret/delete/agents/api", versions=[1])
    until_refused(agent, "no secret at that path")


@pytest.mark.parametrize(("mount", "version"), [("old", "1"), ("teams/a", "2")])
def test_a_mount_of_version_1_or_at_a_longer_path(bao, start, mount, version):
    bao.call(f"sys/mounts/{mount}", type="kv", options={"version": version})
    fields = {"token": "first-value"}
    path, body = (f"{mount}/api", fields) if version == "1" else (f"{mount}/data/api", {"data": fields})
    headers = {"X-Vault-Token": bao.root}
    # A new mount of version 2 is briefly unavailable.
    bao.process.wait_until(
        lambda: httpx.post(f"{bao.url}/v1/{path}", json=body, headers=headers, trust_env=False).is_success
    )
    assert start(FROM_VARIABLE, bao.token(), f"{mount}/api").get(URL).status_code == 200


def test_sign_in_by_svid_and_again_when_its_token_is_revoked(bao, start, upstream):
    agent = start({"jwt": {"role": "scout"}})
    keys = [key for key in agent.api.get("/v1/spiffe/bundle")["keys"] if key["use"] == "jwt-svid"]
    pems = [
        jwt.PyJWK(key | {"use": "sig"}).key.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
        for key in keys
    ]
    bao.call("sys/auth/jwt", type="jwt")
    bao.call("auth/jwt/config", jwt_validation_pubkeys=[pem.decode() for pem in pems])
    role = {
        "role_type": "jwt",
        "user_claim": "sub",
        "bound_audiences": [bao.url],
        "token_policies": ["agents"],
    }
    bao.call("auth/jwt/role/scout", **role, bound_subject="spiffe://credlane.local/agent/other")
    until_refused(agent, "refused the sign-in")

    bao.call("auth/jwt/role/scout", **role, bound_subject="spiffe://credlane.local/agent/default")
    agent.process.wait_until(lambda: agent.get(URL).status_code == 200)
    bao.call("sys/leases/revoke-prefix/auth/jwt", sync=True)
    bao.call("secret/data/agents/api", data={"token": "second-value"})
    upstream.keys[HOST] = "second-value"
    assert agent.get(URL).status_code == 200


def test_sign_in_with_a_kubernetes_token(bao, start, credlane, ca):
    account = {"namespace": "agents", "serviceaccount": {"name": "scout", "uid": "1"}}
    name = "system:serviceaccount:agents:scout"
    token = jwt.encode(
        {"sub": name, "aud": ["vault"], "kubernetes.io": account}, ca.issue("k8s").key.read_text(), "ES256"
    )

    class TokenReview(BaseHTTPRequestHandler):
        def do_POST(self):
            review = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            status = {"authenticated": review["spec"]["token"] == token, "audiences": ["vault"]}
            self.send_response(201)
            self.end_headers()
            self.wfile.write(
                json.dumps({"status": status | {"user": {"username": name, "uid": "1"}}}).encode()
            )

    with HTTPServer(("127.0.0.1", 0), TokenReview) as cluster:
        threading.Thread(target=cluster.serve_forever, daemon=True).start()
        bao.call("sys/auth/kubernetes", type="kubernetes")
        host = f"http://127.0.0.1:{cluster.server_port}"
        bao.call(
            "auth/kubernetes/config",
            kubernetes_host=host,
            kubernetes_ca_cert=ca.cert.read_text(),
            disable_local_ca_jwt=True,
        )
        bound = {"bound_service_account_names": ["scout"], "bound_service_account_namespaces": ["agents"]}
        bao.call("auth/kubernetes/role/scout", **bound, audience="vault", token_policies=["agents"])
        (credlane.folder / "token").write_text(token)
        assert start({"kubernetes": {"role": "scout", "tokenFile": "token"}}).get(URL).status_code == 200
        cluster.shutdown()
