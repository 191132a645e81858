"""The rendered containers, run as processes against PostgreSQL."""

import json
import os
import re
import secrets

import pytest
from kubelet import Cluster, Network

from chart import everything
from harness.fleet import KEYED, client, new_master_key
from harness.pki import Authority
from harness.postgres import run_postgres
from harness.process import wait_until
from harness.workload import Workload
from servers.rotating import Rotating

pytestmark = pytest.mark.large

KEY = "sk-chart-5d2e8b7f1a9c"
CONTROL = "credlane-control"
IDLE = {"image": "your-agent:1.0.0", "command": ["sleep"], "args": ["infinity"]}


class Site:
    """What an operator sets up. The control plane has a private CA, and the upstream a public one."""

    def __init__(self, cluster: Cluster, helm, public: Authority, private: Authority):
        self.cluster, self.helm, self.private = cluster, helm, private
        self.control_network, self.agent_network = Network(cluster), Network(cluster)
        with self.control_network.entered():
            self.database = cluster.enter_context(run_postgres())
        with self.agent_network.entered():
            self.upstream = cluster.enter_context(Rotating(public.issue(KEYED, "localhost")))
        leaf, self.token = private.issue(f"{CONTROL}.credlane.svc", "127.0.0.1"), secrets.token_hex(32)
        cluster.secrets |= {
            CONTROL: {"database-url": self.database.url(), "admin-token": f"{self.token}\n"},
            "credlane-master-key": {"master.key": new_master_key()},
            "credlane-control-tls": {"tls.crt": leaf.cert.read_text(), "tls.key": leaf.key.read_text()},
        }
        cluster.config_maps["credlane-control-ca"] = {"control-ca.pem": private.cert.read_text()}

    def call(self, method: str, path: str, **body) -> dict:
        with self.control_network.entered(), client(self.private.cert) as api:
            headers = {"authorization": f"Bearer {self.token}"}
            reply = api.request(method, f"https://127.0.0.1:8422/v1/{path}", json=body, headers=headers)
        assert reply.is_success, reply.text
        return reply.json()

    def create(self, path: str, **body) -> dict:
        return self.call("POST", path, **body)

    def install(self, scout: dict, **values):
        self.release = self.helm.render(values | {"agents": {"scout": IDLE | scout}})
        self.control = self.cluster.start(self.release, CONTROL, self.control_network)
        self.cluster.expose(self.release, CONTROL, self.agent_network, self.control_network)
        self.create("orgs", id="acme")
        self.create("workspaces", id="research", org_id="acme")
        self.create("agents", id="scout", workspace_id="research")
        place = {"scope": "org", "scope_id": "acme", "sharing_mode": "inherit", "destinations": [KEYED]}
        self.create("scoped-credentials", name="keyed", service="keyed", value=KEY, **place)
        if "spiffe" not in values:
            token = self.create("agents/scout/tokens", name="sidecar")["token"]
            self.cluster.secrets["scout-credlane"] = {"token": f"{token}\n"}
        return self.cluster.start(self.release, "scout", self.agent_network)

    def config(self) -> dict:
        address = f"127.0.0.1:{self.upstream.server_port}"
        return {
            "environment": {"credentialRouting": [{"destination": KEYED, "credentialRef": "keyed"}]},
            "egress": {"unmatched": "deny", "connectTo": {f"{KEYED}:443": address}},
        }


@pytest.fixture
def site(helm, binary, ca, tmp_path_factory):
    if os.geteuid() != 0:
        pytest.skip("making network namespaces takes root")
    with Cluster(tmp_path_factory.mktemp("cluster"), binary, ca.cert) as cluster:
        yield Site(cluster, helm, ca, Authority(tmp_path_factory.mktemp("private")))


def key_sent(pod, host=KEYED) -> str:
    curl = ["curl", "--silent", "--show-error", "--fail-with-body", "--noproxy", ""]
    reply = pod.execute("agent", *curl, f"https://{host}/key")
    return json.loads(reply.stdout)["backwards"][::-1]


def test_an_agents_request_gets_the_stored_key(site):
    price = "$(HTTP_PROXY) costs $$5"
    pod = site.install(
        {"config": site.config(), "env": {"PRICE": price}}, control={"config": {"egress": {"proxy": "none"}}}
    )
    assert key_sent(pod) == KEY
    assert pod.execute("agent", "printenv", "PRICE").stdout == f"{price}\n"
    assert "table inet credlane" in pod.execute("firewall", "nft", "list", "tables").stdout
    with site.control_network.entered():
        assert int(*site.database.sql("SELECT count(*) FROM pg_tables WHERE schemaname = 'public'")) > 0

    seen = pod.execute("agent", "sh", "-c", "env; cat /run/credlane/*").stdout
    assert "BEGIN CERTIFICATE" in seen
    for secret in [KEY, "PRIVATE KEY", site.cluster.secrets["scout-credlane"]["token"].strip()]:
        assert secret not in seen


def test_a_sidecar_signs_in_with_the_id_of_its_cluster_spiffe_id(site, ca, tmp_path_factory):
    spiffe = {"enabled": True, "socket": "api.sock", "clusterSPIFFEID": {"enabled": True}}
    [registered] = site.helm.render({"spiffe": spiffe, "agents": {"scout": IDLE}}).every("ClusterSPIFFEID")
    folder = tmp_path_factory.mktemp("spiffe")
    workload = Workload(folder, ca)
    workload.issue(registered["spec"]["spiffeIDTemplate"])
    site.cluster.enter_context(workload.serve())
    folder.chmod(0o755)
    (folder / "api.sock").chmod(0o777)
    site.cluster.csi["csi.spiffe.io"] = folder
    site.cluster.config_maps["credlane-spiffe-bundle"] = {"bundle.json": workload.bundle.read_text()}
    assert key_sent(site.install({"config": site.config()}, spiffe=spiffe)) == KEY


def test_a_sidecar_with_no_file_is_routed_by_its_org_and_keeps_the_systems_roots(site, ca):
    pod = site.install({})
    assert site.release.every("ConfigMap") == []
    assert pod.execute("credlane", "ls", "/etc/credlane").stdout == "control-ca.pem\n"
    bundle = pod.execute("agent", "sh", "-c", 'cat "$SSL_CERT_FILE"').stdout
    assert "".join(ca.cert.read_text().split()) in "".join(bundle.split())

    host = f"localhost:{site.upstream.server_port}"
    place = {"scope": "org", "scope_id": "acme", "sharing_mode": "inherit", "destinations": [host]}
    site.create("scoped-credentials", name="local", service="local", value=KEY, **place)
    rules = [{"destination": host, "credentialRef": "local"}]
    site.call("PUT", "orgs/acme/routing", environment={"credentialRouting": rules})
    curl = ["curl", "--silent", "--fail", "--noproxy", "", f"https://{host}/key"]
    wait_until(lambda: pod.execute("agent", *curl, check=False).returncode == 0, "the rule")
    assert key_sent(pod, host) == KEY


def test_the_alerts_name_metrics_and_codes_that_exist(site):
    pod = site.install({"config": site.config()})
    sidecar, replica = (each.network.get(8423, "/metrics").text for each in [pod, site.control])
    [group] = site.helm.render(everything()).one("PrometheusRule", "credlane")["spec"]["groups"]
    expressions = "\n".join(rule["expr"] for rule in group["rules"])
    names = re.findall(r"(\w+)\{", expressions)
    assert len(names) == len(group["rules"])
    assert set(names) <= set(re.findall(r"^\w+", sidecar + replica, re.MULTILINE))
    [codes] = re.findall(r'code=~"(.*?)"', expressions)
    assert set(codes.split("|")) <= set(re.findall(r'credlane_errors_total\{code="(\w+)"', sidecar))
