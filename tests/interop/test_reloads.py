"""POSTs to real servers that recycle their connections and reload: none fails, and none arrives twice."""

import time
from collections import Counter
from contextlib import ExitStack

import pytest

from harness.keyed import HOST, configure, curl_through
from harness.process import Background
from harness.web_servers import Haproxy, Nginx

POSTS = 3000


@pytest.mark.parametrize("client", ["--http1.1", "--http2"])
@pytest.mark.parametrize(
    ("server", "http2", "body_bytes"),
    [
        ("nginx", True, 100),
        ("nginx", True, 40_000),
        ("nginx", False, 100),
        ("haproxy", True, 100),
        ("haproxy", False, 100),
    ],
)
def test_no_post_fails_or_arrives_twice(credlane, ca, tmp_path, server, http2, body_bytes, client):
    with ExitStack() as stack:
        backend = stack.enter_context(Nginx(tmp_path, "return 200;"))
        if server == "nginx":
            settings = f"""
                keepalive_requests 100;
                client_body_buffer_size 64k;
                location / {{ proxy_pass http://127.0.0.1:{backend.port}; }}
            """
            front = Nginx(tmp_path, settings, ca.issue(HOST), http2=http2)
        else:
            front = Haproxy(tmp_path, backend.port, ca.issue(HOST), http2=http2)
        stack.enter_context(front)
        configure(credlane, ca.cert, front.port)
        serving = stack.enter_context(credlane.serve())

        flags = [client, "--parallel", "--parallel-max", "16", "--data", "x" * body_bytes]
        command = [
            *curl_through(credlane, serving),
            *flags,
            "-w",
            "%{http_code}\n",
            f"https://{HOST}/[1-{POSTS}]",
        ]
        load = stack.enter_context(Background("curl", command, tmp_path))
        reloads = 0
        while load.child.poll() is None:
            time.sleep(0.3)
            front.reload()
            reloads += 1

    assert reloads > 1
    assert Counter(load.stdout.read_text().splitlines()) == {"200": POSTS}
    assert sorted(backend.log.read_text().split()) == sorted(f"/{n}" for n in range(1, POSTS + 1))
