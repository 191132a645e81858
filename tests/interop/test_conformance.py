"""The official MCP conformance suite's client auth scenarios, with credlane as the client."""

import json
import re
import shlex
import shutil
import warnings
from pathlib import Path

import pytest
import yaml

from harness.api import Api
from harness.credlane import Credlane
from harness.process import execute

HERE = Path(__file__).parent
REVISION = "2026-07-28"
REQUIREMENTS = HERE / "node_modules/@modelcontextprotocol/conformance/requirements" / f"{REVISION}.yaml"
REQUIRED = [name for name in yaml.safe_load(REQUIREMENTS.read_text())["client"] if name.startswith("auth/")]
OPTIONAL = [
    "auth/2025-03-26-oauth-endpoint-fallback",
    "auth/2025-03-26-oauth-metadata-backcompat",
    "auth/client-credentials-basic",
    "auth/client-credentials-jwt",
    "auth/dpop",
    "auth/dpop-nonce",
    "auth/enterprise-managed-authorization",
    "auth/wif-jwt-bearer",
]

# The suite passes a client that stops for any reason, so the reason is checked here.
MUST_STOP = {
    "auth/iss-normalized": "the answer came from another issuer",
    "auth/iss-supported-missing": "the answer does not name its issuer",
    "auth/iss-unexpected": "the answer came from another issuer",
    "auth/iss-wrong-issuer": "the answer came from another issuer",
    "auth/metadata-issuer-mismatch": "names another issuer",
    "auth/resource-mismatch": "describes another resource",
    "auth/scope-retry-limit": "still refused after 3 sign-ins",
}

UNSHARE = ["unshare", "--map-root-user", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]


class Isolated(Credlane):
    """In a network namespace of its own, with nothing but loopback."""

    def __init__(self, binary, folder):
        super().__init__(binary, folder)
        self._command = [*UNSHARE, *self._command]


@pytest.fixture(scope="module")
def can_isolate(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unshare")
    if shutil.which("unshare") and execute([*UNSHARE, "true"], folder, check=False).returncode == 0:
        return True
    warnings.warn("NO NETWORK NAMESPACE: the conformance servers listen on EVERY interface", stacklevel=1)
    return False


@pytest.fixture
def judge(binary, tmp_path, can_isolate):
    """Runs a scenario against a new credlane. Gives the suite's result, and the checks that failed."""

    def run(scenario, *flags):
        credlane = (Isolated if can_isolate else Credlane)(binary, tmp_path)
        credlane.configure({})
        with credlane.serve() as serving:
            api, pid = Api(credlane, serving), serving.process.child.pid
            enter = ["nsenter", f"--target={pid}", "--user", "--net", "--preserve-credentials"]
            driver = shlex.join(["node", str(HERE / "clients" / "conformance.js")])
            suite = ["conformance", "client", "--command", driver, "--scenario", scenario, "-o", "results"]
            env = {"API": api.url, "API_TOKEN": api.token, "PROXY": f"http://{serving.proxy}"}
            command = [*(enter if can_isolate else []), *suite, "--timeout=100000", *flags]
            result = execute(command, tmp_path, env=env, check=False)
        [report] = tmp_path.glob("results/**/checks.json")
        checks = json.loads(report.read_text())
        assert checks, result.stderr
        return result, {check["id"] for check in checks if check["status"] in ("FAILURE", "WARNING")}

    return run


def test_every_scenario_is_accounted_for(tmp_path):
    listed = re.findall(r"auth/\S+", execute(["conformance", "list", "--client"], tmp_path).stdout)
    assert sorted(listed) == sorted(REQUIRED + OPTIONAL)
    assert (len(REQUIRED), len(listed)) == (25, 33)


@pytest.mark.parametrize("scenario", REQUIRED + OPTIONAL)
def test_passes(judge, tmp_path, scenario):
    result, failed = judge(scenario, *(["--spec-version", REVISION] if scenario in REQUIRED else []))
    assert (result.returncode, failed) == (0, set()), result.stderr
    [driver_log] = tmp_path.glob("results/**/stderr.txt")
    assert MUST_STOP.get(scenario, "tools/call 200") in driver_log.read_text()
