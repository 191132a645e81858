"""`run` behind a company's proxy, which its environment names."""

import base64
import select
import socket
import socketserver
import threading

import pytest

from harness.hosts import with_hosts
from harness.keyed import HOST, KEY, configure
from harness.web_servers import Nginx, free_port

OUTSIDE, INSIDE = "docs.example.test", "git.corp.test"


class Parent(socketserver.ThreadingTCPServer):
    """Tunnels every CONNECT to one port, and answers any other request itself."""

    daemon_threads = True

    def __init__(self, port: int):
        super().__init__(("127.0.0.1", 0), None)
        self.target, self.heads = port, []
        self.url = f"http://me:p%40ss@127.0.0.1:{self.server_address[1]}"

    def finish_request(self, client, _):
        self.heads.append(client.recv(65536).decode())
        if not self.heads[-1].startswith("CONNECT"):
            client.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nparent")
            return
        with socket.create_connection(("127.0.0.1", self.target)) as server:
            client.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
            other = {client: server, server: client}
            while data := (end := select.select(list(other), [], [])[0][0]).recv(65536):
                other[end].sendall(data)

    def targets(self) -> list[str]:
        return [head.split()[1] for head in self.heads]


@pytest.fixture
def network(ca, tmp_path):
    has_key = f'if ($http_authorization = "Bearer {KEY}") {{ return 200 keyed; }} return 200 plain;'
    with Nginx(tmp_path, has_key, ca.issue(HOST, OUTSIDE, INSIDE)) as nginx, Parent(nginx.port) as parent:
        threading.Thread(target=parent.serve_forever, args=[0.05], daemon=True).start()
        yield nginx, parent
        parent.shutdown()


def curl(credlane, ca, env, *urls, egress=None):
    configure(credlane, ca.cert, 0, egress=egress or {})
    prefix = with_hosts(credlane.folder, f"127.0.0.1 {INSIDE}\n")
    env = {"CURL_CA_BUNDLE": ca.cert} | env
    return credlane.run("curl", "-sS", "-w", " ", *urls, env=env, prefix=prefix, check=False)


@pytest.mark.parametrize("name", ["HTTPS_PROXY", "https_proxy", "ALL_PROXY"])
def test_requests_go_through_the_proxy_except_for_no_proxy(credlane, ca, network, name):
    nginx, parent = network
    env = {name: parent.url, "NO_PROXY": ".corp.test"}
    urls = [f"https://{HOST}", f"https://{OUTSIDE}", f"https://{INSIDE}:{nginx.port}"]
    assert curl(credlane, ca, env, *urls).stdout == "keyed plain plain "
    assert parent.targets() == [f"{HOST}:443", f"{OUTSIDE}:443"]
    assert all(base64.b64encode(b"me:p@ss").decode() in head for head in parent.heads)


def test_each_scheme_has_its_own_variable(credlane, ca, network):
    _, parent = network
    assert curl(credlane, ca, {"http_proxy": parent.url}, f"http://{OUTSIDE}").stdout == "parent "
    assert "upstream_unreachable" in curl(credlane, ca, {"http_proxy": parent.url}, f"https://{HOST}").stdout
    assert parent.targets() == [f"http://{OUTSIDE}/"]


def test_the_file_comes_first(credlane, ca, network):
    _, parent = network
    dead = {"HTTPS_PROXY": f"127.0.0.1:{free_port()}", "NO_PROXY": "*"}
    assert curl(credlane, ca, dead, f"https://{HOST}", egress={"proxy": parent.url}).stdout == "keyed "
    none = curl(credlane, ca, {"HTTPS_PROXY": parent.url}, f"https://{HOST}", egress={"proxy": "none"})
    assert "upstream_unreachable" in none.stdout
    assert len(parent.heads) == 1


def test_a_proxy_that_cannot_be_used_is_named(credlane, ca):
    address = f"127.0.0.1:{free_port()}"
    assert (
        f"parent proxy at {address}" in curl(credlane, ca, {"HTTPS_PROXY": address}, f"https://{HOST}").stdout
    )
    ran = curl(credlane, ca, {"HTTPS_PROXY": f"socks5://me:hunter2@{address}"}, f"https://{HOST}")
    assert "HTTPS_PROXY is not used" in ran.stderr
    assert "hunter2" not in ran.stderr + ran.stdout


@pytest.mark.parametrize("is_running", [True, False])
def test_a_credlane_on_the_same_state_is_not_a_parent(credlane, ca, is_running):
    configure(credlane, ca.cert, 0, egress={})
    with credlane.serve() as serving:
        env = {"HTTPS_PROXY": f"http://{serving.proxy}"} if is_running else credlane.exports()
        if not is_running:
            serving.process.stop()
        reply = curl(credlane, ca, env, f"https://{HOST}").stdout
    assert f"Could not reach {HOST}:443: " in reply
