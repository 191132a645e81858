"""The sandbox's one way out, for clients that use the proxy and for those that ignore it."""

import json
import socket
import socketserver
import ssl
import threading
import urllib.request
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler

import pytest

from harness.account import KEY
from harness.credlane import FREE_PORTS
from harness.process import free_port

RULED, OPEN = "api.example.test", "open.example.test"
CURL = "curl -sS --max-time 60"
BARE_CURL = f"env -i {CURL}"


class Authenticated(BaseHTTPRequestHandler):
    def do_GET(self):
        body = b"keyed\n" if self.headers["authorization"] == f"Bearer {KEY}" else b"bare\n"
        self.wfile.write(
            b"HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: %d\r\n\r\n%s" % (len(body), body)
        )


class SpeaksFirst(socketserver.StreamRequestHandler):
    def handle(self):
        self.wfile.write(b"220 ready\n")
        self.wfile.write(self.rfile.read().upper())


@contextmanager
def serving(handler, leaf=None):
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), handler) as server:
        if leaf:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(leaf.cert, leaf.key)
            server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


@pytest.fixture
def routed(account, ca):
    """RULED gets the key. OPEN is allowed over TLS, in clear text, and where the server speaks first."""
    with (
        serving(Authenticated, ca.issue(RULED, OPEN)) as secure,
        serving(Authenticated) as plain,
        serving(SpeaksFirst) as mail,
    ):
        account.write("ca.pem", ca.cert.read_text())
        ports = {f"{RULED}:443": secure, f"{RULED}:8443": secure, f"{OPEN}:443": secure}
        ports |= {f"{OPEN}:80": plain, f"{OPEN}:8080": plain, f"{OPEN}:25": mail}
        rules = [RULED, f"{RULED}:8443", f"http://localhost:{plain}"]
        account.configure(
            {
                "caFiles": ["ca.pem"],
                "allow": [OPEN, f"http://{OPEN}", f"http://{OPEN}:8080", f"{OPEN}:25"],
                "connectTo": {name: f"127.0.0.1:{port}" for name, port in ports.items()},
            },
            environment={"credentialRouting": [{"destination": to, "credentialRef": "key"} for to in rules]},
            credentials=[{"name": "key", "valueFrom": {"env": "KEY"}}],
        )
        account.plain_port = plain
        yield account


def lasting(lines):
    return [{name: line[name] for name in line.keys() - {"time", "duration_ms"}} for line in lines]


def test_a_captured_client_gets_the_replies_and_audit_lines_of_one_that_uses_the_proxy(routed):
    for url, expected in {
        f"https://{RULED}/a": "keyed",
        f"https://{RULED}:8443/a": "keyed",
        f"http://{RULED}/a": "keyed",
        f"http://localhost:{routed.plain_port}/a": "keyed",
        f"https://{OPEN}/a": "bare",
        f"http://{OPEN}/a": "bare",
        "http://denied.example.test/a": "destination_denied",
        "https://denied.example.test/a": "destination_denied",
        f"https://{OPEN}:444/a": "destination_denied",
        "https://203.0.113.9/a": "destination_denied",
    }.items():
        proxied = routed.sh(f"{CURL} {url}", check=False)
        through_proxy = routed.audit()
        captured = routed.sh(f"{BARE_CURL} {url}")
        assert expected in proxied.stdout + proxied.stderr, url
        assert expected in captured.stdout, url
        assert lasting(routed.audit()) == lasting(through_proxy), url
        assert ("credlane: refused" in captured.stderr) == (expected == "destination_denied")


def test_clear_text_on_another_port_and_socks_are_decided_too(routed):
    socks = '--proxy "socks5h://${HTTPS_PROXY#http://}"'
    assert (
        routed.sh(f"{BARE_CURL} http://{OPEN}:8080; {CURL} {socks} https://{RULED}").stdout == "bare\nkeyed\n"
    )


def test_a_captured_client_cannot_name_one_host_and_ask_for_another(routed):
    elsewhere = f"--connect-to {RULED}:443:{OPEN}:443 https://{RULED}"
    script = f"{BARE_CURL} -H 'Host: {OPEN}' https://{RULED}; {BARE_CURL} {elsewhere}"
    assert "keyed" not in routed.sh(script, check=False).stdout
    assert [line["error"] for line in routed.audit()] == ["host_mismatch"] * 2


def test_a_server_may_speak_first_and_a_refused_one_is_closed(routed):
    program = f"""
import socket
for port in [25, 26]:
    with socket.create_connection(("{OPEN}", port)) as server:
        print(server.recv(99))
        server.sendall(b"bye"); server.shutdown(socket.SHUT_WR) if port == 25 else exit()
        print(server.recv(99))
"""
    assert routed.python(program).stdout.splitlines() == ["b'220 ready\\n'", "b'BYE'", "b''"]
    assert {line["port"]: line["decision"] for line in routed.audit()} == {25: "tunnelled", 26: "refused"}


def test_the_systems_bundle_and_hashed_folder_hold_the_ca(routed):
    client = (
        f"env -i openssl s_client -connect {RULED}:443 -verify_return_error -no-CAstore -brief </dev/null"
    )
    routed.sh(f"{client} -no-CApath -CAfile /etc/ssl/certs/ca-certificates.crt")
    routed.sh(f"{client} -no-CAfile -CApath /etc/ssl/certs")


def test_no_name_is_looked_up_outside(account):
    """The machine's resolver is one of ours here, in a network of its own."""
    account.write("resolv.conf", "nameserver 127.0.0.1\n")
    outside = """
import socket, subprocess, sys
subprocess.run("ip link set lo up && mount --bind resolv.conf /etc/resolv.conf", shell=True, check=True)
resolver = socket.socket(type=socket.SOCK_DGRAM)
resolver.bind(("127.0.0.1", 53))
subprocess.run(sys.argv[1:], check=True)
resolver.sendto(b"nothing came", ("127.0.0.1", 53))
print(resolver.recv(512).decode("latin-1"))
"""
    script = f"getent ahostsv4 a.example.test | head -1; {BARE_CURL} -o /dev/null https://b.example.test"
    alone = ["unshare", "--map-root-user", "--net", "--mount", "python3", "-c", outside]
    address, outcome = account.execute(*alone, *account.confining(), "sh", "-c", script).stdout.splitlines()
    assert address.startswith("198.18.")
    assert outcome == "nothing came"


def test_this_machines_loopback_is_out_of_reach_but_for_a_forwarded_port(account):
    with serving(Authenticated) as port, socket.socket(type=socket.SOCK_DGRAM) as datagrams:
        datagrams.bind(("127.0.0.1", port))
        account.configure({"unmatched": "allow"})
        urls = [
            f"http://{host}:{port}" for host in ["localhost", "127.0.0.1", "127.0.0.2", "0.0.0.0", "[::1]"]
        ]
        script = "; ".join(f"{CURL} {url}; {CURL} --noproxy '' {url}" for url in urls)
        script += f"; bash -c 'echo leak >/dev/udp/127.0.0.1/{port}'; ip -brief link | cut -d' ' -f1"
        ran = account.sh(script, env={"NO_PROXY": "localhost,127.0.0.0/8"})
        assert "bare" not in ran.stdout
        assert ran.stdout.endswith("\nlo\n")
        assert {line["error"] for line in account.audit()} == {"address_denied"}
        datagrams.sendto(b"nothing came", ("127.0.0.1", port))
        assert datagrams.recv(99) == b"nothing came"

        script = f"{CURL} {urls[0]}; {BARE_CURL} {urls[1]}"
        assert account.sh(script, "--forward", port).stdout == "bare\nbare\n"


@pytest.mark.parametrize("address", ["127.0.0.1", "0.0.0.0", "::1"])
def test_a_published_port_reaches_the_commands_server(account, address):
    port = free_port()
    account.write("page", "served inside")
    server = ["python3", "-u", "-m", "http.server", "--bind", address, port]
    with account.start("run", *account.confining("--publish", port), *server) as run:
        run.wait_until(lambda: "Serving" in run.stdout.read_text())
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        assert direct.open(f"http://127.0.0.1:{port}/page").read() == b"served inside"
        again = account.sh("true", "--publish", port, check=False)
        assert again.returncode == 1
        assert "pass another --publish" in again.stderr


def test_the_control_plane_is_out_of_reach_whatever_the_file_opens(account):
    with account.start("serve", account.binary, "serve", "--log-format=json", env=FREE_PORTS) as serve:
        control = json.loads(serve.wait_for_line(r'"message":\s*"ready"').string)["control"]
        account.configure({"allow": [f"http://{control}"], "allowAddresses": ["127.0.0.0/8"]})
        script = f"{CURL} --noproxy '' http://{control}/v1/orgs; {BARE_CURL} http://{control}/v1/orgs"
        assert account.sh(script).stdout.count('"address_denied"') == 2

        forwarded = account.sh("echo ran", "--forward", control.split(":")[1], check=False)
        assert (forwarded.returncode, forwarded.stdout) == (2, "")

        token = account.execute(account.binary, "agent", "token", "default").stdout.strip()
        remote = ["--state-dir", account.base / "remote", "--control-url", f"http://{control}"]
        ran = account.sh(f"{script}; env", *remote, env={"CREDLANE_CONTROL_TOKEN": token})
        assert ran.stdout.count("control plane cannot be reached") == 2
        assert token not in ran.stdout


def test_a_client_that_looks_a_name_up_may_give_socks_the_address(routed):
    socks = '--proxy "socks5://${HTTPS_PROXY#http://}"'
    assert routed.sh(f"{CURL} {socks} https://{RULED}").stdout == "keyed\n"


def test_a_short_name_gets_no_domain_from_the_machines(account):
    named = ["unshare", "--map-root-user", "--uts", "sh", "-c", 'hostname a.corp.test && exec "$@"', "-"]
    account.execute(*named, *account.confining(), "sh", "-c", f"{BARE_CURL} http://wiki")
    assert [line["host"] for line in account.audit()] == ["wiki"]


def test_a_rule_for_one_loopback_port_leaves_the_others_to_the_command(routed):
    routed.write("page", "inside\n")
    fetch = f"{CURL} --retry 50 --retry-connrefused --retry-delay 1 http://localhost:7000/page"
    assert routed.sh(f"python3 -m http.server 7000 >/dev/null & {fetch}").stdout == "inside\n"

    forwarded = routed.sh(f"{CURL} http://localhost:{routed.plain_port}", "--forward", routed.plain_port)
    assert forwarded.stdout == "keyed\n"
    assert "only clients that use the proxy" in forwarded.stderr


def test_a_refused_client_that_is_slow_to_speak_is_still_told(account):
    program = """
import http.client, time
client = http.client.HTTPConnection("denied.example.test", 8080)
client.connect()
time.sleep(0.3)
client.request("GET", "/")
print(client.getresponse().headers["credlane-error"])
"""
    assert account.python(program).stdout == "destination_denied\n"
