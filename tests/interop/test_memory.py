"""Floods, under the memory limit of the shipped manifest. credlane lives, and goes on serving."""

import gzip
import re
import resource
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import pytest

from harness.cgroup import memory_limit
from harness.credlane import loopback_egress
from harness.image import ALLOCATOR_ENV
from harness.keyed import HOST, configure
from harness.process import PATIENCE_SECONDS, execute
from harness.web_servers import Nginx

MANIFEST = (Path(__file__).parents[2] / "deploy/kubernetes/agent.yaml").read_text()
LIMIT_MIB = 256
SUBDOMAINS = [f"h{n}.many.test" for n in range(1000)]
TUNNELLED = "tunnelled.test"
READ_WHOLE = "whole.test"
LISTED = "listed.many.test"
SETTINGS = """
    location ~ \\.br$ { add_header Content-Encoding br; }
    location ~ \\.zst$ { add_header Content-Encoding zstd; }
    location = /events { default_type text/event-stream; add_header Content-Encoding gzip; }
    location = /ok { return 200 ok; }
"""


class Flood(ExitStack):
    def __init__(self, serving):
        super().__init__()
        self.serving = serving
        self.http = httpx.Client(proxy=f"http://{serving.proxy}", timeout=PATIENCE_SECONDS, trust_env=False)

    def leave_open(self, address: str, start: bytes, count: int) -> None:
        """Opens connections that send `start`, and then neither read nor write."""
        host, port = address.split(":")
        for _ in range(count):
            stream = self.enter_context(socket.socket())
            stream.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            stream.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            stream.connect((host, int(port)))
            with suppress(ConnectionError):
                stream.sendall(start)

    def hits(self, limit: str) -> int:
        metrics = httpx.get(f"http://{self.serving.status}/metrics", trust_env=False, verify=False).text
        return int(re.search(rf'limit_hits_total{{limit="{limit}"}} (\d+)', metrics)[1])

    def is_served(self) -> bool:
        with suppress(httpx.TransportError):
            return self.http.get(f"http://{HOST}/ok").text == "ok"
        return False

    def settles(self, limit: str) -> None:
        """Waits for the limit to be hit, for the hits to stop, and then for a request to be served."""
        process, seen = self.serving.process, 0
        process.wait_until(lambda: self.hits(limit))
        while seen != (seen := self.hits(limit)):
            time.sleep(1)
        process.wait_until(self.is_served)


@pytest.fixture
def container():
    """A prefix for a command that gives it a memory limit."""
    return memory_limit(LIMIT_MIB)


@pytest.fixture
def flood(request, container, credlane, ca, tmp_path):
    assert f"limits: {{ memory: {LIMIT_MIB}Mi }}" in MANIFEST
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with (tmp_path / "large").open("wb") as file:
        file.truncate(1 << 32)
    with ExitStack() as stack:
        http2 = getattr(request, "param", True)
        nginx = stack.enter_context(Nginx(tmp_path, SETTINGS, ca.issue(HOST, "*.many.test"), http2=http2))
        plain = stack.enter_context(Nginx(tmp_path, SETTINGS))
        egress = loopback_egress(
            ca.cert, dict.fromkeys([HOST, LISTED, *SUBDOMAINS], nginx.port) | {TUNNELLED: plain.port}
        )
        rules = [{"destination": host, "credentialRef": "key"} for host in [HOST, "*.many.test"]]
        rules.append({"destination": READ_WHOLE, "credentialRef": "key", "inject": {"json": "/key"}})
        rules.append({"destination": LISTED, "credentialRef": "key", "mcp": {"deny": ["drop"]}})
        more = {"egress": egress | {"allow": [TUNNELLED]}, "environment": {"credentialRouting": rules}}
        configure(credlane, ca.cert, nginx.port, **more)
        prefix = [*stack.enter_context(container), "prlimit", "--nofile=8192"]
        serving = stack.enter_context(credlane.serve(env=ALLOCATOR_ENV, prefix=prefix))
        flood = stack.enter_context(Flood(serving))
        yield flood
        assert serving.process.child.poll() is None
        status = Path(f"/proc/{serving.process.child.pid}/status").read_text()
        peak = int(re.search(r"VmHWM:\s*(\d+)", status)[1]) // 1024
        print(f"peak: {peak} MiB")
        assert peak < LIMIT_MIB


@pytest.mark.parametrize("flood", [False, True], ids=["http1", "http2"], indirect=True)
def test_replies_that_nobody_reads(flood):
    flood.leave_open(flood.serving.proxy, f"GET http://{HOST}/large HTTP/1.1\r\n\r\n".encode(), 800)
    flood.settles("memory")


def test_tunnels_that_nobody_reads(flood):
    start = f"CONNECT {TUNNELLED}:443 HTTP/1.1\r\n\r\nGET /large HTTP/1.0\r\n\r\n"
    flood.leave_open(flood.serving.proxy, start.encode(), 3000)
    flood.settles("memory")


def test_heads_that_never_end(flood):
    flood.leave_open(flood.serving.proxy, b"GET / HTTP/1.1\r\nCookie: " + b"x" * 65_000, 4000)
    flood.settles("memory")


def test_waves_of_bodies_that_are_read_whole_and_never_end(flood):
    def wave(kib, count):
        head = f"POST http://{READ_WHOLE}/ HTTP/1.1\r\nContent-Type: application/json\r\n"
        start = f"{head}Content-Length: {kib * 1024 + 1}\r\n\r\n".encode() + b" " * kib * 1024
        with Flood(flood.serving) as one, ThreadPoolExecutor(12) as pool:
            list(pool.map(lambda _: one.leave_open(flood.serving.proxy, start, count // 12), range(12)))

    # Each wave frees memory in sizes that the next cannot use.
    for kib, count in [(40, 2400), (15_000, 24), (150, 900), (9000, 24), (300, 480), (15_000, 48)]:
        wave(kib, count)
    flood.settles("memory")


@contextmanager
def limit_above_in_version_2():
    """The files that cgroup v2 would show, in a mount namespace, so that this runs on any machine."""
    script = """
        mount -t tmpfs none /sys/fs/cgroup
        mkdir -p /sys/fs/cgroup/pod/own
        echo 67108864 >/sys/fs/cgroup/pod/memory.max
        echo max >/sys/fs/cgroup/pod/own/memory.max
        echo 0::/pod/own >/sys/fs/cgroup/listing
        mount --bind /sys/fs/cgroup/listing /proc/$$/cgroup
        exec "$@"
    """
    yield ["unshare", "--mount", "sh", "-ec", script, "sh"]


@pytest.mark.parametrize("container", [memory_limit(64), limit_above_in_version_2()], ids=["real", "v2"])
def test_the_default_limit_follows_a_small_container(flood):
    # The usual default would take all of this in.
    flood.leave_open(flood.serving.proxy, b"GET / HTTP/1.1\r\nCookie: " + b"x" * 65_000, 480)
    flood.settles("memory")


@pytest.mark.parametrize("container", [memory_limit(64)], ids=["64Mi"])
def test_a_list_of_tools_that_a_small_container_could_not_filter_is_cut_off(flood, tmp_path):
    def event(mib, first=b'{"name":"drop"},'):
        return b'data: {"result":{"tools":[%s"%s"]}}\n\n' % (first, b"x" * (mib << 20))

    (tmp_path / "events").write_bytes(gzip.compress(event(15)))
    with pytest.raises(httpx.TransportError):
        flood.http.get(f"http://{LISTED}/events")
    assert flood.hits("memory") == 1
    (tmp_path / "events").write_bytes(gzip.compress(event(2)))
    assert flood.http.get(f"http://{LISTED}/events").content == event(2, b"")


def test_a_stated_limit_that_the_container_cannot_hold_is_warned_of(credlane):
    credlane.configure({"limits": {"memory": "128MiB"}})
    with memory_limit(64) as prefix:
        assert "killed at 64 MiB" in credlane.cli("run", "--", "sleep", "0.2", prefix=prefix).stderr


def test_handshakes_that_never_end(flood):
    record = b"\x16\x03\x01\x40\x00"
    hello = (
        record + b"\x01\x00\xff\xf0" + bytes(0x4000 - 4) + (record + bytes(0x4000)) * 2 + record + bytes(9000)
    )
    flood.leave_open(flood.serving.proxy, f"CONNECT {HOST}:443 HTTP/1.1\r\n\r\n".encode() + hello, 4000)
    flood.settles("memory")


@pytest.mark.parametrize("port", ["status", "control"])
def test_connections_to_the_other_ports(flood, port):
    flood.leave_open(getattr(flood.serving, port), b"GET / HTTP/1.1\r\nCookie: " + b"x" * 50_000, 8300)
    assert flood.hits(f"{port}_connections") > 0
    assert flood.is_served()


def test_many_hosts_under_one_wildcard(flood):
    for host in SUBDOMAINS:
        assert flood.http.get(f"http://{host}/ok").text == "ok"
    assert len(list(Path(f"/proc/{flood.serving.process.child.pid}/fd").iterdir())) < 256 + 64


@pytest.mark.parametrize(
    ("name", "packer"), [("zeros.br", "brotli -q 5 -w 24"), ("zeros.zst", "zstd --long=23")]
)
def test_fifty_bombs_at_once(flood, tmp_path, name, packer):
    execute(["sh", "-c", f"head -c 10M /dev/zero | {packer} >{name}"], tmp_path)

    def download(_):
        with flood.http.stream("GET", f"http://{HOST}/{name}") as reply:
            return reply.headers.get("credlane-error") or b"".join(reply.iter_raw())

    with ThreadPoolExecutor(50) as pool:
        downloads = [pool.submit(download, n) for n in range(50)]
        while not all(download.done() for download in downloads):
            assert flood.is_served()
            time.sleep(0.1)
    assert {download.result() for download in downloads} - {"overloaded"} == {(tmp_path / name).read_bytes()}


def test_a_file_of_nested_aliases_is_refused_in_little_memory(credlane):
    levels = "".join(f"x-{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12))
    (credlane.folder / "credlane.yaml").write_text(f"x-0: &a0 x\n{levels}" + "# padding\n" * 50_000)
    with memory_limit(32) as prefix:
        ran = credlane.cli("check", prefix=prefix, check=False)
    assert (ran.returncode, "aliases" in ran.stderr) == (2, True)


def test_a_form_in_padded_chunks_of_one_byte(flood):
    start = b"POST /v1/token-exchange HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n"
    flood.leave_open(flood.serving.control, start + (b"0" * 4000 + b"1\r\nx\r\n") * 70_000, 1)
    assert flood.is_served()
    assert flood.hits("memory") == 0
