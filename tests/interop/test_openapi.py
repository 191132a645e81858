"""/openapi.json is valid, and the API does what it says, whatever schemathesis sends."""

import re

import httpx
from openapi_spec_validator import validate

from harness.process import execute

CHECKS = [
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_schema_conformance",
    "ignored_auth",
]
# A 502 is the right answer to a made-up URL, and the feed never ends.
CONFIG = """
[checks.not_a_server_error]
expected-statuses = ["2xx", "3xx", "4xx", 502]
[[operations]]
include-path = "/v1/sidecar/feed"
enabled = false
# It must not revoke its own token, or delete the agent that the other calls need.
[[operations]]
include-method = "DELETE"
include-path-regex = "^/v1/(tokens|agents)/[^/]+$"
parameters = { "path.id" = "absent" }
[[operations]]
include-path-regex = "^/v1/agents/[^/]+/"
parameters = { "path.id" = "default" }
"""


def test_the_document_is_valid(credlane):
    with credlane.serve() as serving:
        token = (credlane.state / "admin.token").read_text().strip()
        headers = {"authorization": f"Bearer {token}"}
        validate(httpx.get(f"http://{serving.control}/openapi.json", headers=headers, trust_env=False).json())


def test_generated_requests_get_the_declared_replies(credlane, binary):
    (credlane.folder / "schemathesis.toml").write_text(
        'headers = { Authorization = "Bearer ${CREDLANE_ADMIN_TOKEN}" }\n' + CONFIG
    )
    script = f"""
        set -e
        ip link set lo up
        "$0" --state-dir state serve 2>serve.log >/dev/null &
        until grep -q ready serve.log; do sleep 0.1; done
        schemathesis run http://127.0.0.1:8422/openapi.json --checks {",".join(CHECKS)} \\
            --phases examples,coverage,fuzzing --max-examples 10 --seed 1 --no-color \\
            --suppress-health-check all --generation-database none
        "$0" --state-dir state agent list | grep -q default
    """
    # The API calls the URLs that it is given, so it gets a network with nothing but loopback.
    command = ["unshare", "--map-root-user", "--net", "sh", "-c", script, binary]
    report = execute(
        command, credlane.folder, env={"CREDLANE_ADMIN_TOKEN": "a-made-up-token-of-enough-length"}
    )
    selected, total, tested = map(
        int, re.search(r"Selected: (\d+)/(\d+)\s+Tested: (\d+)", report.stdout).groups()
    )
    assert selected == tested == total - 1
