"""POSTs to real servers that recycle their connections and reload."""

import time
from collections import Counter
from contextlib import ExitStack

import pytest

from harness.keyed import HOST, configure, curl_through
from harness.process import Background
from harness.web_servers import Haproxy, Nginx

PATHS = [f"/{n}" for n in range(1, 3001)]
either_client = pytest.mark.parametrize("client", ["--http1.1", "--http2"])


@pytest.fixture
def load(credlane, ca, tmp_path):
    def run(server, client, *, http2=True, reloading=True, body_bytes=100, settings=""):
        """The status that curl got for each path, and how often each path reached the backend."""
        with ExitStack() as stack:
            backend = stack.enter_context(Nginx(tmp_path, "return 200;"))
            if server == "nginx":
                location = f"location / {{ proxy_pass http://127.0.0.1:{backend.port}; }}"
                settings = f"keepalive_requests 100; client_body_buffer_size 64k; {location} {settings}"
                front = Nginx(tmp_path, settings, ca.issue(HOST), http2=http2)
            else:
                front = Haproxy(tmp_path, backend.port, ca.issue(HOST), http2=http2)
            stack.enter_context(front)
            configure(credlane, ca.cert, front.port)
            serving = stack.enter_context(credlane.serve())

            flags = [client, "--parallel", "--parallel-max", "16", "--data", "x" * body_bytes]
            flags += ["-o", "/dev/null", "-w", "%{url} %{http_code}\n", f"https://{HOST}/[1-{len(PATHS)}]"]
            curl = stack.enter_context(Background("curl", curl_through(credlane, serving) + flags, tmp_path))
            reloads = 0
            while curl.child.poll() is None:
                time.sleep(0.2)
                if reloading:
                    front.reload()
                    reloads += 1
        assert (reloads > 1) == reloading
        lines = curl.stdout.read_text().replace(f"https://{HOST}", "").splitlines()
        return dict(map(str.split, lines)), Counter(backend.log.read_text().split())

    return run


def assert_each_arrived_once(statuses, arrivals):
    assert Counter(statuses.values()) == {"200": len(PATHS)}
    assert arrivals == Counter(PATHS)


@either_client
@pytest.mark.parametrize(("server", "body_bytes"), [("nginx", 100), ("nginx", 40_000), ("haproxy", 100)])
def test_over_http2_none_fails_or_arrives_twice(load, server, body_bytes, client):
    assert_each_arrived_once(*load(server, client, body_bytes=body_bytes))


def test_nor_does_one_with_no_body_where_few_streams_are_allowed(load):
    assert_each_arrived_once(
        *load("nginx", "--http2", body_bytes=0, settings="http2_max_concurrent_streams 4;")
    )


@either_client
def test_nor_over_http1_while_connections_are_recycled(load, client):
    assert_each_arrived_once(*load("nginx", client, http2=False, reloading=False))


@pytest.mark.parametrize("server", ["nginx", "haproxy"])
def test_a_reload_over_http1_sends_none_twice(load, server):
    """HTTP/1.1 cannot say that a request which crosses a close was not processed, so that one gets 502."""
    statuses, arrivals = load(server, "--http2", http2=False)
    print(Counter(statuses.values()))
    assert set(arrivals.values()) == {1}
    assert statuses == {path: "200" if path in arrivals else "502" for path in PATHS}
