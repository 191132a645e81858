"""What Helm renders is valid, fits together, and agrees with the plain manifests."""

import json
import re
import shutil
import tomllib

import pytest
import yaml

from chart import CHART, ROOT, Release, everything
from harness.process import execute

pytestmark = pytest.mark.large

CUSTOM = {"ClusterSPIFFEID", "PodMonitor", "PrometheusRule"}
SCOUT = {"image": "your-agent:1.0.0"}
AGENT_ENV = dict(re.findall(r"^(\w+)=(.*)", (ROOT / "deploy/agent.env").read_text(), re.MULTILINE))
SHAPES = {
    "default": {},
    "everything": everything(),
    "bare": {
        "control": {"enabled": False},
        "sidecar": {"controlUrl": "https://credlane.example.test", "controlCa": ""},
        "firewall": {"enabled": False},
        "agents": {"scout": SCOUT},
    },
}
each_shape = pytest.mark.parametrize("values", SHAPES.values(), ids=SHAPES)


def assert_valid(objects, folder):
    (folder / "objects.yaml").write_text(yaml.safe_dump_all(objects))
    report = execute(["kubernetes-validate", "--strict", "objects.yaml"], folder).stdout
    assert report.count("passed") == len(objects) > 0, report


def variables(container) -> dict:
    return {entry["name"]: entry.get("value") for entry in container["env"]}


def selects(selector, labels) -> bool:
    required = [each["key"] for each in selector.get("matchExpressions", []) if each["operator"] == "Exists"]
    return selector.get("matchLabels", {}).items() <= labels.items() and set(required) <= set(labels)


def pods(release, selector) -> set[str]:
    names = [each["metadata"]["name"] for each in release.every("Deployment")]
    return {name for name in names if selects(selector, release.pod(name)["metadata"]["labels"])}


@each_shape
def test_it_passes_lint(helm, values):
    assert "0 chart(s) failed" in helm.run("lint", "--strict", CHART, values=values).stdout


@each_shape
def test_it_fits_the_kubernetes_schema(helm, values):
    assert_valid([each for each in helm.render(values) if each["kind"] not in CUSTOM], helm.folder)


def test_the_defaults_need_no_crd(helm):
    kinds = {each["kind"] for each in helm.render({"agents": {"scout": SCOUT}})}
    assert kinds == {"Deployment", "NetworkPolicy", "PodDisruptionBudget", "Service", "ServiceAccount"}


def test_it_has_the_crates_version():
    crate = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == crate["version"]


def test_two_releases_share_no_name(helm):
    first, second = ({each["metadata"]["name"] for each in helm.render({}, name=name)} for name in "ab")
    assert (first, second) == ({"a-credlane-control"}, {"b-credlane-control"})


def test_the_plain_manifests_are_in_step(helm):
    files = (ROOT / "deploy/kubernetes").glob("*.yaml")
    plain = Release(each for file in files for each in yaml.safe_load_all(file.read_text()))
    rule = {"destination": "api.github.com", "credentialRef": "github", "ttl": "15m"}
    scout = {
        "env": {"GH_TOKEN": "credlane-placeholder"},
        "config": {"environment": {"credentialRouting": [rule]}},
    }
    rendered = helm.render(
        {
            "agents": {"scout": SCOUT | scout},
            "spiffe": {"enabled": True, "trustDomain": "example.org"},
            "networkPolicy": {"enabled": False},
        }
    )

    # The plain agent takes its variables from a ConfigMap, which is made from agent.env.
    [agent] = plain.pod("scout")["spec"]["containers"]
    assert agent.pop("envFrom") == [{"configMapRef": {"name": "credlane-agent-env"}}]
    agent["env"] = [
        {"name": name, "value": value} for name, value in sorted((AGENT_ENV | variables(agent)).items())
    ]
    plain.one("Service", "credlane-control")["spec"]["type"] = "ClusterIP"
    # The chart has more labels, and prefixes its volumes so that another chart's do not clash.
    for name in ["scout", "credlane-control"]:
        pod, labels = rendered.pod(name), plain.pod(name)["metadata"]["labels"]
        pod["metadata"]["labels"] = {key: pod["metadata"]["labels"][key] for key in labels}
        containers = pod["spec"].get("initContainers", []) + pod["spec"]["containers"]
        for each in pod["spec"]["volumes"] + [one for it in containers for one in it.get("volumeMounts", [])]:
            each["name"] = each["name"].removeprefix("credlane-")

    def contents(release):
        for each in release.every("ConfigMap"):
            each["data"] = {name: yaml.safe_load(text) for name, text in each["data"].items()}
        return {(each["kind"], each["metadata"]["name"]): each | {"metadata": None} for each in release}

    assert contents(rendered) == contents(plain)


def test_a_cloud_role_is_for_the_sidecar_alone_unless_the_values_say_otherwise(helm):
    skip = "eks.amazonaws.com/skip-containers"
    pod = helm.render(scout(podAnnotations={"team": "007"})).pod("scout")
    names = {each["name"] for each in pod["spec"]["initContainers"] + pod["spec"]["containers"]}
    assert names - set(pod["metadata"]["annotations"][skip].split(",")) == {"credlane"}
    assert pod["metadata"]["annotations"]["team"] == "007"
    assert helm.render(scout(podAnnotations={skip: ""})).pod("scout")["metadata"]["annotations"][skip] == ""


def test_text_stays_text(helm):
    texts = ["no", "1e3", "010", "", "null", "a: b # c", "two\nlines\n", '"{{ .Release.Name }}"', "é\\"]
    env = {f"V{number}": text for number, text in enumerate(texts)} | {"NO_PROXY": "", "ON": "on"}
    config = {"x-texts": texts, "limits": {"connections": 1000000}}
    release = helm.render({"agents": {"1e3": SCOUT | {"env": env, "args": texts, "config": config}}})
    [agent] = release.pod("1e3")["spec"]["containers"]
    assert (variables(agent), agent["args"]) == (AGENT_ENV | env, texts)
    written = yaml.safe_load(release.one("ConfigMap", "1e3-credlane")["data"]["credlane.yaml"])
    assert written == config | {"agent": "1e3", "egress": {"caFiles": ["control-ca.pem"]}}


@pytest.mark.parametrize("key", ["caFiles", "ca_files"])
def test_the_control_planes_ca_joins_the_files_own(helm, key):
    release = helm.render({"agents": {"scout": SCOUT | {"config": {"egress": {key: ["/own.pem"]}}}}})
    written = yaml.safe_load(release.one("ConfigMap", "scout-credlane")["data"]["credlane.yaml"])
    assert written["egress"] == {key: ["/own.pem", "control-ca.pem"]}


def test_the_network_policies_join_sidecars_to_replicas_and_admit_only_those_named(helm):
    values = everything()
    release, metrics = (
        helm.render(values),
        {"from": values["networkPolicy"]["metricsFrom"], "ports": [{"port": 8423}]},
    )
    control, scout = (
        release.one("NetworkPolicy", name)["spec"] for name in ["credlane-control", "scout-credlane"]
    )
    [replica] = release.pod("credlane-control")["spec"]["containers"]
    assert {port["name"]: port["containerPort"] for port in replica["ports"]} == {"api": 8422, "status": 8423}
    assert (pods(release, control["podSelector"]), pods(release, scout["podSelector"])) == (
        {"credlane-control"},
        {"scout"},
    )
    assert control["policyTypes"] == scout["policyTypes"] == ["Ingress", "Egress"]

    api, status = control["ingress"]
    sidecars, *others = api["from"]
    assert (pods(release, sidecars["podSelector"]), api["ports"]) == ({"scout", "no"}, [{"port": 8422}])
    assert (others, status) == (values["networkPolicy"]["control"]["from"], metrics)
    assert scout["ingress"] == [metrics, *values["agents"]["scout"]["ingress"]]
    [feed] = [rule for rule in scout["egress"] if rule["ports"] == api["ports"]]
    assert [pods(release, peer["podSelector"]) for peer in feed["to"]] == [{"credlane-control"}]


def test_by_default_nothing_reaches_an_agent_or_a_status_port(helm):
    release = helm.render({"agents": {"scout": SCOUT}})
    assert "ingress" not in release.one("NetworkPolicy", "scout-credlane")["spec"]
    [rule] = release.one("NetworkPolicy", "credlane-control")["spec"]["ingress"]
    assert rule["ports"] == [{"port": 8422}]


def test_a_sidecar_may_reach_the_replicas_of_another_release(helm):
    egress = helm.render(SHAPES["bare"], name="agents").one("NetworkPolicy", "scout-credlane")["spec"][
        "egress"
    ]
    [[peer]] = [rule["to"] for rule in egress if "to" in rule]
    assert pods(helm.render({}), peer["podSelector"]) == {"credlane-control"}


def test_each_agent_has_a_spiffe_id_for_its_sidecar_alone(helm):
    release = helm.render(everything())
    made = release.one("ClusterSPIFFEID", "credlane.credlane.scout")
    assert (made["apiVersion"], set(made["metadata"])) == ("spire.spiffe.io/v1alpha1", {"name", "labels"})
    assert pods(release, made["spec"].pop("podSelector")) == {"scout"}
    sidecar = release.pod("scout")["spec"]["initContainers"][-1]
    assert made["spec"] == {
        "className": "spire",
        "spiffeIDTemplate": "spiffe://example.org/agent/scout",
        "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": "credlane"}},
        "workloadSelectorTemplates": [f"k8s:container-name:{sidecar['name']}"],
    }
    other = release.one("ClusterSPIFFEID", "credlane.2024.no")["spec"]
    assert other["spiffeIDTemplate"] == "spiffe://example.org/ns/2024/sa/no"
    assert other["namespaceSelector"] == {"matchLabels": {"kubernetes.io/metadata.name": "2024"}}


def test_the_alerts_watch_what_the_pod_monitor_scrapes(helm):
    release = helm.render(everything())
    monitor, alerts = (release.one(kind, "credlane") for kind in ["PodMonitor", "PrometheusRule"])
    for each in [monitor, alerts]:
        assert (each["apiVersion"], each["metadata"]["labels"]["release"]) == (
            "monitoring.coreos.com/v1",
            "prometheus",
        )
    assert pods(release, monitor["spec"].pop("selector")) == {"credlane-control", "scout", "no"}
    assert monitor["spec"] == {
        "namespaceSelector": {"matchNames": ["credlane", "2024"]},
        "podMetricsEndpoints": [{"port": "status", "path": "/metrics", "interval": "30s"}],
    }
    [group] = alerts["spec"]["groups"]
    assert (set(alerts["spec"]), set(group), len(group["rules"])) == ({"groups"}, {"name", "rules"}, 7)
    for rule in group["rules"]:
        assert set(rule) - {"for"} == {"alert", "expr", "labels", "annotations"}
        assert '{job="credlane/credlane"' in rule["expr"]


def test_the_manuals_embedding_gives_the_same_sidecar(helm):
    blocks = re.findall(r"```yaml\n# (\S+)\n(.*?)```", (ROOT / "docs/helm.md").read_text(), re.DOTALL)
    parent = helm.folder / "parent"
    shutil.copytree(CHART, parent / "charts/credlane")
    (parent / "templates").mkdir()
    (parent / "Chart.yaml").write_text(json.dumps({"apiVersion": "v2", "name": "parent", "version": "1.0.0"}))
    for file, text in blocks:
        (parent / file).write_text(text)
    embedding = helm.render({}, chart=parent)
    assert_valid(embedding, helm.folder)

    values = yaml.safe_load((parent / "values.yaml").read_text())["credlane"]
    values["agents"]["scout"] |= SCOUT | {"embedded": False}
    ours, theirs = helm.render(values).pod("scout")["spec"], embedding.pod("scout")["spec"]
    assert (theirs["initContainers"], theirs["volumes"]) == (ours["initContainers"], ours["volumes"])
    assert embedding.pod("scout")["metadata"]["annotations"]["eks.amazonaws.com/skip-containers"]
    for part in ["env", "volumeMounts", "securityContext"]:
        assert theirs["containers"][0][part] == ours["containers"][0][part]
    assert pods(embedding, embedding.one("NetworkPolicy", "scout-credlane")["spec"]["podSelector"]) == {
        "scout"
    }


def scout(**values) -> dict:
    return {"agents": {"scout": SCOUT | values}}


MISTAKES = [
    ({"contrl": {}}, "'contrl' not allowed"),
    ({"control": {"databaseUrl": "postgres://"}}, "'databaseUrl' not allowed"),
    ({"control": {"replicas": 0}}, "/control/replicas.*minimum"),
    ({"control": {"enabled": "false"}}, "/control/enabled.*want boolean"),
    ({"control": {"disruptionBudget": {"maxUnavailable": "0%"}}}, "/maxUnavailable.*does not match"),
    ({"control": {"resources": {"limits": {"memory": "1GB"}}}}, "/limits/memory.*does not match"),
    ({"image": {"tag": 1.1}}, "/image/tag.*want string"),
    ({"agents": {"Scout": SCOUT}}, "'Scout' does not match"),
    ({"agents": [SCOUT]}, "/agents.*want object"),
    ({"networkPolicy": {"metricsFrom": [{"namespace": "x"}]}}, "'namespace' not allowed"),
    (scout(token="x"), "'token' not allowed"),
    (scout(env={"DEBUG": True}), "/env/DEBUG.*want string"),
    (scout(sidecar={"secretEnv": {"KEY": {"name": "keys"}}}), "missing property 'key'"),
    ({"agents": {"scout": {}}}, "has no image: set agents.scout.image"),
    ({"agents": {"credlane-control": SCOUT}}, "control plane's name: rename"),
    (scout(embedded=True), "image has no effect on an embedded agent: set it"),
    (scout(user=0), "user is root or the sidecar's user.*use another"),
    (scout(user=65532), "user is root or the sidecar's user.*use another"),
    (scout(config={"agent": "other"}), "not the agent's id.*set agents.scout.id"),
    (scout(config={"egress": "deny"}), "egress is not a map: write"),
    (scout(config={"egress": {"caFiles": "ca.pem"}}), "caFiles is not a list: write"),
    (
        scout(config={"egress": {"proxy": "http://me:hunter2@proxy.test:3128"}}),
        "password in a ConfigMap: remove",
    ),
    (scout(spiffeId="spiffe://other.test/scout"), "outside the trust domain credlane.local: change"),
    (
        scout(sidecar={"env": {"CREDLANE_CONTROL_TOKEN": "hunter2"}}),
        "name that in agents.scout.sidecar.secretEnv",
    ),
    ({"control": {"env": {"CREDLANE_MASTER_KEY": "hunter2"}}}, "name that in control.secretEnv"),
    ({"control": {"publicUrl": "credlane.example.test"}}, "publicUrl is not an https origin: write"),
    (
        {"sidecar": {"controlUrl": "https://me:hunter2@credlane.test"}},
        "controlUrl is not an https origin: write",
    ),
    ({"spiffe": {"bundleUrl": "http://spire.test"}}, "bundleUrl is not an https URL: write"),
    (scout() | {"control": {"enabled": False}}, "no control plane: set sidecar.controlUrl"),
    ({"spiffe": {"clusterSPIFFEID": {"enabled": True}}}, "set spiffe.enabled=true"),
    ({"monitoring": {"alerts": {"enabled": True}}}, "set monitoring.podMonitor.enabled=true"),
    ({"monitoring": {"alerts": {"selector": '{job="x"}'}}}, "not a list of label matchers: write"),
    ({"agents": {"scout": SCOUT | {"ingress": [{}]}}}, "ingress has a rule with no ports"),
    ({"control": {"env": {"CREDLANE_PUBLIC_URL": "https://a.example.com"}}}, "PUBLIC_URL has no effect"),
    ({"control": {"env": {"HTTPS_PROXY": "http://u:hunter2@proxy"}}}, "HTTPS_PROXY would put a secret"),
]


@pytest.mark.parametrize(("values", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_a_mistake_is_refused_by_name(helm, values, message):
    refused = helm.run("template", "credlane", CHART, values=values, check=False)
    assert refused.returncode == 1
    assert re.search(message, refused.stderr), refused.stderr
    assert "hunter2" not in refused.stderr
