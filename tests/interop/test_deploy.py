"""The files under deploy/ are valid, keep the agent from the secrets, and agree with the binary."""

import os
import re
import secrets
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from harness.asgi import SERVERS
from harness.image import DOCKERFILE, IMAGE_ENV
from harness.process import Background, execute

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
MANIFESTS = sorted(DEPLOY.glob("kubernetes/*.yaml"))
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


def resource(file, kind):
    documents = yaml.safe_load_all((DEPLOY / "kubernetes" / file).read_text())
    return next(document for document in documents if document["kind"] == kind)


AGENT_POD, CONTROL_POD = (
    resource(file, "Deployment")["spec"]["template"]["spec"] for file in ["agent.yaml", "control-plane.yaml"]
)
FIREWALL, SIDECAR = AGENT_POD["initContainers"]
[AGENT], [REPLICA] = AGENT_POD["containers"], CONTROL_POD["containers"]
both_roles = pytest.mark.parametrize("container", [SIDECAR, REPLICA], ids=["sidecar", "replica"])


def flags(container):
    return dict(argument.split("=", 1) for argument in container["args"][1:])


def mounts(container):
    return {mount["name"]: mount for mount in container.get("volumeMounts", [])}


def user(container):
    return container["securityContext"]["runAsUser"]


@pytest.mark.parametrize("manifest", MANIFESTS, ids=lambda path: path.name)
def test_manifests_fit_the_kubernetes_schema(manifest, tmp_path):
    report = execute(["kubernetes-validate", "--strict", manifest], tmp_path).stdout
    assert report.count("passed") == len(list(yaml.safe_load_all(manifest.read_text()))), report


def test_a_cloud_role_is_for_the_sidecar_alone():
    annotations = resource("agent.yaml", "Deployment")["spec"]["template"]["metadata"]["annotations"]
    others = {AGENT["name"], FIREWALL["name"]}
    assert set(annotations["eks.amazonaws.com/skip-containers"].split(",")) == others
    assert set(annotations["azure.workload.identity/skip-containers"].split(";")) == others


def test_the_agent_shares_only_the_trust_folder():
    trust = IMAGE_ENV["CREDLANE_TRUST_DIR"]
    assert AGENT["volumeMounts"] == [{"name": "trust", "mountPath": trust, "readOnly": True}]
    assert mounts(SIDECAR)["trust"]["mountPath"] == trust
    assert Path(IMAGE_ENV["CREDLANE_STATE_DIR"]).parent == Path(mounts(SIDECAR)["state"]["mountPath"])
    assert "secret" not in yaml.safe_dump(AGENT).lower()
    assert AGENT_POD["automountServiceAccountToken"] is False
    assert not {"shareProcessNamespace", "hostNetwork", "hostPID"} & set(AGENT_POD)
    assert COMPOSE["agent"]["volumes"] == [f"trust:{trust}:ro"]


def test_a_restart_of_the_sidecar_leaves_the_agent_its_network():
    assert COMPOSE["agent"]["network_mode"] == COMPOSE["credlane"]["network_mode"] == "service:network"
    assert COMPOSE["network"]["command"] == ["sleep", "infinity"]
    assert [name for name, service in COMPOSE.items() if "ports" in service] == ["network"]


def test_the_spiffe_socket_is_in_the_sidecar_alone():
    [volume] = [volume["name"] for volume in AGENT_POD["volumes"] if "csi" in volume]
    assert [one for one in [FIREWALL, SIDECAR, AGENT] if volume in mounts(one)] == [SIDECAR]
    [socket] = [entry["value"] for entry in SIDECAR["env"] if entry["name"] == "SPIFFE_ENDPOINT_SOCKET"]
    assert socket.startswith(f"unix://{mounts(SIDECAR)[volume]['mountPath']}/")


def test_the_sidecar_is_native_and_holds_the_agent_back():
    assert SIDECAR["restartPolicy"] == "Always"
    assert SIDECAR["startupProbe"]["httpGet"]["path"] == "/readyz"
    assert "--listen" not in flags(SIDECAR)


def test_the_agent_cannot_pass_for_the_sidecar_or_change_the_firewall():
    assert user(AGENT) not in {0, user(SIDECAR)}
    assert AGENT["securityContext"]["capabilities"] == {"drop": ["ALL"]}
    assert AGENT["securityContext"]["allowPrivilegeEscalation"] is False
    assert FIREWALL["securityContext"]["capabilities"] == {"drop": ["ALL"], "add": ["NET_ADMIN"]}


def test_the_control_plane_is_replicated_and_uses_tls():
    assert resource("control-plane.yaml", "Deployment")["spec"]["replicas"] > 1
    assert {"--tls-cert", "--tls-key"} <= set(flags(REPLICA))
    service = resource("control-plane.yaml", "Service")["metadata"]
    assert flags(SIDECAR)["--control-url"] == "https://{name}.{namespace}.svc".format(**service)


@both_roles
def test_credlane_runs_confined(container):
    context = container["securityContext"]
    assert f"USER {user(container)}:" in DOCKERFILE
    assert (context["readOnlyRootFilesystem"], context["allowPrivilegeEscalation"]) == (True, False)
    assert context["capabilities"] == {"drop": ["ALL"]}
    assert set(container["resources"]["requests"]) == {"cpu", "memory"}


@both_roles
def test_the_kubelet_can_reach_the_probes(container):
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    for probe in ["startupProbe", "readinessProbe", "livenessProbe"]:
        assert flags(container)["--status-listen"] == f"0.0.0.0:{ports[container[probe]['httpGet']['port']]}"


@both_roles
def test_every_flag_exists(container, credlane):
    known = re.findall(r"--[a-z-]+", credlane.cli(container["args"][0], "--help").stdout)
    assert set(flags(container)) <= set(known)


def test_every_variable_exists():
    def named_in(paths):
        return {name for path in paths for name in re.findall(r"CREDLANE_[A-Z_]+", path.read_text())}

    # The source, since the help leaves out those that hold a secret and have no flag.
    used = named_in([ROOT / "Dockerfile", *ROOT.glob("docs/*.md"), *DEPLOY.rglob("*.*")])
    assert used - named_in(ROOT.glob("src/**/*.rs")) == set()


def test_the_sidecars_files_are_valid(credlane, ca):
    shutil.copy(ca.cert, credlane.folder / "control-ca.pem")
    (credlane.folder / "pod.yaml").write_text(resource("agent.yaml", "ConfigMap")["data"]["credlane.yaml"])
    for file in ["pod.yaml", DEPLOY / "config/credlane.yaml"]:
        checked = credlane.cli("check", "--config", file, check=False)
        assert checked.returncode == 0, checked.stderr


def test_the_agents_variables_are_those_of_credlane_env(credlane):
    with credlane.serve() as serving:
        printed = credlane.exports()
    trust = IMAGE_ENV["CREDLANE_TRUST_DIR"]
    assert dict(re.findall(r"^(\w+)=(.*)", (DEPLOY / "agent.env").read_text(), re.MULTILINE)) == {
        name: value.replace(serving.proxy, "127.0.0.1:8421").replace(str(credlane.trust), trust)
        for name, value in printed.items()
    }


class Network(ExitStack):
    """Two new namespaces, `pod` and `outside`, joined to each other and to nothing else."""

    def __init__(self, folder: Path):
        super().__init__()
        self.folder = folder
        self.pod, self.outside = (f"credlane-{secrets.token_hex(4)}" for _ in range(2))

    def ip(self, words: str):
        execute(["ip", *words.split()], self.folder)

    def connect(self):
        for space in [self.pod, self.outside]:
            self.ip(f"netns add {space}")
            self.callback(self.ip, f"netns delete {space}")
        self.ip(f"-n {self.pod} link add eth0 type veth peer name eth0 netns {self.outside}")
        for number, space in enumerate([self.pod, self.outside], 1):
            self.ip(f"-n {space} address add 10.213.0.{number}/30 dev eth0")
            self.ip(f"-n {space} address add fd00:213::{number}/64 dev eth0 nodad")
            self.ip(f"-n {space} link set lo up")
            self.ip(f"-n {space} link set eth0 up")

    def command(self, space: str, uid: int, *words) -> list:
        return [
            "ip",
            "netns",
            "exec",
            space,
            "setpriv",
            f"--reuid={uid}",
            f"--regid={uid}",
            "--clear-groups",
            *words,
        ]

    def start(self, name: str, space: str, uid: int, *words) -> Background:
        return self.enter_context(Background(name, self.command(space, uid, *words), self.folder))

    def run(self, space: str, uid: int, *words, **options):
        return execute(self.command(space, uid, *words), self.folder, **options)


@pytest.fixture
def network():
    if os.geteuid() != 0:
        pytest.skip("making network namespaces takes root")
    # Not under pytest's folder, which the pod's users may not enter.
    with tempfile.TemporaryDirectory(prefix="credlane-pod-") as folder, Network(Path(folder)) as network:
        os.chown(folder, user(SIDECAR), user(SIDECAR))
        network.folder.chmod(0o755)
        network.connect()
        yield network


def test_the_firewall_leaves_the_agent_only_the_proxy(network, binary):
    rules = ROOT / re.search(r"^COPY (\S+\.nft) ", DOCKERFILE, re.MULTILINE)[1]
    pod, outside, urls = network.pod, network.outside, ["http://10.213.0.2:8000", "http://[fd00:213::2]:8000"]
    network.start("outside", outside, 0, "python", SERVERS / "greeter.py").wait_for_line("listening")
    (network.folder / "credlane.yaml").write_text(
        "egress: {allowAddresses: [10.213.0.0/30, 'fd00:213::/64']}"
    )
    serve = [
        shutil.copy(binary, network.folder),
        "serve",
        "--status-listen",
        flags(SIDECAR)["--status-listen"],
    ]
    network.start("sidecar", pod, user(SIDECAR), *serve).wait_for_line("ready")

    def fetch(url, *options, space=pod):
        curl = ["curl", "--silent", "--max-time", "60", *options, url]
        return network.run(space, user(AGENT), *curl, check=False).stdout

    def sends_datagram():
        send = ["bash", "-c", "echo >/dev/udp/10.213.0.2/53"]
        return network.run(pod, user(AGENT), *send, check=False).returncode == 0

    assert ([fetch(url) for url in urls], sends_datagram()) == (["hello"] * 2, True)
    # Twice, as when the kubelet runs the init containers again.
    for _ in range(2):
        network.run(pod, 0, "nft", "--file", rules)
    network.ip(f"-n {pod} neighbour flush all")

    assert ([fetch(url) for url in urls], sends_datagram()) == ([""] * 2, False)
    assert [fetch(url, "--proxy", "http://127.0.0.1:8421") for url in urls] == ["hello"] * 2
    assert fetch("http://10.213.0.1:8423/readyz", space=outside) == "ready\n"
