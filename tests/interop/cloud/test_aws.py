"""boto3 and the AWS CLI, with dummy keys, against moto and rclone, which check signatures."""

import json
import secrets
from contextlib import contextmanager

import pytest

from harness.credlane import loopback_egress
from harness.offline import SUITE
from harness.process import Background, execute, free_port
from harness.resource import serve_resource

pytestmark = pytest.mark.offline

SERVICES = ["s3", "boto.s3", "cli.s3", "sts", "iam", "secretsmanager"]
HOSTS = [f"{service}{region}.amazonaws.com" for service in SERVICES for region in ["", ".us-east-1"]]
REGION = {"AWS_DEFAULT_REGION": "us-east-1", "AWS_EC2_METADATA_DISABLED": "true"}
ROLE = "arn:aws:iam::123456789012:role/agents"
EVERYTHING = {"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Action": "*", "Resource": "*"}]}


def keys(key_id, secret):
    return REGION | {"AWS_ACCESS_KEY_ID": key_id, "AWS_SECRET_ACCESS_KEY": secret}


class Moto:
    def __init__(self, port, ca, folder):
        self.port, self.ca, self.folder, self.keys = port, ca, folder, keys("first", "calls")

    def direct(self, *words, **options):
        command = ["aws", "--endpoint-url", f"https://127.0.0.1:{self.port}", "--ca-bundle", self.ca.cert]
        return execute([*command, *words], self.folder, env=self.keys, **options).stdout

    def egress(self, **more_ports):
        return loopback_egress(self.ca.cert, dict.fromkeys(HOSTS, self.port) | more_ports)


@contextmanager
def serve_moto(ca, folder, **env):
    leaf, port = ca.issue("127.0.0.1", *HOSTS), free_port()
    command = ["moto_server", "-H", "127.0.0.1", "-p", port, "-c", leaf.cert, "-k", leaf.key]
    with Background("moto", command, folder, env=env) as server:
        server.wait_for_line("Running on")
        yield Moto(port, ca, folder)


@pytest.fixture(scope="module")
def moto(ca, tmp_path_factory):
    """After its first three calls, it checks every signature."""
    with serve_moto(ca, tmp_path_factory.mktemp("moto"), INITIAL_NO_AUTH_ACTION_COUNT=3) as moto:
        user = ["--user-name", "operator"]
        moto.direct("iam", "create-user", *user)
        moto.direct(
            "iam",
            "put-user-policy",
            *user,
            "--policy-name",
            "all",
            "--policy-document",
            json.dumps(EVERYTHING),
        )
        key = json.loads(moto.direct("iam", "create-access-key", *user))["AccessKey"]
        moto.keys = keys(key["AccessKeyId"], key["SecretAccessKey"])
        yield moto


def signing(egress, destination="*.amazonaws.com", **credential):
    rule = {"destination": destination, "credentialRef": "aws"}
    credentials = [{"name": "aws", "kind": "aws", **credential}]
    return {"environment": {"credentialRouting": [rule]}, "credentials": credentials, "egress": egress}


def with_key(moto, services):
    aws = {"accessKeyId": moto.keys["AWS_ACCESS_KEY_ID"], "services": services}
    return signing(moto.egress(), aws=aws, valueFrom={"env": "SECRET"})


def test_moto_refuses_a_signature_by_another_secret(credlane, moto):
    credlane.configure(with_key(moto, ["s3"]))
    ran = credlane.run("aws", "s3", "ls", env=REGION | {"SECRET": "another-secret"}, check=False)
    assert "SignatureDoesNotMatch" in ran.stderr


def test_boto3_lists_uploads_in_parts_and_reads_a_secret(credlane, moto):
    credlane.configure(with_key(moto, ["s3", "secretsmanager"]))
    env = REGION | {"SECRET": moto.keys["AWS_SECRET_ACCESS_KEY"]}
    found = json.loads(credlane.run("python", SUITE / "clients/with_boto3.py", env=env).stdout)
    keys = ["a folder/naïve 文件+1.txt", "large"]
    assert found == {"keys": keys, "odd": "odd", "parts": "3", "is_whole": True, "secret": "plain"}

    ran = credlane.run("aws", "sts", "get-caller-identity", env=env, check=False)
    assert "does not sign for the AWS service `sts`" in ran.stderr
    assert "egress.allow" not in ran.stderr


@pytest.mark.parametrize("flags", [[], ["--sandbox", "-c", "credlane.yaml"]], ids=["plain", "sandbox"])
def test_the_cli_works_from_the_usual_variables_and_gets_no_keys(credlane, moto, flags):
    credlane.configure({"egress": moto.egress()})
    (credlane.folder / "large").write_bytes(secrets.token_bytes(17 << 20))
    script = """set -e
        aws s3 mb s3://cli; aws s3 cp --quiet large 's3://cli/ü b'; aws s3 ls s3://cli
        aws s3 cp --quiet 's3://cli/ü b' copy; cmp large copy
        aws secretsmanager list-secrets; aws sts get-caller-identity; env
        ! aws sts get-session-token && ! aws iam create-access-key --user-name operator"""
    ran = credlane.run("sh", "-c", script, flags=["--service", "aws", *flags], env=moto.keys)
    assert "17825792 ü b" in ran.stdout
    assert "user/operator" in ran.stdout
    assert "`sts:GetSessionToken`" in ran.stderr
    assert "`iam:CreateAccessKey`" in ran.stderr
    assert moto.keys["AWS_SECRET_ACCESS_KEY"] not in ran.stdout + ran.stderr


def test_a_session_token_is_sent_and_stays_with_credlane(credlane, moto):
    anyone = {"Effect": "Allow", "Action": "sts:AssumeRole", "Principal": {"AWS": "*"}}
    trust = json.dumps(EVERYTHING | {"Statement": [anyone]})
    moto.direct("iam", "create-role", "--role-name", "agents", "--assume-role-policy-document", trust)
    moto.direct(
        "iam",
        "put-role-policy",
        "--role-name",
        "agents",
        "--policy-name",
        "all",
        "--policy-document",
        json.dumps(EVERYTHING),
    )
    session = json.loads(moto.direct("sts", "assume-role", "--role-arn", ROLE, "--role-session-name", "one"))[
        "Credentials"
    ]
    env = keys(session["AccessKeyId"], session["SecretAccessKey"]) | {
        "AWS_SESSION_TOKEN": session["SessionToken"]
    }
    credlane.configure({"egress": moto.egress()})
    ran = credlane.run("sh", "-c", "aws sts get-caller-identity && env", flags=["--service", "aws"], env=env)
    assert "assumed-role/agents/one" in ran.stdout
    assert session["SessionToken"] not in ran.stdout


def test_a_role_is_assumed_with_the_svid(credlane, ca, tmp_path):
    # With its checks on, moto fails on this call, which has no signature.
    with serve_moto(ca, tmp_path) as moto:
        credlane.configure(signing(moto.egress(), aws={"roleArn": ROLE, "services": ["sts"]}))
        ran = credlane.run("aws", "sts", "get-caller-identity", env=REGION)
    assert "assumed-role/agents/credlane-default" in ran.stdout


def test_a_key_comes_from_secrets_manager_and_the_agent_cannot_read_it_there(credlane, moto, ca):
    host = "api.example.test"
    moto.direct(
        "secretsmanager",
        "create-secret",
        "--name",
        "prod/api",
        "--secret-string",
        '{"token": "managed-value"}',
    )
    with serve_resource(ca, host) as upstream:
        upstream.keys[host] = "managed-value"

        def run(secret_id, script):
            source = {"awsSecretsManager": {"secretId": secret_id, "key": "token"}}
            credlane.configure(
                {
                    "environment": {"credentialRouting": [{"destination": host, "credentialRef": "api"}]},
                    "credentials": [{"name": "api", "valueFrom": source}],
                    "egress": moto.egress(**upstream.ports),
                }
            )
            return credlane.run("sh", "-c", script, flags=["--service", "aws"], env=moto.keys).stdout

        shown = run(
            "prod/api",
            f"curl -f https://{host} && ! aws secretsmanager get-secret-value --secret-id prod/api && env",
        )
        assert moto.keys["AWS_SECRET_ACCESS_KEY"] not in shown
        assert "ResourceNotFoundException" in run("absent", f"curl https://{host}")


def test_a_presigned_url_works_through_the_proxy_and_nowhere_else(credlane, tmp_path):
    (tmp_path / "data/bucket").mkdir(parents=True)
    (tmp_path / "data/bucket/ü b.txt").write_text("presigned")
    origin = f"127.0.0.1:{free_port()}"
    secret = secrets.token_hex()
    env = {"RCLONE_AUTH_KEY": f'"AKIAREAL,{secret}"'}
    with Background(
        "rclone", ["rclone", "serve", "s3", "--addr", origin, "data"], tmp_path, env=env
    ) as rclone:
        rclone.wait_for_line("Starting s3 server")
        credlane.configure({"egress": {"unmatched": "deny"}})
        script = """set -e
            aws configure set default.s3.signature_version s3v4
            url=$(aws s3 presign 's3://bucket/ü b.txt')
            curl -sf "$url"; curl -s -o /dev/null -w ' %{http_code}' --noproxy '*' "$url" """
        env = keys("AKIAREAL", secret) | {"AWS_ENDPOINT_URL": f"http://{origin}"}
        assert credlane.run("sh", "-c", script, flags=["--service", "aws"], env=env).stdout == "presigned 403"
