"""Each proxy, set up for the same job: TLS on both sides, one header replaced, one worker, no request log."""

import base64
import json
import os
import random
import subprocess
import sysconfig
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

HOST = "api.example.com"
AWS_KEY_ID = "AKIABENCHMARKEXAMPLE"
KEY = "sk-live-7Hq2mZx9Lw4Rt8Vb1Nc6Kd3Fg5Js0PaYe2Ui4Ox"


@dataclass(frozen=True)
class Site:
    """A folder with ca.pem, server.pem and server.key, the proxy's port, and the upstream's."""

    folder: Path
    port: int
    upstream: int
    upstream_http2: int

    def write(self, name: str, text: str) -> str:
        (self.folder / name).write_text(text)
        return str(self.folder / name)


@dataclass(frozen=True)
class Peer:
    command: list[str]
    ca: str = "ca.pem"
    connect: str | None = None
    env: dict[str, str] = field(default_factory=dict)
    bearer: str = "credlane-placeholder"
    # Options for the request that shows it to be ready.
    first_request: dict[str, str] = field(default_factory=dict)


Json = dict[str, object]
STORED: Json = {"credentialRef": "key"}


def credlane(
    site: Site,
    rule: Json = STORED,
    others: Iterable[Json] = (),
    credential: Json | None = None,
    audit: str = "off",
) -> Peer:
    file = {
        "environment": {"credentialRouting": [*others, {"destination": HOST, **rule}]},
        "credentials": [{"name": "key", "valueFrom": {"env": "KEY"}, **(credential or {})}],
        "providers": [{"name": "default", "tokenEndpoint": f"https://{HOST}/token"}],
        "egress": {"caFiles": ["ca.pem"], "connectTo": {f"{HOST}:443": f"127.0.0.1:{site.upstream}"}},
    }
    flags = {
        "config": site.write("credlane.yaml", json.dumps(file)),
        "state-dir": "state",
        "audit-log": audit,
    }
    flags |= {
        "listen": f"127.0.0.1:{site.port}",
        "control-listen": "127.0.0.1:0",
        "status-listen": "127.0.0.1:0",
    }
    command = [os.environ["CREDLANE_BIN"], "serve", *(f"--{name}={value}" for name, value in flags.items())]
    return Peer(command, "state/trust/ca.pem", f"{HOST}:443", {"KEY": KEY})


def haproxy(site: Site, server_options: str = "") -> Peer:
    both = site.write(
        "both.pem", "".join((site.folder / f"server.{end}").read_text() for end in ("pem", "key"))
    )
    file = f"""
global
    nbthread 1
    maxconn 4096
defaults
    mode http
    timeout connect 10s
    timeout client 5m
    timeout server 5m
    http-reuse always
listen proxy
    bind 127.0.0.1:{site.port} ssl crt {both} alpn h2,http/1.1
    http-request set-header Authorization "Bearer {KEY}"
    server api 127.0.0.1:{site.upstream} ssl verify required ca-file ca.pem sni str({HOST}) {server_options}
"""
    return Peer(["haproxy", "-db", "-f", site.write("haproxy.cfg", file)])


def nginx(site: Site) -> Peer:
    file = f"""
daemon off;
master_process off;
pid nginx.pid;
events {{ worker_connections 8192; }}
http {{
    access_log off;
    keepalive_requests 100000000;
    client_body_temp_path body;
    proxy_temp_path proxy;
    upstream api {{ server 127.0.0.1:{site.upstream}; keepalive 256; keepalive_requests 100000000; }}
    server {{
        listen 127.0.0.1:{site.port} ssl http2;
        ssl_protocols TLSv1.3;
        ssl_certificate server.pem;
        ssl_certificate_key server.key;
        location / {{
            proxy_pass https://api;
            proxy_http_version 1.1;
            proxy_buffering off;
            proxy_buffer_size 16k;
            proxy_buffers 4 16k;
            proxy_set_header Connection "";
            proxy_set_header Authorization "Bearer {KEY}";
            proxy_ssl_protocols TLSv1.3;
            proxy_ssl_verify on;
            proxy_ssl_name {HOST};
            proxy_ssl_server_name on;
            proxy_ssl_trusted_certificate ca.pem;
        }}
    }}
}}
"""
    return Peer(["nginx", "-p", str(site.folder), "-e", "stderr", "-c", site.write("nginx.conf", file)])


def envoy(site: Site) -> Peer:
    def typed(name: str, kind: str, **settings: object) -> dict[str, object]:
        return {
            "name": name,
            "typed_config": {"@type": f"type.googleapis.com/envoy.extensions.{kind}", **settings},
        }

    def address(port: int) -> dict[str, object]:
        return {"socket_address": {"address": "127.0.0.1", "port_value": port}}

    generic = typed("generic", "http.injected_credentials.generic.v3.Generic", credential={"name": "key"})
    route = {"match": {"prefix": "/"}, "route": {"cluster": "api", "timeout": "0s"}}
    manager = typed(
        "http",
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="proxy",
        generate_request_id=False,
        route_config={"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]},
        http_filters=[
            typed(
                "inject",
                "filters.http.credential_injector.v3.CredentialInjector",
                overwrite=True,
                credential=generic,
            ),
            typed("router", "filters.http.router.v3.Router", dynamic_stats=False),
        ],
    )
    pair = {"certificate_chain": {"filename": "server.pem"}, "private_key": {"filename": "server.key"}}
    ours = {"tls_certificates": [pair], "alpn_protocols": ["h2", "http/1.1"]}
    theirs = {
        "tls_params": {"tls_maximum_protocol_version": "TLSv1_3"},
        "validation_context": {"trusted_ca": {"filename": "ca.pem"}},
    }
    inward = typed("tls", "transport_sockets.tls.v3.DownstreamTlsContext", common_tls_context=ours)
    cluster = {
        "name": "api",
        "load_assignment": {
            "cluster_name": "api",
            "endpoints": [{"lb_endpoints": [{"endpoint": {"address": address(site.upstream)}}]}],
        },
        "transport_socket": typed(
            "tls", "transport_sockets.tls.v3.UpstreamTlsContext", sni=HOST, common_tls_context=theirs
        ),
    }
    resources = {
        "listeners": [
            {
                "address": address(site.port),
                "filter_chains": [{"filters": [manager], "transport_socket": inward}],
            }
        ],
        "clusters": [cluster],
        "secrets": [{"name": "key", "generic_secret": {"secret": {"inline_string": f"Bearer {KEY}"}}}],
    }
    # The binary itself, since the package's launcher would add Python's start-up to Envoy's.
    binary = next(path for path in Path(sysconfig.get_path("purelib")).rglob("envoy") if path.is_file())
    file = site.write("envoy.json", json.dumps({"static_resources": resources}))
    return Peer([str(binary), "--concurrency", "1", "--disable-hot-restart", "-l", "error", "-c", file])


def squid(site: Site) -> Peer:
    if not (site.folder / "squid.pem").exists():
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", "squid.key"]
        request = ["openssl", "req", "-x509", *key, "-subj", "/CN=squid", "-out", "squid.pem"]
        subprocess.run(request, cwd=site.folder, check=True, capture_output=True)
        (site.folder / "squid.key").chmod(0o644)
    file = f"""
http_port 127.0.0.1:{site.port} ssl-bump tls-cert={site.folder}/squid.pem tls-key={site.folder}/squid.key
sslcrtd_program /usr/lib/squid/security_file_certgen
tls_outgoing_options cafile={site.folder}/ca.pem
ssl_bump bump all
hosts_file {site.write("hosts", "127.0.0.1 localhost" + os.linesep)}
dns_nameservers 127.0.0.1
http_access allow all
request_header_access Authorization deny all
request_header_add Authorization "Bearer {KEY}" all
cache deny all
access_log none
cache_log /dev/null
pid_filename none
pinger_enable off
max_filedescriptors 8192
"""
    return Peer(
        ["squid", "-N", "-f", site.write("squid.conf", file)], "squid.pem", f"localhost:{site.upstream}"
    )


def mitmproxy(site: Site) -> Peer:
    settings = ["confdir=mitm", "ssl_verify_upstream_trusted_ca=ca.pem", "stream_large_bodies=1"]
    command = ["mitmdump", "--quiet", "--listen-host=127.0.0.1", f"--listen-port={site.port}"]
    command += [f"--modify-headers=/~q/Authorization/Bearer {KEY}", *(f"--set={one}" for one in settings)]
    return Peer(command, "mitm/mitmproxy-ca-cert.pem", f"localhost:{site.upstream}")


PEERS: dict[str, Callable[[Site], Peer]] = {
    "credlane": credlane,
    "HAProxy": haproxy,
    "nginx": nginx,
    "Envoy": envoy,
    "Squid": squid,
    "mitmproxy": mitmproxy,
}


def jwt(seed: int) -> str:
    """Unsigned, but of a real one's size."""
    noise = random.Random(seed).randbytes
    parts = [b'{"alg":"ES256"}', json.dumps({"sub": "user", "more": noise(160).hex()}).encode(), noise(64)]
    return ".".join(base64.urlsafe_b64encode(part).decode().rstrip("=") for part in parts)


def on_http2(site: Site) -> Site:
    return replace(site, upstream=site.upstream_http2)


def on_many_hosts() -> list[Json]:
    hosts = (f"{'*.' * (n % 2)}host-{n}.example.com" for n in range(9999))
    return [{"destination": host, **STORED} for host in hosts]


def on_one_host() -> list[Json]:
    return [{"destination": HOST, "paths": [f"/v1/team-{n}/*/items/**"], **STORED} for n in range(9999)]


CALLS: Json = {
    "allow": ["get_*", {"name": "create_page", "when": {"/space": ["drafts-*"]}}],
    "deny": ["delete_*"],
}
DUMMY_SIGNATURE = (
    "AWS4-HMAC-SHA256 Credential=credlane-placeholder/20260101/us-east-1/bedrock/aws4_request, "
    f"SignedHeaders=content-type;host;x-amz-date, Signature={'0' * 64}"
)
AWS: Json = {"kind": "aws", "aws": {"accessKeyId": AWS_KEY_ID, "services": ["bedrock"]}}

# credlane, set up otherwise.
VARIANTS: dict[str, Callable[[Site], Peer]] = {
    "exchanged token": lambda site: replace(
        credlane(site, {"injectionMethod": "token_exchange"}), bearer=jwt(1)
    ),
    "audit log": lambda site: credlane(site, audit="audit.log"),
    "10,000 rules": lambda site: credlane(site, others=on_many_hosts()),
    "10,000 globs": lambda site: credlane(site, STORED | {"paths": ["/k*"]}, others=on_one_host()),
    "tunnel": lambda site: replace(
        credlane(site, STORED | {"destination": "unused.example.com"}), ca="ca.pem", bearer=KEY
    ),
    "not scrubbed": lambda site: credlane(site, STORED | {"scrub": False}),
    "call policy": lambda site: credlane(site, STORED | {"mcp": CALLS}),
    "AWS key": lambda site: replace(
        credlane(site, credential=AWS), first_request={"authorization": DUMMY_SIGNATURE}
    ),
    "credlane to HTTP/2": lambda site: credlane(on_http2(site)),
    "HAProxy to HTTP/2": lambda site: haproxy(on_http2(site), "alpn h2"),
}
