"""One host with a stored key, and curl as its client."""

from pathlib import Path

from .credlane import Credlane, Serving, loopback_egress

HOST = "api.example.test"
KEY = "sk-interop-4c1f9e7a2b6d"


def configure(credlane: Credlane, ca: Path, port: int, **more) -> None:
    (credlane.folder / "key").write_text(KEY)
    credlane.configure(
        {
            "environment": {"credentialRouting": [{"destination": HOST, "credentialRef": "key"}]},
            "credentials": [{"name": "key", "valueFrom": {"file": "key"}}],
            "egress": loopback_egress(ca, {HOST: port}),
        }
        | more
    )


def curl_through(credlane: Credlane, serving: Serving) -> list:
    return [
        "curl",
        "-sS",
        "--suppress-connect-headers",
        "-x",
        serving.proxy,
        "--cacert",
        credlane.trust / "ca.pem",
    ]


def curl_direct(ca: Path, port: int) -> list:
    return ["curl", "-sS", "--cacert", ca, "--connect-to", f"{HOST}:443:127.0.0.1:{port}"]
