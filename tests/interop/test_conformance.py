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
CLIENT_CREDENTIALS = ["auth/client-credentials-basic", "auth/client-credentials-jwt"]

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

SIGN_IN = {"client-registration", "authorization-request", "token-request"}
DPOP = {f"sep-1932-client-{check}" for check in ["token-request-proof", "dpop-auth-scheme", "fresh-proof"]}
# The checks that fail, each for a feature that credlane lacks.
UNSUPPORTED = {
    # A server with no RFC 9728 metadata is offered an API key, and no endpoint is guessed.
    "auth/2025-03-26-oauth-metadata-backcompat": SIGN_IN | {"authorization-server-metadata"},
    "auth/2025-03-26-oauth-endpoint-fallback": SIGN_IN,
    # Only bearer tokens are sent.
    "auth/dpop": DPOP,
    "auth/dpop-nonce": DPOP | {"sep-1932-client-as-nonce", "sep-1932-client-rs-nonce"},
    # An install uses neither ID-JAG nor a workload's JWT as its grant.
    "auth/enterprise-managed-authorization": {"complete-flow-token-exchange", "complete-flow-jwt-bearer"},
    "auth/wif-jwt-bearer": {"wif-assertion-verified"},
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
    assert sorted(listed) == sorted([*REQUIRED, *CLIENT_CREDENTIALS, *UNSUPPORTED])
    assert (len(REQUIRED), len(listed)) == (25, 33)


@pytest.mark.parametrize("scenario", REQUIRED + CLIENT_CREDENTIALS)
def test_passes(judge, tmp_path, scenario):
    result, failed = judge(scenario, *(["--spec-version", REVISION] if scenario in REQUIRED else []))
    assert (result.returncode, failed) == (0, set()), result.stderr
    [driver_log] = tmp_path.glob("results/**/stderr.txt")
    assert MUST_STOP.get(scenario, "tools/call 200") in driver_log.read_text()


@pytest.mark.parametrize("scenario", UNSUPPORTED)
def test_is_known_to_fail(judge, scenario):
    result, failed = judge(scenario)
    assert (result.returncode, failed) == (1, UNSUPPORTED[scenario]), result.stderr
