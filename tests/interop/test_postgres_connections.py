"""Reaching PostgreSQL: over TLS as psql does, behind PgBouncer, and when it turns read-only."""

import itertools
import os
import shutil
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest

from harness.fleet import new_master_key
from harness.pki import Authority
from harness.postgres import run_postgres
from harness.process import Background, execute
from harness.web_servers import free_port, is_listening

pytest_plugins = ["harness.fleet_fixtures"]

KEY = {"CREDLANE_MASTER_KEY": new_master_key()}


@pytest.fixture(scope="module")
def with_tls(ca):
    with run_postgres() as server:
        server.serve_tls(ca.issue("localhost"), ca.cert)
        yield server


def opens(credlane, url, **env):
    return credlane.cli("org", "list", env=KEY | {"CREDLANE_DATABASE_URL": url} | env, check=False)


def psql_opens(credlane, url) -> bool:
    return (
        execute(["psql", "--no-psqlrc", "-c", "SELECT 1", url], credlane.folder, check=False).returncode == 0
    )


def test_each_mode_connects_exactly_when_psql_does(credlane, with_tls, ca, tmp_path):
    wrong = Authority(tmp_path).cert
    modes = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"]
    outcomes = set()
    for mode, root, host in itertools.product(
        modes, [None, ca.cert, wrong, "missing.pem"], ["localhost", "127.0.0.1"]
    ):
        url = (
            with_tls.url().replace("127.0.0.1", host)
            + f"?sslmode={mode}"
            + f"&sslrootcert={root}" * bool(root)
        )
        # Trusting the right CA system-wide must make no difference beside a named root.
        ran = opens(credlane, url, **({"SSL_CERT_FILE": ca.cert} if root else {}))
        assert (ran.returncode == 0) == psql_opens(credlane, url), (mode, root, host, ran.stderr)
        assert urlsplit(url).password not in ran.stderr
        outcomes.add(ran.returncode)
    assert outcomes == {0, 1}


def test_the_systems_roots_count_only_with_the_name(credlane, with_tls, ca):
    url = with_tls.url().replace("127.0.0.1", "localhost")
    for query in ["sslrootcert=system", "sslmode=verify-full", "sslmode=verify-full&sslrootcert=system"]:
        assert opens(credlane, f"{url}?{query}", SSL_CERT_FILE=ca.cert).returncode == 0
        assert "TLS failed" in opens(credlane, f"{url}?{query}").stderr
        assert (
            "not valid for name" in opens(credlane, f"{with_tls.url()}?{query}", SSL_CERT_FILE=ca.cert).stderr
        )
    weak = opens(credlane, f"{url}?sslmode=require&sslrootcert=system", SSL_CERT_FILE=ca.cert)
    assert "needs `sslmode=verify-full`" in weak.stderr


def test_the_root_in_the_home_folder_and_a_client_certificate_are_used(credlane, with_tls, ca, tmp_path):
    url = with_tls.new_database()
    with_tls.require_client_certificate(url)
    assert "certificate" in opens(credlane, url).stderr
    leaf = ca.issue("client")
    url += f"?sslmode=require&sslcert={leaf.cert}&sslkey={leaf.key}"
    assert opens(credlane, url).returncode == 0
    (credlane.folder / ".postgresql").mkdir()
    shutil.copy(Authority(tmp_path).cert, credlane.folder / ".postgresql/root.crt")
    assert "TLS failed" in opens(credlane, url).stderr


@pytest.mark.parametrize("query", ["ssl=true", "channel_binding=require", "sslmode=require"])
def test_a_url_that_asks_for_tls_is_not_served_in_clear_text(credlane, postgres, query):
    url = f"{postgres.new_database()}?{query}"
    assert not psql_opens(credlane, url)
    assert "the server has no TLS" in opens(credlane, url).stderr


def test_the_socket_to_postgresql_serves_no_other_process_and_outlives_a_cleaner(
    credlane, postgres, tmp_path
):
    url = postgres.new_database()
    with credlane.serve(env=KEY | {"CREDLANE_DATABASE_URL": url, "TMPDIR": tmp_path}) as serving:
        [socket] = [*credlane.state.glob("credlane-*/.s.PGSQL.*"), *tmp_path.glob("credlane-*/.s.PGSQL.*")]
        assert psql_opens(credlane, url)
        assert not psql_opens(credlane, f"{url}?host={socket.parent}")
        shutil.rmtree(socket.parent)
        postgres.restart()
        serving.process.wait_for_line("the database is back")


@contextmanager
def pgbouncer(postgres, url, settings=""):
    """Yields `url` as it is through a PgBouncer that has its defaults, except for `settings`."""
    port, server = free_port(), urlsplit(url)
    (postgres.folder / "users").write_text(f'"{server.username}" "{server.password}"\n')
    (postgres.folder / "pgbouncer.ini").write_text(
        f"[databases]\n* = host=127.0.0.1 port={server.port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n"
        f"listen_port = {port}\nunix_socket_dir =\nauth_file = users\n{settings}\n"
    )
    as_owner = ["--user", "postgres"] * (os.geteuid() == 0)
    with Background("pgbouncer", ["pgbouncer", *as_owner, "pgbouncer.ini"], postgres.folder) as process:
        process.wait_until(lambda: is_listening(port))
        yield url.replace(f":{server.port}/", f":{port}/")


def test_a_fleet_works_behind_pgbouncer_at_its_defaults(fleet, postgres):
    with pgbouncer(postgres, fleet.env["CREDLANE_DATABASE_URL"]) as url:
        fleet.env["CREDLANE_DATABASE_URL"] = url
        first, second = fleet.replicas(2)
        path = fleet.settle("old")
        sidecar = fleet.sidecar(fleet.enrol("scout"), url=second.url)
        assert sidecar.key_sent() == "old"
        assert fleet.admin(first).patch(path, json={"value": "new"}).is_success
        sidecar.wait_for_key("new")


@pytest.mark.parametrize("more", ["", "server_round_robin = 1\nmin_pool_size = 4"])
def test_transaction_pooling_is_refused_with_its_reason(credlane, postgres, more):
    with pgbouncer(postgres, postgres.new_database(), f"pool_mode = transaction\n{more}") as url:
        assert "pool_mode = session" in opens(credlane, url).stderr


def test_a_read_only_database_makes_a_replica_unready_until_it_reconnects(fleet, postgres, credlane):
    url = fleet.env["CREDLANE_DATABASE_URL"]
    name = url.rpartition("/")[2]
    [replica] = fleet.replicas(1)
    # Each session keeps this setting, so only a new connection sees it go, as after a failover.
    postgres.sql(f"ALTER DATABASE {name} SET default_transaction_read_only = on")
    postgres.sql(f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{name}'")
    replica.process.wait_for_line("read-only")
    assert not replica.is_ready()
    assert "read-only" in opens(credlane, url).stderr

    postgres.sql(f"ALTER DATABASE {name} RESET default_transaction_read_only")
    replica.process.wait_until(replica.is_ready)
    fleet.create("orgs", id="acme")
