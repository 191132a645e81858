"""A sidecar signs in to its control plane with an SVID from SPIRE."""

import jwt
import pytest

from harness.api import refusal

pytestmark = pytest.mark.identity

API = "https://api.example.com"
# A refused CONNECT has no code to look at.
PLAIN = "http://api.example.com"
KEY = "the-stored-key"
SCOUT = "spiffe://example.org/ns/agents/sa/scout"


@pytest.fixture
def workload(request, deployment, sidecar, upstream):
    """A new agent with an SVID that lasts ten seconds. Gives its ID, and a way to start its sidecar."""
    name = request.node.name.replace("_", "-")[5:40].strip("-")
    spiffe_id = f"spiffe://example.org/ns/agents/sa/{name}"
    deployment.spire.register(spiffe_id, "-jwtSVIDTTL", "10")
    deployment.api("POST", "/v1/agents", id=name, workspace_id="research", spiffe_id=spiffe_id)
    own = {"scope": "workspace", "scope_id": "research", "agent_id": name, "sharing_mode": "isolated"}
    stored = {"name": "api", "service": "api", "value": KEY, "destinations": ["api.example.com"]}
    deployment.api("POST", "/v1/scoped-credentials", **own, **stored)
    upstream.keys["api.example.com"] = KEY

    def start(identity=None):
        def change(config):
            config.update(agent=name, identity={"spiffeId": spiffe_id} if identity is None else identity)
            config["environment"]["credentialRouting"] = [{"destination": API, "credentialRef": "api"}]

        return sidecar(change, signs_in=identity is None)

    return name, spiffe_id, start


def complaints(agent):
    lines = agent.process.stderr.read_text().splitlines()
    return [line for line in lines if '"WARN"' in line or '"ERROR"' in line if "credentialRef" not in line]


def test_a_key_rotation_and_expiring_svids_go_unnoticed(deployment, workload, sidecar):
    name, spiffe_id, start = workload
    spire, agent = deployment.spire, start()

    def outlast_two_svids(key_id):
        """Calls without a pause, until every SVID from before `key_id` has expired."""
        expiries = []

        def probe():
            assert agent.get(API).status_code == 200
            svid = spire.jwt(spiffe_id, "credlane-control")
            if jwt.get_unverified_header(svid)["kid"] == key_id:
                expiries.append(jwt.decode(svid, options={"verify_signature": False})["exp"])
            return expiries and expiries[-1] - expiries[0] >= 15

        agent.process.wait_until(probe)

    old = spire.server("localauthority", "jwt", "show")["active"]["authority_id"]
    new = spire.server("localauthority", "jwt", "prepare")["prepared_authority"]["authority_id"]
    spire.server("localauthority", "jwt", "activate", "-authorityID", new)
    outlast_two_svids(new)
    # SPIRE's agent drops the SVIDs that it has cached only if it sees their key tainted.
    spire.server("localauthority", "jwt", "taint", "-authorityID", old)
    agent.process.wait_until(
        lambda: jwt.get_unverified_header(spire.jwt(SCOUT, deployment.realm.url))["kid"] == new
    )
    spire.server("localauthority", "jwt", "revoke", "-authorityID", old)
    outlast_two_svids(new)

    # Keycloak has followed the rotation too.
    assert sidecar().get(f"{deployment.realm.url}/protocol/openid-connect/userinfo").status_code == 200

    # The feed is alive, and not just within its `ttl`.
    [stored] = deployment.api("GET", f"/v1/scoped-credentials/effective?agent_id={name}")["items"]
    deployment.api("DELETE", f"/v1/scoped-credentials/{stored['id']}")
    agent.process.wait_until(lambda: refusal(agent.get(API)) == (502, "credential_unavailable"))
    assert complaints(agent) == []


def test_an_agent_that_is_given_another_id_is_cut_off(deployment, workload):
    name, spiffe_id, start = workload
    agent = start()
    assert agent.get(API).status_code == 200
    deployment.api("PATCH", f"/v1/agents/{name}", spiffe_id=f"{spiffe_id}-other")
    agent.process.wait_until(lambda: not agent.is_ready())
    assert refusal(agent.get(PLAIN)) == (503, "not_ready")
    deployment.api("PATCH", f"/v1/agents/{name}", spiffe_id=spiffe_id)
    agent.process.wait_until(agent.is_ready)
    assert agent.get(API).status_code == 200


def test_among_several_ids_the_log_says_how_to_choose(workload):
    _, spiffe_id, start = workload
    line = start(identity={}).process.wait_for_line("several SPIFFE IDs").string
    assert "identity.spiffeId" in line
    assert spiffe_id in line

    absent = start(identity={"spiffeId": "spiffe://example.org/absent"})
    assert spiffe_id in absent.process.wait_for_line("has an SVID only as").string
    assert refusal(absent.get(PLAIN)) == (503, "not_ready")
