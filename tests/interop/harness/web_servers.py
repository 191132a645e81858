"""Real nginx and HAProxy, on loopback."""

import os
import signal
import socket
from pathlib import Path

from .pki import Leaf
from .process import Background, free_port


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Nginx(Background):
    """One `server` block with `settings`. It has TLS if it has a `leaf`, and logs each path to `log`."""

    def __init__(self, folder: Path, settings: str, leaf: Leaf | None = None, *, http2: bool = False):
        self.port = free_port()
        name = f"nginx-{self.port}"
        self.log = folder / f"{name}.log"
        listen = f"listen 127.0.0.1:{self.port} backlog=4096{' ssl' * bool(leaf)}{' http2' * http2};"
        tls = f"ssl_certificate {leaf.cert}; ssl_certificate_key {leaf.key};" if leaf else ""
        kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        (folder / f"{name}.conf").write_text(f"""
            daemon off;
            {"user root;" * (os.geteuid() == 0)}
            pid {name}.pid;
            worker_rlimit_nofile 16384;
            events {{ worker_connections 8192; }}
            http {{
                {" ".join(f"{kind}_temp_path {name}-{kind};" for kind in kinds)}
                log_format path $request_uri;
                server {{ {listen} {tls} access_log {self.log} path; root {folder}; {settings} }}
            }}
        """)
        super().__init__(name, ["nginx", "-p", folder, "-e", "stderr", "-c", f"{name}.conf"], folder)
        self.wait_until(lambda: is_listening(self.port))

    def reload(self) -> None:
        self.child.send_signal(signal.SIGHUP)


class Haproxy(Background):
    """Ends TLS in front of the plain server at `backend`."""

    def __init__(self, folder: Path, backend: int, leaf: Leaf, *, http2: bool):
        self.port = free_port()
        (folder / "both.pem").write_text(leaf.cert.read_text() + leaf.key.read_text())
        (folder / "haproxy.cfg").write_text(f"""
            global
                nbthread 1
                maxconn 1024
            listen front
                mode http
                retries 0
                option http-server-close
                timeout connect 60s
                timeout client 60s
                timeout server 60s
                bind 127.0.0.1:{self.port} ssl crt both.pem alpn {"h2" if http2 else "http/1.1"}
                server backend 127.0.0.1:{backend}
\n""")
        super().__init__("haproxy", ["haproxy", "-W", "-db", "-f", "haproxy.cfg"], folder)
        self._loads = 1
        self._wait_for_load()

    def reload(self) -> None:
        self.child.send_signal(signal.SIGUSR2)
        self._loads += 1
        self._wait_for_load()

    def _wait_for_load(self) -> None:
        self.wait_until(lambda: self.stderr.read_text().count("Loading success") >= self._loads)
