"""Vendors' own SDKs, unmodified, against stand-ins that check the real signature or key."""

import json
import secrets

import pytest
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat

from harness.asgi import serve_asgi
from harness.credlane import loopback_egress
from harness.offline import SUITE

pytestmark = pytest.mark.offline

KEY = f"123456:{secrets.token_hex(16)}"
HOSTS = [
    "api.github.com",
    "github.com",
    "oauth2.googleapis.com",
    "storage.googleapis.com",
    "slack.com",
    "api.telegram.org",
    "discord.com",
    "gateway.discord.gg",
]
PYGITHUB = """
import os, github
hub = github.Github(auth=github.Auth.Token(os.environ["GITHUB_TOKEN"]))
print(hub.get_repo("acme/docs").description)
"""
STORAGE = (
    "from google.cloud import storage; print(*[bucket.name for bucket in storage.Client().list_buckets()])"
)
GOOGLE_AUTH = """
import google.auth
from google.auth.transport.requests import AuthorizedSession
credentials, project = google.auth.default(scopes=["more"])
reply = AuthorizedSession(credentials).get(f"https://storage.googleapis.com/storage/v1/b?project={project}")
print(reply.json()["items"][0]["name"], credentials.token)
"""


@pytest.fixture(scope="module")
def private_key():
    return rsa.generate_private_key(65537, 2048)


@pytest.fixture(scope="module")
def egress(ca, private_key, tmp_path_factory):
    public = private_key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
    env = {"KEY": KEY, "PUBLIC_KEY": public.decode()}
    with serve_asgi("keyed_vendors", ca.issue(*HOSTS), tmp_path_factory.mktemp("vendors"), env=env) as port:
        yield loopback_egress(ca.cert, dict.fromkeys(HOSTS, port))


def pem(private_key, kind):
    return private_key.private_bytes(Encoding.PEM, kind, NoEncryption()).decode()


def test_pygithub_gh_and_git_get_a_narrowed_installation_token(credlane, egress, private_key):
    # GitHub hands out its keys in PKCS#1.
    (credlane.folder / "app.pem").write_text(pem(private_key, PrivateFormat.TraditionalOpenSSL))
    app = {"appId": 1, "installationId": 2, "repositories": ["docs"], "permissions": {"contents": "read"}}
    credential = {"name": "github", "kind": "github_app", "githubApp": app, "valueFrom": {"file": "app.pem"}}
    credlane.configure({"credentials": [credential], "egress": egress})

    def run(*command, **options):
        return credlane.run(*command, flags=["--service", "github"], **options)

    assert json.loads(run("python", "-c", PYGITHUB).stdout) == {"contents": "read"}
    assert run("gh", "api", "repos/acme/docs", "--jq", ".name").stdout == "docs\n"
    assert "HTTP 404" in run("gh", "api", "repos/acme/payroll", check=False).stderr
    assert "refs/heads/main" in run("git", "ls-remote", "--heads", "https://github.com/acme/docs.git").stdout


@pytest.mark.parametrize("flags", [[], ["--sandbox", "-c", "credlane.yaml"]], ids=["plain", "sandbox"])
def test_googles_libraries_find_their_default_credentials(credlane, egress, private_key, flags):
    account = {
        "project_id": "acme",
        "client_email": "real@acme.test",
        "private_key": pem(private_key, PrivateFormat.PKCS8),
    }
    (credlane.folder / "account.json").write_text(json.dumps(account))
    credlane.configure({"egress": egress})
    options = {
        "flags": ["--service", "google", *flags],
        "env": {"GOOGLE_APPLICATION_CREDENTIALS": "account.json"},
    }
    seen = "acme real@acme.test https://www.googleapis.com/auth/cloud-platform"
    assert credlane.run("python", "-c", STORAGE, **options).stdout == f"{seen}\n"
    assert credlane.run("python", "-c", GOOGLE_AUTH, **options).stdout == f"{seen} credlane-placeholder\n"
    if flags:
        assert "PRIVATE KEY" not in credlane.run("cat", "account.json", check=False, **options).stdout


@pytest.mark.parametrize(
    ("service", "variable", "command", "expected"),
    [
        (
            "slack",
            "SLACK_BOT_TOKEN",
            "node slack.js",
            "xoxb-credlane-placeholder false\nxoxb-credlane-placeholder true",
        ),
        (
            "telegram",
            "TELEGRAM_BOT_TOKEN",
            "python with_telegram.py",
            "the-bot, 123456:credlane-placeholder, a note",
        ),
        ("discord", "DISCORD_TOKEN", "python with_discord.py", "the-bot"),
    ],
    ids=["slack", "telegram", "discord"],
)
def test_a_bot_signs_in_and_what_it_posts_stays_a_placeholder(
    credlane, egress, service, variable, command, expected
):
    credlane.configure({"egress": egress})
    program, script = command.split()

    def run(key):
        flags = ["--service", service, "--audit-log", "audit"]
        return credlane.run(
            program, SUITE / "clients" / script, flags=flags, env={variable: key}, check=False
        )

    ran = run(KEY)
    assert ran.stdout.strip() == expected, ran.stderr
    assert KEY not in (credlane.folder / "audit").read_text()
    assert run("123456:another-key").returncode != 0
