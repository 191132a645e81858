"""What curl gets from a server directly, it gets through credlane."""

import gzip
import re
import socket
import socketserver
import ssl
import threading
from contextlib import contextmanager, suppress

import pytest

from harness.hosts import with_hosts
from harness.keyed import HOST, configure, curl_direct, curl_through
from harness.pki import Leaf
from harness.process import Background, execute
from harness.web_servers import Nginx, free_port

URL = f"https://{HOST}"
VERSIONS = ["--http1.1", "--http2"]
OK = b"HTTP/1.1 200 OK\r\n"
HI = b"Content-Length: 2\r\n\r\nhi"
PACKED = gzip.compress(b"archive" * 100, mtime=7)

ODD_REPLIES = {
    "no-reason": b"HTTP/1.1 200\r\n" + HI,
    "unknown-status": b"HTTP/1.1 799 \xe9trange\r\n" + HI,
    "bare-line-feeds": b"HTTP/1.1 200 OK\nX-A: 1\nContent-Length: 2\n\nhi",
    "space-before-colon": OK + b"X-B : 1\r\n" + HI,
    "space-in-name": OK + b"X B: 1\r\n" + HI,
    "folded": OK + b"X-B: 1\r\n 2\r\n" + HI,
    "latin-1": OK + b"X-A: caf\xe9\r\n" + HI,
    "empty-value": OK + b"X-B:\r\n" + HI,
    "many-fields": OK + b"Set-Cookie: a=1\r\n" * 600 + HI,
    "long-field": OK + b"X-A: " + b"v" * 50_000 + b"\r\n" + HI,
    "length-twice": OK + b"Content-Length: 2\r\n" + HI,
    "length-listed": OK + b"Content-Length: 2, 2\r\n\r\nhi",
    "more-than-stated": OK + HI + b"\r\n",
    "length-and-chunks": OK + b"Content-Length: 9\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n",
    "chunk-extension": OK + b"Transfer-Encoding: Chunked\r\n\r\n02;a=b\r\nhi\r\n0\r\nX-B: 1\r\n\r\n",
    "until-close": b"HTTP/1.0 200 OK\r\n\r\nhi",
    "interim": b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n" + OK + HI,
    "no-content-with-length": b"HTTP/1.1 204 No Content\r\nContent-Length: 5\r\n\r\n",
    "not-modified-with-length": b"HTTP/1.1 304 Not Modified\r\nContent-Length: 5\r\n\r\n",
    "charset-as-coding": OK + b"Content-Encoding: UTF-8\r\n" + HI,
    "archive": OK
    + b'ETag: "x"\r\nContent-Encoding: gzip\r\nContent-Length: %d\r\n\r\n' % len(PACKED)
    + PACKED,
}


@contextmanager
def scripted(leaf: Leaf, address=("127.0.0.1", 0)):
    """Answers each path with its bytes in ODD_REPLIES. Yields its port."""
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(leaf.cert, leaf.key)

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError, IndexError), tls.wrap_socket(self.request, server_side=True) as stream:
                stream.sendall(ODD_REPLIES[stream.recv(65536).split()[1][1:].decode()])
                stream.unwrap()

    with socketserver.ThreadingTCPServer(address, Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield server.server_address[1]
        server.shutdown()


def fetch(curl, folder, *arguments):
    """curl's exit status, the reply's status, some of its headers, and its body."""
    body = folder / "body"
    body.write_bytes(b"")

    ran = execute([*curl, "-o", body, "-D", "head", "-w", "%{http_code}", *arguments], folder, check=False)
    fields = re.findall(
        rb"(?im)^(x-a|etag|set-cookie|content-encoding): ?(.*?)\r?$", (folder / "head").read_bytes()
    )
    return ran.returncode, ran.stdout, [(name.lower(), value) for name, value in fields], body.read_bytes()


def test_odd_replies(credlane, ca, tmp_path):
    with scripted(ca.issue(HOST)) as port:
        configure(credlane, ca.cert, port)
        with credlane.serve() as serving:
            for name in ODD_REPLIES:
                direct = fetch(curl_direct(ca.cert, port), tmp_path, f"{URL}/{name}")
                assert direct[0] == 0, name
                for version in VERSIONS:
                    proxied = fetch(curl_through(credlane, serving), tmp_path, version, f"{URL}/{name}")
                    assert proxied == direct, (name, version)


@pytest.mark.parametrize("http2", [False, True])
def test_raw_urls_early_refusals_and_compressed_ranges_at_nginx(credlane, ca, tmp_path, http2):
    (tmp_path / "upload").write_bytes(bytes(8_000_000))
    (tmp_path / "a.tar.gz").write_bytes(gzip.compress(str(list(range(200_000))).encode()))
    settings = """
        lingering_close off;
        location = /a.tar.gz { add_header Content-Encoding gzip; }
        location /search { return 200 found; }
    """
    with Nginx(tmp_path, settings, ca.issue(HOST), http2=http2) as nginx:
        configure(credlane, ca.cert, nginx.port)
        with credlane.serve() as serving:
            for version in VERSIONS:
                curl = [*curl_through(credlane, serving), version]
                for arguments in [
                    [f'{URL}/search?q=stars:>100+"a"<b'],
                    [f"{URL}/a.tar.gz"],
                    ["--range", "90000-90999", f"{URL}/a.tar.gz"],
                ]:
                    direct = fetch(curl_direct(ca.cert, nginx.port), tmp_path, *arguments)
                    assert fetch(curl, tmp_path, *arguments) == direct
                    assert direct[1] in {"200", "206"}
                upload = ["-H", "Expect: 100-continue", "--data-binary", "@upload", URL]
                assert [fetch(curl, tmp_path, *upload)[1] for _ in range(20)] == ["413"] * 20, version
    assert nginx.log.read_text().count("/search?q=stars:%3E100+%22a%22%3Cb") == 2


@pytest.mark.parametrize("protocol", ["TLSv1.2", "TLSv1.3"])
def test_the_certificates_of_openssls_usual_recipes(credlane, tmp_path, protocol):
    for line in [
        f"req -x509 -newkey rsa:2048 -noenc -subj /CN={HOST} -keyout own.key -out own.pem",
        "req -x509 -newkey rsa:2048 -noenc -subj /CN=root -keyout root.key -out root.pem",
        "req -new -key own.key -subj /CN=" + HOST + " -out signed.csr",
        "x509 -req -in signed.csr -CA root.pem -CAkey root.key -out signed.pem",
    ]:
        execute(["openssl", *line.split()], tmp_path)
    for shown, listed, status in [("own", "own", "200"), ("signed", "root", "200"), ("signed", "own", "502")]:
        leaf = Leaf(tmp_path / f"{shown}.pem", tmp_path / "own.key")
        with Nginx(tmp_path, f"ssl_protocols {protocol}; return 200;", leaf) as nginx:
            configure(credlane, tmp_path / f"{listed}.pem", nginx.port)
            with credlane.serve() as serving:
                assert fetch(curl_through(credlane, serving), tmp_path, URL)[1] == status
            direct = fetch(curl_direct(tmp_path / f"{listed}.pem", nginx.port), tmp_path, URL)
            assert (direct[1] == "200") == (status == "200")


def test_a_server_with_only_cbc_ciphers_gets_the_true_reason(credlane, ca, tmp_path):
    settings = "ssl_protocols TLSv1.2; ssl_ciphers ECDHE-ECDSA-AES128-SHA256;"
    with Nginx(tmp_path, settings, ca.issue(HOST)) as nginx:
        configure(credlane, ca.cert, nginx.port)
        with credlane.serve() as serving:
            detail = fetch(curl_through(credlane, serving), tmp_path, URL)[3].decode()
    assert "CBC" in detail
    assert "caFiles" not in detail


@pytest.mark.parametrize(("silent", "working"), [("127.0.0.2", "127.0.0.3"), ("127.0.0.3", "127.0.0.2")])
def test_the_next_address_is_tried_when_one_stays_silent(credlane, ca, tmp_path, silent, working):
    with scripted(ca.issue(HOST), (working, 0)) as port, socket.create_server((silent, port)):
        rule = {"destination": f"{HOST}:{port}", "credentialRef": "key"}
        egress = {"caFiles": [str(ca.cert)], "allowAddresses": ["127.0.0.0/8"]}
        configure(credlane, ca.cert, port, environment={"credentialRouting": [rule]}, egress=egress)
        with credlane.serve(
            prefix=with_hosts(credlane.folder, f"127.0.0.2 {HOST}\n127.0.0.3 {HOST}\n")
        ) as serving:
            assert fetch(curl_through(credlane, serving), tmp_path, f"{URL}:{port}/no-reason")[3] == b"hi"


@pytest.mark.parametrize("has_rule", [True, False], ids=["intercepted", "tunnelled"])
def test_a_quiet_upstream_socket_is_probed_within_a_minute(credlane, ca, tmp_path, has_rule):
    port = free_port()
    routes = {"connectTo": {f"{HOST}:443": f"127.0.0.1:{port}"}}
    configure(credlane, ca.cert, port, egress=routes, **({} if has_rule else {"environment": {}}))
    with (
        socket.create_server(("127.0.0.1", port)),
        credlane.serve("--drain-timeout", "0s") as serving,
        Background("curl", [*curl_through(credlane, serving), URL], tmp_path) as call,
    ):
        sockets = ["ss", "--tcp", "--options", "--no-header", "dport", f"= :{port}"]
        timer = call.wait_until(lambda: re.search(r"keepalive,(\w+)", execute(sockets, tmp_path).stdout))
    assert re.fullmatch(r"1min|\d+sec", timer[1])
