"""Unmodified clients get through credlane, with a placeholder, what they get directly with the real key."""

import json
import os
import re
import secrets
from pathlib import Path

import pytest

from harness.asgi import SERVERS, serve_asgi
from harness.credlane import loopback_egress
from harness.process import Background, execute, free_port

CLIENTS = Path(__file__).parent / "clients"
KEY = f"real-{secrets.token_hex(16)}"
SERVICES = {"github": "GH_TOKEN", "openai": "OPENAI_API_KEY", "anthropic": "ANTHROPIC_API_KEY"}
KEY_VARIABLES = ["API_KEY", *SERVICES.values()]
TRUST_VARIABLES = [
    "CURL_CA_BUNDLE",
    "GIT_SSL_CAINFO",
    "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH",
    "NODE_EXTRA_CA_CERTS",
    "PERL_LWP_SSL_CA_FILE",
    "REQUESTS_CA_BUNDLE",
    "SSL_CERT_FILE",
]
API, GRPC, NPM, PYPI = (f"{name}.example.test" for name in ["api", "grpc", "npm", "pypi"])
WEB_HOSTS = [API, NPM, PYPI, "github.com", "api.github.com", "api.openai.com", "api.anthropic.com"]
QUERY = "q=a%20b&q=%26"
DESCRIBE = f"/api/describe?{QUERY}"
RUBY = """
uri, headers = URI(ARGV[0]), {"Authorization" => "Bearer #{ENV["API_KEY"]}"}
puts Net::HTTP.post(uri, "ping", headers).body
"""
PHP = """
$curl = curl_init($argv[1]);
curl_setopt($curl, CURLOPT_POSTFIELDS, "ping");
curl_setopt($curl, CURLOPT_HTTPHEADER, ["Authorization: Bearer " . getenv("API_KEY")]);
curl_setopt($curl, CURLOPT_CAINFO, getenv("SSL_CERT_FILE"));
curl_exec($curl);
"""
PERL = """
my $agent = LWP::UserAgent->new(env_proxy => 1);
print $agent->post($ARGV[0], Authorization => "Bearer $ENV{API_KEY}", Content => "ping")->content;
"""


@pytest.fixture(scope="module")
def server_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("servers")


@pytest.fixture(scope="module")
def ports(ca, server_folder):
    """Starts the servers, and gives the port that stands in for each host."""
    leaf, env = ca.issue("127.0.0.1", GRPC, *WEB_HOSTS), {"REAL_KEY": KEY}
    command = ["python", SERVERS / "grpc_shout.py", leaf.cert, leaf.key]
    with (
        Background("grpc", command, server_folder, env=env) as grpc,
        serve_asgi("web", leaf, server_folder, env=env) as web_port,
    ):
        yield dict.fromkeys(WEB_HOSTS, web_port) | {GRPC: int(grpc.wait_for_line(r"listening on (\d+)")[1])}


@pytest.fixture(scope="module")
def address(ports):
    """Where a direct call finds each host."""
    return {host: f"127.0.0.1:{port}" for host, port in ports.items()}


@pytest.fixture
def direct(ca, tmp_path):
    """Runs a client with the real key and no proxy, and gives its output."""
    wgetrc = tmp_path / "wgetrc"
    wgetrc.write_text(f"ca_certificate={ca.cert}\n")
    usual = dict.fromkeys(KEY_VARIABLES, KEY) | dict.fromkeys(TRUST_VARIABLES, ca.cert) | {"WGETRC": wgetrc}
    return lambda *command, **env: execute(command, tmp_path, env=usual | env).stdout


@pytest.fixture
def config(ca, ports):
    rules = [{"destination": host, "credentialRef": "key"} for host in [API, GRPC, NPM]]
    rules += [{"destination": PYPI, "credentialRef": "key", "inject": {"basic": {"username": "__token__"}}}]
    return {
        "environment": {"credentialRouting": rules},
        "credentials": [{"name": "key", "valueFrom": {"env": "API_KEY"}}],
        "egress": loopback_egress(ca.cert, ports),
    }


@pytest.fixture
def proxied(credlane, config):
    """Runs a client under `credlane run`, and gives its output."""
    credlane.configure(config)
    return lambda *command: credlane.run(*command, env={"API_KEY": KEY}).stdout


@pytest.fixture
def confined(credlane, config):
    """The same in the sandbox."""
    credlane.configure(config)
    flags = ["--sandbox", "--config", "credlane.yaml"]
    return lambda *command: credlane.run(*command, flags=flags, env={"API_KEY": KEY}).stdout


@pytest.fixture
def with_service(credlane, config):
    """The same with `--service`, and no rule or credential in the file."""
    credlane.configure({"egress": config["egress"]})

    def run(service, *command):
        return credlane.run(*command, flags=["--service", service], env={SERVICES[service]: KEY}).stdout

    return run


def described(*, gzip):
    return {"query": QUERY, "body": "ping", "gzip": gzip}


def test_a_client_does_not_hold_the_key(proxied):
    variables = proxied("env")
    assert "API_KEY=" in variables
    assert KEY not in variables


@pytest.mark.parametrize("service", SERVICES)
def test_a_client_does_not_hold_a_service_key(service, with_service):
    variables = with_service(service, "env")
    assert f"{SERVICES[service]}=" in variables
    assert KEY not in variables


@pytest.mark.parametrize(
    "path", [DESCRIBE, "/repos/", "/git/", "/pypi/simple/greeter/", "/npm/@acme%2fgreeter", "/v1/models"]
)
def test_the_web_server_refuses_the_placeholder(path, proxied, direct, address):
    placeholder = proxied("printenv", "API_KEY").strip()
    with pytest.raises(AssertionError, match="returned error: 401"):
        direct(CLIENTS / "curl.sh", f"https://{address[API]}{path}", API_KEY=placeholder)


def test_the_grpc_server_refuses_the_placeholder(proxied, direct, address):
    placeholder = proxied("printenv", "API_KEY").strip()
    with pytest.raises(AssertionError, match="UNAUTHENTICATED"):
        direct("python", CLIENTS / "with_grpc.py", address[GRPC], API_KEY=placeholder)


@pytest.mark.parametrize(
    ("command", "gzip"),
    [
        pytest.param([CLIENTS / "wget.sh"], True, id="wget"),
        pytest.param(["python", CLIENTS / "with_requests.py"], True, id="requests"),
        pytest.param(["python", CLIENTS / "with_httpx.py"], True, id="httpx"),
        pytest.param(["python", CLIENTS / "with_aiohttp.py"], True, id="aiohttp"),
        pytest.param(["python", CLIENTS / "with_urllib.py"], False, id="urllib"),
        pytest.param(["node", CLIENTS / "fetch.js"], True, id="fetch"),
        pytest.param(["node", CLIENTS / "axios.js"], True, id="axios"),
        pytest.param(["ruby", "-rnet/http", "-e", RUBY], True, id="ruby"),
        pytest.param(["php", "-r", PHP], False, id="php"),
        pytest.param(["perl", "-MLWP", "-e", PERL], False, id="perl"),
    ],
)
def test_post(command, gzip, proxied, direct, address):
    output = proxied(*command, f"https://{API}{DESCRIBE}")
    assert output == direct(*command, f"https://{address[API]}{DESCRIBE}")
    assert json.loads(output) == described(gzip=gzip)


@pytest.mark.parametrize("version", ["1.1", "2"])
def test_curl(version, proxied, direct, address):
    curl = [CLIENTS / "curl.sh", f"--http{version}", "--write-out", r"\n%{http_version}"]
    output = proxied(*curl, f"https://{API}{DESCRIBE}")
    assert output == direct(*curl, f"https://{address[API]}{DESCRIBE}")
    body, spoken = output.splitlines()
    assert (json.loads(body), spoken) == (described(gzip=True), version)


def test_go(proxied, direct, address, tmp_path):
    program = tmp_path / "post"
    execute(["go", "build", "-o", program, CLIENTS / "post.go"], tmp_path, env={"CGO_ENABLED": 0})
    output = proxied(program, f"https://{API}{DESCRIBE}")
    assert output == direct(program, f"https://{address[API]}{DESCRIBE}")
    assert json.loads(output) == described(gzip=True)


def test_java(credlane, config, ca, direct, address, tmp_path):
    """Uses `serve`: `run` wants a proxy password, which HttpClient takes only from the program's code."""

    def trusting(cert, store):
        keytool = ["keytool", "-importcert", "-noprompt", "-storepass", "changeit"]
        execute([*keytool, "-file", cert, "-keystore", store], tmp_path)
        return [f"-Djavax.net.ssl.trustStore={store}", "-Djavax.net.ssl.trustStorePassword=changeit"]

    credlane.configure(config)
    with credlane.serve(env={"API_KEY": KEY}) as serving:
        host, port = serving.proxy.split(":")
        java = ["java", f"-Dhttps.proxyHost={host}", f"-Dhttps.proxyPort={port}"]
        java += [*trusting(credlane.trust / "ca.pem", "credlane.p12"), CLIENTS / "Post.java"]
        output = execute([*java, f"https://{API}{DESCRIBE}"], tmp_path, env=credlane.exports()).stdout

    java = ["java", *trusting(ca.cert, "direct.p12"), CLIENTS / "Post.java"]
    assert output == direct(*java, f"https://{address[API]}{DESCRIBE}")
    assert json.loads(output) == described(gzip=False)


def test_git_clone_and_push(with_service, direct, address, server_folder):
    def git(*arguments):
        identity = ["-c", "user.name=Owner", "-c", "user.email=owner@example.test"]
        return execute(["git", "-C", "app", *identity, *arguments], server_folder).stdout

    (server_folder / "app").mkdir()
    (server_folder / "app/README").write_text("hello from git\n")
    git("init")
    git("add", "README")
    git("commit", "--message", "Start")

    output = with_service("github", CLIENTS / "git.sh", "https://github.com/git/app", "proxied")
    assert output == direct(CLIENTS / "git.sh", f"https://{address['github.com']}/git/app", "direct")
    assert output == "hello from git\n" + git("rev-parse", "proxied")


def test_gh(with_service, direct, address):
    gh, path = ["gh", "api", "--raw-field", "title=Broken"], "repos/acme/app/issues"
    output = with_service("github", *gh, path)
    assert output == direct(*gh, f"https://{address['api.github.com']}/{path}", GH_ENTERPRISE_TOKEN=KEY)
    assert json.loads(output) == {"number": 7, "title": "Broken"}


@pytest.mark.parametrize("installer", ["pip", "uv"])
def test_pip_install(installer, proxied, direct, address):
    pip = CLIENTS / f"{installer}.sh"
    assert proxied(pip, PYPI) == direct(pip, address[PYPI]) == "hello from the wheel\n"


def test_npm_install_of_a_scoped_package(proxied, direct, address):
    npm = CLIENTS / "npm.sh"
    assert proxied(npm, NPM) == direct(npm, address[NPM]) == "hello from the tarball\n"


def test_grpc_streams_both_ways(proxied, direct, address):
    client = ["python", CLIENTS / "with_grpc.py"]
    output = proxied(*client, GRPC)
    assert output == direct(*client, address[GRPC])
    assert output.splitlines() == ["ONE", "TWO", "[] OK hoarse", "INVALID_ARGUMENT nothing to shout"]


def test_websocket(proxied, direct, address):
    client = ["python", CLIENTS / "with_websockets.py"]
    output = proxied(*client, f"wss://{API}/api/shout")
    assert output == direct(*client, f"wss://{address[API]}/api/shout")
    assert output.splitlines() == ["shout", "TEXT", "200000", "4000 hoarse"]


def test_openai_sdk_streams(with_service, direct, address):
    client = ["python", CLIENTS / "with_openai.py"]
    output = with_service("openai", *client)
    assert output == direct(*client, OPENAI_BASE_URL=f"https://{address['api.openai.com']}/v1")
    assert output.split() == ["ONE", "TWO", "THREE"]


def test_anthropic_sdk_streams(with_service, direct, address):
    client = ["python", CLIENTS / "with_anthropic.py"]
    output = with_service("anthropic", *client)
    assert output == direct(*client, ANTHROPIC_BASE_URL=f"https://{address['api.anthropic.com']}")
    assert output.split() == ["ONE", "TWO", "THREE", "end_turn"]


@pytest.mark.parametrize(
    ("command", "gzip"),
    [
        pytest.param(["node", CLIENTS / "https_agent.js"], False, id="https.Agent"),
        pytest.param(["java", CLIENTS / "Post.java"], False, id="java"),
        pytest.param(["env", "-i", "API_KEY=none", CLIENTS / "curl.sh"], True, id="curl, no variables"),
        pytest.param(["env", "-i", "API_KEY=none", CLIENTS / "wget.sh"], True, id="wget, no variables"),
        pytest.param(
            ["env", "-i", "API_KEY=none", "/usr/bin/python3", CLIENTS / "with_urllib.py"],
            False,
            id="urllib, no variables",
        ),
    ],
)
def test_a_client_that_ignores_the_proxy_is_captured(command, gzip, confined):
    assert json.loads(confined(*command, f"https://{API}{DESCRIBE}")) == described(gzip=gzip)


def test_every_java_keeps_its_own_roots_in_the_sandbox(confined, tmp_path):
    for keytool in {path.resolve() for path in Path("/usr/lib/jvm").glob("*/bin/keytool")}:
        listing = [keytool, "-list", "-cacerts", "-storepass", "changeit"]
        outside, inside = (
            set(re.findall(r"\(SHA-256\): (\S+)", text))
            for text in [execute(listing, tmp_path).stdout, confined(*listing)]
        )
        assert outside
        assert outside < inside
        assert len(inside - outside) == 2


def test_nodes_ws_is_captured(confined, direct, address):
    client = ["node", CLIENTS / "ws.js"]
    output = confined(*client, f"wss://{API}/api/shout")
    assert output == direct(*client, f"wss://{address[API]}/api/shout") == "TEXT\nBYTES\n4000 hoarse\n"


@pytest.mark.parametrize("proxy", [[], ["--no-proxy-server"]], ids=["by the proxy", "captured"])
def test_chromium_in_the_sandbox(confined, proxy):
    chromium = ["chromium", "--headless", "--disable-gpu", "--disable-background-networking", "--dump-dom"]
    chromium += ["--no-sandbox"] if os.geteuid() == 0 else []
    assert ".whl" in confined(*chromium, *proxy, f"https://{PYPI}/pypi/simple/greeter/")


def test_curl_by_socks(proxied):
    script = f'exec "$0" --proxy "socks5h://${{HTTPS_PROXY#http://}}" "https://{API}{DESCRIBE}"'
    assert json.loads(proxied("sh", "-c", script, CLIENTS / "curl.sh")) == described(gzip=True)


def test_ssh_to_an_allowed_host_is_captured(credlane, tmp_path):
    for name in ["host", "user"]:
        execute(["ssh-keygen", "-q", "-N", "", "-t", "ed25519", "-f", name], tmp_path)
    (tmp_path / "known").write_text(f"git.example.test {(tmp_path / 'host.pub').read_text()}")
    settings = [f"HostKey={tmp_path}/host", f"AuthorizedKeysFile={tmp_path}/user.pub", "StrictModes=no"]
    # As root, sshd wants a folder in /run, so it gets a /run of its own.
    own_run = [
        "unshare",
        "--mount",
        "sh",
        "-c",
        'mount -t tmpfs none /run && mkdir /run/sshd && exec "$@"',
        "-",
    ]
    port = free_port()
    sshd = [*(own_run if os.geteuid() == 0 else []), "/usr/sbin/sshd", "-De", "-f", "/dev/null"]
    sshd += [f"-o{setting}" for setting in [*settings, "PidFile=none", f"ListenAddress=127.0.0.1:{port}"]]
    routes = {f"{host}.example.test:22": f"127.0.0.1:{port}" for host in ["git", "other"]}
    credlane.configure(
        {"egress": {"unmatched": "deny", "allow": ["git.example.test:22"], "connectTo": routes}}
    )

    def ssh(host):
        client = ["ssh", "-i", tmp_path / "user", f"-oUserKnownHostsFile={tmp_path}/known", "-oBatchMode=yes"]
        return credlane.run(
            *client, host, "echo over ssh", flags=["--sandbox", "-c", "credlane.yaml"], check=False
        )

    with Background("sshd", sshd, tmp_path) as server:
        server.wait_for_line("Server listening")
        assert ssh("git.example.test").stdout.endswith("over ssh\n")
        refused = ssh("other.example.test")
        assert refused.returncode == 255
        assert "- other.example.test:22" in refused.stderr


def test_a_version_manager_can_switch_node_in_the_sandbox(confined, tmp_path):
    (tmp_path / "node").write_text('#!/bin/sh\necho "other $NODE_EXTRA_CA_CERTS"\n')
    (tmp_path / "node").chmod(0o755)
    switching = f'unset NODE_EXTRA_CA_CERTS; PATH="${{PATH%%:*}}:{tmp_path}:/usr/bin" && node'
    assert confined("sh", "-c", switching) == "other /run/credlane/bundle.pem\n"
